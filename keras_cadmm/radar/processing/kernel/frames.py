"""The bindings of frames.c: a raw frame's transforms, its noise floor, and the probe for hits."""

import ctypes
import functools
from collections.abc import Sequence
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library, widest_variant

_RADICES = (31, 29, 23, 19, 17, 13, 11, 7, 5, 3, 2, 4)  # a last pass of 4 needs no twiddles
_ALIGNMENT_BYTES = 64  # of the widest vector
_MOST_PARTS = 16  # that threads share; each takes the memory of one more map
_SAMPLES_A_PART = 2**18  # on fewer, a busy machine takes longer to start a thread than it saves


class _Axis(ctypes.Structure):
    _fields_ = (("length", c_int32), ("radices", c_void_p), ("roots", c_void_p))


class _FrameJob(ctypes.Structure):
    """`frame_job` of frame.h."""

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
    """Cell (d, r) of the map `power` is the sum of the squares of `values[:, places[d, r]]`.

    Zero speed is central. `highest` is each range bin's greatest power. All are contiguous, and
    have 32 bits in each number or part.
    """

    values: np.ndarray
    power: np.ndarray
    highest: np.ndarray
    places: np.ndarray
    is_by_kernel: bool


def transform(
    frame: np.ndarray,
    channels: Sequence[int],
    counted: int,
    chirp_window: np.ndarray,
    sample_window: np.ndarray,
    threads: int,
) -> Planes | None:
    """These channels' 2-D FFTs, and the power of the first `counted`; None if the kernel cannot.

    The windows are float32 `[chirps]`, and complex64 `[channels, samples]`.
    """
    chirps, width, samples = frame.shape
    kernel, chirp_plan, sample_plan = library(), _plan(chirps), _plan(samples)
    if kernel is None or chirp_plan is None or sample_plan is None:
        return None
    variant = widest_variant()
    lanes = 4 << variant
    plane = _padded(chirps, lanes) * _padded(samples, lanes)
    parts = min(max(len(channels) * plane // _SAMPLES_A_PART, 1), len(channels), _MOST_PARTS)
    parts = 2 ** (parts.bit_length() - 1)  # which the usual numbers of cores share evenly
    cube_floats = 2 * len(channels) * plane
    memory = np.empty(cube_floats + parts * plane + _ALIGNMENT_BYTES, np.float32)
    memory = memory[-address(memory) % _ALIGNMENT_BYTES // memory.itemsize :]
    cube, power_of_parts = memory[:cube_floats], memory[cube_floats:]
    rows, bins, places = _layout(chirps, samples, lanes)
    power, highest = np.empty((chirps, samples), np.float32), np.empty(samples, np.float32)
    frame, taken = np.ascontiguousarray(frame, np.complex64), np.array(channels, np.int32)
    job = _FrameJob(
        chirps=chirp_plan.axis,
        samples=sample_plan.axis,
        width=width,
        taken=len(channels),
        counted=counted,
        parts=parts,
        channels=address(taken),
        frame=address(frame) if frame.flags.writeable else frame.ctypes.data,
        chirp_window=address(chirp_window),
        sample_window=address(sample_window),
        cube=address(cube),
        power=address(power_of_parts),
        rows=address(rows),
        bins=address(bins),
        map=address(power),
        highest=address(highest),
    )
    if not kernel.cadmm_transform_frame(ctypes.byref(job), variant, threads):
        raise MemoryError
    return Planes(cube.view(np.complex64).reshape(-1, plane), power, highest, places, True)


def mean_levels(
    power: np.ndarray, scale: float, least: float, height: int, guard: int, depth: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """`cfar._mean_levels` of log(scale * power + least), for a contiguous float32 map."""
    kernel = library()
    if kernel is None or power.dtype != np.float32 or not power.flags.carray:
        return None
    level, means = np.empty((2, *power.shape), np.float32)
    job = _FloorJob(
        *power.shape,
        height=height,
        guard=guard,
        depth=depth,
        scale=scale,
        least=least,
        power=address(power),
        level=address(level),
        means=address(means),
    )
    if not kernel.cadmm_floor_levels(ctypes.byref(job), widest_variant()):
        raise MemoryError
    return level, means


def chirp_energies(
    planes: Planes, channels: int, segments: int, length: int, removes_still: bool
) -> np.ndarray | None:
    """`interference._chirp_energies`, for planes that `transform` has made."""
    chirps, samples = planes.power.shape
    kernel, plan = library(), _plan(chirps)
    if kernel is None or plan is None or not planes.is_by_kernel:
        return None
    rows, bins, _ = _layout(chirps, samples, 4 << widest_variant())
    energy = np.zeros((channels, chirps), np.float32)
    job = _ProbeJob(
        chirps=plan.axis,
        samples=samples,
        channels=channels,
        plane=planes.values.shape[1],
        segments=segments,
        length=length,
        removes_still=removes_still,
        power=address(planes.power),
        cube=address(planes.values),
        rows=address(rows),
        bins=address(bins),
        energy=address(energy),
    )
    if not kernel.cadmm_probe_frame(ctypes.byref(job), widest_variant()):
        raise MemoryError
    return energy.take(plan.places, 1)


@functools.lru_cache(maxsize=16)
def _plan(length: int) -> _Plan | None:
    """The FFT of this length, or None if it has a prime factor that the kernel lacks."""
    radices, rest = [], length
    bins, places = np.arange(length), np.zeros(length, int)
    for radix in _RADICES:
        # Passes of 4 take the twos in pairs, so a pass of 2 takes only an odd one.
        while rest % radix == 0 and (radix != 2 or _count_of_twos(rest) % 2):
            rest //= radix
            radices.append(radix)
            places += bins % radix * rest
            bins //= radix
    if rest > 1:
        return None
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    passes = np.array([*radices, 1], np.int32)
    return _Plan(_Axis(length, address(passes), address(roots)), places, (passes, roots))


def _count_of_twos(number: int) -> int:
    """How many times 2 divides the number."""
    return (number & -number).bit_length() - 1


@functools.lru_cache(maxsize=16)
def _layout(chirps: int, samples: int, lanes: int) -> tuple[np.ndarray, ...]:
    """Where in a plane the transform leaves each row of the map, each range bin, and each cell."""
    slow, fast = _plan(chirps), _plan(samples)
    assert slow and fast
    group = _padded(samples, lanes) * lanes
    rows = np.roll(slow.places // lanes * group + slow.places % lanes, chirps // 2)
    rows, bins = rows.astype(np.int32), (fast.places * lanes).astype(np.int32)
    return rows, bins, rows[:, None] + bins


def _padded(length: int, lanes: int) -> int:
    return -(-length // lanes) * lanes
