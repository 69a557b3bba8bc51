"""The Hann window, and what it does to a tone."""

import functools

import numpy as np

STEPS_A_BIN = 32  # the rows of `spread_table` for each bin of a tone's offset
_LARGEST_OFFSET_BINS = 0.75  # half a bin, and what a neighbour can add to that


@functools.lru_cache(maxsize=16)
def hann(length: int) -> np.ndarray:
    """The window, scaled so that a tone in the middle of a bin keeps its amplitude."""
    window = np.hanning(length + 1)[:-1] if length > 2 else np.ones(length)
    return (window / window.sum()).astype(np.float32)


def hann_response(bins: np.ndarray) -> np.ndarray:
    """The share of a tone's amplitude that the window leaves so many bins away from it."""
    size = np.abs(bins, dtype=float) + 1e-9  # away from the two places where this is 0 / 0
    size += 1e-9 * (size == 1)
    return np.sin(np.pi * size) / (np.pi * size * (1 - size) * (1 + size))


def peak_offset(left: np.ndarray, peak: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many bins a tone is from its peak bin, by three magnitudes. It is exact for Hann."""
    return 2 * (right - left) / np.maximum(left + 2 * peak + right, 1e-300)


def excess_width(left: np.ndarray, peak: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many bins wider a peak is than that of one tone, by three magnitudes.

    Each neighbour alone gives a tone's place, and this is the distance between the two places.
    """
    towards_left = (2 * left - peak) / np.maximum(left + peak, 1e-300)
    towards_right = (2 * right - peak) / np.maximum(right + peak, 1e-300)
    return towards_left + towards_right


def largest_spread(
    bins: np.ndarray, offsets: np.ndarray, at: np.ndarray, length: int, error_bins: float
) -> np.ndarray:
    """The most amplitude that a tone has in the bin `at`, as a share of that in its own bin.

    The tone lies `offsets` from its own bin, give or take `error_bins`, on an axis of this
    `length`. The three arrays broadcast.
    """
    table = spread_table(length, error_bins)
    steps = (offsets * STEPS_A_BIN + len(table) / 2).clip(0, len(table) - 1).astype(int)
    return table[steps, (at - bins) % length]


@functools.lru_cache(maxsize=16)
def spread_table(length: int, error_bins: float) -> np.ndarray:
    """`[offset, bins away]`: the values of `largest_spread`, twice around the axis."""
    offsets = np.arange(-_LARGEST_OFFSET_BINS, _LARGEST_OFFSET_BINS + 0.01, 1 / STEPS_A_BIN)
    offsets = offsets + np.linspace(-error_bins, error_bins, 5)[:, None]
    tones = np.exp(2j * np.pi * offsets[..., None] * np.arange(length) / length)
    sizes = np.abs(np.fft.fft(tones * hann(length)))
    return np.tile((sizes / sizes[..., :1]).max(0).astype(np.float32), 2)


def centre_phase(bins: np.ndarray, length: int) -> np.ndarray:
    """How many turns a bin lags behind the phase that its tone has in the middle of the window."""
    return bins * (0.5 if length > 2 else (length - 1) / 2 / length)


@functools.lru_cache(maxsize=16)
def noise_bandwidth(length: int) -> float:
    """The window's width in bins. A tone's power in all bins together is so many times its own."""
    return length * float(np.square(hann(length)).sum())
