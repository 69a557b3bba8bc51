"""The kernel's part in a map's cells, host/cells.c. Each function gives None without a kernel."""

import ctypes
from ctypes import c_float, c_int32, c_size_t, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library
from keras_cadmm.radar.processing.kernel.frames import Planes


class _Job(ctypes.Structure):
    """`surroundings_job`."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "channels", "peaks", "cells")),
        *((name, c_int32) for name in ("skipped", "plane", "steps_a_bin", "steps")),
        *((name, c_float) for name in ("noise_unit", "threshold", "deviations")),
        *((name, c_float) for name in ("pull", "hiding", "blurred", "strong")),
        *((name, c_void_p) for name in ("power", "means", "cube", "cube_rows", "cube_bins")),
        *((name, c_void_p) for name in ("above", "rows", "bins", "offsets", "slow", "fast")),
        *((name, c_void_p) for name in ("places", "values", "skirts", "rests", "is_beside")),
    )


def cells_above(level: np.ndarray, means: np.ndarray, margin: float) -> np.ndarray | None:
    """`flatnonzero(level - means > margin)`."""
    if (loaded := library()) is None or not _are_plain(level, means):
        return None
    above = np.empty(level.size, np.int64)
    maps = c_void_p(address(level)), c_void_p(address(means)), c_size_t(level.size)
    return above[: loaded.cadmm_cells_above(*maps, c_float(margin), c_void_p(address(above)))]


def peaks_among(power: np.ndarray, above: np.ndarray, skipped: int) -> np.ndarray | None:
    """Those of these flat indices that are peaks, if the row `skipped` does not count."""
    if (loaded := library()) is None or not _are_plain(power) or not above.size:
        return None
    above, peaks = np.ascontiguousarray(above, np.int64), np.empty(len(above), np.int64)
    cells = c_void_p(address(above)), c_size_t(len(above)), c_void_p(address(peaks))
    return peaks[
        : loaded.cadmm_peaks_among(c_void_p(address(power)), *power.shape, skipped, *cells)
    ]


def surroundings(
    planes: Planes,
    channels: int,
    means: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    spreads: tuple[np.ndarray, np.ndarray, int],
    skipped: int,
    constants: tuple[float, ...],
) -> tuple[np.ndarray, np.ndarray] | None:
    """The job's `places` and `values`.

    `cells` are its `above`, `rows`, `bins` and `offsets`, none empty. `spreads` are its `slow`,
    `fast` and `steps_a_bin`.
    """
    if (loaded := library()) is None or not _are_plain(planes.power, means):
        return None
    above, rows, bins = (np.ascontiguousarray(values, np.int64) for values in cells[:3])
    offsets, (slow, fast, steps_a_bin) = np.ascontiguousarray(cells[3], float), spreads
    layout = np.asarray(planes.rows, np.int32), np.asarray(planes.bins, np.int32)
    room = len(rows) + len(above)
    out = np.empty((4, room), np.int64), np.empty((6, room), np.float32)
    arrays = planes.power, means, planes.values, *layout, above, rows, bins, offsets, slow, fast
    sizes = *planes.power.shape, channels, len(rows), len(above), skipped, planes.values.shape[1]
    job = _Job(*sizes, steps_a_bin, len(slow), *constants, *map(address, arrays + out))
    if (count := loaded.cadmm_surroundings(ctypes.byref(job))) < 0:
        raise MemoryError
    return out[0][:, :count], out[1][:, :count]


def _are_plain(*arrays: np.ndarray) -> bool:
    return all(array.dtype == np.float32 and array.flags.carray for array in arrays)
