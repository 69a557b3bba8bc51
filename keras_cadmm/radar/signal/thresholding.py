"""Constant false-alarm rate (CFAR) detection on a range-Doppler map."""

import functools
from typing import Any

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive
from keras_cadmm.inference.kernel.frames import mean_levels

DEFAULT_CFAR_FALSE_ALARM = 1e-6
_DYNAMIC_RANGE = 1e-12  # float32 rounding, and the windows' far sidelobes, are below this
_STEPS = np.array([[-1], [0], [1]])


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
    power = as_numbers("power", power, "iuf")
    if power.ndim != 2 or not power.size or not 0 <= power.min() <= power.max() < np.inf:
        raise InputError(
            f"power: expected a map [chirps, samples] of finite values from 0, got shape "
            f"{power.shape}" + (f", from {power.min()} to {power.max()}" if power.size else "")
        )
    floor = NoiseFloor(power, check_integer("channels", channels, 1), guard, training)
    found = np.zeros(power.shape, bool)
    found[floor.peaks(power, check_cfar_false_alarm("false_alarm", false_alarm))] = True
    return found, floor.at(...)


def check_cfar_false_alarm(name: str, value: float) -> float:
    if check_positive(name, value) >= 1:
        raise InputError(f"{name}: expected a probability below 1, got {value}")
    return value


class NoiseFloor:
    """The noise of each cell of a map. It is kept as a logarithm, since few cells are asked for."""

    def __init__(self, power: np.ndarray, channels: int, guard: int = 2, training: int = 8) -> None:
        check_integer("guard", guard, 0)
        check_integer("training", training, 1)
        chirps, samples = power.shape
        depth = min(training, (samples - 1) // 2 - guard)
        if depth < 1:
            raise InputError(f"frame: expected at least {2 * guard + 3} range bins, got {samples}")
        self._channels, self._top = channels, max(float(power.max()), _smallest(power))
        box = min(2 * (guard + training) + 1, chirps), guard, depth
        found = mean_levels(power, 1 / self._top, _DYNAMIC_RANGE, box)
        self._level, self._means = (
            _mean_levels(self._logarithm(power), *box) if found is None else found
        )

    def at(self, index: Any) -> np.ndarray:
        return self._top * np.exp(
            self._means[index].astype(float) + _mean_over_geometric(self._channels)
        )

    def peaks(
        self, power: np.ndarray, false_alarm: float, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the peaks above the noise, by range. Only `rows` count."""
        chirps, samples = power.shape
        level = self._level if rows is None else self._logarithm(power)
        margin = np.float32(_margin(self._channels, false_alarm))
        above = np.flatnonzero(level - self._means > margin)
        # Most of those are slopes, which one look along the range shows more cheaply than nine.
        own, column = power.take(above), above % samples
        for step in (-1, 1):
            is_higher = own >= power.take(above - column + (column + step) % samples)
            above, own, column = above[is_higher], own[is_higher], column[is_higher]
        row = above // samples
        rows = np.arange(chirps) if rows is None else rows
        place = np.searchsorted(rows, row)
        beside = rows[(place + _STEPS) % len(rows)]
        around = power.take(beside[:, None] * samples + (column + _STEPS) % samples)
        kept = np.flatnonzero((own >= around.max((0, 1))) & (beside[1] == row) & (own > 0))
        kept = kept[np.argsort(column[kept], kind="stable")]
        return row[kept], column[kept]

    def _logarithm(self, power: np.ndarray) -> np.ndarray:
        level = (power * (1 / self._top)).astype(np.float32, copy=False)
        level += np.float32(_DYNAMIC_RANGE)
        return np.log(level, out=level)


def _mean_levels(
    level: np.ndarray, height: int, guard: int, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """`level`, and the greater of its means over the nearer and the farther box."""
    means = scipy.ndimage.uniform_filter(level.astype(float), (height, depth), mode="wrap")
    nearer = np.roll(means, guard + 1 + (depth - 1) // 2, 1)
    farther = np.roll(means, -(guard + 1 + depth // 2), 1)
    return level, np.maximum(nearer, farther)


def _smallest(power: np.ndarray) -> float:
    return float(np.finfo(np.result_type(power, 1.0)).tiny)


@functools.lru_cache(maxsize=16)
def _mean_over_geometric(channels: int) -> float:
    """A sum of M powers of noise has a gamma distribution, whose mean logarithm is digamma(M)."""
    return float(np.log(channels) - scipy.special.psi(channels))


@functools.lru_cache(maxsize=16)
def _margin(channels: int, false_alarm: float) -> float:
    ratio = scipy.special.gammainccinv(channels, false_alarm) / channels
    return float(np.log(ratio)) + _mean_over_geometric(channels)
