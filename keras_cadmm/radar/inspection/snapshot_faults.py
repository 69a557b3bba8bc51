"""The faulty channels of a set of snapshots, whose noise nobody has measured.

The echoes of a channel are taken to be what the other channels can predict of it, and its noise
the rest. Both follow from the covariance matrix.
"""

from collections.abc import Iterable

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.inspection import faults as rule
from keras_cadmm.radar.inspection.faults import Faults
from keras_cadmm.radar.processing.echoes import Echoes

_SUSPECT_RATIO = 4  # a dead channel has less power than this, relative to the others, at 5 dB SNR
_SNAPSHOTS_A_CHANNEL = 2  # with fewer, the other channels can predict even noise
_PATTERN_SHARE = 0.1  # of the strongest eigenvalue; the noise stays below that from 5 dB SNR
_MOST_PATTERNS = 4  # two are enough to rule out targets that cancel
_LOADING = 1e-9  # of each channel's power, so that data without noise can be inverted


def sum_of_products(y: np.ndarray) -> tuple[np.ndarray, int]:
    """The sum of y y^H over the finite ones of the snapshots `[B, M]`, and their number."""
    y = y[np.isfinite(y).all(-1)].astype(complex)
    return y.T @ y.conj(), len(y)


def faults_of_snapshots(parts: Iterable[tuple[np.ndarray, int]], radar: Radar) -> Faults:
    """The faults that all of the snapshots show together.

    `parts` are sums as `sum_of_products` gives them. They are read only for as long as some channel
    has an unusual power, so the first part is enough to clear a sound file.
    """
    gains = np.ones(radar.array.size) if radar.gains is None else radar.gains
    total, count = np.zeros((radar.array.size,) * 2, complex), 0
    for products, snapshots in parts:
        total, count = total + products / np.outer(gains, gains.conj()), count + snapshots
        power = total.diagonal().real
        if power.any() and not np.any(_suspects(power)):
            return {}
    if not total.any():
        return {}
    return _judged(total / count, count, radar)


def _suspects(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The channels with far less power than a sound one, and those with far more."""
    upper_quartile = np.quantile(power, 0.75, method="higher")
    is_weak = _SUSPECT_RATIO * power <= upper_quartile
    return is_weak, power > rule.NOISY_RATIO * rule.usual_level(power[~is_weak])


def _judged(covariance: np.ndarray, count: int, radar: Radar) -> Faults:
    power = covariance.diagonal().real
    is_zero = power == 0
    is_dead, is_noisy = is_zero.copy(), np.zeros_like(is_zero)
    if radar.array.kind != "measured":  # whose antennas may each look another way
        is_weak, is_strong = _suspects(power)
        noise = _unpredictable(covariance, count)
        # Echoes from all around are hard to predict too. A weak channel bounds the noise.
        is_usual = ~is_weak & ~is_strong
        if is_weak.any():
            noise[is_usual] = np.minimum(noise[is_usual], noise[is_weak].max())
        groups = rule.AntennaGroups(radar.channels, radar.receivers)
        is_loud = rule.loud_groups(np.where(is_weak, 0, power), count, groups)
        levels = rule.Levels(power - noise, noise, count**-0.5)
        is_dead, is_noisy = rule.dead_and_noisy(levels, is_loud, groups, None)
        is_dead = is_dead & is_weak | is_zero

    if (is_dead & ~is_zero).any():
        patterns = _patterns(covariance.conj() if radar.conjugate else covariance)
        if rule.are_nulls(patterns, radar.array, is_dead):
            is_dead = is_zero
    return rule.named(radar.channels, is_dead, is_noisy)


def _unpredictable(covariance: np.ndarray, count: int) -> np.ndarray:
    """The power of each channel that the others do not predict, or 0 if `count` is too small."""
    power = covariance.diagonal().real
    live = np.flatnonzero(power)
    rest = np.zeros(len(power))
    if count >= _SNAPSHOTS_A_CHANNEL * len(live):
        correlation = covariance[np.ix_(live, live)] / np.sqrt(np.outer(power[live], power[live]))
        inverse = np.linalg.pinv(correlation + _LOADING * np.eye(len(live)), hermitian=True)
        unbiased = count / (count - len(live) + 1)  # each prediction has fitted some of the noise
        rest[live] = power[live] * np.clip(unbiased / inverse.diagonal().real, 0, 1)
    return rest


def _patterns(covariance: np.ndarray) -> Echoes:
    """The strong eigenvectors as cells, the strongest first."""
    values, vectors = np.linalg.eigh(covariance)
    count = min(np.count_nonzero(values > _PATTERN_SHARE * values[-1]), _MOST_PATTERNS)
    return Echoes.of_snapshots(vectors.T[::-1][:count])
