"""The paper's support-aware loss, and the losses of the other recipes."""

from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.evaluation.metrics import AMPLITUDE_SHARE, BIN_TOLERANCE
from keras_cadmm.networks.ops import complex_dtype, largest_nearby, power, scaled

# These two were tuned on sla30, for the most detections at a given NMSE.
_STEEPNESS = 30.0  # of the step from missed to detected; 10 detects less, and 80 trains worse
_STRAY_COST = 0.01  # keeps down false peaks at high SNR; more costs detections


class ComplexLoss(keras.losses.Loss):
    """The base for a loss on complex spectra. Keras' own base would drop their imaginary parts.

    A subclass defines `call(y_true, y_pred)`. That gets two complex tensors, and returns one real
    loss for each spectrum. Sample weights and the reduction work as in any Keras loss.

    Args:
        name: The loss's name in Keras.
        reduction: How the losses of a batch become one. By default their mean.
        dtype: "float32" or "float64".
    """

    def __init__(
        self,
        name: str | None = None,
        reduction: str | None = "sum_over_batch_size",
        dtype: str | None = None,
    ) -> None:
        super().__init__(name, reduction, dtype)

    def __call__(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: tf.Tensor | None = None
    ) -> tf.Tensor:
        dtype = complex_dtype(self.dtype)
        losses = self.call(
            tf.cast(checked_spectrum("y_true", y_true), dtype),
            tf.cast(checked_spectrum("y_pred", y_pred), dtype),
        )
        if losses.dtype.is_complex:
            raise InputError(f"{self.name}: expected real losses from call, got complex ones")
        return _Reduction(self.name, self.reduction, self.dtype)(losses, losses, sample_weight)


class _Reduction(keras.losses.Loss):
    """Keras' own weighting and reduction, of losses that are computed already."""

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return y_pred


