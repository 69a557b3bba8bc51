"""The kernel's part in images and dense points. These have no twin in NumPy or TensorFlow."""

import ctypes
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.array import MAX_TARGETS
from keras_cadmm.inference.kernel.binding import NOT_BUILT, KernelBackend, address, library
from keras_cadmm.inference.kernel.frames import Planes


class _DenseJob(ctypes.Structure):
    """`dense_job` of host/dense_cells.c."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "channels", "plane")),
        *((name, c_float) for name in ("threshold", "most_other")),
        *((name, c_void_p) for name in ("power", "noise", "cube", "cube_rows", "cube_bins")),
        *((name, c_void_p) for name in ("places", "values")),
    )


class _LobesJob(ctypes.Structure):
    """`lobes_job` of host/lobes.c."""

    _fields_ = (
        *((name, c_int32) for name in ("rows", "size_x", "size_z", "most")),
        *((name, c_void_p) for name in ("engine", "input", "row", "lobes")),
    )


class _SkirtsJob(ctypes.Structure):
    """`skirts_job` of host/skirts.c."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "chirps", "samples", "reach")),
        *((name, c_void_p) for name in ("skirt", "rows", "bins", "directions", "power", "offset")),
    )


class Lobes(NamedTuple):
    """For each: its `row`, its spatial `frequency` along x and z, and its `share` of the row."""

    row: np.ndarray
    frequency: np.ndarray
    share: np.ndarray


def check_kernel(purpose: str) -> None:
    if library() is None:
        raise InputError(f"{purpose} cannot be made, because {NOT_BUILT}.")


def dense_cells(
    planes: Planes, channels: int, noise: np.ndarray, threshold: float, most_other: float
) -> tuple[np.ndarray, np.ndarray]:
    """The job's `places` and `values`."""
    power = np.ascontiguousarray(planes.power, np.float32)
    layout = np.asarray(planes.rows, np.int32), np.asarray(planes.bins, np.int32)
    out = np.empty((2, power.size), np.int64), np.empty((3, power.size), np.float32)
    arrays = power, np.ascontiguousarray(noise, np.float32), planes.values, *layout, *out
    sizes = *power.shape, channels, planes.values.shape[1]
    count = _call("dense_cells", _DenseJob(*sizes, threshold, most_other, *map(address, arrays)))
    return out[0][:, :count].copy(), out[1][:, :count].copy()


def lobes_of(
    values: np.ndarray,
    grid: tuple[int, ...],
    network: KernelBackend | None = None,
    threads: int = 1,
) -> Lobes:
    """Of at least one spectrum, or of the `network`'s spectra of such snapshots."""
    values, room = np.ascontiguousarray(values, np.complex64), len(values) * MAX_TARGETS
    row, found = np.empty(room, np.int64), np.empty((room, 3), np.float32)
    sizes, engine = (len(values), *(*grid, 1)[:2], MAX_TARGETS), network and network.engine
    count = _call("lobes", _LobesJob(*sizes, engine, *map(address, (values, row, found))), threads)
    return Lobes(row[:count], found[:count, : len(grid)], found[:count, 2])


def gather_skirts(
    cells: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
    directions: np.ndarray,
    power: np.ndarray,
    skirt: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The job's `power` and `offset`. Directions `[waves, 2]` less than 1 apart are the same."""
    power, offset = np.array(power, np.float32), np.empty(len(power), np.float32)
    if len(power):
        places = (np.ascontiguousarray(values, np.int64) for values in cells)
        arrays = skirt, *places, np.ascontiguousarray(directions, np.float32), power, offset
        _call("gather_skirts", _SkirtsJob(len(power), *shape, len(skirt), *map(address, arrays)))
    return power, offset


def _call(name: str, job: ctypes.Structure, *more: int) -> int:
    if (result := getattr(library(), f"cadmm_{name}")(ctypes.byref(job), *more)) < 0:
        raise MemoryError
    return int(result)
