"""The bindings of waves.h: waves under each fold, pairs, crossed paths, and rigid bodies."""

import ctypes
import math
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.kernel.binding import address, held, library, widest_variant
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.jobs import run_job

MOST_WAVES = 128  # as in waves.h
_STEPS_A_BEAMWIDTH = 4  # a parabola then finds a peak's place and height to about a hundredth
# `crossed_fit` of waves.h.
_CROSSED_FIT = np.dtype(
    [
        *((name, np.int32) for name in ("cell", "fold", "source")),
        *((name, np.float32) for name in ("crossed", "plane", "balance")),
        *((name, np.float32, 2) for name in ("middle", "half_apart")),
    ]
)


class _SineGrid(ctypes.Structure):
    _fields_ = (("size", c_int32), ("step", c_float), ("weights", c_void_p))


class _BeamTables(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("channels", "groups", "rows", "folds")),
        *((name, _SineGrid) for name in ("across", "up")),
        *((name, c_void_p) for name in ("order", "group_ends", "row_ends", "x", "z", "turn")),
        *((name, c_void_p) for name in ("fold_factors", "row_shares")),
    )


class _CellList(ctypes.Structure):
    _fields_ = (
        ("tables", c_void_p),
        ("count", c_int32),
        *((name, c_void_p) for name in ("snapshots", "doppler")),
    )


class _BeamsJob(ctypes.Structure):
    _fields_ = (("cells", _CellList), ("waves", c_void_p))


class _PairsJob(ctypes.Structure):
    _fields_ = (
        ("cells", _CellList),
        ("trials", c_int32),
        *((name, c_void_p) for name in ("cell", "fold", "waves", "residuals")),
    )


class _CrossedJob(ctypes.Structure):
    _fields_ = (
        ("cells", _CellList),
        ("differences", c_void_p),
        *((name, c_int32) for name in ("folds", "trusts_folds", "chirps", "samples")),
        *((name, c_void_p) for name in ("power", "doppler_bins", "range_bins")),
        ("limits", c_float * 12),
        ("fits", c_void_p),
    )


class _BodiesJob(ctypes.Structure):
    _fields_ = (
        ("count", c_int32),
        *((name, c_float) for name in ("period", "fastest")),
        ("spread", c_float * 4),
        *((name, c_void_p) for name in ("waves", "velocities", "fits", "nats")),
    )


class WavePairs(NamedTuple):
    """The results of a `pairs_job`. Each ends in the axes `[wave, fit, trial]`.

    Attributes:
        direction: It has an axis of 3 before those.
        residual: It has no axis of the waves.
    """

    direction: np.ndarray
    fold: np.ndarray
    amplitude: np.ndarray
    residual: np.ndarray


class Beams:
    """The `beam_tables` of an array that `can_sweep`.

    Args:
        lattice: Integers `[M, axes]`, in units of the `spacing` of each axis in wavelengths. A
            negative spacing gives the opposite sign convention.
        turn: `[M]`, when each channel is sampled, as a share of the loop.

    Attributes:
        places: `[2, M]`, x and z of each channel in wavelengths.
    """

    def __init__(
        self, lattice: np.ndarray, spacing: np.ndarray, turn: np.ndarray, folds: int
    ) -> None:
        places = np.pad(lattice * spacing, [(0, 0), (0, 2 - lattice.shape[1])])
        self.places, self.folds = np.ascontiguousarray(places.T, np.float32), folds
        x, z = places.T
        order = np.lexsort((turn, z))
        ends_group = (np.diff(z[order]) != 0) | (np.diff(turn[order]) != 0)
        group_ends = np.flatnonzero(np.append(ends_group, True)) + 1
        heights, row_sizes = np.unique(z, return_counts=True)
        fold_turns = np.outer(np.arange(folds), turn[order][group_ends - 1])
        arrays = {
            "order": order.astype(np.int32),
            "group_ends": group_ends.astype(np.int32),
            "row_ends": np.searchsorted(group_ends, row_sizes.cumsum(), "right").astype(np.int32),
            "x": self.places[0],
            "z": self.places[1],
            "turn": turn.astype(np.float32),
            "fold_factors": np.exp(-2j * np.pi * fold_turns).astype(np.complex64),
            "row_shares": (1 / row_sizes).astype(np.float32),
        }
        gaps = np.abs(np.gcd.reduce(lattice - lattice[0]) * spacing)
        grids = [_sweep(x[order], gaps[0]), _sweep(heights, gaps[-1])]
        across, up = (_SineGrid(len(table), step, held(table)) for step, table in grids)
        tables = _BeamTables(
            channels=len(lattice),
            groups=len(group_ends),
            rows=len(heights),
            folds=folds,
            across=across,
            up=up,
            **{name: held(values) for name, values in arrays.items()},
        )
        self.address = held(tables)


