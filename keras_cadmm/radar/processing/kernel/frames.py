"""The kernel's part in a raw frame: its samples from a capture's words, transforms, and noise."""

import ctypes
import functools
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library, widest_variant

_RADICES = (31, 29, 23, 19, 17, 13, 11, 7, 5, 3, 2, 4)  # a last pass of 4 needs no twiddles
_ALIGNMENT = 64
_MOST_PARTS = 16
_SAMPLES_A_PART = 2**18  # on fewer, a busy machine takes longer to start a thread than it saves


class _Axis(ctypes.Structure):
    _fields_ = (("length", c_int32), ("radices", c_void_p), ("roots", c_void_p))


class _Job(ctypes.Structure):
    """`frame_job` of host/frame.h."""

    _fields_ = (
        *((name, _Axis) for name in ("chirps", "samples")),
        *((name, c_int32) for name in ("width", "taken", "counted", "parts")),
        *((name, c_void_p) for name in ("channels", "frame", "chirp_window", "sample_window")),
        *((name, c_void_p) for name in ("cube", "power", "rows", "bins", "map", "highest")),
    )


class _FloorJob(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("chirps", "samples", "height", "guard", "depth")),
        *((name, c_float) for name in ("scale", "least")),
        *((name, c_void_p) for name in ("power", "level", "means")),
    )


class _ProbeJob(ctypes.Structure):
    _fields_ = (
        ("chirps", _Axis),
        *((name, c_int32) for name in ("samples", "channels", "plane", "segments", "length")),
        ("removes_still", c_int32),
        *((name, c_void_p) for name in ("power", "cube", "rows", "bins", "energy")),
    )


class _Plan(NamedTuple):
    axis: _Axis
    places: np.ndarray  # of each bin, in the output
    kept: tuple[np.ndarray, ...]  # what `axis` points to


class Planes(NamedTuple):
    """Cell (d, r) of the map `power` is the sum of the squares of `values[:, rows[d] + bins[r]]`.

    Zero speed is central. `highest` is each range bin's greatest power.
    """

    values: np.ndarray
    power: np.ndarray
    highest: np.ndarray
    rows: np.ndarray
    bins: np.ndarray


def transform(
    frame: np.ndarray,
    channels: list[int],
    counted: int,
    windows: tuple[np.ndarray, np.ndarray],
    threads: int,
) -> Planes | None:
    """These channels' 2-D FFTs, and the power of the first `counted`; None if the kernel cannot.

    The windows are float32 `[chirps]`, and complex64 `[channels, samples]`.
    """
    (chirps, width, samples), loaded = frame.shape, library()
    slow, fast = _plan(chirps), _plan(samples)
    if loaded is None or slow is None or fast is None:
        return None
    lanes = 4 << (variant := widest_variant())
    size = _padded(chirps, lanes) * _padded(samples, lanes)
    # A power of two, which the usual numbers of cores share evenly.
    parts = min(max(len(channels) * size // _SAMPLES_A_PART, 1), len(channels), _MOST_PARTS)
    parts = 1 << parts.bit_length() - 1
    memory = np.empty((2 * len(channels) + parts) * size + _ALIGNMENT, np.float32)
    memory = memory[-address(memory) % _ALIGNMENT // 4 :]
    values, sums = memory[: 2 * len(channels) * size], memory[2 * len(channels) * size :]
    planes = Planes(
        values.view(np.complex64).reshape(-1, size),
        np.empty((chirps, samples), np.float32),
        np.empty(samples, np.float32),
        *_layout(chirps, samples, lanes),
    )
    frame, taken = np.ascontiguousarray(frame, np.complex64), np.array(channels, np.int32)
    arrays = *windows, values, sums, planes.rows, planes.bins, planes.power, planes.highest
    shape = slow.axis, fast.axis, width, len(channels), counted, parts
    job = _Job(*shape, address(taken), frame.ctypes.data, *map(address, arrays))
    if not loaded.cadmm_transform_frame(ctypes.byref(job), variant, threads):
        raise MemoryError
    return planes


def mean_levels(
    power: np.ndarray, scale: float, least: float, box: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The kernel's `_mean_levels` of `radar.signal.thresholding`, for a contiguous float32 map."""
    if (loaded := library()) is None or power.dtype != np.float32 or not power.flags.carray:
        return None
    both = np.empty((2, *power.shape), np.float32)
    job = _FloorJob(*power.shape, *box, scale, least, address(power), *map(address, both))
    if not loaded.cadmm_floor_levels(ctypes.byref(job), widest_variant()):
        raise MemoryError
    return both[0], both[1]


def chirp_energies(
    planes: Planes, channels: int, segments: tuple[int, int], removes_still: bool
) -> np.ndarray | None:
    """The kernel's `_chirp_energies` of `radar.signal.interference`, for planes of its own."""
    (chirps, samples), loaded = planes.power.shape, library()
    if loaded is None or planes.rows.dtype != np.int32 or (plan := _plan(chirps)) is None:
        return None
    energy = np.zeros((channels, chirps), np.float32)
    sizes = samples, channels, planes.values.shape[1], *segments, removes_still
    arrays = planes.power, planes.values, planes.rows, planes.bins, energy
    job = _ProbeJob(plan.axis, *sizes, *map(address, arrays))
    if not loaded.cadmm_probe_frame(ctypes.byref(job), widest_variant()):
        raise MemoryError
    return energy.take(plan.places, 1)


@functools.lru_cache(maxsize=16)
def _plan(length: int) -> _Plan | None:
    radices, rest, bins, places = [], length, np.arange(length), np.zeros(length, int)
    for radix in _RADICES:
        while rest % radix == 0 and (radix != 2 or (rest & -rest).bit_length() % 2 == 0):
            rest //= radix
            radices.append(radix)
            places += bins % radix * rest
            bins //= radix
    if rest > 1:
        return None
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    kept = np.array([*radices, 1], np.int32), roots
    return _Plan(_Axis(length, *map(address, kept)), places, kept)


@functools.lru_cache(maxsize=16)
def _layout(chirps: int, samples: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    slow, fast = _plan(chirps), _plan(samples)
    assert slow and fast
    group = _padded(samples, lanes) * lanes
    rows = np.roll(slow.places // lanes * group + slow.places % lanes, chirps // 2)
    return rows.astype(np.int32), (fast.places * lanes).astype(np.int32)


def _padded(length: int, lanes: int) -> int:
    return -(-length // lanes) * lanes
