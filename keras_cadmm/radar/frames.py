"""The transforms of a raw FMCW frame `[chirps, channels, samples]`, and its transmitters' turns."""

from collections.abc import Sequence

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError, check_integer


def doppler_bins(chirps: int) -> np.ndarray:
    """The signed bin of each row of a range-Doppler cube."""
    return np.arange(chirps) - chirps // 2


def range_doppler(frame: np.ndarray) -> np.ndarray:
    """Hann-windowed FFTs along samples and chirps: `[doppler, range, channels]`.

    Zero speed is central. A target in the middle of a cell keeps its amplitude.
    """
    frame = np.asarray(frame)
    if frame.ndim != 3 or frame.dtype.kind != "c" or not frame.size:
        raise InputError(
            f"frame: expected complex [chirps, channels, samples], got {frame.dtype} {frame.shape}"
        )
    chirps, _, samples = frame.shape
    # Turning the chirps' window moves zero speed to the middle without a copy.
    turn = np.exp(2j * np.pi * (chirps // 2) * np.arange(chirps) / chirps)
    window = np.outer(_hann(chirps) * turn, _hann(samples)).astype(np.complex64)
    return scipy.fft.fft2(frame * window[:, None], axes=(0, 2), overwrite_x=True).swapaxes(1, 2)


def correct_doppler(
    snapshots: np.ndarray, doppler_bin: np.ndarray, chirps: int, transmitters: int
) -> np.ndarray:
    """Undo the phase that a moving target gains while the transmitters take turns.

    The channels of `snapshots` `[C, M]` come transmitter by transmitter, in the order of sending.
    """
    turn = turns(range(snapshots.shape[-1]), snapshots.shape[-1], transmitters)
    return snapshots * np.exp(-2j * np.pi * np.outer(doppler_bin, turn) / chirps)


def turns(channels: Sequence[int], width: int, transmitters: int) -> np.ndarray:
    """When each of these channels is sampled, as a share of the loop through the transmitters."""
    if width % check_integer("transmitters", transmitters, 1):
        raise InputError(
            f"transmitters: expected a number that divides {width} channels, got {transmitters}"
        )
    return np.array(channels) // (width // transmitters) / transmitters


def peak_offset(left: np.ndarray, peak: np.ndarray, right: np.ndarray) -> np.ndarray:
    """How many bins a tone is from its peak bin, by three magnitudes. Exact for a Hann window."""
    return 2 * (right - left) / np.maximum(left + 2 * peak + right, 1e-300)


def _hann(length: int) -> np.ndarray:
    window = np.hanning(length + 1)[:-1] if length > 2 else np.ones(length)
    return window / window.sum()
