"""The bindings of surroundings.h and neighbours.c: what lies around a map's peaks."""

import ctypes
from ctypes import c_float, c_int32, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, widest_variant
from keras_cadmm.radar.processing.kernel.jobs import (
    PLACED_CELL,
    CellMap,
    CellRoom,
    CellTable,
    SpreadTable,
    run_job,
)
from keras_cadmm.radar.processing.kernel.wavefronts import CellCorrection, ShadowLimits

_BOTH_KINDS = 3  # the pulled peaks, and the other cells
_EXAMINED_CELL = np.dtype(
    [
        ("cell", PLACED_CELL),
        *((name, np.int32) for name in ("own", "source")),
        *((name, np.float32) for name in ("skirt", "energy")),
        *((name, bool) for name in ("exceeds", "is_point")),
    ],
    align=True,
)


class SurroundingsLimits(ctypes.Structure):
    """`surroundings_limits` of surroundings.h."""

    _fields_ = (
        *((name, SpreadTable) for name in ("slow", "fast")),
        *((name, c_float) for name in ("threshold", "deviations", "pull", "hiding", "blurred")),
        ("strong", c_float),
    )


class SearchedMap(ctypes.Structure):
    """`searched_map` of surroundings.h. It is valid as long as its `RangeDopplerMap` is."""

    _fields_ = (
        ("map", CellMap),
        ("limits", SurroundingsLimits),
        ("cells", c_int32),
        ("above", c_void_p),
    )


class NeighboursSettings(ctypes.Structure):
    """`neighbours_settings` of neighbours.c."""

    _fields_ = (
        ("correction", CellCorrection),
        ("shadows", ShadowLimits),
        *((name, c_int32) for name in ("leakage_bins", "still_reach_bins")),
        *((name, c_float) for name in ("farthest_peak_bins", "least_outside", "skirt_margin")),
        *((name, c_float) for name in ("most_noise", "turn_spread")),
    )


class _NeighboursJob(ctypes.Structure):
    _fields_ = (("searched", SearchedMap), ("settings", c_void_p), ("out", CellTable))


def examined_cells(
    searched: SearchedMap, rows: np.ndarray, bins: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The `examined_cell` records around one or more peaks."""
    peaks, out = (
        np.empty(len(rows), PLACED_CELL),
        np.empty(len(rows) + searched.cells, _EXAMINED_CELL),
    )
    peaks["row"], peaks["bin"], peaks["offsets"] = rows, bins, offsets.T
    arguments = c_void_p(address(peaks)), len(peaks), _BOTH_KINDS, c_void_p(address(out))
    return out[: run_job("surroundings", searched, *arguments)]


def peaks_and_neighbours(
    searched: SearchedMap, settings: NeighboursSettings
) -> dict[str, np.ndarray]:
    """The cells of a frame's points, as `CellRoom.fields`."""
    cell_map = searched.map
    room = CellRoom(searched.cells, cell_map.channels, cell_map.chirps)
    job = _NeighboursJob(searched, ctypes.addressof(settings), room.table)
    return room.fields(run_job("peaks_and_neighbours", job, widest_variant()))
