"""A network as a graph: its frozen weights, or a user's own Keras model."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np

from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.geometry.array import GridSize
from keras_cadmm.geometry.grid import placement, shape_of
from keras_cadmm.inference.graph.rows import select
from keras_cadmm.inference.model import Network
from keras_cadmm.inference.own_network import OwnNetwork
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.networks.ops import as_pairs, at_unit_power
from keras_cadmm.networks.structures import Circulant
from keras_cadmm.weights import KINDS, FrozenWeights


class FrozenNetwork:
    """The Keras model; but for CADMM-Net and CHADMM-Net, the same in fewer operations.

    Without XLA, each operation is a pass over the batch.
    """

    def __init__(self, weights: FrozenWeights, has_variables: bool = False) -> None:
        """With `has_variables`, other weights of the same shape can be assigned to them later."""
        self._weights, kind = weights, KINDS[weights.kind]
        is_short = kind.is_circulant and not kind.reweights
        self._keras = None if is_short else UnfoldedNetwork.from_frozen(weights)
        self.variables = [w.value for w in self._keras.weights] if self._keras else []
        if is_short:
            self._tables = _tables(weights)
            if has_variables:
                self._tables = self.variables = [tf.Variable(table) for table in self._tables]

    @contextmanager
    def reading(self, values: Sequence[tf.Tensor]) -> Iterator[None]:
        """Inside, a graph is traced with these values in place of `variables`."""
        if self._keras is not None:
            with keras.StatelessScope(list(zip(self._keras.weights, values, strict=True))):
                yield
            return
        tables, self._tables = self._tables, list(values) or self._tables
        try:
            yield
        finally:
            self._tables = tables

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
        data = placed(weights.array.lattice, weights.grid_size, y)
        of_state, of_rest, of_data, limits, last_beta = map(tf.unstack, self._tables)
        state = data * of_data[0]
        for layer in range(1, weights.depth):
            rest = structure.fft(_clipped(structure.ifft(state), limits[layer]))
            state = tf.add_n(
                [state * of_state[layer], rest * of_rest[layer], data * of_data[layer]]
            )
        u = structure.ifft(state)
        return u - _clipped(u, limits[-1]) * last_beta[0]


class OwnGraph:
    """A user's own model, with the methods of `FrozenNetwork`. Its weights are constants."""

    variables: Sequence[tf.Variable] = ()

    def __init__(self, network: OwnNetwork) -> None:
        self._network = network

    def reading(self, values: Sequence[tf.Tensor]) -> AbstractContextManager[None]:
        return nullcontext()

    def __call__(self, y: tf.Tensor) -> tf.Tensor:
        """A row of zeros stands for an invalid one, so it gives zeros whatever the model says."""
        spectra = self._network(y)
        has_signal = tf.reduce_any(tf.not_equal(as_pairs(y), 0), [1, 2])
        return select(has_signal, spectra, tf.zeros_like(spectra))

    def unfold(self, y: tf.Tensor) -> tf.Tensor:
        """The spectra that start the fit, which needs them finite."""
        spectra = self(y)
        return tf.where(tf.math.is_finite(tf.abs(spectra)), spectra, tf.zeros_like(spectra))


Graph = FrozenNetwork | OwnGraph


def graph_of(network: Network, has_variables: bool = False) -> Graph:
    if isinstance(network, OwnNetwork):
        return OwnGraph(network)
    return FrozenNetwork(network, has_variables)


def _tables(weights: FrozenWeights) -> list[np.ndarray]:
    """With r = u - S(u), a layer takes U = FFT(u) to G U + (1 - 2 G) FFT(r) + G data / rho."""
    assert weights.rho is not None
    gains, beta = weights.operators, np.maximum(weights.beta, 1e-30)
    level, rho = (x.reshape(-1, *[1] * weights.array.axes) for x in (beta[:-1], weights.rho))
    factors = [x.astype(np.complex64) for x in (gains, level * (1 - 2 * gains), gains / rho)]
    return [*factors, 1 / beta.astype(np.float32), beta[-1:].astype(np.complex64)]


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


def _clipped(u: tf.Tensor, inverse_beta: tf.Tensor) -> tf.Tensor:
    """u / beta, with its magnitudes cut off at 1."""
    if u.shape[0] == 1:  # fewer operations, which would be slower on a batch
        inverse = tf.math.reciprocal(tf.abs(u))
    else:
        inverse = tf.math.rsqrt(tf.math.real(u * tf.math.conj(u)))
    return u * tf.cast(tf.minimum(inverse, inverse_beta), u.dtype)
