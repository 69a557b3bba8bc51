"""A network's frozen weights as a graph."""

import math

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.geometry.grid import placement, shape_of
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.networks.ops import at_unit_power
from keras_cadmm.networks.structures import Circulant
from keras_cadmm.weights import KINDS, FrozenWeights


class FrozenNetwork:
    """The Keras model; but for CADMM-Net and CHADMM-Net, the same in half the operations.

    Without XLA, each operation is a pass over the batch.
    """

    def __init__(self, weights: FrozenWeights) -> None:
        self._weights, kind = weights, KINDS[weights.kind]
        is_short = kind.is_circulant and not kind.reweights
        self._keras = None if is_short else UnfoldedNetwork.from_frozen(weights)
        self.variables = [w.value for w in self._keras.weights] if self._keras else []

    def __call__(self, y: tf.Tensor) -> tf.Tensor:
        if not self._weights.normalize:
            return self.unfold(y)
        return at_unit_power(self.unfold, y, self._weights.array.axes)

    def unfold(self, y: tf.Tensor) -> tf.Tensor:
        """The layers alone, without any scaling."""
        if self._keras is not None:
            return self._keras.unfold(y)
        weights, structure = self._weights, Circulant(self._weights.grid_size)
        assert weights.rho is not None
        data, shares = (
            placed(weights.array.lattice, weights.grid_size, y),
            1 / weights.rho.astype(np.complex64),
        )
        operators = weights.operators.astype(np.complex64)
        u = structure.ifft(data * (shares[0] * operators[0]))
        for operator, share, beta in zip(operators[1:], shares[1:], weights.beta[1:], strict=False):
            rest = _clipped(u, beta)  # u - S(u), which makes 2 S(u) - u into u - 2 rest
            u = structure.ifft((structure.fft(u - rest - rest) + data * share) * operator) + rest
        return u - _clipped(u, weights.beta[-1])


def placed(lattice: np.ndarray, size: GridSize, y: tf.Tensor) -> tf.Tensor:
    """`Circulant.place` for rows `[B, M]`, without a matrix product."""
    shape = shape_of(size)
    bins, factors = placement(lattice, shape)
    return scattered(y * factors, bins.astype(np.int32), shape)


def scattered(values: tf.Tensor, bins: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
    """`[B, *shape]`, in which each row's `values` are added up in their flat `bins`."""
    size = math.prod(shape)
    total = tf.shape(values)[:1] * size
    places = tf.expand_dims(tf.range(0, tf.squeeze(total), size), 1) + bins
    return tf.reshape(tf.scatter_nd(tf.expand_dims(places, 2), values, total), [-1, *shape])


def _clipped(u: tf.Tensor, beta: float) -> tf.Tensor:
    """`u` with its magnitudes cut off at beta."""
    inverse = tf.math.rsqrt(tf.math.real(u * tf.math.conj(u)))
    return u * tf.cast(tf.minimum(inverse * max(float(beta), 1e-30), 1.0), u.dtype)
