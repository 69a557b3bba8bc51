"""Where targets are proposed: the network's peaks, and the peak of what a fit leaves.

Spectra are flattened here, `[B, N]`.
"""

import functools
import math

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import flat_bins, offsets_within, shape_of
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.network import placed, scattered
from keras_cadmm.inference.graph.rows import select
from keras_cadmm.networks.structures import Circulant

# On a grid up to this size, a table takes less time than the many operations around an FFT.
_MOST_TABLED_BINS = 128


def is_peak(level: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    """Of a flat top, the first bin."""
    tests = [
        (tf.greater if tuple(step) < (0,) * len(shape) else tf.greater_equal)(
            level, _beside(level, shape, step)
        )
        for step in offsets_within(1, len(shape))[1:]
    ]
    return functools.reduce(tf.logical_and, tests)


def spectrum_peaks(spectrum: tf.Tensor, array: Array) -> tuple[tf.Tensor, tf.Tensor]:
    """How many peaks `[B]`, and their frequencies `[B, K, axes]` at their neighbours' centroids."""
    shape = tuple(spectrum.shape[1:])
    level = tf.reshape(tf.sqrt(_power(spectrum)), [-1, math.prod(shape)])
    index = _indices(shape)
    unaliased = (2 * index - shape) * array.basis.diagonal()
    found = (level > constants.WEAKEST_START_AMPLITUDE) & is_peak(level, shape)
    found &= ((unaliased >= -np.array(shape)) & (unaliased < shape)).all(-1)
    sides = [
        [_beside(level, shape, s * step) for s in (-1, 1)] for step in np.eye(len(shape), dtype=int)
    ]
    height = level + tf.add_n([left + right for left, right in sides])
    heights, bins = tf.math.top_k(height * tf.cast(found, height.dtype), array.max_targets)
    offsets = [tf.math.divide_no_nan(right - left, left + level + right) for left, right in sides]
    offset = tf.stack([tf.gather(along, bins, batch_dims=1) for along in offsets], -1)
    place = tf.cast(offset, tf.float64) + tf.gather(index - np.divide(shape, 2), bins)
    frequency = tf.tensordot(place, (array.basis / shape).T, 1)
    return tf.math.count_nonzero(heights, -1, dtype=tf.int32), frequency


def residual_peak(
    fitter: Fitter, y: tf.Tensor, fit: Fit, size: GridSize, magnitude: tf.Tensor | None = None
) -> tuple[tf.Tensor, tf.Tensor]:
    """The frequency at which one more target would explain the most, and about how much."""
    level = residual_spectrum(fitter, y, fit, size, magnitude)
    rows = 0 if level.shape[0] == 1 else tf.range(tf.shape(level)[0])
    return peak_at(level, shape_of(size), rows, tf.argmax(level, 1, tf.int32))


def peak_at(
    level: tf.Tensor, shape: tuple[int, ...], rows: tf.Tensor, bins: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The tops of the parabolas through these bins of these rows, axis by axis; and the levels."""

    index = _indices(shape)
    steps = np.array([sign * step for sign in (0, -1, 1) for step in np.eye(len(shape), dtype=int)])
    around = flat_bins(index[:, None] + steps, shape)
    places = tf.gather(around.astype(np.int32), bins)
    if tf.is_tensor(rows):
        places += tf.expand_dims(rows * len(index), -1)
    peak, left, right = tf.split(tf.gather(tf.reshape(level, [-1]), places), 3, -1)
    offset = (right - left) / tf.maximum(peak + peak - left - right, 1e-30)
    return tf.gather(index / shape - 0.5, bins) + offset * (0.5 / np.array(shape)), peak[..., 0]


def residual_spectrum(
    fitter: Fitter, y: tf.Tensor, fit: Fit, size: GridSize, magnitude: tf.Tensor | None = None
) -> tf.Tensor:
    """About how much one more target would explain in each bin.

    Near a target it is divided by that target's reach: the fit has already taken most of a
    neighbour out of the residual, and gives it back when both are fitted.
    """
    left = y - (fitted := fitter.fitted(fit))
    if magnitude is not None:
        left = select(fit.count > 0, fitter.weighed_residual(y, fitted, magnitude), left)
    beams = _beams(fitter.array, size, left)
    boost = tf.minimum(_boost(fitter, size, fit), -math.log(constants.SMALLEST_REACH_SHARE))
    return tf.cast(_power(beams) * tf.exp(boost), tf.float64)


def _beams(array: Array, size: GridSize, y: tf.Tensor) -> tf.Tensor:
    """The mean of y times each bin's conjugate steering vector."""
    shape = shape_of(size)
    if math.prod(shape) > _MOST_TABLED_BINS:
        beams = Circulant(size).ifft(placed(array.reduced, size, y))
        return tf.reshape(beams, [-1, math.prod(shape)]) * (1 / array.size)
    turns = array.reduced @ (_indices(shape) / shape - 0.5).T
    return y @ (np.exp(-2j * np.pi * turns) / array.size).astype(np.complex64)


def _boost(fitter: Fitter, size: GridSize, fit: Fit) -> tf.Tensor:
    """Minus the logarithm of the product of the targets' reaches."""
    shape = shape_of(size)
    nearest = tf.cast(tf.floor(fit.frequency * shape + (np.array(shape) + 1) / 2), tf.int32) % shape
    cells, *others = tf.unstack(nearest, axis=-1)
    for length, index in zip(shape[1:], others, strict=True):
        cells = cells * length + index
    each = -np.log(_reach(fitter, shape))
    if each.size <= _MOST_TABLED_BINS:
        table = each.ravel()[flat_bins(_indices(shape) - _indices(shape)[:, None], shape)]
        # An unused slot takes the row of zeros. A float32 product would be slow to set up.
        rows = select(fit.used, cells, tf.fill(tf.shape(cells), each.size))
        return tf.reduce_sum(tf.gather(np.pad(table, [(0, 1), (0, 0)]).astype("f"), rows), 1)
    used = fitter.used(fit.count)
    structure = Circulant(size)
    marks = structure.fft(scattered(tf.cast(tf.squeeze(used, 2), tf.complex64), cells, shape))
    boost = structure.ifft(marks * np.fft.fftn(each).astype(np.complex64))
    return tf.reshape(tf.math.real(boost), [-1, each.size])


def _power(z: tf.Tensor) -> tf.Tensor:
    """|z|^2, in the fewest operations."""
    return tf.math.real(z * tf.math.conj(z))


def _indices(shape: tuple[int, ...]) -> np.ndarray:
    """`[N, axes]`, of each bin."""
    return np.indices(shape).reshape(len(shape), -1).T


def _beside(level: tf.Tensor, shape: tuple[int, ...], step: np.ndarray) -> tf.Tensor:
    """Each bin's neighbour, `step` bins on."""
    level = tf.reshape(level, [-1, *shape])
    for axis, cut in enumerate(step % shape):
        if cut:  # tf.roll is ten times as slow
            before = (slice(None),) * (axis + 1)
            level = tf.concat([level[*before, cut:], level[*before, :cut]], axis + 1)
    return tf.reshape(level, [-1, math.prod(shape)])


def _reach(fitter: Fitter, shape: tuple[int, ...]) -> np.ndarray:
    """The share of a steering vector that a target so far away cannot imitate, even by moving."""
    array = fitter.array
    directions = np.linalg.qr(np.column_stack([np.ones(array.size), fitter.offsets]))[0]
    weights = np.zeros((*shape, len(shape) + 1))
    np.add.at(weights, tuple((array.reduced % shape).T), directions)
    imitated = np.abs(np.fft.fftn(weights, axes=range(len(shape)))) ** 2 / array.size
    return np.maximum(1 - imitated.sum(-1), constants.SMALLEST_REACH_SHARE)
