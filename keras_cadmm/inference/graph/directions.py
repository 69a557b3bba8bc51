"""From fitted frequencies `[B, K, axes]` to directions."""

import math
from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import Array, alias_turns
from keras_cadmm.inference import fit_constants as constants


class Directions(NamedTuple):
    frequency: tf.Tensor  # of all its aliases the nearest to broadside, on the array's own lattice
    sines: tf.Tensor  # that frequency over the spacings: sin(a), or sin(a) cos(e) and sin(e)
    slopes: np.ndarray  # of the sines, by the fit's frequency
    covariance: tf.Tensor  # of the fit's frequency, `[B, K, axes, axes]`

    @classmethod
    def of(cls, array: Array, fitted: tf.Tensor, covariance: tf.Tensor) -> "Directions":
        inverse, spacing = np.linalg.inv(array.basis), np.ravel(array.spacing)
        wrapped = fitted - tf.floor(fitted + 0.5)
        if array.axes == 1:
            frequency = wrapped * inverse.item()
        else:
            aliases = tf.linalg.matvec(inverse, wrapped[:, :, None] + alias_turns(array))
            nearest = tf.argmin(tf.norm(aliases / spacing, axis=-1), -1)
            frequency = tf.gather(aliases, nearest, batch_dims=2)
        return cls(frequency, frequency / spacing, inverse / spacing[:, None], covariance)

    def deviation_along(self, weights: tf.Tensor) -> tf.Tensor:
        """The standard deviation of the sines' sum with these weights."""
        if len(self.slopes) == 1:  # the same without matrix products
            deviation = tf.sqrt(tf.nn.relu(tf.squeeze(self.covariance, 3))) * self.slopes.item()
            return tf.abs(tf.squeeze(deviation * weights, 2))
        slope = tf.expand_dims(weights, 2) @ self.slopes
        variance = tf.matmul(slope @ self.covariance, slope, transpose_b=True)
        return tf.sqrt(tf.nn.relu(tf.squeeze(variance, [2, 3])))

    def exist(self) -> tf.Tensor:
        length = tf.squeeze(_length(self.sines), 2)
        return length * (length - 1) <= constants.ENDFIRE_DEVIATIONS * self.deviation_along(
            self.sines
        )

    def angles(self) -> dict[str, tf.Tensor]:
        """A direction that lies past endfire is given as the nearest one that does not."""
        sines = self.sines / tf.maximum(_length(self.sines), 1)
        sine, weights, angles = sines[..., 0], tf.ones_like(sines), {}
        if sines.shape[-1] == 2:
            up = sines[..., 1]
            cosine = tf.sqrt(tf.maximum(1 - up**2, 1e-12))
            angles["elevation_deg"] = _degrees(up)
            angles["elevation_std_deg"] = _width(up, self.deviation_along(weights * [0, 1]))
            sine = tf.clip_by_value(sine / cosine, -1, 1)
            weights = tf.stack([1 / cosine, sine * up / cosine**2], -1)
        width = _width(sine, self.deviation_along(weights))
        return {"angle_deg": _degrees(sine), "angle_std_deg": width} | angles


def _length(sines: tf.Tensor) -> tf.Tensor:
    """`[B, K, 1]`, the length of each pair of sines."""
    return tf.abs(sines) if sines.shape[2] == 1 else tf.norm(sines, axis=2, keepdims=True)


def _degrees(sine: tf.Tensor) -> tf.Tensor:
    return tf.asin(tf.clip_by_value(sine, -1, 1)) * (180 / math.pi)


def _width(sine: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    high, low = tf.unstack(_degrees(tf.stack([sine + deviation, sine - deviation])))
    return (high - low) / 2
