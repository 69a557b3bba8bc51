"""The bindings of cells.c. Each function gives None if the kernel cannot do its work."""

from ctypes import c_float, c_size_t, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library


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


def _are_plain(*arrays: np.ndarray) -> bool:
    return all(array.dtype == np.float32 and array.flags.carray for array in arrays)
