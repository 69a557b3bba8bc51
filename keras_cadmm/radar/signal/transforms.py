"""The transforms of a raw FMCW frame `[chirps, channels, samples]`, and its transmitters' turns."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_integer

STEPS_A_BIN = 32


def doppler_bins(chirps: int) -> np.ndarray:
    """The signed Doppler bin of each row of a range-Doppler map: integers `[chirps]`.

    Args:
        chirps: The number of chirps that one transmitter sends in a frame.
    """
    return np.arange(check_integer("chirps", chirps, 1)) - chirps // 2


def check_frame(frame: ArrayLike) -> np.ndarray:
    frame = as_numbers("frame", frame)
    if frame.ndim != 3 or not frame.size:
        raise InputError(
            f"frame: expected numbers [chirps, channels, samples], got {frame.dtype} {frame.shape}"
        )
    return frame


def range_doppler(frame: np.ndarray) -> np.ndarray:
    """The range and Doppler FFTs of a frame, each with a Hann window.

    Args:
        frame: ADC samples `[chirps, channels, samples]`, complex or real.

    Returns:
        Complex `[doppler, range, channels]`, with zero speed in the middle. A target in the middle
        of a cell keeps its amplitude. With real samples, the far half of the ranges mirrors the
        near half.
    """
    frame = check_frame(frame)
    chirps, _, samples = frame.shape
    # Turning the chirps' window moves zero speed to the middle without a copy.
    turn = np.exp(2j * np.pi * (chirps // 2) * np.arange(chirps) / chirps)
    window = np.outer(hann(chirps) * turn, hann(samples)).astype(np.complex64)
    return scipy.fft.fft2(frame * window[:, None], axes=(0, 2), overwrite_x=True).swapaxes(1, 2)


def correct_doppler(
    snapshots: np.ndarray, doppler_bin: np.ndarray, chirps: int, transmitters: int
) -> np.ndarray:
    """Remove the phase that a moving target gains between the chirps of the TDM transmitters.

    Args:
        snapshots: Complex `[C, M]`, of C cells. The channels come transmitter by transmitter, in
            the order of sending.
        doppler_bin: `[C]`, the signed Doppler bin of each cell.
        chirps: The number of chirps that one transmitter sends in a frame.
        transmitters: The number of time-multiplexed (TDM) transmitters.

    Returns:
        The corrected snapshots `[C, M]`.
    """
    snapshots, doppler_bin = (
        as_numbers("snapshots", snapshots),
        as_numbers("doppler_bin", doppler_bin, "iuf"),
    )
    if not snapshots.ndim or not snapshots.shape[-1]:
        raise InputError(f"snapshots: expected [C, M], got shape {snapshots.shape}")
    if doppler_bin.size != 1 and (doppler_bin.size,) != snapshots.shape[-2:-1]:
        raise InputError(
            f"doppler_bin: expected one for each row of {snapshots.shape}, got {doppler_bin.shape}"
        )
    check_integer("chirps", chirps, 1)
    turn = turns(range(snapshots.shape[-1]), snapshots.shape[-1], transmitters)
    return snapshots * np.exp(-2j * np.pi * np.outer(doppler_bin, turn) / chirps)


def turns(
    channels: Sequence[int], width: int, transmitters: int, starts: np.ndarray | None = None
) -> np.ndarray:
    """When each of these channels is sampled, as a share of the loop through the transmitters.

    `starts` are the transmitters' own shares, if they are not evenly spaced.
    """
    if width % check_integer("transmitters", transmitters, 1):
        raise InputError(
            f"transmitters: expected a number that divides {width} channels, got {transmitters}"
        )
    sender = np.array(channels) // (width // transmitters)
    return sender / transmitters if starts is None else starts[sender]


def decode_phases(
    snapshots: np.ndarray, doppler: np.ndarray, codes: ArrayLike, starts: np.ndarray | None
) -> np.ndarray:
    """Snapshots `[C, M]` of phase-coded chirps, as each transmitter would give them at one time.

    A target moves between a loop's chirps, by `doppler` `[C]` cycles a loop, which is undone first.
    """
    inverse, (cells, width) = np.linalg.inv(np.array(codes, float)), snapshots.shape
    turn = turns(range(width), width, len(inverse), starts)
    aligned = snapshots * np.exp(-2j * np.pi * np.outer(doppler, turn))
    return (inverse @ aligned.reshape(cells, len(inverse), width // len(inverse))).reshape(
        cells, width
    )


def phasors(turns: np.ndarray) -> np.ndarray:
    """exp(j 2 pi turns) as complex64, which NumPy's `exp` takes ten times as long for."""
    angle, values = (2 * np.pi * turns).astype(np.float32), np.empty(turns.shape, np.complex64)
    values.real, values.imag = np.cos(angle), np.sin(angle)
    return values


def peak_offset(left: np.ndarray, peak: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many bins a tone is from its peak bin, by three magnitudes. Exact for a Hann window."""
    return 2 * (right - left) / np.maximum(left + 2 * peak + right, 1e-300)


@functools.lru_cache(maxsize=16)
def hann(length: int) -> np.ndarray:
    window = np.hanning(length + 1)[:-1] if length > 2 else np.ones(length)
    return (window / window.sum()).astype(np.float32)


def hann_response(bins: np.ndarray) -> np.ndarray:
    """The share of a tone's amplitude that the window leaves so many bins away from it."""
    size = np.abs(bins, dtype=float) + 1e-9  # away from the two places where this is 0 / 0
    size += 1e-9 * (size == 1)
    return np.sin(np.pi * size) / (np.pi * size * (1 - size) * (1 + size))


def largest_spread(
    bins: np.ndarray, offsets: np.ndarray, length: int, error: float, at: np.ndarray | None = None
) -> np.ndarray:
    """`[tones, at]`: the most amplitude that each has in those bins, or all, over that in its own.

    A tone lies `offsets` from its bin, give or take `error` bins.
    """
    table = spread_table(length, error)
    steps = (offsets * STEPS_A_BIN + len(table) / 2).clip(0, len(table) - 1).astype(int)
    return table[
        steps[:, None], ((np.arange(length) if at is None else at) - bins[:, None]) % length
    ]


@functools.lru_cache(maxsize=16)
def spread_table(length: int, error: float) -> np.ndarray:
    """`[offset, bins away]`, for offsets up to 0.75 bins, and twice around the axis."""
    offsets = np.arange(-0.75, 0.76, 1 / STEPS_A_BIN) + np.linspace(-error, error, 5)[:, None]
    tones = np.exp(2j * np.pi * offsets[..., None] * np.arange(length) / length)
    sizes = np.abs(np.fft.fft(tones * hann(length)))
    return np.tile((sizes / sizes[..., :1]).max(0).astype(np.float32), 2)


def centre_phase(bins: np.ndarray, length: int) -> np.ndarray:
    """In turns, what a bin lags behind its tone's phase in the middle of the window."""
    return bins * (0.5 if length > 2 else (length - 1) / 2 / length)


@functools.lru_cache(maxsize=16)
def noise_bandwidth(length: int) -> float:
    """In bins. A tone's power in all bins together is so many times its own."""
    return length * float(np.square(hann(length)).sum())
