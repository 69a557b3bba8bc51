"""How well one plane wave, or two, fit each cell. Every check of an array rests on this.

A *residual* is the share of a snapshot's energy that the fitted waves leave unexplained.
"""

import functools
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.inference.defaults import classical_model
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import angles_of

# One wave leaves up to this share of a single echo on an uncalibrated board. It is twice what
# phase errors of 15 degrees leave.
MOST_BOARD_RESIDUAL = 0.15
CLUTTER_RESIDUAL = 0.2  # a fit that leaves more says nothing of the array by itself


class SingleFit(NamedTuple):
    """The residual of one wave in each snapshot, and that wave's spatial frequency."""

    residual: np.ndarray
    frequency: np.ndarray


@functools.lru_cache(maxsize=8)
def fitter(array: AnyArray) -> Estimator:
    """The fit with no network. A lattice gets a spacing where every frequency has a direction.

    It takes one thread, since it serves stages that have few cells and no setting for that.
    """
    if array.is_lattice:
        array = make_array(check_array(array).positions, 0.5 if array.axes == 1 else 0.75)
    return Estimator(classical_model(array, "nomp"), "nomp", threads=1)


def single_fit(y: np.ndarray, array: Array) -> SingleFit:
    """The one wave that fits each snapshot `[..., M]` best, on a lattice."""
    estimator = fitter(array)
    targets = estimator.estimate(y, count=1, effort=0)
    frequency = estimator.array.frequency(*(angle[..., 0] for angle in angles_of(targets)))
    return SingleFit(targets.unexplained, np.where(np.isnan(frequency), 0, frequency))


def single_residual(y: np.ndarray, array: AnyArray) -> np.ndarray:
    """The residual of that wave, on any array."""
    return fitter(array).estimate(y, count=1, effort=0).unexplained


def single_wave(y: np.ndarray, array: AnyArray) -> np.ndarray:
    """`[..., M]`: any array's response to that wave, at amplitude 1."""
    return residual_and_wave(y, array)[1]


def residual_and_wave(y: np.ndarray, array: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """Both of these from one fit."""
    if array.is_lattice:  # whose frequencies are more exact than its angles near endfire
        lattice = check_array(array)
        residual, frequency = single_fit(y, lattice)
        return residual, lattice.steering(frequency)
    targets = fitter(array).estimate(y, count=1, effort=0)
    wave = array.response(*(angle[..., 0] for angle in angles_of(targets)))
    return targets.unexplained, np.nan_to_num(wave, nan=1)


def pair_residual(y: np.ndarray, array: AnyArray, missing: np.ndarray | None = None) -> np.ndarray:
    """The residual of two waves; on an array too small to test two, that of one.

    The channels that are `missing` do not count. It is NaN if the others make no array.
    """
    count = 2 if array.max_targets > 2 else 1
    return fitter(array).estimate(y, count=count, effort=0, missing=missing).unexplained


def residual_with_common_gains(y: np.ndarray, frequency: np.ndarray, array: Array) -> np.ndarray:
    """The residual of each of these single echoes, after the one set of gains that suits all."""
    unsteered = unit(y * array.steering(frequency).conj())
    gains = np.linalg.svd(unsteered, full_matrices=False)[2][0]
    return 1 - np.square(np.abs(unsteered @ gains.conj()))
