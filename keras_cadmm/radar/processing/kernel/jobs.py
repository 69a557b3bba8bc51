"""What the bindings of the radar's C share: a job's call, and the structures of cells.h."""

import ctypes
from ctypes import c_double, c_int32, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, held, library
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.windows import STEPS_A_BIN, spread_table

# `placed_cell` of cells.h.
PLACED_CELL = np.dtype([("row", np.int32), ("bin", np.int32), ("offsets", float, 2)], align=True)


class CellMap(ctypes.Structure):
    """`cell_map` of cells.h. It is valid as long as its `RangeDopplerMap` is."""

    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "channels", "plane", "skipped")),
        ("noise_unit", c_double),
        *((name, c_void_p) for name in ("power", "means", "cube", "cube_places")),
    )


class CellTable(ctypes.Structure):
    """`cell_table` of cells.h. The caller must keep it until the kernel has returned."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "channels", "chirps")),
        *((name, c_void_p) for name in ("snapshots", "noise", "extra_noise", "fine_range_bin")),
        *((name, c_void_p) for name in ("doppler", "range_bin", "doppler_bin")),
    )


class SpreadTable(ctypes.Structure):
    """`spread_table` of cells.h."""

    _fields_ = (
        *((name, c_int32) for name in ("length", "steps", "steps_a_bin")),
        ("values", c_void_p),
    )


class CellRoom:
    """Room for the kernel to write up to so many cells into, through `table`."""

    def __init__(self, room: int, channels: int, chirps: int) -> None:
        self.snapshots = np.empty((room, channels), np.complex64)
        self._numbers = np.empty((6, room))  # in the order of the table; the last two are integers
        first, step = address(self._numbers), self._numbers.strides[0]
        rows = range(first, first + self._numbers.nbytes, step)
        self.table = CellTable(room, channels, chirps, address(self.snapshots), *rows)

    def fields(self, count: int) -> dict[str, np.ndarray]:
        """The first so many cells, by the names of `Echoes`."""
        numbers = self._numbers[:, :count]
        bins = numbers.view(np.int64)
        return {
            "snapshots": self.snapshots[:count],
            "noise": numbers[0],
            "extra_noise": numbers[1],
            "fine_range_bin": numbers[2],
            "doppler": numbers[3],
            "range_bin": bins[4],
            "doppler_bin": bins[5],
        }


def table_of(echoes: Echoes, snapshots: np.ndarray | None = None) -> CellTable:
    """At least one cell for the kernel, with their own snapshots or with these."""
    plain = np.ascontiguousarray
    arrays: tuple[np.ndarray, ...] = (
        plain(echoes.snapshots if snapshots is None else snapshots, np.complex64),
        plain(echoes.noise, np.float64),
        plain(echoes.extra_noise, np.float64),
        plain(echoes.fine_range_bin, np.float64),
        plain(echoes.doppler, np.float64),
        plain(echoes.range_bin, np.int64),
        plain(echoes.doppler_bin, np.int64),
    )
    table = CellTable(*arrays[0].shape, echoes.chirps, *map(address, arrays))
    table.arrays = arrays  # some may be copies, which must live as long as their addresses
    return table


def spread_table_of(length: int, error_bins: float) -> SpreadTable:
    """`windows.spread_table` for the kernel."""
    values = spread_table(length, error_bins)
    return SpreadTable(length, len(values), STEPS_A_BIN, held(values))


def run_job(name: str, job: ctypes.Structure, *more: object) -> int:
    """The result of `cadmm_<name>`. Raises MemoryError if the kernel has run out of memory."""
    result: int = getattr(library(), f"cadmm_{name}")(ctypes.byref(job), *more)
    if result < 0:
        raise MemoryError
    return result