def can_sweep(lattice: np.ndarray) -> bool:
    """Whether there is a kernel, and this array's rows alone tell its directions across."""
    steps = lattice[:, None] - lattice
    in_rows = steps[~steps[..., 1:].any(-1)][:, 0]
    gaps = np.gcd.reduce(steps[0])
    return library() is not None and bool(gaps.all() and np.gcd.reduce(in_rows) == gaps[0])


def fold_beams(beams: Beams, snapshots: np.ndarray, doppler: np.ndarray) -> np.ndarray:
    """`[4, folds, C]`: x, y and z of each strongest wave's direction, and its residual."""
    waves = np.empty((4, beams.folds, len(doppler)), np.float32)
    if len(doppler):
        kept = _contiguous(snapshots, doppler)
        _call("fold_beams", _BeamsJob(_cell_list(beams, *kept), address(waves)))
    return waves


def wave_pairs(beams: Beams, echoes: Echoes, cell: np.ndarray, fold: np.ndarray) -> WavePairs:
    """Two waves for each of these cells and folds. There must be one, and two folds to tell."""
    waves, residual = np.empty((6, 2, 2, len(cell)), np.float32), np.empty((2, len(cell)), "f")
    kept = _contiguous(echoes.snapshots, echoes.doppler)
    trials = [np.ascontiguousarray(values, np.int64) for values in (cell, fold)]
    pointers = *map(address, trials), address(waves), address(residual)
    _call("wave_pairs", _PairsJob(_cell_list(beams, *kept), len(cell), *pointers))
    return WavePairs(waves[:3], waves[3], waves[4] + 1j * waves[5], residual)


def crossed_fits(
    sums: Beams,
    differences: Beams,
    echoes: Echoes,
    power: np.ndarray,
    folds: int,
    limits: tuple[float, ...],
) -> np.ndarray:
    """The `crossed_fit` records of one cell or more of this map, as `crossed_job` describes."""
    fits = np.empty(len(echoes) * folds, _CROSSED_FIT)
    kept = _contiguous(echoes.snapshots, echoes.doppler)
    places: list[np.ndarray] = [
        np.ascontiguousarray(power, np.float32),
        np.ascontiguousarray(echoes.doppler_bin, np.int64),
        np.ascontiguousarray(echoes.range_bin, np.int64),
    ]
    job = _CrossedJob(
        _cell_list(sums, *kept),
        differences.address,
        folds,
        math.isfinite(echoes.motion[0, 0]),
        *power.shape,
        *map(address, places),
        limits,
        address(fits),
    )
    return fits[: _call("crossed_paths", job)]


def rigid_bodies(
    waves: np.ndarray, period: float, fastest: float, spread: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `velocities`, `fits` and `nats` of a `bodies_job`, of 1 to `MOST_WAVES` waves."""
    waves = np.ascontiguousarray(waves, np.float32)
    count = waves.shape[1]
    velocities, fits = np.empty((2, 3), np.float32), np.empty((2, count), bool)
    nats = np.empty((2, count), np.float32)
    pointers = address(waves), address(velocities), address(fits), address(nats)
    _call("rigid_bodies", _BodiesJob(count, period, fastest, spread, *pointers))
    return velocities, fits, nats


def _sweep(places: np.ndarray, gap: float) -> tuple[float, np.ndarray]:
    """The step and the weights of a `sine_grid`, for elements on multiples of this gap."""
    edge = 0.5 / gap
    steps = math.ceil(_STEPS_A_BEAMWIDTH * edge * (np.ptp(places) + gap))
    sines = np.arange(-steps - 1, steps + 2) * edge / steps
    return edge / steps, np.exp(-2j * np.pi * np.outer(sines, places)).astype(np.complex64)


def _contiguous(snapshots: np.ndarray, doppler: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The caller must keep these until the kernel has returned."""
    return np.ascontiguousarray(snapshots, np.complex64), np.ascontiguousarray(doppler, float)


def _cell_list(beams: Beams, snapshots: np.ndarray, doppler: np.ndarray) -> _CellList:
    return _CellList(beams.address, len(doppler), address(snapshots), address(doppler))


def _call(name: str, job: ctypes.Structure) -> int:
    return run_job(name, job, widest_variant())
