"""Which networks run for an array, when the user names none."""

import functools
import logging
from dataclasses import replace

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.grid import grid_for_fit, grid_for_scans
from keras_cadmm.inference.folder import shipped_for
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.weights import FrozenWeights

logger = logging.getLogger(__name__)


def default_model(array: Array) -> tuple[str, InferenceModel]:
    """The name of the spectrum's network, and the model."""
    # CADMM-Net comes first by its name, and RADMM-Net is shipped for the arrays that have none.
    found, small = shipped_for(array, "cadmm-", "radmm-"), shipped_for(array, "fit-")
    name, weights = found or ("untrained ADMM", None)
    model = network_model(array, weights)
    if small:
        logger.debug(
            "Using the shipped model %s. A smaller, faster network proposes the targets.",
            name,
        )
        return name, replace(model, start=small[1])
    if array.axes == 2:
        logger.debug(
            "Using %s for spectra only. Targets on a planar array need no network.",
            f"the shipped model {name}" if found else name,
        )
    elif found:
        logger.debug("Using the shipped model %s.", name)
    else:
        _say_that_none_fits()
    return name, model


@functools.cache
def _say_that_none_fits() -> None:
    """Once is enough for a program that makes estimators for many arrays."""
    logger.warning(
        "No shipped model fits this array, so the fit starts from untrained ADMM. That "
        "works, but may be slower. `keras-cadmm train` makes a model for this array."
    )


def forget_notices() -> None:
    """Let the notice that is given only once be given again, as for a new command."""
    _say_that_none_fits.cache_clear()


def network_model(array: Array, weights: FrozenWeights | None = None) -> InferenceModel:
    """With these weights or untrained ones. On a plane's large grid even two trained layers cost
    the fit more time than they save, so there it starts from nothing."""
    weights = weights or FrozenWeights.untrained(array, grid_for_fit(array))
    return InferenceModel(array, weights, start=grid_for_scans(array) if array.axes == 2 else None)


def classical_model(array: AnyArray, method: str) -> InferenceModel:
    start = grid_for_scans(check_array(array)) if method == "nomp" and array.is_lattice else None
    return InferenceModel(array, method=method, start=start)
