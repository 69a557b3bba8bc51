"""The other ways to the same answers, each as a function of NumPy snapshots."""

import functools
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.linalg

from keras_cadmm._tensorflow import tf
from keras_cadmm.evaluation.metrics import peak_mask
from keras_cadmm.export.saved_model import publish_model
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.geometry.grid import grid
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Policy
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.networks.ops import scaled, soft_threshold, unit_power
from keras_cadmm.networks.structures import Circulant
from keras_cadmm.weights import FrozenWeights

Spectrum = Callable[[np.ndarray], np.ndarray]
AnglesAndAmplitudes = tuple[np.ndarray, np.ndarray]

_BLOCK_ROWS = 256


def keras_network(weights: FrozenWeights, *, xla: bool) -> Spectrum:
    """The frozen Keras model."""
    return _in_blocks(UnfoldedNetwork.from_frozen(weights), xla)


def best_xla(weights: FrozenWeights) -> Spectrum:
    """The fastest form of a circulant network that we found for XLA.

    The weights are constants, and the first layer's zero state is left out. Real arithmetic, FFTs
    as matrix products, and the threshold merged into the update were all slower.
    """
    assert weights.rho is not None
    layers = list(zip(weights.operators, 1 / weights.rho, weights.beta[1:], strict=True))

    def network(y: tf.Tensor) -> tf.Tensor:
        y, rms = unit_power(y) if weights.normalize else (y, 1.0)
        data = Circulant(weights.grid_size).project(weights.array, y)
        resolvent, share, beta = layers[0]
        u = tf.signal.ifft(resolvent * share * data)
        z = soft_threshold(u, beta)
        for resolvent, share, beta in layers[1:]:
            u = (
                tf.signal.ifft(resolvent * tf.signal.fft(z + z - u) + resolvent * share * data)
                + u
                - z
            )
            z = soft_threshold(u, beta)
        return scaled(z, rms)

    return _in_blocks(network, xla=True)


def _in_blocks(network: Callable[[tf.Tensor], tf.Tensor], xla: bool) -> Spectrum:
    """With static shapes, and in blocks that stay in the cache. XLA spreads each over the cores."""
    traced = tf.function(network, jit_compile=xla, autograph=False)

    @functools.cache
    def compiled(shape: tuple[int, ...]) -> Callable[[tf.Tensor], tf.Tensor]:
        return traced.get_concrete_function(tf.TensorSpec(shape, tf.complex64))

    def run(rows: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(rows.shape)(tf.constant(rows)))

    def spectrum(y: np.ndarray) -> np.ndarray:
        if len(y) <= _BLOCK_ROWS:
            return run(y)
        blocks = np.split(y, range(_BLOCK_ROWS, len(y), _BLOCK_ROWS))
        return np.concatenate([run(block) for block in blocks])

    return spectrum


def as_admm_net(weights: FrozenWeights) -> FrozenWeights:
    """An ADMM-Net that computes the same function, so that only the time differs."""
    matrices = [scipy.linalg.circulant(np.fft.ifft(resolvent)) for resolvent in weights.operators]
    return replace(weights, kind="admm", operators=np.array(matrices, np.complex64))


class Served:
    """The exported SavedModel, loaded again."""

    def __init__(self, model: InferenceModel, false_alarm: float) -> None:
        with tempfile.TemporaryDirectory() as folder:
            version = publish_model(Path(folder), model, {}, None, Policy(false_alarm))
            self._model = tf.saved_model.load(str(version))

    def spectrum(self, y: np.ndarray) -> np.ndarray:
        return self._ask("spectrum", y)["spectrum"].view(np.complex64)[..., 0]

    def targets(self, y: np.ndarray) -> AnglesAndAmplitudes:
        reply = self._ask("serving_default", y)
        used = np.arange(reply["angle_deg"].shape[-1]) < reply["count"][:, None]
        return np.where(used, reply["angle_deg"], np.nan), reply["amplitude"] @ np.array([1, 1j])

    def _ask(self, signature: str, y: np.ndarray) -> dict[str, np.ndarray]:
        iq = tf.constant(y.view(np.float32).reshape(*y.shape, 2))
        return {k: v.numpy() for k, v in self._model.signatures[signature](iq=iq).items()}


class DoaPy:
    """OMP and smoothed MUSIC from the `doa_py` package. Both are told the number of targets.

    They return only angles, so the amplitudes that scoring needs are added by least squares.
    """

    def __init__(self, array: LinearArray, grid_size: int) -> None:
        from doa_py import algorithm, arrays

        self._algorithms, self._array = algorithm, array
        zeros = np.zeros(array.size)
        # Its steering vectors have the opposite sign, which mirrored positions undo.
        self._antennas = arrays.Array(zeros, -array.spacing * np.array(array.positions), zeros)
        self._carrier_hz = arrays.C  # a wavelength of 1
        angles = array.angle_deg(grid(grid_size))
        self._angles = angles[np.isfinite(angles)]

    def omp(self, y: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        return [self._algorithms.omp(*self._arguments(*row)) for row in zip(y, counts, strict=True)]

    def music(self, y: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        found = []
        for row, count in zip(y, counts, strict=True):
            # Its covariance takes the mean out, so the snapshot goes in with both signs.
            spectrum = self._algorithms.smoothed_music(
                *self._arguments(np.outer(row, [1, -1]), count), subarray_size=2 * len(row) // 3
            )
            found.append(self._angles[np.argsort(-spectrum * peak_mask(spectrum))[:count]])
        return found

    def with_amplitudes(self, y: np.ndarray, found: list[np.ndarray]) -> AnglesAndAmplitudes:
        angle_deg = np.full((len(y), max(map(len, found))), np.nan)
        for row, angles in zip(angle_deg, found, strict=True):
            row[: len(angles)] = angles
        steering = np.nan_to_num(self._array.steering(self._array.frequency(angle_deg)))
        return angle_deg, (np.linalg.pinv(steering.swapaxes(1, 2)) @ y[..., None])[..., 0]

    def _arguments(self, row: np.ndarray, count: int) -> tuple[object, ...]:
        columns = row.reshape(len(row), -1).astype(complex)
        return columns, count, self._antennas, self._carrier_hz, self._angles
