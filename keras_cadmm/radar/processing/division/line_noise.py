"""The noise of a frame's lines, which fill too much of the map for the usual CFAR."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.cube import Cube

_QUIET_SHARE = 0.25  # of a range bin's lines hold only noise, unless it is full of echoes
_NOISE_CHANCE = 0.01  # the lines that noise exceeds more seldom do not count for its mean
_SMOOTHED_BINS = 17  # of the range, over which the thermal noise is taken to be even
_RIDGE_OVER_NOISE = 1.3  # the noise of one range bin is measured to within about a third of this
_DYNAMIC_RANGE = 1e-11  # float32 rounding, and the windows' far sidelobes, are below this
_SAMPLED_LINES = 1024  # for the covariance of the receivers
_LOUDEST_NOISE = 5  # times its mean; even noise of one dimension passes that only once in 150 lines


class LineNoise(NamedTuple):
    """The mean powers of a line, summed over the receivers that count.

    Attributes:
        thermal: `[samples]`, the part that neighbouring range bins share.
        ridge: `[samples]`, what the phase noise of a strong echo adds to that in its own bins.
        common_share: The share of the thermal part that has one pattern across the receivers. The
            phase noise of a very strong near echo gives that to all range bins.
    """

    thermal: np.ndarray
    ridge: np.ndarray
    common_share: float


def noise_of_lines(cube: Cube) -> LineNoise:
    """Measure it on the receivers' cube."""
    power, channels = cube.power, cube.counted
    place = int(_QUIET_SHARE * len(power))
    quiet = np.partition(power.T.copy(), place, 1)[:, place]
    limit = gamma_quantile(channels, _NOISE_CHANCE)
    is_noise = power <= quiet * np.float32(limit / gamma_quantile(channels, 1 - _QUIET_SHARE))
    kept_share = scipy.special.gammainc(channels + 1, limit) / (1 - _NOISE_CHANCE)
    own = (power * is_noise).sum(0) / is_noise.sum(0, np.float32) / np.float32(kept_share)
    least = max(_DYNAMIC_RANGE * cube.top, float(np.finfo(np.float32).tiny))
    thermal = np.maximum(scipy.ndimage.median_filter(own, _SMOOTHED_BINS, mode="wrap"), least)
    ridge = (own - thermal) * (own > _RIDGE_OVER_NOISE * thermal)
    return LineNoise(thermal, ridge, _common_share(cube, thermal + ridge))


@functools.lru_cache(maxsize=16)
def noise_limits(most_lines: int, dimensions: int, false_alarm: float) -> np.ndarray:
    """What the sum of 0, 1, 2, ... lines of unit noise exceeds with this chance.

    The noise of one line has so many `dimensions`: one for each receiver, or just one pattern.
    """
    sums = [gamma_quantile(lines * dimensions, false_alarm) for lines in range(1, most_lines + 1)]
    return np.array([0, *sums], np.float32) / dimensions


def _common_share(cube: Cube, noise: np.ndarray) -> float:
    rows, bins = cube.spread_cells(_SAMPLED_LINES)
    is_noise = cube.power[rows, bins] < _LOUDEST_NOISE * noise[bins]
    rows, bins, channels = rows[is_noise], bins[is_noise], cube.counted
    y = cube.at(rows, bins)[:, :channels] / np.sqrt(noise[bins, None])
    powers = np.linalg.eigvalsh(y.T @ y.conj())
    if channels == 1 or not powers.sum() > 0:
        return 0.0
    # So many samples of white noise give their strongest pattern this much more by chance.
    by_chance = (1 + math.sqrt(channels / len(y))) ** 2
    return max(float((powers[-1] - by_chance * powers[:-1].mean()) / powers.sum()), 0.0)
