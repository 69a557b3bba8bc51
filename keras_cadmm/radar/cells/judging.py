"""Whether a mend fits a recording's strong cells clearly better than its description does.

Many cells of a sound recording hold clutter, which nothing fits. So a mend is judged by the cells
that it turns into a plane wave, against those that it spoils. The evidence is counted in nats.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.mends import Mend
from keras_cadmm.radar.cells.plane_waves import lone_fit, pair_residual
from keras_cadmm.radar.cells.shadows import MOST_LEFT

_FLOOR = 0.004  # below this share, two fits are equally good
_ENOUGH_NATS = 10
_CLEANER, _FAR_CLEANER = 2.5, 6  # the second, within what an uncalibrated board leaves
_PAIR_RATIO = 4
_LEAST_FREEDOM = 3  # of a cell that two targets, or a board's errors, could explain as well
_EDGE_SINES, _EDGE_NATS = (0.8, 0.9, 1.1), (0, 7, 14)  # against a target so far from broadside
_SINE_NATS = 4  # times each target's squared sine, to choose among mends
_LEFT_OF_TWO = 0.5  # by the stronger of two targets
_MOST_FREEDOM = 8  # a board's errors are those of its antennas, and not of each channel


class Tried(NamedTuple):
    """A mend that fits.

    Attributes:
        gained: The cells that it turns into a plane wave, or into view if it `is_turned`.
        misfit: In nats, with what speaks against it beforehand.
    """

    mend: Mend
    gained: np.ndarray
    misfit: float
    is_turned: bool


class _Waves(NamedTuple):
    """One wave for each cell.

    Attributes:
        left: The share that it leaves.
        unshared: The same, after the channel gains that suit all cells.
        sines: Of its angle from broadside. No direction has one above 1.
    """

    left: np.ndarray
    unshared: np.ndarray
    sines: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, array: Array) -> "_Waves":
        left, frequency = lone_fit(y, array)
        unshared, is_near = left.copy(), left < 2 * MOST_LEFT
        if (count := is_near.sum()) > 1:
            own = unlikeness(y[is_near], frequency[is_near], array) * count / (count - 1)
            unshared[is_near] = np.minimum(own, left[is_near])
        return cls(
            left, unshared, np.linalg.norm(array.vectors(frequency) / array.spacing, axis=-1)
        )

    @property
    def edge_nats(self) -> np.ndarray:
        return np.interp(self.sines, _EDGE_SINES, _EDGE_NATS)


class Judge:
    """Holds the cells `y` as the given description has them, and the share that is `lone` left."""

    def __init__(self, echoes: Echoes, array: Array) -> None:
        self.y, self._freedom = echoes.aligned, array.size - 1 - array.axes / 2
        self._own, self._pair = _Waves.of(self.y, array), pair_residual(self.y, array)
        self.lone, self._floor = self._own.left, _FLOOR + echoes.noise / echoes.power
        self._axes = array.axes

    @property
    def can_gain(self) -> bool:
        return bool(self.lone.max() > 5 * _FLOOR or self._own.edge_nats.any())

    def tried(
        self, mend: Mend, y: np.ndarray, array: Array, is_shared: bool = True
    ) -> Tried | None:
        """None unless it fits clearly better. A fault that `is_shared` shows in many cells."""
        new, floor = _Waves.of(y, array), self._floor
        ratio = self._cleaner(new, self._own, is_shared) / self._cleaner(self._own, new, is_shared)
        # Two real targets can imitate a fault, and then fit better than one mended target.
        over_pair = new.unshared / (self._pair + floor)
        ratio[(ratio > 1) & (over_pair > (_PAIR_RATIO**2 if is_shared else _PAIR_RATIO / 2))] = 1
        is_plain = (over_pair < _PAIR_RATIO) & (np.maximum(self.lone, new.left) > MOST_LEFT)
        nats = np.where(is_plain, self._freedom, min(_LEAST_FREEDOM, self._freedom)) * np.log(ratio)
        # Other faults leave a plane wave, but one from where the antennas hardly see.
        is_wave = new.left < MOST_LEFT + floor
        are_waves = is_wave & (self.lone < MOST_LEFT + floor) & (ratio >= 1) & is_shared
        inwards = self._own.edge_nats - new.edge_nats
        # Between two walls few cells are lone, but the others too must not be turned outwards.
        is_outwards = (inwards < 0) & (np.maximum(self.lone, new.left) < _LEFT_OF_TWO) & is_shared
        turned = (are_waves | is_outwards) * inwards
        gained, spoiled = (ratio > 1) | (turned > 1), (ratio < 1) | (turned < -1)
        enough = max(min(2, len(y) / 3), len(y) / 10, 4 * spoiled.sum()) if is_shared else 1
        if gained.sum() < enough or (nats + turned).sum() < _ENOUGH_NATS + mend.doubt:
            return None
        if 4 * gained.sum() < len(y) and np.median(new.left[gained]) > MOST_LEFT * 2 / 3:
            return None  # a few cells that barely fit: it mends only a part of the fault
        # Mends that differ by a mirror or a shift of all angles fit alike. Broadside decides.
        shares = np.minimum([new.left, new.unshared], 2 * MOST_LEFT) + floor
        misfit = min(self._freedom, _MOST_FREEDOM) * np.log(shares).mean(0)
        misfit += np.where(is_wave, _SINE_NATS * new.sines**2 + new.edge_nats, _SINE_NATS / 2)
        misfit += _SINE_NATS * (array.axes - self._axes)
        is_turned = bool(turned.sum() > nats.sum())
        return Tried(mend, gained, float(misfit.sum()) + mend.doubt, is_turned)

    def _cleaner(self, new: _Waves, old: _Waves, is_shared: bool) -> np.ndarray:
        """How many times less the new waves leave, where that is clear, and else 1."""
        plain, shared = (
            (b + self._floor) / (a + self._floor) for a, b in zip(new[:2], old[:2], strict=True)
        )
        is_clear = plain > np.where(old.left > MOST_LEFT, _CLEANER, _FAR_CLEANER)
        ratio = np.where(is_clear, plain, 1)
        if is_shared:
            ratio = np.maximum(ratio, np.where((shared > _CLEANER) & (plain > 1.3), shared, 1))
        return np.where(new.left < MOST_LEFT + self._floor, ratio, 1)


def unlikeness(y: np.ndarray, frequency: np.ndarray, array: Array) -> np.ndarray:
    """The share of each of these lone echoes that one set of channel gains leaves."""
    flat = unit(y * array.steering(frequency).conj())
    gains = np.linalg.svd(flat, full_matrices=False)[2][0]
    return 1 - np.square(np.abs(flat @ gains.conj()))
