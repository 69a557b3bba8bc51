"""The whole search: from the network's start, and then more widely where that fit is poor.

On a sparse array the sidelobes of several targets add up to false peaks, and a search that takes
one ends in a wrong fit. A beam keeps several fits of each number of targets, so the right one
survives. Up to three beams grow, each wider and from fewer of the best fit's targets. Whenever a
beam's best fit is promising, the plain search goes on from it. All ends with the first good fit.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.graph.beam import Beam, advance
from keras_cadmm.inference.graph.criterion import Criterion, Judge, Known
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.rows import repeat, select
from keras_cadmm.inference.graph.search import Search
from keras_cadmm.inference.graph.twins import TwinSearch

SEARCH, GROW, DONE = range(3)


class _State(NamedTuple):
    y: tf.Tensor
    known: Known
    criterion: Criterion
    start: tuple[tf.Tensor, tf.Tensor]  # the network's count and frequencies
    best: Fit
    lowest: tf.Tensor
    unguided: tf.Tensor  # only the fit itself can tell if there is more than noise
    beam: Beam
    stage: tf.Tensor  # -1 before the first beam
    ended: tf.Tensor  # this stage's beam has all its targets
    goes_on: tf.Tensor  # and a wider one may do more
    phase: tf.Tensor


class WiderSearch:
    """For one array and one call. `blind` says that no network proposes the start.

    On a plane's coarse grid, the start may miss strong targets, so it counts as blind too.
    """

    def __init__(
        self, judge: Judge, grid_size: GridSize, blind: bool, thresholds: tf.Tensor
    ) -> None:
        self._fitter = fitter = judge.fitter
        self._grid_size, self._blind = grid_size, blind or fitter.array.axes == 2
        self._judge, self._search = judge, Search(judge, grid_size)
        self._thresholds, self._slots = thresholds, fitter.array.max_targets
        self._stages = len(constants.STAGE_KEPT) if fitter.array.sparseness > 1 else 1

    def run(
        self, y: tf.Tensor, known: Known, criterion: Criterion, start: tuple[tf.Tensor, tf.Tensor]
    ) -> Fit:
        beam = Beam.of(*start, tf.maximum(tf.reduce_max(known.effort), 1))
        none, no = 0 * known.effort, known.effort < 0
        lowest = tf.ones_like(known.thermal) * np.inf
        state = _State(
            y,
            known,
            criterion,
            start,
            beam.best,
            lowest,
            no,
            beam,
            none - 1,
            ~no,
            ~no,
            none + SEARCH,
        )
        limit = 1 + self._stages * self._slots
        return repeat(self._round, state, where=lambda s: s.phase == SEARCH, limit=limit).best

    def _round(self, state: _State) -> _State:
        """One plain search, and then the beam's steps up to its next promising fit."""
        known, is_first, start = state.known, state.stage < 0, state.beam.best
        is_linear = self._fitter.array.axes == 1
        blind = tf.where((known.effort > 0) & is_linear, self._slots, constants.BLIND_TARGETS)
        blind *= tf.cast(is_first & self._blind, tf.int32)
        fit, cost = self._search.run(state.y, state.criterion, start.count, start.frequency, blind)
        better = cost < state.lowest - constants.SMALLEST_SWAP
        best, lowest = select(better, (fit, cost), (state.best, state.lowest))
        if not is_linear:
            effort = tf.where(is_first, known.effort, 0)
            twins = TwinSearch(self._judge, self._grid_size, tf.shape(state.beam.residual)[1])
            best, lowest = twins.run(state.y, state.criterion, best, lowest, effort)

        good, unguided = self._is_good(known, state.criterion, best)
        done = good | (known.effort == 0)
        if not self._blind:  # a start of few peaks is no crowded scene
            done |= is_first & unguided & (2 * start.count < self._slots)
        if not is_linear:
            done |= is_first & unguided & (best.count < constants.CROWD)
        goes_on = state.goes_on & ~self._is_enough(state.stage, unguided, best)
        phase = tf.where(done | (state.ended & ~goes_on), DONE, GROW)
        state = state._replace(best=best, lowest=lowest, unguided=unguided, phase=phase)
        limit = self._stages * (self._slots + 1)
        return repeat(self._grow, state, where=lambda s: s.phase == GROW, limit=limit)

    def _grow(self, state: _State) -> _State:
        known, judge, begins = state.known, self._judge, state.ended
        last = tf.where(known.count < 0, self._slots, known.count)
        stage = state.stage + tf.cast(begins, tf.int32)
        kept, share = (
            tf.gather(tf.constant(values), stage)
            for values in (constants.STAGE_KEPT, constants.STAGE_WIDTH)
        )
        seed = self._seed(state, tf.cast(kept * tf.cast(last, tf.float32), tf.int32))
        beam = select(begins, Beam.of(*seed, tf.shape(state.beam.residual)[1]), state.beam)
        width = tf.cast(share * tf.cast(known.effort, tf.float32) + 0.99, tf.int32)
        beam = advance(self._fitter, self._grid_size, state.y, beam, width, ~begins)

        fit, array = beam.best, self._fitter.array
        behind = judge.evidence(self._thresholds, state.best) - judge.evidence(
            self._thresholds, fit
        )
        behind *= noise_samples(array, tf.cast(fit.count, tf.float64))
        behind *= tf.cast(state.unguided & ~begins, tf.float64)
        behind /= constants.HOPELESS * (max(array.sparseness, 2) if array.axes == 1 else 2)
        ended, near = fit.count >= last, behind < constants.NEAR
        hope = judge.cost(state.criterion, fit, 0, constants.HOPE * fit.residual)
        promising = ~begins & ((ended & near) | (hope < state.lowest))
        goes_on = (near | (stage == 0)) & (stage + 1 < self._stages)
        stops = ~goes_on | self._is_enough(stage, state.unguided, state.best)
        phase = tf.where(promising, SEARCH, tf.where(ended & stops, DONE, GROW))
        phase = tf.where((behind > 1) | beam.is_empty, DONE, phase)
        return state._replace(beam=beam, stage=stage, ended=ended, goes_on=goes_on, phase=phase)

    def _is_enough(self, stage: tf.Tensor, unguided: tf.Tensor, best: Fit) -> tf.Tensor:
        """What a fit of many targets leaves after two beams is nearly always noise."""
        return (stage == 1) & unguided & (3 * best.count > self._slots)

    def _seed(self, state: _State, count: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The best fit's `count` targets of most worth, or else the start's strongest."""
        best = state.best
        order = tf.math.top_k(
            tf.where(best.used, best.worth, -tf.ones_like(best.worth)), self._slots
        )
        own = best.count, tf.gather(best.frequency, order.indices, batch_dims=1)
        number, frequency = own if self._blind else select(best.count < count, state.start, own)
        return tf.minimum(number, count), frequency

    def _is_good(self, known: Known, criterion: Criterion, fit: Fit) -> tuple[tf.Tensor, tf.Tensor]:
        """Whether the fit needs no wider search, and whether it is `unguided`."""
        size, evidence = self._fitter.array.size, self._judge.evidence(self._thresholds, fit)
        samples = noise_samples(self._fitter.array, tf.cast(fit.count, tf.float64))
        allowed = known.thermal * (1 + constants.NOISE_DEVIATIONS / tf.sqrt(samples))
        at_the_noise = fit.misfit * size / samples < allowed + 2 * criterion.error
        unguided = (known.count < 0) & (known.thermal == 0) & ~at_the_noise

        quiet = (evidence > 0) & (self._fitter.noise(fit) < constants.QUIET)
        threshold = tf.gather(self._thresholds, tf.minimum(fit.count + 1, self._slots))
        sound = at_the_noise & ((fit.count < self._slots) | (evidence > 0))
        sound &= ~self._judge.can_spare(criterion, fit, 1 / constants.DOUBTFUL)
        few = 2 * fit.count <= self._slots
        if self._fitter.array.axes == 2:  # where a sidelobe can hold a given count
            few &= known.count < 0
        guided = tf.where(known.count < 0, sound, quiet | at_the_noise) | few
        return tf.where(
            unguided, quiet | (evidence > constants.CLEAR * threshold), guided
        ), unguided
