"""A user's own `.keras` file, as frozen weights."""

import functools
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import keras, prepare_gpus
from keras_cadmm.errors import InputError, cause
from keras_cadmm.evaluation.scenes import simulate
from keras_cadmm.networks import ADMMLayer, LISTALayer, SoftThreshold, UnfoldedNetwork
from keras_cadmm.weights import FrozenWeights


def read_weights(path: Path) -> FrozenWeights:
    status = path.stat()
    return _read_weights(path.resolve(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(1)
def _read_weights(path: Path, *_version: int) -> FrozenWeights:
    """A verb asks for its model more than once, and Keras takes seconds to load one."""
    return load_network(path).freeze()


def load_network(path: Path) -> UnfoldedNetwork:
    """The file's network, or the one that its own model of our layers amounts to."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a complete Keras model: it is not a zip archive.")
    prepare_gpus()
    try:
        model = keras.saving.load_model(path, compile=False)
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a complete Keras model: {cause(error)}.") from None
    if isinstance(model, UnfoldedNetwork):
        return model
    try:
        network = _gathered(model.layers)
        y = simulate(network.array, 8, 20).snapshots * np.geomspace(0.1, 30, 8)[:, None]
        theirs, ours = (np.asarray(each(y.astype(np.complex64))) for each in (model, network))
        if theirs.shape == ours.shape and np.abs(theirs - ours).max() < 1e-3 * np.abs(ours).max():
            return network
    except (ValueError, IndexError):
        pass
    raise InputError(
        f"{path}: expected an UnfoldedNetwork, or a plain chain of its layers from snapshots to "
        "spectra, got a model that computes something else"
    )


def _gathered(layers: list[Any]) -> UnfoldedNetwork:
    if whole := [layer for layer in layers if isinstance(layer, UnfoldedNetwork)]:
        return whole[0]
    stages = [layer for layer in layers if isinstance(layer, ADMMLayer | LISTALayer)]
    first, outputs = stages[0], [layer for layer in layers if isinstance(layer, SoftThreshold)]
    network = UnfoldedNetwork(
        first.kind,
        first.array,
        first.grid_size,
        len(stages),
        parameterization=first.parameterization,
    )
    for stage, given in zip(network.stages, stages, strict=True):
        stage.set_weights(given.get_weights())
    if (output := network.output_threshold) is not None:
        beta = np.array(outputs[0].beta)
        output.set_weights([np.log(beta) if first.parameterization == "tuned" else beta])
    return network
