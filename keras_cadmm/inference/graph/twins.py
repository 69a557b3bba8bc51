"""On a planar array: a second search for the targets that sit on each other's sidelobes."""

from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.beam import Beam, advance
from keras_cadmm.inference.graph.criterion import Criterion, Judge
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.rows import repeat, select
from keras_cadmm.inference.graph.search import Search


class _State(NamedTuple):
    y: tf.Tensor
    criterion: Criterion
    best: Fit
    lowest: tf.Tensor
    width: tf.Tensor
    goes_on: tf.Tensor


class _Growth(NamedTuple):
    y: tf.Tensor
    beam: Beam
    width: tf.Tensor
    last: tf.Tensor
    grows: tf.Tensor


class TwinSearch:
    """Takes out the targets that have a twin, and lets a beam put as many back."""

    def __init__(self, judge: Judge, grid_size: GridSize, nodes: tf.Tensor) -> None:
        self._fitter, self._grid_size, self._nodes = judge.fitter, grid_size, nodes
        self._search, self._slots = Search(judge, grid_size), judge.fitter.array.max_targets

    def run(
        self, y: tf.Tensor, criterion: Criterion, best: Fit, lowest: tf.Tensor, effort: tf.Tensor
    ) -> tuple[Fit, tf.Tensor]:
        width = tf.cast(constants.TWIN_WIDTH * tf.cast(effort, tf.float32) + 0.99, tf.int32)
        goes_on = (effort > 0) & (self._singles(best)[0] < best.count)
        start = _State(y, criterion, best, lowest, width, goes_on)
        end = repeat(self._round, start, where=lambda s: s.goes_on, limit=constants.TWIN_ROUNDS)
        return end.best, end.lowest

    def _round(self, state: _State) -> _State:
        seed, last = Beam.of(*self._singles(state.best), self._nodes), state.best.count
        beam = repeat(
            self._grow,
            _Growth(state.y, seed, state.width, last, ~state.goes_on),
            where=lambda g: (g.beam.count < g.last) & ~g.beam.is_empty,
            limit=self._slots + 1,
        ).beam
        fit, cost = self._search.run(
            state.y, state.criterion, beam.count, beam.best.frequency, 0 * last
        )
        better = (cost < state.lowest - constants.SMALLEST_SWAP) & ~beam.is_empty
        best, lowest = select(better, (fit, cost), (state.best, state.lowest))
        goes_on = better & (self._singles(best)[0] < best.count)
        return state._replace(best=best, lowest=lowest, goes_on=goes_on)

    def _grow(self, growth: _Growth) -> _Growth:
        y, beam, width, _, grows = growth
        beam = advance(self._fitter, self._grid_size, y, beam, width, grows)
        return growth._replace(beam=beam, grows=tf.ones_like(grows))

    def _singles(self, fit: Fit) -> tuple[tf.Tensor, tf.Tensor]:
        """The count and the frequencies of the targets that have no twin."""
        steering = self._fitter.steering(fit.frequency, fit.count)
        alike = tf.abs(tf.matmul(steering, steering, adjoint_b=True)) / self._fitter.array.size
        is_twin = tf.reduce_any((alike > constants.TWINS) & ~np.eye(self._slots, dtype=bool), -1)
        single = tf.cast(fit.used & ~is_twin, tf.int32)
        order = tf.math.top_k(single, self._slots).indices
        return tf.reduce_sum(single, -1), tf.gather(fit.frequency, order, batch_dims=1)
