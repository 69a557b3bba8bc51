"""How much of the residual a target must explain, for a given false-alarm rate.

On noise, the beamformer's output over f is a random process, and Rice's formula counts its peaks
above a level. With s the root mean square of the centred positions, a stretch of f of length 1 has

    2 sqrt(pi) s sqrt(u) exp(-u)                                    peaks above u noise variances,
    2 sqrt(pi) s G(n) / G(n - 1/2) sqrt(t) (1 - t)^(n - 3/2)        above a share t of the energy,

where G is the gamma function and n the number of complex noise samples. Each target already fitted
takes from n: see `noise_samples`. With two axes, s is the root of the determinant of the positions'
covariance, and the field's Euler characteristic counts the peaks of an area of 1:

    2 pi s (2u - 1) exp(-u)        and        2 pi s ((2n - 1) t - 1) (1 - t)^(n - 2).

The first target gets exactly the false-alarm rate asked for. The later ones share it unevenly, in a
way calibrated on simulated scenes: see `_shares`.
"""

import functools
import math

import numpy as np

from keras_cadmm.errors import InputError, check_positive, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.limits import most_targets_of
from keras_cadmm.inference.fit_constants import noise_samples

DEFAULT_FALSE_ALARM = 0.01


def check_false_alarm(false_alarm: float) -> float:
    if check_positive(name := option("false_alarm"), false_alarm) > 1:
        raise InputError(f"{name}: expected at most 1 false target a snapshot, got {false_alarm}")
    return float(false_alarm)


def thresholds(array: Array, false_alarm: float) -> np.ndarray:
    """`[max_targets + 1]`: u for a known noise variance, then -log(1 - t) for each target."""
    return _of_array(array, check_false_alarm(false_alarm))


@functools.lru_cache(maxsize=64)
def _of_array(array: Array, false_alarm: float) -> np.ndarray:
    return _solve(array, false_alarm, array.size, array.max_targets)


@functools.lru_cache(maxsize=64)
def thresholds_with_gaps(array: Array, false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds and the most targets, for each number of channels below the array's own.

    They hold for channels that are spread as widely as the whole array. The kernel corrects them
    for each snapshot's own spread.
    """
    most = np.array([most_targets_of(size, array.axes) for size in range(array.size)], np.int32)
    table = np.zeros((array.size, array.max_targets + 1), np.float32)
    for size in np.flatnonzero(most).tolist():
        table[size, : most[size] + 1] = _solve(array, false_alarm, size, most[size])
    return table, most


def _solve(array: Array, false_alarm: float, channels: int, most: int) -> np.ndarray:
    """The thresholds for so many channels and targets, with the array's spread and view."""
    spread = math.sqrt(np.linalg.det(np.atleast_2d(np.cov(array.lattice.T, bias=True))))
    # However narrow the view, it holds one look at the noise.
    looks = max(2 * math.pi ** (array.axes / 2) * spread * array.visible_band, 1.0)
    excess = math.log(looks) - math.log(false_alarm)
    lacking = array.size - channels
    samples = noise_samples(array, np.arange(most)) - lacking
    left = noise_samples(array, np.arange(1, most + 1)) - lacking
    gamma_ratio = np.array([math.lgamma(n) - math.lgamma(n - 0.5) for n in samples])
    shares = _shares(array, spread)[:most]
    known, unknown = max(excess, 1.0), np.ones(most)
    for _ in range(50):  # both fixed points contract
        share = -np.expm1(-unknown)
        if array.axes == 1:
            heights = math.log(known) / 2, gamma_ratio + np.log(share) / 2
        else:
            heights = math.log(2 * known - 1), np.log(np.maximum((2 * samples - 1) * share - 1, 1))
        known = max(excess + heights[0], 1.0)
        unknown = np.maximum(excess - np.log(shares) + heights[1], 1.0) / left
    return np.array([known, *unknown], np.float32)


def _shares(array: Array, spread: float) -> np.ndarray:
    """The false-alarm rate of the test for each target, over the rate asked for.

    Up to 8 targets, the more a scene has, the likelier it hides a weak one, so a lower threshold
    buys more there, which the ninth pays for. A short array also misplaces and merges real targets,
    and those count as false too, so its tests are up to four times as strict. On a plane,
    where several targets together fit noise more easily, they are eight times as strict.
    """
    number = np.arange(1, array.max_targets + 1)
    aperture = np.clip((spread / 17) ** 2, 1 / 4, 1) if array.axes == 1 else 1 / 8
    least = 1.3 if aperture == 1 else 1.4
    later = np.select([number <= 8, number == 9], [np.maximum(0.36 * number, least), 0.5], 1)
    return np.where(number == 1, 1, aperture * later)
