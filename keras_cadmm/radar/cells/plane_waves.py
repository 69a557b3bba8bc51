"""How well one plane wave, or two, fit each cell: what every check of an array rests on."""

import functools

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.defaults import classical_model
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import angles_of


@functools.lru_cache(maxsize=8)
def fitter(array: AnyArray) -> Estimator:
    """The fit with no network. A lattice gets a spacing where every frequency has a direction."""
    if not isinstance(array, Array):
        return Estimator(classical_model(array, "nomp"), "nomp")
    spacing = 0.5 if array.axes == 1 else 0.75
    return Estimator.for_array(make_array(array.positions, spacing), method="nomp")


def lone_fit(y: np.ndarray, array: Array) -> tuple[np.ndarray, np.ndarray]:
    """The share of each snapshot `[..., M]` that one wave leaves, and that wave's frequency."""
    found = fitter(array).estimate(y, count=1, effort=0)
    frequency = fitter(array).array.frequency(*(angle[..., 0] for angle in angles_of(found)))
    return found.unexplained, np.nan_to_num(frequency)


def lone_residual(y: np.ndarray, array: AnyArray) -> np.ndarray:
    return fitter(array).estimate(y, count=1, effort=0).unexplained


def lone_wave(y: np.ndarray, array: AnyArray) -> np.ndarray:
    """`[..., M]`: the response to the one wave that fits each snapshot best."""
    if isinstance(array, Array):
        return array.steering(lone_fit(y, array)[1])
    found = fitter(array).estimate(y, count=1, effort=0)
    return np.nan_to_num(array.response(*(angle[..., 0] for angle in angles_of(found))), nan=1)


def pair_residual(y: np.ndarray, array: AnyArray) -> np.ndarray:
    """The share that two waves leave; on an array too small to test two, that one does."""
    return fitter(array).estimate(y, count=2 if array.max_targets > 2 else 1, effort=0).unexplained
