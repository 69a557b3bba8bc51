"""Constant false-alarm rate (CFAR) detection on a range-Doppler map."""

import functools
import math
from typing import Any

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive
from keras_cadmm.radar.processing.kernel.cells import cells_above, peaks_among
from keras_cadmm.radar.processing.kernel.frames import mean_levels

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
    """Detect the peaks of a range-Doppler map at a constant false-alarm rate (CFAR).

    The noise is a geometric mean, which a strong neighbour hardly raises. It is taken on the near
    and on the far side of a cell. The greater counts, so the edge of the receiver's band is no
    target.

    Args:
        power: The map `[chirps, samples]`, linear, summed over the channels.
        channels: The number of channels in that sum.
        false_alarm: The probability that a cell of pure noise is detected. By default 1e-6.
        guard: The number of range bins that are skipped on each side of the cell.
        training: The number of range bins on each side that the noise is taken from.

    Returns:
        Which cells are detected, and each cell's noise in the unit of `power`. Both have the map's
        shape.
    """
    power = as_numbers("power", power, "iuf")
    if power.ndim != 2 or not power.size or not 0 <= power.min() <= power.max() < np.inf:
        raise InputError(
            f"power: expected a map [chirps, samples] of finite values from 0, got shape "
            f"{power.shape}" + (f", from {power.min()} to {power.max()}" if power.size else "")
        )
    floor = NoiseFloor(power, check_integer("channels", channels, 1), guard, training)
    found = np.zeros(power.shape, bool)
    above = floor.above(power, check_cfar_false_alarm("false_alarm", false_alarm))
    found[floor.peaks(power, above)] = True
    return found, floor.at(...)


@functools.lru_cache(maxsize=64)
def gamma_quantile(powers: float, chance: float) -> float:
    """What a sum of so many powers of unit noise exceeds with this chance."""
    return float(scipy.special.gammainccinv(powers, chance))


def check_cfar_false_alarm(name: str, value: float) -> float:
    if check_positive(name, value) >= 1:
        raise InputError(f"{name}: expected a probability below 1, got {value}")
    return value


class NoiseFloor:
    """The noise of each cell of a map: `unit * exp(means)`, of which few cells are asked for."""

    def __init__(
        self, power: np.ndarray, channels: int, guard: int = 2, training: int = 8, top: float = 0.0
    ) -> None:
        """`top` is the map's greatest power, if that is known."""
        check_integer("guard", guard, 0)
        check_integer("training", training, 1)
        chirps, samples = power.shape
        depth = min(training, (samples - 1) // 2 - guard)
        if depth < 1:
            raise InputError(f"frame: expected at least {2 * guard + 3} range bins, got {samples}")
        self._channels, self._top = channels, max(top or float(power.max()), _smallest(power.dtype))
        self.unit = self._top * math.exp(_mean_over_geometric(channels))
        box = min(2 * (guard + training) + 1, chirps), guard, depth
        found = mean_levels(power, 1 / self._top, _DYNAMIC_RANGE, box)
        self._level, self.means = (
            _mean_levels(self._logarithm(power), *box) if found is None else found
        )

    def at(self, index: Any) -> np.ndarray:
        return self.unit * np.exp(self.means[index], dtype=float)

    def above(self, power: np.ndarray, false_alarm: float, is_changed: bool = False) -> np.ndarray:
        """The flat indices of the cells above the noise. The map may have changed since."""
        level = self._logarithm(power) if is_changed else self._level
        margin = _margin(self._channels, false_alarm)
        found = cells_above(level, self.means, margin)
        return np.flatnonzero(level - self.means > np.float32(margin)) if found is None else found

    def peaks(
        self, power: np.ndarray, above: np.ndarray, skipped: int = -1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the peaks among those cells, by range. One row may not count."""
        rows, bins = _peaks(power, above, skipped)
        order = bins.argsort(kind="stable")
        return rows[order], bins[order]

    def _logarithm(self, power: np.ndarray) -> np.ndarray:
        level = (power * (1 / self._top)).astype(np.float32, copy=False)
        level += np.float32(_DYNAMIC_RANGE)
        return np.log(level, out=level)


def peaks_above(power: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a map's peaks above one level."""
    return _peaks(power, np.flatnonzero(power > threshold), -1)


def _peaks(power: np.ndarray, above: np.ndarray, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    found = peaks_among(power, above, skipped)
    return np.divmod(
        _peaks_among(power, above, skipped) if found is None else found, power.shape[1]
    )


def _peaks_among(power: np.ndarray, above: np.ndarray, skipped: int) -> np.ndarray:
    chirps, samples = power.shape
    row, column = np.divmod(above, samples)
    beside = (row + _STEPS) % chirps
    beside = (beside + _STEPS * (beside == skipped)) % chirps
    around = power.take(beside[:, None] * samples + (column + _STEPS) % samples)
    own = power.take(above)
    return above[(own >= around.max((0, 1))) & (row != skipped) & (own > 0)]


def _mean_levels(
    level: np.ndarray, height: int, guard: int, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """`level`, and the greater of its means over the nearer and the farther box."""
    means = scipy.ndimage.uniform_filter(level.astype(float), (height, depth), mode="wrap")
    nearer = np.roll(means, guard + 1 + (depth - 1) // 2, 1)
    farther = np.roll(means, -(guard + 1 + depth // 2), 1)
    return level, np.maximum(nearer, farther)


@functools.cache
def _smallest(dtype: np.dtype) -> float:
    return float(np.finfo(np.result_type(dtype, 1.0)).tiny)


@functools.lru_cache(maxsize=16)
def _mean_over_geometric(channels: int) -> float:
    """A sum of M powers of noise has a gamma distribution, whose mean logarithm is digamma(M)."""
    return float(np.log(channels) - scipy.special.psi(channels))


@functools.lru_cache(maxsize=16)
def _margin(channels: int, false_alarm: float) -> float:
    ratio = gamma_quantile(channels, false_alarm) / channels
    return float(np.log(ratio)) + _mean_over_geometric(channels)
