"""Whether a mend fits a recording's strong cells clearly better than its description does.

Many cells of a sound recording hold clutter, which nothing fits. So a mend is judged by the cells
that it turns into a plane wave, against those that it spoils. The evidence is counted in nats: the
logarithm of how much likelier the cells are with the mend.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.inspection.advice.mends import Mend
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import (
    MOST_BOARD_RESIDUAL,
    pair_residual,
    residual_with_common_gains,
    single_fit,
)

_ENOUGH_NATS = 10  # for a suggestion, beyond the mend's own doubt
_FLOOR = 0.004  # below this residual, two fits are equally good
# The same for a fit of two targets. It is lower, because a pair can imitate an inverted channel
# nearly as well as a real pair fits.
_PAIR_FLOOR = 0.0005
# A cell is clearly cleaner if its residual falls by one of these factors.
_CLEANER = 2.5
_FAR_CLEANER = 6  # where the old residual was within what an uncalibrated board leaves
_SOMEWHAT_CLEANER = 1.3  # where the residual with common gains falls by `_CLEANER` too
_PAIR_RATIO = 4  # two waves that leave so many times less than a mended one are a rival to it
# A cell's nats are its degrees of freedom times the logarithm of that factor. Those are limited.
_LEAST_FREEDOM = 3  # for a cell that two targets, or a board's errors, could explain as well
_MOST_FREEDOM = 8  # a board's errors are those of its antennas, and not of each channel
# The antennas hardly see to the side, so these nats speak against a target at these sines.
_EDGE_SINES = (0.8, 0.9, 1.1)
_EDGE_NATS = (0, 7, 14)
_SINE_NATS = 4  # times each target's squared sine, to choose among mends
_RESIDUAL_OF_TWO = 0.5  # what the stronger of two targets leaves at most


class FittingMend(NamedTuple):
    """A mend that fits.

    Attributes:
        gained: The cells that it turns into a plane wave, or into view if it `is_turned`.
        misfit_nats: How badly the cells fit with it, with what speaks against it beforehand.
    """

    mend: Mend
    gained: np.ndarray
    misfit_nats: float
    is_turned: bool


class _Waves(NamedTuple):
    """The one wave that fits each cell best.

    Attributes:
        calibrated_residual: Its residual after the channel gains that suit all cells.
        sines: The sine of its angle from broadside. No direction has one above 1.
    """

    residual: np.ndarray
    calibrated_residual: np.ndarray
    sines: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, array: Array) -> "_Waves":
        residual, frequency = single_fit(y, array)
        calibrated, is_near = residual.copy(), residual < 2 * MOST_BOARD_RESIDUAL
        count = is_near.sum()
        if count > 1:
            common = residual_with_common_gains(y[is_near], frequency[is_near], array)
            calibrated[is_near] = np.minimum(common * count / (count - 1), residual[is_near])
        sines = np.linalg.norm(array.vectors(frequency) / array.spacing, axis=-1)
        return cls(residual, calibrated, sines)

    @property
    def edge_nats(self) -> np.ndarray:
        return np.interp(self.sines, _EDGE_SINES, _EDGE_NATS)


class Evidence:
    """The cells as the given description has them, against which each mend is weighed.

    Attributes:
        y: Their snapshots.
        residual: What one wave leaves of each.
    """

    def __init__(self, cells: Echoes, array: Array) -> None:
        self.y, self._axes = cells.aligned, array.axes
        self._freedom = array.size - 1 - array.axes / 2  # that one wave leaves to a snapshot
        self._given = _Waves.of(self.y, array)
        self._pair_residual = pair_residual(self.y, array) + cells.noise_share + _PAIR_FLOOR
        self._floor = _FLOOR + cells.noise_share
        self.residual = self._given.residual

    @property
    def can_gain(self) -> bool:
        """Whether any cell fits badly enough, or lies far enough aside, for a mend to help."""
        return bool(self.residual.max() > 5 * _FLOOR or self._given.edge_nats.any())

    def weighed(
        self, mend: Mend, y: np.ndarray, array: Array, is_shared: bool = True
    ) -> FittingMend | None:
        """The mend that gives these snapshots, if it fits clearly better.

        A fault that `is_shared` shows in many cells, unlike the fold of one fast target.
        """
        mended = _Waves.of(y, array)
        ratio, fit_nats = self._better_fit(mended, is_shared)
        view_nats = self._better_view(mended, ratio) if is_shared else np.zeros(len(y))
        gained = (ratio > 1) | (view_nats > 1)
        spoiled = (ratio < 1) | (view_nats < -1)

        needed = 1.0
        if is_shared:
            # One cell may fit by chance, unless there are hardly any. At least a tenth of a real
            # scene's cells hold a single target. And a right mend spoils a cell only by chance.
            against_chance = min(2, len(y) / 3)
            needed = max(against_chance, len(y) / 10, 4 * spoiled.sum())
        if gained.sum() < needed or (fit_nats + view_nats).sum() < _ENOUGH_NATS + mend.doubt_nats:
            return None
        are_few = gained.sum() < len(y) / 4
        if are_few and np.median(mended.residual[gained]) > MOST_BOARD_RESIDUAL * 2 / 3:
            return None  # a few cells that barely fit: it mends only a part of the fault
        is_turned = bool(view_nats.sum() > fit_nats.sum())
        return FittingMend(mend, gained, self._misfit(mended, array) + mend.doubt_nats, is_turned)

    def _better_fit(self, mended: _Waves, is_shared: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the ratio of the old residual to the new one, and that ratio's nats.

        The ratio is 1 where the difference is not clear.
        """
        gain = self._clear_gain(self._given, mended, is_shared)
        loss = self._clear_gain(mended, self._given, is_shared)
        ratio = gain / loss
        # Two real targets can imitate a fault, and then fit better than one mended target.
        over_pair = mended.calibrated_residual / self._pair_residual
        is_pair = over_pair > (_PAIR_RATIO**2 if is_shared else _PAIR_RATIO / 2)
        ratio[(ratio > 1) & is_pair] = 1
        is_beyond_board = np.maximum(self.residual, mended.residual) > MOST_BOARD_RESIDUAL
        has_no_rival = (over_pair < _PAIR_RATIO) & is_beyond_board
        freedom = np.where(has_no_rival, self._freedom, min(_LEAST_FREEDOM, self._freedom))
        return ratio, freedom * np.log(ratio)

    def _clear_gain(self, old: _Waves, new: _Waves, is_shared: bool) -> np.ndarray:
        """The ratio of the old residual to the new one where the new wave clearly fits, else 1."""
        floor = self._floor
        gain = (old.residual + floor) / (new.residual + floor)
        is_clear = gain > np.where(old.residual > MOST_BOARD_RESIDUAL, _CLEANER, _FAR_CLEANER)
        ratio = np.where(is_clear, gain, 1)
        if is_shared:
            calibrated_gain = (old.calibrated_residual + floor) / (new.calibrated_residual + floor)
            is_clear = (calibrated_gain > _CLEANER) & (gain > _SOMEWHAT_CLEANER)
            ratio = np.maximum(ratio, np.where(is_clear, calibrated_gain, 1))
        return np.where(self._is_wave(new), ratio, 1)

    def _better_view(self, mended: _Waves, ratio: np.ndarray) -> np.ndarray:
        """Each cell's nats for faults that leave a plane wave, but one from the view's edge."""
        inwards_nats = self._given.edge_nats - mended.edge_nats
        is_wave_either_way = self._is_wave(mended) & self._is_wave(self._given) & (ratio >= 1)
        # Between two walls few cells hold one target, but the others must not turn outwards either.
        has_main_target = np.maximum(self.residual, mended.residual) < _RESIDUAL_OF_TWO
        return (is_wave_either_way | (has_main_target & (inwards_nats < 0))) * inwards_nats

    def _misfit(self, mended: _Waves, array: Array) -> float:
        """Mends that differ by a mirror or a shift of all angles fit alike. Broadside decides."""
        residuals = [mended.residual, mended.calibrated_residual]
        capped = np.minimum(residuals, 2 * MOST_BOARD_RESIDUAL) + self._floor
        nats = min(self._freedom, _MOST_FREEDOM) * np.log(capped).mean(0)
        direction_nats = _SINE_NATS * mended.sines**2 + mended.edge_nats
        nats += np.where(self._is_wave(mended), direction_nats, _SINE_NATS / 2)
        nats += _SINE_NATS * (array.axes - self._axes)  # a second axis fits more by chance
        return float(nats.sum())

    def _is_wave(self, waves: _Waves) -> np.ndarray:
        return waves.residual < MOST_BOARD_RESIDUAL + self._floor
