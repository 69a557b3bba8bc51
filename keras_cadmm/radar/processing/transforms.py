"""The public single steps on a raw FMCW frame `[chirps, channels, samples]`."""

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_integer
from keras_cadmm.radar.processing.multiplexing import turns
from keras_cadmm.radar.processing.windows import hann


def doppler_bins(chirps: int) -> np.ndarray:
    """The signed Doppler bin of each row of a range-Doppler map: integers `[chirps]`.

    Args:
        chirps: The number of chirps that one transmitter sends in a frame.
    """
    return np.arange(check_integer("chirps", chirps, 1)) - chirps // 2


def check_frame(frame: ArrayLike) -> np.ndarray:
    """Return `frame` as an array, if it has the three axes of one."""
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
    snapshots = as_numbers("snapshots", snapshots)
    doppler_bin = as_numbers("doppler_bin", doppler_bin, "iuf")
    if not snapshots.ndim or not snapshots.shape[-1]:
        raise InputError(f"snapshots: expected [C, M], got shape {snapshots.shape}")
    if doppler_bin.size != 1 and (doppler_bin.size,) != snapshots.shape[-2:-1]:
        raise InputError(
            f"doppler_bin: expected one for each row of {snapshots.shape}, got {doppler_bin.shape}"
        )
    check_integer("chirps", chirps, 1)
    turn = turns(range(snapshots.shape[-1]), snapshots.shape[-1], transmitters)
    return snapshots * np.exp(-2j * np.pi * np.outer(doppler_bin, turn) / chirps)
