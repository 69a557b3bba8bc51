"""The choice of the targets: a bounded search for the fit of least cost.

From its start a search goes through three phases, and returns to the first whenever it finds a
better fit:

- PRUNE drops targets that the data do not support.
- GROW adds the residual's peak, a few times even without gain.
- SHRINK drops the weakest target and lets the others take its place.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.criterion import Criterion, Judge
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.peaks import residual_peak
from keras_cadmm.inference.graph.rows import repeat, select

PRUNE, GROW, SHRINK, DONE = range(4)


class _State(NamedTuple):
    y: tf.Tensor
    criterion: Criterion
    blind: tf.Tensor
    count: tf.Tensor  # with `frequency` and `ridge`, where the next fit starts
    frequency: tf.Tensor
    ridge: tf.Tensor
    best: Fit
    lowest: tf.Tensor
    phase: tf.Tensor
    added: tf.Tensor


class Search:
    """The search for one array."""

    def __init__(self, judge: Judge, grid_size: GridSize) -> None:
        self._fitter, self._grid_size = judge.fitter, grid_size
        self._judge, self._slots = judge, judge.fitter.array.max_targets

    def run(
        self,
        y: tf.Tensor,
        criterion: Criterion,
        count: tf.Tensor,
        frequency: tf.Tensor,
        blind: tf.Tensor,
    ) -> tuple[Fit, tf.Tensor]:
        """The best fit found from the first `count` of `frequency`, and its cost.

        Up to `blind` `[B]` targets are added whatever they gain, while much is left.
        """
        none, zeros, ones = 0 * count, tf.zeros_like(frequency), tf.ones_like(criterion.weight)
        empty = Fit.of(none, zeros, tf.complex(zeros[..., 0], zeros[..., 0]), ones)
        lowest, ridge = self._judge.cost(criterion, empty), constants.FIRST_RIDGE * ones
        start = _State(
            y, criterion, blind, count, frequency, ridge, empty, lowest, none + PRUNE, none
        )
        moves = self._slots + constants.EXTRA_MOVES
        end = repeat(self._move, start, where=lambda state: state.phase < DONE, limit=moves)
        if self._fitter.array.axes == 1 or self._slots == 1:
            return end.best, end.lowest
        return self._or_alone(y, criterion, empty, end.best, end.lowest)

    def _or_alone(
        self, y: tf.Tensor, criterion: Criterion, empty: Fit, best: Fit, lowest: tf.Tensor
    ) -> tuple[Fit, tf.Tensor]:
        """The fit, or the best single target if that costs less.

        On a plane, two or three waves can add up to exactly one other. Dropping one target at a
        time would not find that.
        """
        peak, _ = residual_peak(self._fitter, y, empty, self._grid_size)
        frequency = peak[:, None] + empty.frequency
        is_tried, ridge = best.count > 1, constants.FIRST_RIDGE * tf.ones_like(lowest)
        alone = self._fitter.settle(y, tf.cast(is_tried, tf.int32), frequency, ridge)
        alone = self._judge.weighed(criterion, y, alone)
        cost = self._judge.cost(criterion, alone)
        return select(is_tried & (cost < lowest), (alone, cost), (best, lowest))

    def _move(self, state: _State) -> _State:
        y, criterion = state.y, state.criterion
        fit = self._fitter.settle(y, state.count, state.frequency, state.ridge)
        fit = self._judge.weighed(criterion, y, fit)
        plain_cost = self._judge.cost(criterion, fit)
        candidate, gain = residual_peak(self._fitter, y, fit, self._grid_size)
        is_close = self._judge.has_close_pair(criterion, fit)
        cost = plain_cost + self._judge.crowding(criterion, fit, is_close)
        cost += self._judge.overflow(criterion, fit, gain)
        margin = constants.SMALLEST_SWAP * tf.cast(fit.count == state.best.count, tf.float64)
        better = cost < state.lowest - margin
        best, lowest = select(better, (fit, cost), (state.best, state.lowest))
        phase, added = tf.where(better, PRUNE, state.phase), tf.where(better, 0, state.added)
        ridge = self._fitter.ridge(fit)

        phase = tf.where((phase == PRUNE) & ~self._judge.can_spare(criterion, fit, 1), GROW, phase)

        hope = self._judge.cost(criterion, fit, 1, gain / constants.PROMISING)
        grows = (added < constants.LOOK_AHEAD) & (hope < plain_cost)
        grows |= (fit.count < state.blind) & (best.residual > constants.BLIND_RESIDUAL)
        phase = tf.where((phase == GROW) & ~(grows & (fit.count < self._slots)), SHRINK, phase)

        # Dropping what was just added would only lead back to the best fit.
        undoes = (fit.count == best.count + 1) & (fit.weakest == best.count)
        worth = tf.gather(fit.worth, fit.weakest, batch_dims=1)
        undoes &= 2 * (fit.residual + worth) > best.residual  # else the others have changed places
        fit = select((phase == SHRINK) & undoes, best, fit)
        doubtful = self._judge.can_spare(criterion, fit, 1 / constants.DOUBTFUL)
        doubtful |= self._judge.has_close_pair(criterion, fit)
        exhausted = fit.count < best.count + tf.cast(~doubtful, tf.int32)
        phase = tf.where((phase == SHRINK) & exhausted, DONE, phase)

        slots, growing = tf.range(self._slots)[:, None], phase == GROW
        longer = tf.where(slots == fit.count[:, None, None], candidate[:, None], fit.frequency)
        shifted = tf.gather(fit.frequency, np.roll(np.arange(self._slots), -1), axis=1)
        shorter = tf.where(slots < fit.weakest[:, None, None], fit.frequency, shifted)
        count, frequency = select(growing, (fit.count + 1, longer), (fit.count - 1, shorter))
        added += tf.cast(growing, tf.int32)
        return _State(
            y, criterion, state.blind, count, frequency, ridge, best, lowest, phase, added
        )
