"""The paper's detection rate as a Keras metric."""

from typing import Any

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.errors import check_integer
from keras_cadmm.evaluation.metrics import AMPLITUDE_SHARE, BIN_TOLERANCE
from keras_cadmm.geometry.grid import offsets_within
from keras_cadmm.networks.loss import checked_spectrum
from keras_cadmm.networks.ops import largest_nearby


@keras.saving.register_keras_serializable("keras_cadmm")
class DetectionRate(keras.metrics.Mean):
    """The paper's measure: the share of a scene's targets that are detected, as a mean over scenes.

    A target is a bin of the true spectrum that is not 0. It is detected by a peak within 2 bins
    that has 0.6 of its amplitude. On a plane the peak must be within 1 bin along each axis. Scenes
    without a target do not count. This is the `detection_rate` of `evaluation.score_spectra`,
    except that two targets in one bin count as one.

    Args:
        name: The metric's name in the logs.
        axes: 1 for spectra `[..., N]`, and 2 for a planar array's `[..., Nx, Nz]`. By default, all
            axes after the first are a spectrum's.
        **kwargs: The arguments of any Keras metric.
    """

    def __init__(
        self, name: str = "detection_rate", *, axes: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.axes = None if axes is None else check_integer("axes", axes, 1, 2)
        self._direction = "up"  # from which Keras' callbacks know that more is better

    def update_state(
        self, y_true: tf.Tensor, y_pred: tf.Tensor, sample_weight: tf.Tensor | None = None
    ) -> None:
        amplitude = tf.cast(tf.abs(checked_spectrum("y_true", y_true)), self.dtype)
        magnitude = tf.cast(tf.abs(checked_spectrum("y_pred", y_pred)), self.dtype)
        axes = self.axes or check_integer("axes of a spectrum", magnitude.shape.rank - 1, 1, 2)
        grid = list(range(-axes, 0))

        peak = largest_nearby(_peaks(magnitude, axes), BIN_TOLERANCE // axes, axes)
        is_detected = (amplitude > 0) & (peak >= AMPLITUDE_SHARE * amplitude)
        detected = tf.reduce_sum(tf.cast(is_detected, self.dtype), grid)
        targets = tf.reduce_sum(tf.sign(amplitude), grid)

        weight = tf.sign(targets)
        if sample_weight is not None:
            weight *= tf.reshape(tf.cast(sample_weight, self.dtype), tf.shape(weight))
        super().update_state(tf.math.divide_no_nan(detected, targets), weight)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"axes": self.axes}


def _peaks(magnitude: tf.Tensor, axes: int) -> tf.Tensor:
    """The magnitudes in the bins of `evaluation.metrics.peak_mask`, and 0 in the others."""
    peaks = magnitude
    for step in offsets_within(1, axes)[1:]:
        other = tf.roll(magnitude, -step, list(range(-axes, 0)))
        is_higher = magnitude > other if tuple(step) < (0,) * axes else magnitude >= other
        peaks *= tf.cast(is_higher, peaks.dtype)
    return peaks
