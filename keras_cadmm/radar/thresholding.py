"""Constant false-alarm rate (CFAR) detection on a range-Doppler map."""

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError, check_integer, check_positive

DEFAULT_CFAR_FALSE_ALARM = 1e-6
_DYNAMIC_RANGE = 1e-12  # float32 rounding, and the windows' far sidelobes, are below this


def cfar(
    power: np.ndarray,
    channels: int,
    false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
    guard: int = 2,
    training: int = 8,
) -> tuple[np.ndarray, np.ndarray]:
    """Which cells of a map, summed over `channels`, are peaks above the noise; and that noise.

    The noise is the geometric mean of `training` range bins, which a strong neighbour hardly
    raises. It is taken `guard` bins nearer and farther, and the greater counts, so that the edge of
    the receiver's band is no target. `false_alarm` is the chance that a cell of noise passes.
    """
    noise = noise_level(power, channels, guard, training)
    return peaks_above(power, noise, channels, false_alarm), noise


def noise_level(power: np.ndarray, channels: int, guard: int = 2, training: int = 8) -> np.ndarray:
    check_integer("guard", guard, 0)
    check_integer("training", training, 1)
    chirps, samples = power.shape
    depth = min(training, (samples - 1) // 2 - guard)
    if depth < 1:
        raise InputError(f"frame: expected at least {2 * guard + 3} range bins, got {samples}")
    level = np.log(power.astype(float) + _DYNAMIC_RANGE * float(power.max()) + 1e-300)
    box = (min(2 * (guard + training) + 1, chirps), depth)
    means = scipy.ndimage.uniform_filter(level, box, mode="wrap")
    nearer = np.roll(means, guard + 1 + (depth - 1) // 2, 1)
    farther = np.roll(means, -(guard + 1 + depth // 2), 1)
    # A sum of M powers of noise has a gamma distribution, whose mean logarithm is digamma(M).
    return channels * np.exp(np.maximum(nearer, farther) - scipy.special.psi(channels))


def peaks_above(
    power: np.ndarray, noise: np.ndarray, channels: int, false_alarm: float
) -> np.ndarray:
    if check_positive("cfar false alarm", false_alarm) >= 1:
        raise InputError(f"cfar false alarm: expected a probability below 1, got {false_alarm}")
    is_peak = power == scipy.ndimage.maximum_filter(power, 3, mode="wrap")
    return is_peak & (power > noise * scipy.special.gammainccinv(channels, false_alarm) / channels)
