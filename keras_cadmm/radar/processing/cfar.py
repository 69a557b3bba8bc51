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
_STEPS = np.array([[-1], [0], [1]])  # to a cell's neighbours along one axis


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
    is_detected = np.zeros(power.shape, bool)
    above = floor.above(power, check_cfar_false_alarm("false_alarm", false_alarm))
    is_detected[peaks_of(power, above)] = True
    return is_detected, floor.at(...)


@functools.lru_cache(maxsize=64)
def gamma_quantile(powers: float, chance: float) -> float:
    """What a sum of so many powers of unit noise exceeds with this chance."""
    return float(scipy.special.gammainccinv(powers, chance))


def check_cfar_false_alarm(name: str, value: float) -> float:
    """Return `value` if it is a probability above 0 and below 1."""
    if check_positive(name, value) >= 1:
        raise InputError(f"{name}: expected a probability below 1, got {value}")
    return value


class NoiseFloor:
    """The noise of each cell of a map, as `cfar` takes it.

    Few cells are asked for, so it is kept as `unit * exp(means)`.

    Args:
        top: The map's greatest power, if that is known.
    """

    def __init__(
        self, power: np.ndarray, channels: int, guard: int = 2, training: int = 8, top: float = 0.0
    ) -> None:
        check_integer("guard", guard, 0)
        check_integer("training", training, 1)
        chirps, samples = power.shape
        depth = min(training, (samples - 1) // 2 - guard)
        if depth < 1:
            raise InputError(f"frame: expected at least {2 * guard + 3} range bins, got {samples}")
        height = min(2 * (guard + training) + 1, chirps)
        self._channels = channels
        self._top = max(top or float(power.max()), _smallest(power.dtype))
        self.unit = self._top * math.exp(_mean_over_geometric(channels))
        levels = mean_levels(power, 1 / self._top, _DYNAMIC_RANGE, height, guard, depth)
        if levels is None:
            levels = _mean_levels(self._logarithm(power), height, guard, depth)
        self._level, self.means = levels

    def at(self, index: Any) -> np.ndarray:
        """The noise of the cells at this index of the map."""
        return self.unit * np.exp(self.means[index], dtype=float)

    def raise_to(self, least: np.ndarray) -> None:
        """Make the noise of each range bin at least this `[samples]`."""
        np.maximum(self.means, np.log(least / self.unit), out=self.means)

    def above(self, power: np.ndarray, false_alarm: float, is_changed: bool = False) -> np.ndarray:
        """The flat indices of the cells above the noise. The map may have changed since."""
        level = self._logarithm(power) if is_changed else self._level
        margin = _margin(self._channels, false_alarm)
        cells = cells_above(level, self.means, margin)
        return np.flatnonzero(level - self.means > np.float32(margin)) if cells is None else cells

    def _logarithm(self, power: np.ndarray) -> np.ndarray:
        level = (power * (1 / self._top)).astype(np.float32, copy=False)
        level += np.float32(_DYNAMIC_RANGE)
        return np.log(level, out=level)


def peaks_of(
    power: np.ndarray, cells: np.ndarray, skipped_row: int = -1
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and bins of the peaks among these flat indices, by range. One row may not count."""
    peaks = peaks_among(power, cells, skipped_row)
    if peaks is None:
        peaks = _peaks_among(power, cells, skipped_row)
    rows, bins = np.divmod(peaks, power.shape[1])
    order = bins.argsort(kind="stable")
    return rows[order], bins[order]


def _peaks_among(power: np.ndarray, cells: np.ndarray, skipped_row: int) -> np.ndarray:
    chirps, samples = power.shape
    row, column = np.divmod(cells, samples)
    rows_beside = (row + _STEPS) % chirps
    rows_beside = (rows_beside + _STEPS * (rows_beside == skipped_row)) % chirps
    around = power.take(rows_beside[:, None] * samples + (column + _STEPS) % samples)
    own = power.take(cells)
    return cells[(own >= around.max((0, 1))) & (row != skipped_row) & (own > 0)]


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
    """How far a cell's logarithm must lie over the mean of those around it."""
    ratio = gamma_quantile(channels, false_alarm) / channels
    return float(np.log(ratio)) + _mean_over_geometric(channels)
