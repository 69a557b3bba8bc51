"""What runs a Keras model: frozen weights if they compute the same, and else the model itself.

The spectra decide that. The frozen weights of the network inside are run beside the model, on test
snapshots of many sizes.
"""

import functools
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, prepare_gpus, tf
from keras_cadmm.errors import InputError, option
from keras_cadmm.evaluation.scenes import simulate
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.inference.graph.network import FrozenNetwork
from keras_cadmm.inference.model import Network, UnknownArray
from keras_cadmm.inference.own_network import OwnNetwork, declared_input, spectra_of
from keras_cadmm.networks import SoftThreshold, UnfoldedNetwork
from keras_cadmm.networks.layer_base import UnfoldedLayer
from keras_cadmm.networks.loading import load_file
from keras_cadmm.weights import FrozenWeights

# The test snapshots: at each of these SNRs, one of each size, from volts to a sum of ADC counts.
_TEST_SNRS_DB = (0, 15, 30)
_TEST_SIZES = (1e-6, 1e-3, 0.1, 0.3, 1, 1, 3, 10, 1e3, 1e6)
_TOLERANCE = 1e-3  # of each spectrum's peak; rounding leaves the shipped networks within 1e-5
# A plain network differs only if somebody changed the package's layers. Rounding alone reaches
# 2e-3, where a dense network in float64 is frozen to float32.
_PLAIN_TOLERANCE = 2e-2
_ROUNDING = 1e-5  # of a snapshot's largest sample, which counts where a spectrum is nearly empty


def read_network(path: Path, array: Array | None) -> Network:
    """`network_of` the model in a `.keras` file."""
    known_classes = tuple(keras.saving.get_custom_objects().values())
    status = path.stat()
    model = _cached(path.resolve(), status.st_mtime_ns, status.st_size, known_classes)
    return network_of(model, array, str(path))


@functools.lru_cache(8)
def _cached(path: Path, *_version: object) -> keras.Model:
    """A verb asks for its models more than once, and Keras takes seconds to load one."""
    return load_file(path)


def network_of(model: Any, array: Array | None = None, name: str = "network") -> Network:
    """What computes the model's spectra. `array` is for a model that does not say its own."""
    if not isinstance(model, keras.Model):
        raise InputError(f"{name}: expected a Keras model, got {type(model).__name__}")
    prepare_gpus()
    try:
        array = _stated_array(model) or (None if array is None else check_array(array))
        if array is None:
            raise UnknownArray(
                f"the model does not say which array it is for. Give {option('array')}"
            )
        if not all(np.isfinite(weight).all() for weight in model.get_weights()):
            raise InputError("expected finite weights, got NaN or Inf")
        y = _test_snapshots(array)
        spectra = _run(model, y, array)
        frozen = _stand_in(model, array, y, spectra)
        return frozen or OwnNetwork.of(model, _kind_of(model), array, spectra.shape[1:])
    except InputError as error:
        raise type(error)(f"{name}: {str(error).rstrip('.')}.") from None


def plain_network(model: keras.Model) -> UnfoldedNetwork | None:
    """What a model may amount to: the first network inside it, or one like its chain of layers."""
    for layer in _layers_in(model):
        if isinstance(layer, UnfoldedNetwork):
            return layer
    stages = [layer for layer in model.layers if isinstance(layer, UnfoldedLayer)]
    outputs = [layer for layer in model.layers if isinstance(layer, SoftThreshold)]
    with suppress(ValueError, IndexError):  # the layers do not fit together
        first = stages[0]
        network = UnfoldedNetwork(
            first.kind,
            first.array,
            first.grid_size,
            len(stages),
            parameterization=first.parameterization,
        )
        for stage, given in zip(network.stages, stages, strict=True):
            stage.set_weights(given.get_weights())
        if network.output_threshold is not None:
            network.output_threshold._set_beta(outputs[0].beta)
        return network
    return None


def _layers_in(model: keras.Model) -> list[keras.layers.Layer]:
    """The model, and its layers at every depth. Keras has no public name for this."""
    return list(model._flatten_layers())


def _stated_array(model: keras.Model) -> Array | None:
    """The model's own `array`, or else the one array of its layers, if that fits its input."""
    if isinstance(getattr(model, "array", None), Array):
        return model.array
    arrays = [x.array for x in _layers_in(model) if isinstance(x, UnfoldedNetwork | UnfoldedLayer)]
    if len({array.positions for array in arrays}) != 1:
        return None
    declared = declared_input(model)
    return arrays[0] if declared is None or declared.shape[1] == arrays[0].size else None


def _kind_of(model: keras.Model) -> str:
    """The name of the outermost class in it that is the user's own."""
    classes = [type(layer) for layer in _layers_in(model)]
    own = [cls for cls in classes if cls.__module__.split(".")[0] not in ("keras", "keras_cadmm")]
    return own[0].__name__ if own else str(model.name)


def _test_snapshots(array: Array) -> np.ndarray:
    sizes = np.array(_TEST_SIZES, np.float32)[:, None]
    scenes = [simulate(array, len(sizes), snr_db, seed=snr_db) for snr_db in _TEST_SNRS_DB]
    return np.concatenate([sizes * each.snapshots for each in scenes])


def _run(model: keras.Model, y: np.ndarray, array: Array) -> np.ndarray:
    try:
        spectra = np.asarray(spectra_of(model, tf.constant(y), array.axes))
    except InputError:
        raise
    except (ValueError, TypeError, tf.errors.OpError) as error:
        words = " ".join(re.sub(r"\x1b\[\d+m", "", str(error)).split())[:300]
        raise InputError(
            f"the model fails on snapshots of {array.size} channels: {words}"
        ) from None
    if len(spectra) != len(y):
        raise InputError(f"expected a spectrum for each of {len(y)} snapshots, got {len(spectra)}")
    return spectra


def _stand_in(
    model: keras.Model, array: Array, y: np.ndarray, spectra: np.ndarray
) -> FrozenWeights | None:
    """The frozen weights that give the model's spectra of these snapshots, if there are any."""
    network = plain_network(model)
    if network is None or network.array.positions != array.positions:
        return None
    try:
        weights = replace(network.freeze(), array=array)
    except (InputError, AttributeError):  # its own layers lack the usual weights
        return None
    frozen = np.asarray(FrozenNetwork(weights)(tf.constant(y)))
    if spectra.shape != frozen.shape:
        return None
    tolerance = _PLAIN_TOLERANCE if network is model and network.is_plain else _TOLERANCE
    error, peak = (np.abs(x).reshape(len(y), -1).max(-1) for x in (spectra - frozen, frozen))
    is_same = error <= tolerance * peak + _ROUNDING * np.abs(y).max(-1)
    return weights if is_same.all() else None
