"""The choice of the targets: a bounded search for the fit of least cost.

The cost is the residual's negative log-likelihood plus a threshold for each target. From its start
a search goes through three phases, and returns to the first whenever it finds a better fit:

- PRUNE drops targets that the data do not support.
- GROW adds the residual's peak, a few times even without gain.
- SHRINK drops the weakest target and lets the others take its place.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.peaks import residual_peak
from keras_cadmm.inference.graph.rows import repeat, select
from keras_cadmm.networks.ops import power

PRUNE, GROW, SHRINK, DONE = range(4)


class Criterion(NamedTuple):
    """What a fit costs, row by row."""

    weight: tf.Tensor  # M over the noise variance if that is given, else 0
    crowding: tf.Tensor  # the most that a pair inside one beamwidth costs
    penalty: tf.Tensor  # [B, K + 1], for each number of targets


class _State(NamedTuple):
    y: tf.Tensor
    criterion: Criterion
    count: tf.Tensor  # with `frequency` and `ridge`, where the next fit starts
    frequency: tf.Tensor
    ridge: tf.Tensor
    best: Fit
    lowest: tf.Tensor
    phase: tf.Tensor
    added: tf.Tensor


class Search:
    """The search for one array. `blind` says that no network proposes the start."""

    def __init__(self, fitter: Fitter, grid_size: int, blind: bool) -> None:
        self._fitter, self._grid_size, self._blind = fitter, grid_size, blind
        self._slots = fitter.array.max_targets

    def criterion(self, thresholds: tf.Tensor, count: tf.Tensor, noise: tf.Tensor) -> Criterion:
        """For rows whose `count` is -1 if unknown, and whose `noise` variance is 0 if unknown."""
        size, numbers = self._fitter.array.size, np.arange(self._slots + 1.0)
        free = count < 0
        known = free & (noise > 0)
        estimated = tf.concat([0 * thresholds[:1], tf.cumsum(thresholds[1:])], 0)
        penalty = tf.where(known[:, None], thresholds[0] * numbers, estimated)
        wrong = constants.WRONG_COUNT * tf.abs(tf.cast(count, tf.float64)[:, None] - numbers)
        crowding = constants.CROWDING * max(1 - constants.INDEPENDENT_CHANNELS / size, 0)
        return Criterion(
            tf.cast(known, tf.float64) * size / tf.maximum(noise, self._fitter.noise_floor),
            tf.cast(free & ~known, tf.float64) * crowding,
            tf.where(free[:, None], penalty, wrong),
        )

    def run(
        self, y: tf.Tensor, criterion: Criterion, count: tf.Tensor, frequency: tf.Tensor
    ) -> Fit:
        """The best fit found from the first `count` of `frequency`."""
        none, zeros, ones = 0 * count, 0 * frequency, tf.ones_like(criterion.weight)
        empty = Fit(none, zeros, tf.complex(zeros, zeros), ones, zeros, 0 * ones, zeros, zeros)
        lowest, ridge = self._cost(criterion, none, ones), constants.FIRST_RIDGE * ones
        start = _State(y, criterion, count, frequency, ridge, empty, lowest, none + PRUNE, none)
        moves = self._slots + constants.EXTRA_MOVES
        return repeat(self._move, start, where=lambda state: state.phase < DONE, limit=moves).best

    def _move(self, state: _State) -> _State:
        y, criterion = state.y, state.criterion
        fit = self._fitter.settle(y, state.count, state.frequency, state.ridge)
        plain_cost = self._cost(criterion, fit.count, fit.residual)
        cost = plain_cost + self._crowding(criterion, fit)
        margin = constants.SMALLEST_SWAP * tf.cast(fit.count == state.best.count, tf.float64)
        better = cost < state.lowest - margin
        best, lowest = select(better, (fit, cost), (state.best, state.lowest))
        phase, added = tf.where(better, PRUNE, state.phase), tf.where(better, 0, state.added)
        ridge = self._fitter.ridge(fit)

        phase = tf.where((phase == PRUNE) & ~self._can_spare(criterion, fit, 1), GROW, phase)

        candidate, gain = residual_peak(self._fitter, y, fit, self._grid_size)
        hope = self._cost(criterion, fit.count + 1, fit.residual - gain / constants.PROMISING)
        grows = (added < constants.LOOK_AHEAD) & (hope < plain_cost)
        if self._blind:
            grows |= (fit.count < constants.BLIND_TARGETS) & (
                best.residual > constants.BLIND_RESIDUAL
            )
        phase = tf.where((phase == GROW) & ~(grows & (fit.count < self._slots)), SHRINK, phase)

        # Dropping what was just added would only lead back to the best fit.
        undoes = (fit.count == best.count + 1) & (_weakest(fit) == best.count)
        fit = select((phase == SHRINK) & undoes, best, fit)
        doubtful = self._can_spare(criterion, fit, 1 / constants.DOUBTFUL)
        doubtful |= tf.reduce_any(self._close_pairs(fit), [1, 2])
        exhausted = fit.count < best.count + tf.cast(~doubtful, tf.int32)
        phase = tf.where((phase == SHRINK) & exhausted, DONE, phase)

        slots, growing = tf.range(self._slots), phase == GROW
        longer = tf.where(slots == fit.count[:, None], candidate[:, None], fit.frequency)
        shifted = tf.roll(fit.frequency, -1, -1)
        shorter = tf.where(slots < _weakest(fit)[:, None], fit.frequency, shifted)
        count, frequency = select(growing, (fit.count + 1, longer), (fit.count - 1, shorter))
        added += tf.cast(growing, tf.int32)
        return _State(y, criterion, count, frequency, ridge, best, lowest, phase, added)

    def _cost(self, criterion: Criterion, count: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
        residual = tf.maximum(residual, self._fitter.noise_floor)
        misfit = tf.where(criterion.weight > 0, criterion.weight * residual, tf.math.log(residual))
        count = tf.clip_by_value(count, 0, self._slots)
        return misfit + tf.gather(criterion.penalty, count, batch_dims=1)

    def _close_pairs(self, fit: Fit) -> tf.Tensor:
        """`[B, K, K]`, true once for each pair of targets inside one beamwidth."""
        distance = fit.frequency[:, :, None] - fit.frequency[:, None, :]
        close = tf.abs(distance - tf.round(distance)) < self._fitter.beamwidth
        return close & fit.used[:, :, None] & np.tri(self._slots, k=-1, dtype=bool)

    def _crowding(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        residual = tf.maximum(fit.residual, self._fitter.noise_floor)
        error = constants.MODEL_ERROR * power(fit.amplitude) / residual[:, None]
        error = tf.minimum(error, criterion.crowding[:, None])
        each = tf.maximum(error[:, :, None], error[:, None, :])
        return tf.reduce_sum(each * tf.cast(self._close_pairs(fit), tf.float64), [1, 2])

    def _can_spare(self, criterion: Criterion, fit: Fit, share: float) -> tf.Tensor:
        """Whether the fit costs less without its weakest target, were that `share` of its worth."""
        worth = tf.gather(fit.worth, _weakest(fit), batch_dims=1)
        without = self._cost(criterion, fit.count - 1, fit.residual + share * worth)
        return (fit.count > 0) & (without < self._cost(criterion, fit.count, fit.residual))


def _weakest(fit: Fit) -> tf.Tensor:
    return tf.argmin(tf.where(fit.used, fit.worth, tf.constant(np.inf, tf.float64)), -1, tf.int32)
