"""The choice of the targets: a bounded search for the fit of least cost.

From its start a search goes through three phases, and returns to the first whenever it finds a
better fit:

- PRUNE drops targets that the data do not support.
- GROW adds the residual's peak, a few times even without gain.
- SHRINK drops a target and lets the others take its place.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.criterion import PlainJudge
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.peaks import residual_peak
from keras_cadmm.inference.graph.rows import once, repeat, select

PRUNE, GROW, SHRINK, DONE = range(4)


class Start(NamedTuple):
    """Where a search begins: the first `count` `[B]` of `frequency` `[B, K, axes]`."""

    count: tf.Tensor
    frequency: tf.Tensor


class Found(NamedTuple):
    """The best fit and its cost, and what the fit of the start has promised to leave."""

    best: Fit
    lowest: tf.Tensor
    first_residual: tf.Tensor


class _State(NamedTuple):
    y: tf.Tensor
    criterion: Any
    may_be_masked: Any
    start: Start  # of the next fit
    ridge: tf.Tensor
    best: Fit
    lowest: tf.Tensor
    is_doubtful: tf.Tensor  # whether the best fit may do without a target
    phase: tf.Tensor
    added: tf.Tensor
    first_residual: tf.Tensor  # which is below 0 until the start has been fitted


class _Thinning(NamedTuple):
    criterion: Any
    fit: Fit
    own_cost: tf.Tensor  # of the fit, without surcharges
    remaining: tf.Tensor  # so many targets must stay
    tests_best: tf.Tensor  # it has as many targets as the best fit
    start: Start  # the fit's targets, and afterwards those that stay


class Search:
    """The search for one array."""

    def __init__(self, judge: PlainJudge, grid_size: GridSize) -> None:
        self._fitter, self._grid_size = judge.fitter, grid_size
        self._judge, self._slots = judge, judge.fitter.array.max_targets

    def run(self, y: tf.Tensor, criterion: Any, start: Start, may_be_masked: Any) -> Found:
        """Search from the start.

        Where the start `may_be_masked` `[B]`, equal targets can hide each other, so targets are
        added until a fit is clear or hopeless. It is `()` if that never holds.
        """
        empty, none = self._judge.empty(start.frequency), tf.zeros_like(start.count)
        ridge, lowest = (
            constants.SMALLEST_PIVOT * empty.residual,
            self._judge.cost(criterion, empty),
        )
        state = _State(
            y,
            criterion,
            may_be_masked,
            start,
            ridge,
            empty,
            lowest,
            none > 0,
            none,
            none,
            -empty.residual,
        )
        moves = self._slots + constants.MAX_ITERATIONS
        end = repeat(self._move, state, where=lambda state: state.phase < DONE, limit=moves)
        return Found(end.best, end.lowest, end.first_residual)

    def or_alone(
        self, y: tf.Tensor, criterion: Any, best: Fit, lowest: tf.Tensor, is_tried: tf.Tensor
    ) -> tuple[Fit, tf.Tensor]:
        """The fit, or the best single target if that costs less.

        On a plane, two or three waves can add up to exactly one other. Dropping one target at a
        time would not find that.
        """
        empty, is_tried = Fit.empty(best.frequency), is_tried & (best.count > 1)
        peak, _ = residual_peak(self._fitter, y, empty, self._grid_size)
        frequency, ridge = peak[:, None] + empty.frequency, self._fitter.ridge(empty)
        start = Start(tf.cast(is_tried, tf.int32), frequency)
        alone = self._fitted(y, criterion, start, ridge, lowest)
        cost = self._judge.cost(criterion, alone)
        return select(is_tried & (cost < lowest), (alone, cost), (best, lowest))

    def _fitted(
        self, y: tf.Tensor, criterion: Any, start: Start, ridge: tf.Tensor, lowest: tf.Tensor
    ) -> Fit:
        """The weighed fit from this start. It has settled, unless it cannot beat `lowest`."""
        fit = self._fitter.settle(y, *start, ridge, (criterion, lowest), self._may_win)
        return self._judge.weighed(criterion, y, fit)

    def _may_win(self, rival: Any, y: tf.Tensor, fit: Fit, gain: tf.Tensor) -> tf.Tensor:
        """A nearly full list leaves so few samples to the noise that it may creep far down."""
        criterion, lowest = rival
        most = self._judge.limits(criterion)[1]
        is_nearly_full = fit.count >= most - constants.LOOK_AHEAD_TARGETS
        fit = self._judge.weighed(criterion, y, fit)
        cost = self._judge.costs(criterion, fit, [0], tf.expand_dims(gain, 1))
        return (tf.squeeze(cost, 1) <= lowest) | is_nearly_full

    def _move(self, state: _State) -> _State:
        y, criterion, judge = state.y, state.criterion, self._judge
        fewest, most = judge.limits(criterion)
        fit = self._fitted(y, criterion, state.start, state.ridge, state.lowest)
        peak, gain = residual_peak(
            self._fitter, y, fit, self._grid_size, judge.magnitude(criterion)
        )
        shares = [
            [0, 1 / constants.PROMISING_SHARE, 0, 0],
            [0, 0, -1, -1 / constants.CLEAR_THRESHOLDS],
        ]
        gains = tf.stack([gain, fit.least_worth], 1) @ np.array(shares)
        own, hoped, spared, doubted = tf.unstack(
            judge.costs(criterion, fit, [0, 1, -1, -1], gains), axis=1
        )
        pairs = judge.close_pairs(criterion, fit)
        is_doubtful = (doubted < own) | tf.reduce_any(pairs, [1, 2])
        cost = judge.with_surcharge(own, criterion, fit, pairs, gain)
        is_as_long = fit.count == state.best.count
        lowest = select(is_as_long, state.lowest - constants.NEGLIGIBLE_NATS, state.lowest)
        none = tf.zeros_like(state.phase)
        best, lowest, best_is_doubtful, phase, added = select(
            cost < lowest,
            (fit, cost, is_doubtful, none, none),
            (state.best, state.lowest, state.is_doubtful, state.phase, state.added),
        )

        prunes = (phase == PRUNE) & (spared < own)
        is_worth = (added < constants.LOOK_AHEAD_TARGETS) & (hoped < own)
        if tf.is_tensor(fewest) or fewest:
            prunes |= (phase == PRUNE) & (fit.count > most)
            is_worth |= fit.count < fewest
        if tf.is_tensor(state.may_be_masked):
            hoped_residual = fit.residual - gain - constants.HOPED_GAINS * fit.gain
            has_hope = judge.lag(best, fit.count + 1, hoped_residual) < 1
            is_worth |= state.may_be_masked & has_hope & ~judge.is_clear(best)
        grows = (phase < SHRINK) & ~prunes & is_worth & (fit.count < most)
        shrinks = ~(prunes | grows)

        # Dropping what was just added would only lead back to the best fit.
        undoes = shrinks & (fit.count == best.count + 1) & (fit.weakest == best.count)
        base, is_doubtful = select(undoes, (best, best_is_doubtful), (fit, is_doubtful))
        is_spent = (base.count + tf.cast(is_doubtful, tf.int32) <= best.count) | (
            base.count <= fewest
        )
        step = tf.cast(grows, tf.int32)
        phase = select(shrinks, SHRINK + tf.cast(is_spent, tf.int32), GROW * step)

        # The peak goes behind the targets, where it counts only if the list grows.
        places = np.arange(self._slots, dtype=np.int32)
        with_peak = np.where(np.eye(self._slots + 1, self._slots), np.int32(self._slots), places)
        frequency = tf.concat([self._fitter.continued(base), tf.expand_dims(peak, 1)], 1)
        frequency = tf.gather(frequency, tf.gather(with_peak, base.count), batch_dims=1)
        start = Start(base.count + step, frequency)
        thinning = _Thinning(
            *(criterion, base, own, select(prunes, none + fewest, best.count)),
            *(shrinks & (base.count == best.count), start),
        )
        return state._replace(
            start=once(self._thinned, thinning, where=~grows & (phase < DONE)).start,
            ridge=self._fitter.ridge(fit),
            best=best,
            lowest=lowest,
            is_doubtful=best_is_doubtful,
            phase=phase,
            added=added + step,
            first_residual=select(
                state.first_residual < 0, tf.nn.relu(fit.residual - fit.gain), state.first_residual
            ),
        )

    def _thinned(self, thinning: _Thinning) -> _Thinning:
        """Drop one target, and with it the needless ones."""
        criterion, fit, own_cost, remaining, tests_best, start = thinning
        dropped = select(tests_best, self._judge.most_suspect(fit), fit.weakest)
        may_drop_more = (fit.count - 1 > remaining) & (
            fit.count <= self._judge.limits(criterion)[1]
        )
        goes = self._needless(criterion, fit, own_cost, remaining) & may_drop_more[:, None]
        goes |= tf.expand_dims(dropped, 1) == np.arange(self._slots, dtype=np.int32)
        stays = tf.cast(fit.used & ~goes, tf.int32)
        order = tf.math.top_k(stays, self._slots).indices
        kept = Start(tf.reduce_sum(stays, 1), tf.gather(start.frequency, order, batch_dims=1))
        return thinning._replace(start=kept)

    def _needless(
        self, criterion: Any, fit: Fit, own_cost: tf.Tensor, remaining: tf.Tensor
    ) -> tf.Tensor:
        """`[B, K]`: the targets that can go together with the weaker ones.

        The cost could spare each, no weaker one is near enough to have taken its worth, and so many
        stronger ones remain.
        """
        worth = fit.worth_if_used
        loss = self._judge.as_true_target(criterion, worth)
        is_spared = self._judge.costs(criterion, fit, [-1], -loss) < tf.expand_dims(own_cost, 1)
        distance = tf.expand_dims(fit.frequency, 2) - tf.expand_dims(fit.frequency, 1)
        is_weaker = tf.expand_dims(worth, 1) <= tf.expand_dims(worth, 2)
        is_beside = self._fitter.are_within(distance, 1.0) & ~np.eye(self._slots, dtype=bool)
        most_weaker = tf.expand_dims(fit.count - remaining, 1)
        leaves_enough = tf.reduce_sum(tf.cast(is_weaker, tf.int32), 2) <= most_weaker
        return is_spared & leaves_enough & ~tf.reduce_any(is_weaker & is_beside, 2)
