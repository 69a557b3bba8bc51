"""The strongest plane wave of each cell, under each fold that its channels can tell apart.

A *fold* is a whole number of cycles a loop, by which a cell's Doppler is short of its target's. It
changes the phase between the transmitters' turns. With T even turns, these phases repeat after T
folds, which is their *period*. Folds that are a period apart are *aliases* of each other.
"""

import functools
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.geometry.manifold import vector_of
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.processing.kernel.waves import Beams, can_sweep, fold_beams
from keras_cadmm.radar.processing.plane_waves import fitter

_LONGEST_PERIOD = 32  # uneven turns may never repeat; so many folds reach any speed on a road
_SAME_PHASE = 0.02  # in cycles, which is less than a board's own errors


class FoldWaves(NamedTuple):
    """For each of P folds from 0, and each of C cells.

    Attributes:
        direction: `[3, P, C]`, the wave's unit vector: right, ahead and up.
        residual: `[P, C]`, the share of the cell that it leaves unexplained.
    """

    direction: np.ndarray
    residual: np.ndarray


def fold_waves(
    snapshots: np.ndarray, doppler: np.ndarray, turn: np.ndarray, array: AnyArray, conjugate: bool
) -> FoldWaves:
    """The waves of calibrated cells. The first three arguments are as in `Echoes`."""
    times = tuple(turn.tolist())
    beams = beams_of(array, times, conjugate)
    if beams is not None:
        waves = fold_beams(beams, snapshots, doppler)
        return FoldWaves(waves[:3], waves[3])
    speeds = doppler + np.arange(period_of(times))[:, None]
    y = snapshots * np.exp(-2j * np.pi * speeds[..., None] * turn)
    estimator = fitter(array)
    targets = estimator.estimate(y.conj() if conjugate else y, count=1, effort=0)
    angles = [np.nan_to_num(angle[..., 0]) for angle in angles_of(targets)]
    if array.is_lattice:  # whose fitter has a spacing of its own
        angles = [*check_array(array).directions(estimator.array.frequency(*angles)).values()]
    return FoldWaves(np.nan_to_num(directions_of(*angles)), targets.unexplained)


def directions_of(angle_deg: np.ndarray, elevation_deg: np.ndarray | None = None) -> np.ndarray:
    """`[3, ...]`: the unit vectors towards these angles, which are level without elevations."""
    azimuth = np.radians(angle_deg)
    elevation = np.zeros_like(azimuth) if elevation_deg is None else np.radians(elevation_deg)
    return np.moveaxis(vector_of(azimuth, elevation), -1, 0)


@functools.lru_cache(maxsize=16)
def period_of(turn: tuple[float, ...]) -> int:
    """After how many folds the phases between channels that are sampled at these times repeat."""
    phases = np.outer(np.arange(1, _LONGEST_PERIOD), np.subtract(turn, turn[0]))
    repeats = np.abs(phases - np.rint(phases)).max(1) < _SAME_PHASE
    return int(repeats.argmax()) + 1 if repeats.any() else _LONGEST_PERIOD


@functools.lru_cache(maxsize=16)
def beams_of(array: AnyArray, turn: tuple[float, ...], conjugate: bool) -> Beams | None:
    """The kernel's beams, which are far quicker than the fit, if they serve this array."""
    if not array.is_lattice or not can_sweep(check_array(array).lattice):
        return None
    lattice, spacing = check_array(array).lattice, np.ravel(check_array(array).spacing)
    return Beams(lattice, -spacing if conjugate else spacing, np.array(turn), period_of(turn))
