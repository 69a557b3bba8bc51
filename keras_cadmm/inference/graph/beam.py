"""A beam: the few best fits of one number of targets, and the step to one target more."""

from typing import NamedTuple

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.peaks import is_peak, peak_at, residual_spectrum
from keras_cadmm.inference.graph.rows import select

_UNUSED = 1e30


class Beam(NamedTuple):
    """`[B]`, `[B, W, K, axes]`, `[B, W, K]` and `[B, W]`, best first.

    An unused node's residual is huge.
    """

    count: tf.Tensor
    frequency: tf.Tensor
    amplitude: tf.Tensor
    residual: tf.Tensor

    @classmethod
    def of(cls, count: tf.Tensor, frequency: tf.Tensor, nodes: tf.Tensor) -> "Beam":
        """One node with these targets, not yet fitted, and room for `nodes`."""
        frequency = tf.repeat(frequency[:, None], nodes, 1)
        residual = _UNUSED * tf.cast(tf.range(nodes) > 0, tf.float64) + 0 * frequency[..., 0, 0]
        zeros = tf.zeros_like(frequency[..., 0])
        return cls(count, frequency, tf.complex(zeros, zeros), residual)

    @property
    def best(self) -> Fit:
        return Fit.of(self.count, self.frequency[:, 0], self.amplitude[:, 0], self.residual[:, 0])

    @property
    def is_empty(self) -> tf.Tensor:
        return self.residual[:, 0] >= _UNUSED


def advance(
    fitter: Fitter,
    grid_size: GridSize,
    y: tf.Tensor,
    beam: Beam,
    width: tf.Tensor,
    grows: tf.Tensor,
) -> Beam:
    """The `width` `[B]` best fits with one target more; or, where not `grows`, its node fitted."""
    nodes = tf.shape(beam.residual)[1]
    frequency, ridge, hope = _children(fitter, grid_size, y, beam)
    first = tf.range(tf.shape(hope)[1]) == 0
    tried = tf.range(tf.shape(hope)[1]) < 2 * width[:, None] - 1
    tried = tf.where(grows[:, None], tried & (hope < _UNUSED), first)
    frequency = tf.where(grows[:, None, None, None], frequency, beam.frequency[:, :1])
    ridge = tf.where(grows[:, None], ridge, tf.constant(constants.SMALLEST_PIVOT, tf.float64))
    count = beam.count + tf.cast(grows, tf.int32)

    at = tf.where(tried)
    own, number = tf.gather(y, at[:, 0]), tf.gather(count, at[:, 0])
    fit = fitter.evaluate(own, number, tf.gather_nd(frequency, at), tf.gather_nd(ridge, at))
    trial = fitter.evaluate(own, number, fitter.stepped(fit), fitter.ridge(fit))
    fit = select(trial.residual < fit.residual, trial, fit)
    promised = tf.maximum(fit.residual - fit.gain, fitter.noise_floor)
    residual = tf.tensor_scatter_nd_update(0 * ridge + _UNUSED, at, promised)
    frequency = tf.tensor_scatter_nd_update(frequency, at, fit.frequency)
    amplitude = tf.tensor_scatter_nd_update(
        tf.zeros_like(frequency[..., 0], fit.amplitude.dtype), at, fit.amplitude
    )

    residual = tf.where(_is_repeat(fitter, count, frequency, residual), _unused(), residual)
    order = tf.math.top_k(-residual, nodes).indices
    frequency, amplitude, residual = (
        tf.gather(part, order, batch_dims=1) for part in (frequency, amplitude, residual)
    )
    return Beam(
        count, frequency, amplitude, tf.where(tf.range(nodes) < width[:, None], residual, _unused())
    )


def _children(
    fitter: Fitter, grid_size: GridSize, y: tf.Tensor, beam: Beam
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The frequencies `[B, 2W, K, axes]`, ridges and hoped-for residuals of the most promising."""
    (rows, nodes), slots = tf.unstack(tf.shape(beam.residual), 2), fitter.array.max_targets
    at = tf.where(beam.residual < _UNUSED)
    fit = Fit.of(tf.gather(beam.count, at[:, 0]), *(tf.gather_nd(part, at) for part in beam[1:]))
    level = residual_spectrum(fitter, tf.gather(y, at[:, 0]), fit, grid_size)
    shape, bins = shape_of(grid_size), level.shape[-1]
    hope = tf.where(is_peak(level, shape), fit.residual[:, None] - level, _unused())
    hope = tf.tensor_scatter_nd_update(tf.fill([rows, nodes, bins], _unused()), at, hope)
    negated, chosen = tf.math.top_k(-tf.reshape(hope, [rows, nodes * bins]), 2 * nodes)

    place = tf.scatter_nd(
        at, tf.range(tf.shape(at)[0]), [tf.cast(n, tf.int64) for n in (rows, nodes)]
    )
    parent = tf.gather(place, chosen // bins, batch_dims=1)
    peak = peak_at(level, shape, parent, chosen % bins)[0][:, :, None]
    is_new = tf.range(slots)[:, None] == beam.count[:, None, None, None]
    frequency = tf.where(is_new, peak, tf.gather(fit.frequency, parent))
    return frequency, tf.gather(fitter.ridge(fit), parent), -negated


def _is_repeat(
    fitter: Fitter, count: tf.Tensor, frequency: tf.Tensor, residual: tf.Tensor
) -> tf.Tensor:
    """`[B, C]`: whether a better fit has the same targets."""
    index = tf.range(tf.shape(residual)[1])
    own, other = residual[:, :, None], residual[:, None, :]
    is_better = ((other < own) | ((other == own) & (index < index[:, None]))) & (own < _UNUSED)
    frequency = tf.cast(frequency[:, :, : tf.maximum(tf.reduce_max(count), 1)], tf.float32)

    # Few pairs share even the newest target, and only those are compared in full.
    pairs = tf.where(is_better)
    newest = tf.gather(frequency, tf.maximum(count - 1, 0), axis=2, batch_dims=1)
    others = tf.gather_nd(frequency, tf.gather(pairs, [0, 2], axis=1))
    near = fitter.are_within(
        tf.gather_nd(newest, pairs[:, :2])[:, None] - others, constants.UNRESOLVED_BEAMWIDTHS
    )
    kept = tf.where(tf.reduce_any(near, -1) | (tf.gather(count, pairs[:, 0]) == 0))
    pairs, others = tf.gather_nd(pairs, kept), tf.gather_nd(others, kept)

    used = tf.sequence_mask(tf.gather(count, pairs[:, 0]), tf.shape(frequency)[2])
    distance = tf.gather_nd(frequency, pairs[:, :2])[:, :, None] - others[:, None]
    found = tf.reduce_any(
        fitter.are_within(distance, constants.UNRESOLVED_BEAMWIDTHS) & used[:, None], -1
    )
    same = tf.cast(tf.reduce_all(found | ~used, -1), tf.int32)
    return tf.scatter_nd(pairs[:, :2], same, tf.shape(residual, tf.int64)) > 0


def _unused() -> tf.Tensor:
    return tf.constant(_UNUSED, tf.float64)
