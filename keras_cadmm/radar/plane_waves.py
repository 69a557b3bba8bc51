"""How well one plane wave, or two, fit each cell: what every check of an array rests on."""

import functools

import numpy as np

from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.estimator import Estimator


@functools.lru_cache(maxsize=8)
def fitter(array: LinearArray) -> Estimator:
    """The fit with no network, at half a wavelength, where every frequency is a target."""
    return Estimator.for_array(LinearArray(array.positions), method="nomp")


def lone_fit(y: np.ndarray, array: LinearArray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each snapshot `[..., M]` that one wave leaves, and that wave's frequency."""
    found = fitter(array).estimate(y, count=1, effort=0)
    return found.unexplained, np.nan_to_num(fitter(array).array.frequency(found.angle_deg[..., 0]))


def pair_residual(y: np.ndarray, array: LinearArray) -> np.ndarray:
    """The share that two waves leave; on an array too small to test two, that one does."""
    return fitter(array).estimate(y, count=2 if array.max_targets > 2 else 1, effort=0).unexplained
