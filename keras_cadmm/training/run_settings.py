"""A run's settings as TensorBoard shows them: in the run's name, and in the HParams tab."""

import time
from typing import Any

from keras_cadmm.training.recipes import RECIPES, Job, usual_depth, usual_kind

_DIGESTS = ("fine_tuned_from", "labelled_snapshots")
_LONGEST_DIFFERENCES = 160  # characters; most file systems allow 255 in a folder's name


def flat_settings(job: Job) -> dict[str, float | str]:
    """One number or word for each setting."""
    settings = job.settings()
    recipe, errors = settings.pop("recipe"), settings.pop("array_errors")
    del settings["positions"]
    flat = {"recipe": recipe.pop("name"), "array": job.array.name, **settings, **recipe}
    flat |= {"gain_error_db": errors["gain_db"], "phase_error_deg": errors["phase_deg"]}
    for name in _DIGESTS:
        if name in flat:
            flat[name] = flat[name][:4]
    return {name: _plain(value) for name, value in flat.items()}


def run_name(job: Job) -> str:
    """The recipe, what differs from its defaults, the time, and a mark of the exact settings."""
    recipe, array = RECIPES[job.recipe.name], job.array
    usual = flat_settings(Job(usual_kind(recipe, array), array, recipe, usual_depth(recipe, array)))
    if job.name.startswith(f"{job.kind}-"):  # so the folder names the model already
        usual["model"] = job.kind
    if array.axes == 1:
        usual["spacing"] = 0.5
    differences = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in flat_settings(job).items()
        if value != usual.get(name)
    ]
    words = ",".join([recipe.name, *differences])[:_LONGEST_DIFFERENCES]
    return f"{job.name}/{words}_{time.strftime('%Y%m%d-%H%M%S')}-{job.fingerprint()[:4]}"


def _plain(value: Any) -> float | str:
    if isinstance(value, list):
        return ",".join(f"{part:g}" for part in value)
    return "none" if value is None else value
