"""The kernel's part in images and dense points. These have no twin in NumPy or TensorFlow."""

import ctypes
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.limits import MAX_TARGETS
from keras_cadmm.inference.kernel.binding import NOT_BUILT, address, library, widest_variant
from keras_cadmm.radar.processing.kernel.abreast import Network
from keras_cadmm.radar.processing.kernel.frames import Planes


class _DenseJob(ctypes.Structure):
    """`dense_job` of host/dense_cells.c."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "channels", "plane", "reach")),
        *((name, c_float) for name in ("threshold", "most_other", "unit")),
        *((name, c_void_p) for name in ("skirt", "power", "noise", "cube")),
        *((name, c_void_p) for name in ("cube_rows", "cube_bins", "places", "values")),
    )


class _Cells(ctypes.Structure):
    """`abreast_cells` of host/abreast.h."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "conjugate")),
        *((name, c_void_p) for name in ("snapshots", "correction", "doppler", "turn")),
    )


class _LobesJob(ctypes.Structure):
    """`lobes_job` of host/lobes.c."""

    _fields_ = (
        ("cells", _Cells),
        *((name, c_int32) for name in ("size_x", "size_z", "most", "variant")),
        *((name, c_void_p) for name in ("network", "magnitudes", "cell", "lobes")),
    )


class _SkirtsJob(ctypes.Structure):
    """`skirts_job` of host/skirts.c."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "chirps", "samples", "reach")),
        *((name, c_void_p) for name in ("skirt", "scale", "rows", "bins", "weights")),
        *((name, c_void_p) for name in ("cell", "waves", "ranges")),
    )


class Canvas(ctypes.Structure):
    """`canvas` of host/paint.c."""

    _fields_ = (
        *((name, c_int32) for name in ("samples", "first_bin")),
        ("sizes", c_int32 * 3),
        *((name, c_float * 2) for name in ("spacing", "steps")),
        ("metric", c_float * 3),
        ("is_shown", c_void_p),
    )


class Waves(NamedTuple):
    """What cells hold from one direction each.

    Attributes:
        cell: int32, rising.
        values: float32 `[waves, 3]`: the spatial frequencies along x and z, and the power.
    """

    cell: np.ndarray
    values: np.ndarray


def check_kernel(purpose: str) -> None:
    if library() is None:
        raise InputError(f"{purpose} cannot be made, because {NOT_BUILT}.")


def dense_cells(
    planes: Planes,
    channels: int,
    noise: np.ndarray,
    skirt: np.ndarray,
    constants: tuple[float, float, float],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The job's `places` and `values`, and those cells in all the planes."""
    power = np.ascontiguousarray(planes.power, np.float32)
    layout = np.asarray(planes.rows, np.int32), np.asarray(planes.bins, np.int32)
    out = np.empty((2, power.size), np.int64), np.empty((3, power.size), np.float32)
    arrays = skirt, power, np.ascontiguousarray(noise, np.float32), planes.values, *layout, *out
    taken, plane = planes.values.shape
    job = _DenseJob(*power.shape, channels, plane, len(skirt), *constants, *map(address, arrays))
    cells = np.empty((count := _call("dense_cells", job), taken), np.complex64)
    if count:
        _call("take_cells", job, count, taken, c_void_p(address(cells)))
    return out[0][:, :count].copy(), out[1][:, :count].copy(), cells


def lobes_by(
    network: Network,
    snapshots: np.ndarray,
    correction: np.ndarray,
    timing: tuple[np.ndarray, np.ndarray],
    conjugate: bool,
    threads: int,
) -> Waves:
    """Of at least one cell. `timing` is the cells' Doppler and the channels' turns."""
    arrays = [np.ascontiguousarray(values, np.complex64) for values in (snapshots, correction)]
    arrays += [np.ascontiguousarray(values, np.float32) for values in timing]
    cells = _Cells(len(snapshots), conjugate, *map(address, arrays))
    return _lobes(cells, network.grid, (network.address, None), threads)


def lobes_of(magnitudes: np.ndarray) -> Waves:
    """Of at least one spectrum, each with a power of 1."""
    magnitudes = np.ascontiguousarray(magnitudes, np.float32)
    return _lobes(_Cells(len(magnitudes)), magnitudes.shape[1:], (None, address(magnitudes)), 1)


def gather_skirts(
    waves: Waves,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    shape: tuple[int, ...],
    tables: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Changes the powers in place, and returns the ranges.

    `cells` are the job's `rows`, `bins` and `weights`, and `tables` its `skirt` and `scale`.
    """
    if len(ranges := np.empty(len(waves.cell), np.float32)):
        places = (np.ascontiguousarray(values, np.int64) for values in cells[:2])
        arrays = *tables, *places, np.ascontiguousarray(cells[2], np.float32), *waves, ranges
        sizes = len(ranges), *shape, len(tables[0])
        _call("gather_skirts", _SkirtsJob(*sizes, *map(address, arrays)))
    return ranges


def paint(canvas: Canvas, waves: Waves, ranges: np.ndarray, image: np.ndarray) -> None:
    """Adds the waves to a float32 image. Their `ranges` are float32 too."""
    if len(ranges):
        pointers = (c_void_p(address(values)) for values in (waves.values, ranges, image))
        _call("paint", canvas, len(ranges), *pointers)


def _lobes(
    cells: _Cells, grid: tuple[int, ...], source: tuple[int | None, int | None], threads: int
) -> Waves:
    room = cells.count * MAX_TARGETS
    out = np.empty(room, np.int32), np.empty((room, 3), np.float32)
    sizes = *(*grid, 1)[:2], MAX_TARGETS, widest_variant()
    count = _call("lobes", _LobesJob(cells, *sizes, *source, *map(address, out)), threads)
    return Waves(out[0][:count], out[1][:count])


def _call(name: str, job: ctypes.Structure, *more: object) -> int:
    if (result := getattr(library(), f"cadmm_{name}")(ctypes.byref(job), *more)) < 0:
        raise MemoryError
    return int(result)
