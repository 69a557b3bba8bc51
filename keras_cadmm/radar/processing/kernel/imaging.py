"""The bindings for images and dense points. These have no twin in NumPy or TensorFlow."""

import ctypes
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.limits import MAX_TARGETS
from keras_cadmm.inference.kernel.binding import NOT_BUILT, address, library, widest_variant
from keras_cadmm.radar.processing.kernel.abreast import Network
from keras_cadmm.radar.processing.kernel.jobs import PLACED_CELL, CellMap, CellRoom, run_job


class _DenseJob(ctypes.Structure):
    """`dense_job` of dense_cells.c."""

    _fields_ = (
        ("map", CellMap),
        ("reach", c_int32),
        *((name, c_float) for name in ("threshold", "most_other", "unit")),
        *((name, c_void_p) for name in ("skirt", "noise", "cells", "gathered")),
    )


class _Cells(ctypes.Structure):
    """`abreast_cells` of abreast.h."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "conjugate")),
        *((name, c_void_p) for name in ("snapshots", "doppler", "turn")),
    )


class _LobesJob(ctypes.Structure):
    """`lobes_job` of lobes.c."""

    _fields_ = (
        ("cells", _Cells),
        *((name, c_int32) for name in ("size_x", "size_z", "most", "variant")),
        *((name, c_void_p) for name in ("network", "magnitudes", "cell", "lobes")),
    )


class _SkirtsJob(ctypes.Structure):
    """`skirts_job` of skirts.h."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "chirps", "samples", "reach")),
        *((name, c_void_p) for name in ("skirt", "scale", "rows", "bins", "weights")),
        *((name, c_void_p) for name in ("stretches", "radii")),
        *((name, c_void_p) for name in ("cell", "waves", "ranges")),
    )


class Canvas(ctypes.Structure):
    """`canvas` of paint.c."""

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

    @property
    def power(self) -> np.ndarray:
        """A view of each wave's power."""
        return self.values[:, 2]


def check_kernel(purpose: str) -> None:
    """Refuse to make images or dense points without the kernel."""
    if library() is None:
        raise InputError(f"{purpose} cannot be made, because {NOT_BUILT}.")


def dense_cells(
    cell_map: CellMap, channels: int, *, noise: np.ndarray, skirt: np.ndarray, **numbers: float
) -> dict[str, np.ndarray]:
    """Every cell with an echo of its own, as `CellRoom.fields` with `gathered`.

    They get so many of the cube's `channels`. The keywords are the fields of `dense_job`.
    """
    room = cell_map.chirps * cell_map.samples
    arrays = {
        "skirt": skirt,
        "noise": np.ascontiguousarray(noise, np.float32),
        "cells": np.empty(room, PLACED_CELL),
        "gathered": np.empty(room, np.float32),
    }
    job = _DenseJob(cell_map, len(skirt), **numbers, **_addresses(arrays))
    count = run_job("dense_cells", job)
    cells = CellRoom(max(count, 1), channels, cell_map.chirps)
    if count:
        run_job("take_cells", job, ctypes.byref(cells.table))
    return cells.fields(count) | {"gathered": arrays["gathered"][:count].copy()}


def lobes_by(
    network: Network,
    snapshots: np.ndarray,
    *,
    doppler: np.ndarray,
    turn: np.ndarray,
    conjugate: bool,
    threads: int,
) -> Waves:
    """The lobes of the network's spectrum of each cell, of which there must be at least one.

    The kernel first aligns the snapshots by their `doppler` `[C]` and the channels' `turn` `[M]`.
    """
    arrays = {
        "snapshots": np.ascontiguousarray(snapshots, np.complex64),
        "doppler": np.ascontiguousarray(doppler, np.float32),
        "turn": np.ascontiguousarray(turn, np.float32),
    }
    cells = _Cells(count=len(snapshots), conjugate=conjugate, **_addresses(arrays))
    return _lobes(cells, network.grid, threads, network=network.address)


def lobes_of(magnitudes: np.ndarray) -> Waves:
    """The lobes of at least one spectrum. Those of each share a power of 1."""
    magnitudes = np.ascontiguousarray(magnitudes, np.float32)
    cells = _Cells(count=len(magnitudes))
    return _lobes(cells, magnitudes.shape[1:], 1, magnitudes=address(magnitudes))


def gather_skirts(
    waves: Waves,
    *,
    rows: np.ndarray,
    bins: np.ndarray,
    weights: np.ndarray,
    shape: tuple[int, int],
    skirt: np.ndarray,
    stretches: np.ndarray,
    radii: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """Change the waves' powers in place, and return their ranges, as `skirts_job` describes."""
    ranges = np.empty(len(waves.cell), np.float32)
    if not len(ranges):
        return ranges
    arrays = {
        "skirt": skirt,
        "scale": scale,
        "rows": np.ascontiguousarray(rows, np.int64),
        "bins": np.ascontiguousarray(bins, np.int64),
        "weights": np.ascontiguousarray(weights, np.float32),
        "stretches": np.ascontiguousarray(stretches, np.float32),
        "radii": np.ascontiguousarray(radii, np.float32),
        "cell": waves.cell,
        "waves": waves.values,
        "ranges": ranges,
    }
    job = _SkirtsJob(len(ranges), *shape, len(skirt), **_addresses(arrays))
    run_job("gather_skirts", job, widest_variant())
    return ranges


def paint(canvas: Canvas, waves: Waves, ranges: np.ndarray, image: np.ndarray) -> None:
    """Add the waves to a float32 image. Their `ranges` are float32 too."""
    if len(ranges):
        pointers = (c_void_p(address(values)) for values in (waves.values, ranges, image))
        run_job("paint", canvas, len(ranges), *pointers)


def _lobes(cells: _Cells, grid: tuple[int, ...], threads: int, **source: int) -> Waves:
    """`source` is the address of a `network`, or that of the `magnitudes` of spectra."""
    room = cells.count * MAX_TARGETS
    cell, lobes = np.empty(room, np.int32), np.empty((room, 3), np.float32)
    job = _LobesJob(
        cells=cells,
        size_x=grid[0],
        size_z=grid[1] if len(grid) == 2 else 1,
        most=MAX_TARGETS,
        variant=widest_variant(),
        cell=address(cell),
        lobes=address(lobes),
        **source,
    )
    count = run_job("lobes", job, threads)
    return Waves(cell[:count], lobes[:count])


def _addresses(arrays: dict[str, np.ndarray]) -> dict[str, int]:
    """The caller must keep `arrays` until the kernel has returned."""
    return {name: address(values) for name, values in arrays.items()}
