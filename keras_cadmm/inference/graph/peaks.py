"""Where targets are proposed: the network's peaks, and the peak of what a fit leaves."""

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import LinearArray, grid
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.networks.ops import power
from keras_cadmm.networks.structures import Circulant


def spectrum_peaks(spectrum: tf.Tensor, array: LinearArray) -> tuple[tf.Tensor, tf.Tensor]:
    """How many peaks `[B]`, and their frequencies `[B, K]` at the centroids of their three bins."""
    size = spectrum.shape[-1]
    level = tf.cast(tf.abs(spectrum), tf.float64)
    left, right = tf.roll(level, 1, -1), tf.roll(level, -1, -1)
    unaliased = (2 * np.arange(size) - size) * array.stride
    is_peak = (level > constants.WEAKEST_START) & (level > left) & (level >= right)
    is_peak &= (unaliased >= -size) & (unaliased < size)
    height = left + level + right
    frequency = (grid(size) + tf.math.divide_no_nan(right - left, height) / size) * array.stride
    heights, bins = tf.math.top_k(height * tf.cast(is_peak, tf.float64), array.max_targets)
    return tf.math.count_nonzero(heights, -1, dtype=tf.int32), tf.gather(
        frequency, bins, batch_dims=1
    )


def residual_peak(fitter: Fitter, y: tf.Tensor, fit: Fit, size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The frequency at which one more target would explain the most, and about how much."""
    level = residual_spectrum(fitter, y, fit, size)
    frequency, gain = peaks_at(level, tf.argmax(level, -1, tf.int32)[:, None])
    return frequency[:, 0], gain[:, 0]


def peaks_at(level: tf.Tensor, bins: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The top of the parabola through each of `bins` `[B, P]` and its neighbours, and its level."""
    size = level.shape[-1]
    left, gain, right = (tf.gather(level, (bins + i) % size, batch_dims=1) for i in (-1, 0, 1))
    offset = 0.5 * (right - left) / tf.maximum(2 * gain - left - right, 1e-30)
    return (tf.cast(bins, tf.float64) + offset) / size - 0.5, gain


def residual_spectrum(fitter: Fitter, y: tf.Tensor, fit: Fit, size: int) -> tf.Tensor:
    """About how much one more target would explain in each bin, `[B, N]`.

    Near a target it is divided by that target's reach: the fit has already taken most of a
    neighbour out of the residual, and gives it back when both are fitted.
    """
    array = fitter.array
    residual = y - fitter.fitted(fit)
    reduced = LinearArray((np.array(array.positions) - array.positions[0]) // array.stride)
    beam = tf.signal.ifft(Circulant(size).project(reduced, residual)) / array.size

    nearest = tf.cast(tf.floor((fit.frequency + 0.5) * size + 0.5), tf.int32)
    reach = tf.gather(_reach(fitter, size), (tf.range(size) - nearest[..., None]) % size)
    share = tf.reduce_prod(tf.where(fit.used[..., None], reach, tf.ones_like(reach)), 1)
    return power(beam) / tf.maximum(share, constants.SMALLEST_REACH)


def _reach(fitter: Fitter, size: int) -> np.ndarray:
    """The share of a steering vector that a target n bins away cannot imitate, even by moving."""
    phases = np.exp(2j * np.pi * np.outer(np.arange(size) / size, fitter.offsets))
    beam, slope = phases.mean(-1), (phases * fitter.offsets).mean(-1) / fitter.aperture
    return np.maximum(1 - np.abs(beam) ** 2 - np.abs(slope) ** 2, constants.SMALLEST_REACH)
