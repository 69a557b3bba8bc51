"""The bindings of cells.c. Each function gives None if the kernel cannot do its work."""

import ctypes
from ctypes import c_float, c_int32, c_size_t, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library
from keras_cadmm.radar.processing.kernel.frames import Planes


class _SurroundingsJob(ctypes.Structure):
    """`surroundings_job` of cells.c."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "channels", "peaks", "cells")),
        *((name, c_int32) for name in ("skipped", "plane", "steps_a_bin", "steps")),
        *((name, c_float) for name in ("noise_unit", "threshold", "deviations")),
        *((name, c_float) for name in ("pull", "hiding", "blurred", "strong")),
        *((name, c_void_p) for name in ("power", "means", "cube", "cube_places")),
        *((name, c_void_p) for name in ("above", "rows", "bins", "offsets", "slow", "fast")),
        *((name, c_void_p) for name in ("places", "values")),
        *((name, c_void_p) for name in ("skirts", "rests", "is_beside", "reached")),
    )


def cells_above(level: np.ndarray, means: np.ndarray, margin: float) -> np.ndarray | None:
    """`flatnonzero(level - means > margin)`."""
    kernel = library()
    if kernel is None or not _are_plain(level, means):
        return None
    above = np.empty(level.size, np.int64)
    count = kernel.cadmm_cells_above(
        c_void_p(address(level)),
        c_void_p(address(means)),
        c_size_t(level.size),
        c_float(margin),
        c_void_p(address(above)),
    )
    return above[:count]


def peaks_among(power: np.ndarray, above: np.ndarray, skipped_row: int) -> np.ndarray | None:
    """Those of these flat indices that are peaks, if the skipped row does not count."""
    kernel = library()
    if kernel is None or not _are_plain(power) or not above.size:
        return None
    above, peaks = np.ascontiguousarray(above, np.int64), np.empty(len(above), np.int64)
    count = kernel.cadmm_peaks_among(
        c_void_p(address(power)),
        *power.shape,
        skipped_row,
        c_void_p(address(above)),
        c_size_t(len(above)),
        c_void_p(address(peaks)),
    )
    return peaks[:count]


def surroundings(
    planes: Planes,
    *,
    means: np.ndarray,
    above: np.ndarray,
    rows: np.ndarray,
    bins: np.ndarray,
    offsets: np.ndarray,
    slow: np.ndarray,
    fast: np.ndarray,
    **numbers: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The `places` and `values` of `surroundings_job`, whose fields the keywords are."""
    kernel = library()
    if kernel is None or not _are_plain(planes.power, means):
        return None
    room = len(rows) + len(above)
    places, values = np.empty((4, room), np.int64), np.empty((6, room), np.float32)
    arrays = planes.as_fields() | {
        "means": means,
        "above": np.ascontiguousarray(above, np.int64),
        "rows": np.ascontiguousarray(rows, np.int64),
        "bins": np.ascontiguousarray(bins, np.int64),
        "offsets": np.ascontiguousarray(offsets, float),
        "slow": slow,
        "fast": fast,
        "places": places,
        "values": values,
    }
    job = _SurroundingsJob(
        *planes.power.shape,
        peaks=len(rows),
        cells=len(above),
        plane=planes.values.shape[1],
        steps=len(slow),
        **numbers,
        **{name: address(array) for name, array in arrays.items()},
    )
    count = kernel.cadmm_surroundings(ctypes.byref(job))
    if count < 0:
        raise MemoryError
    return places[:, :count], values[:, :count]


def _are_plain(*arrays: np.ndarray) -> bool:
    return all(array.dtype == np.float32 and array.flags.carray for array in arrays)
