"""A run's state after an epoch, in one file that is replaced atomically."""

from __future__ import annotations

import contextlib
import json
import logging
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from keras_cadmm._files import read_npz, write_npz
from keras_cadmm.errors import InputError
from keras_cadmm.training.recipes import Job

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
        """The job's own checkpoint in `folder`, or an empty one. Other jobs' are left alone."""
        path = folder / f"{job.fingerprint()}.npz"
        if not path.exists():
            for other in sorted(folder.glob("[!.]*.npz")):
                logger.warning("Not resuming %s: it is from other settings. It is kept.", other)
            stamp = time.strftime("%Y%m%d-%H%M%S")
            return cls(job, path, f"{job.name}/{job.recipe.name}-{stamp}-{job.fingerprint()[:4]}")
        try:
            arrays = read_npz(path)
            state = json.loads(arrays["state"].item())
            if state["format_version"] != FORMAT_VERSION:
                raise ValueError(f"format {state['format_version']}, from another release")
            if state["settings"] != job.settings():
                raise ValueError("one from other settings")
            groups = [[arrays[f"{g}_{i}"] for i in range(state["sizes"][g])] for g in _GROUPS]
            return cls(job, path, state["run_name"], state["history"], *groups)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path}: expected this run's checkpoint of format {FORMAT_VERSION}, "
                f"got: {error}. Delete it to start again."
            ) from None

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
            "run_name": self.run_name,
            "history": self.history,
            "sizes": {name: len(group) for name, group in groups.items()},
        }
        arrays = {f"{name}_{i}": a for name, group in groups.items() for i, a in enumerate(group)}
        write_npz(self.path, arrays | {"state": np.array(json.dumps(state))})
