"""RADMM-Net: CADMM-Net with reweighted thresholds, relaxation and momentum. It is not the paper's.

A fixed threshold shrinks every target, and that bias leaks into a sparse array's sidelobes, where
it hides the weak ones. Here a bin's threshold falls where the last layer found something nearby:

    z  = S_t(u),  with t[n] = beta / |1 + sum over d of c[|d|] |z_last[n + d]||,  |d| <= 3
    u' = u + relaxation ((W + rho I)^-1 (y_F + rho (2 z - u)) - z) + momentum (u - u_last)

With c = 0, a relaxation of 1 and no momentum, that is a layer of CADMM-Net, and it starts there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.networks.layer_base import FrozenValues, ThresholdingLayer
from keras_cadmm.networks.layers import ADMMLayer, SoftThreshold
from keras_cadmm.networks.ops import power, scaled
from keras_cadmm.weights import NEIGHBOURS

_WEIGHT_UNIT = 10.0  # magnitudes are tenths, so this gives c steps that suit the learning rate
_STEP_UNIT = 0.3
_BLOCK = 16


def _neighbour_sum(weights: tf.Tensor, level: tf.Tensor) -> tf.Tensor:
    """As a banded product on blocks of bins. XLA is slow on a sum of shifts."""
    size = level.shape[-1]
    length = next(n for n in range(min(_BLOCK, size), size + 1) if size % n == 0)
    place = np.arange(-NEIGHBOURS, length + NEIGHBOURS)
    bands = np.abs(place[:, None, None] - np.arange(length)[:, None]) == np.arange(NEIGHBOURS + 1)
    band = tf.linalg.matvec(tf.constant(bands.astype(float), level.dtype), weights)
    blocks = tf.reshape(level, [-1, size // length, length])
    before, after = (
        tf.roll(blocks[..., -NEIGHBOURS:], 1, 1),
        tf.roll(blocks[..., :NEIGHBOURS], -1, 1),
    )
    windows = tf.reshape(tf.concat([before, blocks, after], -1), [-1, len(place)])
    return tf.reshape(windows @ band, tf.shape(level))


def reweighted_threshold(
    u: tf.Tensor, beta: tf.Tensor, weights: tf.Tensor, last: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """z and |z|, for the last layer's magnitudes `last`."""
    support = 1 + _neighbour_sum(weights, last)
    kept = tf.nn.relu(1 - beta * tf.math.rsqrt(tf.maximum(power(u) * support**2, 1e-20)))
    return scaled(u, kept), kept * tf.sqrt(tf.maximum(power(u), 1e-20))


class _WithNeighbours(ThresholdingLayer):
    """A layer that learns the weights c of its threshold."""

    def build(self, input_shape: Any = None) -> None:
        super().build()
        self._neighbours = self._add("neighbours", np.zeros(NEIGHBOURS + 1))

    @property
    def neighbour_weights(self) -> tf.Tensor:
        return _WEIGHT_UNIT * tf.convert_to_tensor(self._neighbours)

    def frozen_values(self) -> FrozenValues:
        return super().frozen_values() | {"neighbour_weights": self.neighbour_weights}

    def assign_frozen(self, values: FrozenValues) -> None:
        super().assign_frozen(values)
        self._neighbours.assign(values["neighbour_weights"] / _WEIGHT_UNIT)


@keras.saving.register_keras_serializable("keras_cadmm")
class ReweightedLayer(_WithNeighbours, ADMMLayer):
    """RADMM-Net's layer. Its state is `[u, u_last, |z_last|]`."""

    kinds = ("radmm",)

    def build(self, input_shape: Any = None) -> None:
        super().build()
        self._steps = self._add("steps", np.zeros(2))

    @property
    def steps(self) -> tf.Tensor:
        """The relaxation and the momentum."""
        return _STEP_UNIT * tf.convert_to_tensor(self._steps) + [1, 0]

    def zero_state(self, y: tf.Tensor) -> list[tf.Tensor]:
        u = super().zero_state(y)
        return [u, u, tf.math.real(u)]

    def call(self, inputs: Any) -> list[tf.Tensor]:
        (u, u_last, last), y_f = self.unpack(inputs)
        z, magnitude = reweighted_threshold(u, self.beta, self.neighbour_weights, last)
        relaxation, momentum = tf.unstack(self.steps)
        # Added after the inverse FFT, what is carried would chain all layers into one expression,
        # which XLA computes again for each use. And two FFTs side by side can deadlock it.
        carried = u - scaled(z, relaxation) + scaled(u - u_last, momentum)
        reflected, carried = tf.unstack(tf.signal.fft(tf.stack([z + z - u, carried])))
        solved = scaled(self.operator(), relaxation) * (scaled(y_f, 1 / self.rho) + reflected)
        return [tf.signal.ifft(solved + carried), u, magnitude]

    def output_layer(self, **options: Any) -> ThresholdingLayer:
        return ReweightedThreshold(**options)

    def frozen_values(self) -> FrozenValues:
        return super().frozen_values() | {"steps": self.steps}

    def assign_frozen(self, values: FrozenValues) -> None:
        super().assign_frozen(values)
        self._steps.assign((values["steps"] - [1, 0]) / _STEP_UNIT)


@keras.saving.register_keras_serializable("keras_cadmm")
class ReweightedThreshold(_WithNeighbours, SoftThreshold):
    """RADMM-Net's output layer. It takes the state of `ReweightedLayer`."""

    def call(self, state: Sequence[tf.Tensor]) -> tf.Tensor:
        u, _, last = state
        return reweighted_threshold(u, self.beta, self.neighbour_weights, last)[0]
