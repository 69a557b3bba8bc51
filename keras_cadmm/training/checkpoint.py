"""A run's state after an epoch, in one file that is replaced atomically."""

from __future__ import annotations

import contextlib
import json
import logging
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import write_npz
from keras_cadmm._reading import read_npz
from keras_cadmm.errors import Damaged, InputError, cause
from keras_cadmm.training.recipes import Job, Recipe
from keras_cadmm.training.run_settings import run_name

FORMAT_VERSION = 1
_SMALLEST_GAIN_DB = 0.02  # an epoch that gains less counts towards the recipe's patience
_GROUPS = ("weights", "optimizer", "best_weights")

logger = logging.getLogger(__name__)


@dataclass
class Checkpoint:
    """The weights, the optimizer's variables, and one row of `history` for each finished epoch.

    The optimizer's step count fixes the place in the schedule and in the data.
    """

    job: Job
    path: Path
    run_name: str
    history: list[dict[str, float]] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)
    optimizer: list[np.ndarray] = field(default_factory=list)
    best_weights: list[np.ndarray] = field(default_factory=list)

    @classmethod
    def open(cls, job: Job, folder: Path) -> Checkpoint:
        """The job's own checkpoint in `folder`, with the recipe that it began with; or a new one.

        Other jobs' checkpoints are left alone.
        """
        own = folder / f"{job.fingerprint()}.npz"
        paths = sorted(folder.glob("[!.]*.npz"), key=lambda path: (path != own, path))
        for path in paths:
            try:
                if found := cls._read(job, path):
                    return found
            except (KeyError, TypeError, ValueError) as error:
                if path == own:
                    raise InputError(
                        f"{path} is not a readable checkpoint of format {FORMAT_VERSION}: "
                        f"{cause(error)}. Delete it to start again."
                    ) from None
        for path in paths:
            logger.warning(
                "Not resuming %s, because it is from a run with other settings. It is kept.", path
            )
        return cls(job, own, run_name(job))

    @classmethod
    def _read(cls, job: Job, path: Path) -> Checkpoint | None:
        arrays = read_npz(path)
        state = json.loads(arrays["state"].item())
        if state["format_version"] != FORMAT_VERSION:
            raise Damaged(f"format {state['format_version']}, from another release")
        then, now = state["settings"], job.settings()
        chosen = state.get("chosen", _chosen_without_record(then))
        recipe, asked = then.pop("recipe"), now.pop("recipe")
        recipe = asdict(Recipe(**recipe))
        if then != now or any(
            recipe[k] != asked[k] for k in ("name", *chosen, *job.chosen_fields())
        ):
            return None
        if recipe != asked:
            logger.warning("%s began with an earlier form of its recipe, and keeps that.", path)
        job = replace(job, recipe=Recipe(**recipe), chosen=tuple(chosen))
        groups = [[arrays[f"{g}_{i}"] for i in range(state["sizes"][g])] for g in _GROUPS]
        return cls(job, path, state["run_name"], state["history"], *groups)

    @property
    def step(self) -> int:
        return int(self.history[-1]["step"]) if self.history else 0

    @property
    def finished(self) -> bool:
        """Whether all steps are done, or the validation loss has stopped falling."""
        patience = self.job.recipe.patience
        losses = [row["validation_loss_db"] for row in self.history]
        stalled = 0 < patience < len(losses) and (
            min(losses[-patience:]) > min(losses[:-patience]) - _SMALLEST_GAIN_DB
        )
        return stalled or self.step >= self.job.recipe.steps

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # other runs' checkpoints keep the folder
            self.path.parent.rmdir()

    def save(self) -> None:
        groups = {name: getattr(self, name) for name in _GROUPS}
        state = {
            "format_version": FORMAT_VERSION,
            "settings": self.job.settings(),
            "chosen": self.job.chosen_fields(),
            "run_name": self.run_name,
            "history": self.history,
            "sizes": {name: len(group) for name, group in groups.items()},
        }
        arrays = {f"{name}_{i}": a for name, group in groups.items() for i, a in enumerate(group)}
        write_npz(self.path, arrays | {"state": np.array(json.dumps(state))})


def _chosen_without_record(settings: dict[str, Any]) -> list[str]:
    """A checkpoint with no `chosen` is of a release that had these two flags, and these values."""
    recipe, share = settings["recipe"], 0.25 if "fine_tuned_from" in settings else 1
    steps, rate = (1470, 1e-4) if recipe["name"] == "paper" else (2800, 3e-2)
    usual = {"steps": round(share * steps), "learning_rate": share * rate}
    return [name for name, value in usual.items() if recipe[name] != value]
