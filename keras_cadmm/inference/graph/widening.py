"""The whole search: from the start, and then more widely where a crowded snapshot's fit is poor.

On an array with holes the sidelobes of several targets add up to false peaks, and a search that
takes one ends in a wrong fit. A beam keeps several fits of each number of targets, so the right one
survives. Each stage grows a beam from a seed, and then searches from its most promising fit:

- TWINS, on a plane: replaces the targets that may sit on each other's sidelobes.
- FILL: adds the last targets to the list, one fit wide.
- HALF: keeps half a list, and is as wide as the root of the effort.
- ANEW: keeps nothing, and is as wide as the effort.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.beam import Beam, advance
from keras_cadmm.inference.graph.criterion import PlainJudge
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.rows import once, repeat, select
from keras_cadmm.inference.graph.search import Found, Search, Start
from keras_cadmm.inference.request import MAX_EFFORT

FIRST, TWINS, FILL, HALF, ANEW, DONE = range(6)


class _State(NamedTuple):
    y: tf.Tensor
    criterion: Any
    effort: tf.Tensor
    peaks: Start  # the network's
    may_be_masked: Any
    best: Fit
    lowest: tf.Tensor
    stage: tf.Tensor
    rounds: tf.Tensor  # of TWINS
    start: Start  # of the stage's search
    goes_on: tf.Tensor
    first_residual: tf.Tensor  # of the network's start


class _Growth(NamedTuple):
    y: tf.Tensor
    criterion: Any
    best: Fit
    lowest: tf.Tensor
    is_judged: tf.Tensor  # the beam is given up if it looks like a fit of noise
    width: tf.Tensor
    last: tf.Tensor  # the targets that it grows to
    beam: Beam
    has_seed: tf.Tensor  # fitted
    hope: tf.Tensor
    start: Start  # its most promising fit
    lag: tf.Tensor
    most_lag: tf.Tensor  # at its end, if it is to be followed up


class WiderSearch:
    """For one array and one call."""

    def __init__(self, judge: PlainJudge, grid_size: GridSize, has_network: bool) -> None:
        self._fitter, self._array = judge.fitter, judge.fitter.array
        self._judge, self._search = judge, Search(judge, grid_size)
        self._grid_size, self._has_network = grid_size, has_network
        self._slots = self._array.max_targets

    def run(
        self, y: tf.Tensor, criterion: Any, effort: tf.Tensor, peaks: Start, may_be_masked: Any
    ) -> Fit:
        empty, none = self._judge.empty(peaks.frequency), tf.zeros_like(effort)
        never = np.inf * empty.residual
        state = _State(
            *(y, criterion, effort, peaks, may_be_masked),
            *(empty, never, none + FIRST, none, peaks, none == 0, never),
        )
        if self._array.sparseness <= 1:  # without holes, no sidelobe misleads the search
            return self._searched(state)[0]
        limit = DONE + constants.MAX_ITERATIONS
        return repeat(self._round, state, where=lambda s: s.goes_on, limit=limit).best

    def _searched(self, state: _State) -> Found:
        y, criterion, masked = state.y, state.criterion, state.may_be_masked
        is_first = state.stage == FIRST
        masked = masked & is_first if tf.is_tensor(masked) else masked
        found = self._search.run(y, criterion, state.start, masked)
        if self._array.axes == 2 and self._has_network and self._slots > 1:
            best, lowest = self._search.or_alone(y, criterion, found.best, found.lowest, is_first)
            return found._replace(best=best, lowest=lowest)
        return found

    def _round(self, state: _State) -> _State:
        """One stage's search, and the next stage's beam. So the search is in the graph once."""
        fit, cost, first_residual = self._searched(state)
        first_residual = select(state.stage == FIRST, first_residual, state.first_residual)
        better = cost < state.lowest - constants.NEGLIGIBLE_NATS
        best, lowest = select(better, (fit, cost), (state.best, state.lowest))
        stage, rounds = state.stage + 1, state.rounds
        if self._array.axes == 2:
            again = (state.stage == TWINS) & better & (rounds + 1 < constants.MAX_ITERATIONS)
            stage, rounds = tf.where(again, TWINS, stage), rounds + tf.cast(again, tf.int32)
            has_twins = (best.count > 2) & (self._singles(best).count < best.count)
            stage = tf.where((stage == TWINS) & ~has_twins, FILL, stage)
        else:
            stage = tf.maximum(stage, FILL)
        state = state._replace(
            best=best, lowest=lowest, stage=stage, rounds=rounds, first_residual=first_residual
        )
        may_gain = self._judge.is_poor(state.criterion, best)
        if self._array.axes == 2:
            may_gain |= stage == TWINS
        state = state._replace(goes_on=(state.effort > 0) & may_gain)
        return once(self._widened, state, where=state.goes_on)

    def _widened(self, state: _State) -> _State:
        """The few rows with a poor fit go on to a beam if they seem crowded."""
        state = state._replace(goes_on=self._needs_stage(state))
        return once(self._run_beam, state, where=state.goes_on)

    def _needs_stage(self, state: _State) -> tf.Tensor:
        best, stage = state.best, state.stage
        unguided, count = self._judge.is_unguided(state.criterion, best), best.count
        if self._array.axes == 1:
            count = tf.where(unguided, tf.maximum(count, self._hint(state)), count)
        # What a fit of many targets leaves after two beams is nearly always noise.
        is_enough = (stage >= DONE) | ((stage == ANEW) & unguided & (best.count > self._slots // 3))
        return (stage == TWINS) | ((count > self._slots // 2) & ~is_enough)

    def _hint(self, state: _State) -> tf.Tensor:
        """How many targets the start suggests. A network may have missed a few."""
        if not self._has_network:
            return tf.maximum(state.effort // 2, constants.ASSUMED_TARGETS)
        lag = self._judge.lag(state.best, state.peaks.count, state.first_residual)
        is_noise = lag > constants.HOPELESS_START_LAG
        return tf.where(is_noise, 0, state.peaks.count + constants.LOOK_AHEAD_TARGETS)

    def _run_beam(self, state: _State) -> _State:
        best, stage, effort, lowest = state.best, state.stage, state.effort, state.lowest
        last = tf.where(stage == TWINS, best.count, self._judge.limits(state.criterion)[1])
        kept = tf.where(stage == FILL, last - constants.LOOK_AHEAD_TARGETS, last // 2)
        seed = self._seed(state, tf.where(stage == ANEW, 0, tf.maximum(kept, 0)))
        if self._array.axes == 2:
            seed = select(stage == TWINS, self._singles(best), seed)
        root = tf.cast(tf.math.ceil(tf.sqrt(tf.cast(effort, tf.float64))), tf.int32)
        width = tf.where(stage == FILL, 1, tf.where(stage == ANEW, effort, root))
        is_judged = (stage != TWINS) & self._judge.is_unguided(state.criterion, best)
        share = min(constants.FOLLOW_UP_SHARE * self._judge.patience, 1)
        most_lag = tf.clip_by_value(tf.cast(effort, tf.float64) * (2 / MAX_EFFORT), share, 1)
        end = repeat(
            self._grow,
            _Growth(
                *(state.y, state.criterion, best, lowest, is_judged, width, last),
                *(Beam.of(*seed, tf.reduce_max(width)), last < 0, lowest),
                *(seed._replace(count=0 * last), tf.zeros_like(lowest), most_lag),
            ),
            where=lambda g: (g.beam.count < g.last) & ~g.beam.is_empty & (g.lag <= 1),
            limit=self._slots + 1,
        )
        return state._replace(
            stage=tf.where(end.lag > most_lag, DONE, stage),
            start=end.start,
            goes_on=end.start.count > 0,
        )

    def _grow(self, growth: _Growth) -> _Growth:
        """The search will start from the fit of least cost if that wins, or else from the last."""
        y, grows = growth.y, growth.has_seed
        beam = advance(self._fitter, self._grid_size, y, growth.beam, growth.width, grows)
        fit, grew = beam.best, grows & ~beam.is_empty
        lag = self._judge.lag(growth.best, fit.count, fit.residual)
        lag = tf.where(grew & growth.is_judged, lag, growth.lag)
        cost = self._judge.cost(growth.criterion, fit)
        is_last_resort = (fit.count == growth.last) & (growth.hope == growth.lowest)
        is_last_resort &= lag <= growth.most_lag
        start, hope = select(
            grew & (lag <= 1) & ((cost < growth.hope) | is_last_resort),
            (Start(fit.count, fit.frequency), tf.minimum(cost, growth.hope)),
            (growth.start, growth.hope),
        )
        return growth._replace(
            beam=beam, has_seed=tf.ones_like(grows), hope=hope, start=start, lag=lag
        )

    def _seed(self, state: _State, count: tf.Tensor) -> Start:
        """The best fit's `count` targets of most worth. If it lacks them, the strongest peaks."""
        best, peaks = state.best, state.peaks
        worth = tf.where(best.used, best.worth, -tf.ones_like(best.worth))
        order = tf.math.top_k(worth, self._slots).indices
        own = Start(best.count, tf.gather(best.frequency, order, batch_dims=1))
        seed = select(best.count < tf.minimum(count, peaks.count), peaks, own)
        return seed._replace(count=tf.minimum(seed.count, count))

    def _singles(self, fit: Fit) -> Start:
        """The targets that have no twin."""
        steering = self._fitter.steering(fit.frequency, self._fitter.used(fit.count))
        alike = tf.abs(tf.matmul(steering, steering, adjoint_b=True)) / self._array.size
        is_twin = (alike > constants.TWIN_CORRELATION) & ~np.eye(self._slots, dtype=bool)
        single = tf.cast(fit.used & ~tf.reduce_any(is_twin, -1), tf.int32)
        order = tf.math.top_k(single, self._slots).indices
        return Start(tf.reduce_sum(single, -1), tf.gather(fit.frequency, order, batch_dims=1))