@keras.saving.register_keras_serializable("keras_cadmm")
class SmoothedNMSE(ComplexLoss):
    """The paper's loss, `||g * (x_pred - x)||^2 / ||g * x||^2`, on complex spectra `[..., N]`.

    The convolution with `g(n) = exp(-|n| / width)` is circular. With it, a peak that is one bin off
    costs less than one that is far away.

    An NMSE rewards a network that shrinks a doubtful target, or shares it between two bins. Both
    lose the paper's detection, which needs one bin near the target with 0.6 of its amplitude.
    `detection_weight` adds a term against that, which is not from the paper. It is the mean over a
    spectrum's targets of `sigmoid(30 (0.6 - p / a))`, where a is the target's amplitude and p the
    largest magnitude near it. To keep false peaks down, the term also has 0.01 times the sum of the
    magnitudes that are near no target, as a share of the largest amplitude. As in the scoring,
    near is within 2 bins, or on a plane within 1 bin along each axis.

    Args:
        width: The scale of g, in bins.
        per_vector: Divide by each spectrum's own energy. Otherwise divide by the batch's mean
            energy, which gives the ratio of the batch's sums. A spectrum without targets is always
            divided by the batch's mean.
        name: The loss's name in Keras.
        axes: 2 for a planar array's spectra `[..., Nx, Nz]`, which are smoothed along both axes.
        detection_weight: The factor of the detection term. More gives more detections, a higher
            NMSE and more false peaks. The default recipe has 0.5.
        **kwargs: The arguments of any Keras loss.
    """

    def __init__(
        self,
        width: float = 0.5,
        per_vector: bool = True,
        name: str = "smoothed_nmse",
        *,
        axes: int = 1,
        detection_weight: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.width = check_positive("width", width)
        self.per_vector, self.axes = per_vector, check_integer("axes", axes, 1, 2)
        self.detection_weight = check_positive("detection_weight", detection_weight, or_zero=True)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        error, energy = self._smoothed_energy(y_pred - y_true), self._smoothed_energy(y_true)
        mean_energy, replica = tf.reduce_mean(energy), tf.distribute.get_replica_context()
        if replica is not None and replica.num_replicas_in_sync > 1:
            mean_energy = replica.all_reduce("MEAN", mean_energy)
        energy = tf.where(energy > 0, energy, mean_energy) if self.per_vector else mean_energy
        nmse = error / tf.where(energy > 0, energy, tf.ones_like(energy))
        if not self.detection_weight:
            return nmse
        return nmse + self.detection_weight * self._detection_term(y_true, y_pred)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "axes": self.axes,
            "width": self.width,
            "per_vector": self.per_vector,
            "detection_weight": self.detection_weight,
        }

    def _detection_term(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        """A smooth share of missed targets, plus the cost of stray peaks. No target gives 0."""
        grid, reach = list(range(-self.axes, 0)), BIN_TOLERANCE // self.axes
        amplitude, magnitude = tf.sqrt(power(y_true)), _magnitude(y_pred)
        is_target = tf.sign(amplitude)

        share = tf.math.divide_no_nan(largest_nearby(magnitude, reach, self.axes), amplitude)
        missed = is_target * tf.sigmoid(_STEEPNESS * (AMPLITUDE_SHARE - share))
        missed_share = tf.math.divide_no_nan(
            tf.reduce_sum(missed, grid), tf.reduce_sum(is_target, grid)
        )

        stray = tf.reduce_sum((1 - largest_nearby(is_target, reach, self.axes)) * magnitude, grid)
        stray_share = tf.math.divide_no_nan(stray, tf.reduce_max(amplitude, grid))
        return missed_share + _STRAY_COST * stray_share

    def _smoothed_energy(self, x: tf.Tensor) -> tf.Tensor:
        """By Parseval's theorem, so no inverse transform is needed."""
        distances = [np.minimum(np.arange(n), n - np.arange(n)) for n in x.shape[-self.axes :]]
        kernel = np.exp(-sum(np.ix_(*distances)) / self.width)
        response = tf.constant(np.fft.fftn(kernel).real, x.dtype.real_dtype)
        spectrum = (tf.signal.fft if self.axes == 1 else tf.signal.fft2d)(x)
        return tf.reduce_mean(power(scaled(spectrum, response)), list(range(-self.axes, 0)))


def checked_spectrum(name: str, spectrum: Any) -> tf.Tensor:
    spectrum = tf.convert_to_tensor(spectrum)
    if not spectrum.dtype.is_complex:
        raise InputError(f"{name}: expected a complex spectrum, got {spectrum.dtype.name}")
    return spectrum


def _magnitude(x: tf.Tensor) -> tf.Tensor:
    """The small offset keeps the gradient finite at 0."""
    return tf.sqrt(power(x) + 1e-12)


class StartLoss(SmoothedNMSE):
    """How poorly a spectrum starts the fit, which takes only the places of its peaks.

    So it compares magnitudes, and leaves the phases free.
    """

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        size = _magnitude(y_pred)
        return super().call(y_true, tf.complex(size, 0 * size))


class ImageLoss(SmoothedNMSE):
    """How far a spectrum's magnitudes are from the true ones, after a blur and a square root.

    An image is seen in dB, so a weak target, or a weak false one, counts more than in the NMSE.
    """

    _FLOOR = 0.01  # of the sum of a scene's amplitudes; what is weaker hardly counts

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        grid = list(range(-self.axes, 0))
        true, found = _magnitude(y_true), _magnitude(y_pred)
        total = tf.reduce_sum(true, grid, keepdims=True)
        true, found = (tf.sqrt(self._blurred(x / total) + self._FLOOR) for x in (true, found))
        energy = tf.reduce_sum(tf.square(true - self._FLOOR**0.5), grid)
        return tf.reduce_sum(tf.square(found - true), grid) / energy

    def _blurred(self, sizes: tf.Tensor) -> tf.Tensor:
        for _ in range(self.axes):
            steps = np.abs(np.subtract.outer(*[np.arange(length := sizes.shape[-1])] * 2))
            kernel = np.exp(-np.minimum(steps, length - steps) / self.width)
            sizes = tf.tensordot(sizes, tf.constant(kernel * (kernel > 1e-6), sizes.dtype), 1)
            sizes = sizes if self.axes == 1 else tf.linalg.matrix_transpose(sizes)
        return sizes
