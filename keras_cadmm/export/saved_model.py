"""A version of a model folder, with the SavedModel that TF Serving loads."""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._partials import staged
from keras_cadmm._tensorflow import CPU, keras, prepare_gpus, tf, writing
from keras_cadmm.errors import InputError
from keras_cadmm.evaluation.scenes import simulate
from keras_cadmm.export.endpoints import PART_ROWS, in_parts
from keras_cadmm.export.serving_assets import write_serving_assets
from keras_cadmm.inference import folder
from keras_cadmm.inference.graph.network import graph_of
from keras_cadmm.inference.graph.pipeline import Pipeline
from keras_cadmm.inference.graph.rows import select
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Policy
from keras_cadmm.model_folder import KERAS_MODEL
from keras_cadmm.networks.ops import as_complex, as_pairs


class Rehearsal:
    """A model that was traced, written, loaded and asked before its final weights were known.

    That takes seconds, which training can spend on another thread.
    """

    def __init__(self, model: InferenceModel) -> None:
        self._archive, self._variables = _traced(model, Policy(), has_variables=True)
        with staged(Path(tempfile.gettempdir(), "rehearsal"), is_folder=True) as place:
            place.chmod(0o700)
            self._archive.write_out(str(place), verbose=False)
            self._loaded = tf.saved_model.load(str(place))
        _check_answers(self._loaded, _sample(model))

    def write(self, path: Path, model: InferenceModel) -> Any:
        """Returns the loaded model, with the variables that were written."""
        assert model.weights is not None
        final = graph_of(model.weights, has_variables=True).variables
        for variable, value in zip(self._variables, final, strict=True):
            variable.assign(value)
        self._archive.write_out(str(path), verbose=False)
        tf.train.Checkpoint(self._loaded).read(str(path / "variables/variables")).assert_consumed()
        return self._loaded


def publish_model(
    out: Path,
    model: InferenceModel,
    notes: dict[str, Any],
    save_keras: Callable[[Path], object] | None,
    policy: Policy = Policy(),
    rehearsal: Rehearsal | None = None,
) -> Path:
    """Add a version to the model folder `out`, once it is whole and has answered a request."""
    prepare_gpus()
    if model.is_own:
        _check_servable(model)
    iq = _sample(model)

    def write(path: Path) -> None:
        if save_keras is not None:
            save_keras(path / KERAS_MODEL)
        folder.write_model(path, model, notes | {f"served_{k}": v for k, v in vars(policy).items()})
        with writing(f"the SavedModel in {out}"):
            if rehearsal is None:
                _traced(model, policy)[0].write_out(str(path), verbose=False)
                loaded = tf.saved_model.load(str(path))
            else:
                loaded = rehearsal.write(path, model)
            write_serving_assets(path, iq[:2])
            folder.read_model(path)
            _check_answers(loaded, iq)

    return folder.publish(out, model.array, write)


def _check_servable(model: InferenceModel) -> None:
    """Refuse a user's model that would answer here, and fail in TF Serving."""
    rows = tf.TensorSpec([None, model.array.size], tf.complex64)
    traced = tf.function(Pipeline(model).spectrum, autograph=False).get_concrete_function(rows)
    graph = traced.graph.as_graph_def()
    nodes = [*graph.node, *(node for each in graph.library.function for node in each.node_def)]
    if any("PyFunc" in node.op for node in nodes):
        raise InputError(
            f"{model.weights} calls Python through tf.numpy_function or tf.py_function, which TF "
            'Serving cannot do. Layers of thadmm do that, and those of admm with "paper" weights.'
        )
    if any(node.attr["_XlaMustCompile"].b for node in nodes):
        raise InputError(
            f"{model.weights} has a tf.function with jit_compile=True, and TF Serving runs without "
            "XLA. Give jit_compile to `compile` only."
        )


def _sample(model: InferenceModel) -> np.ndarray:
    y = simulate(model.array, PART_ROWS + 1, snr_db=20).snapshots
    return y.view(np.float32).reshape(*y.shape, 2)


def _traced(
    model: InferenceModel, policy: Policy, has_variables: bool = False
) -> tuple[keras.export.ExportArchive, list[tf.Variable]]:
    """Without XLA, which TF Serving turns off."""
    with tf.device(CPU):
        pipeline = Pipeline(model, has_variables)
    signature = tf.TensorSpec([None, model.array.size, 2], tf.float32, name="iq")

    def targets(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        return pipeline.estimate(as_complex(iq), policy)

    def spectrum(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        # A spectrum beyond float32's range would make the whole reply invalid JSON.
        pairs = as_pairs(pipeline.spectrum(as_complex(iq)))
        is_finite = tf.reduce_all(tf.math.is_finite(pairs), list(range(1, pairs.shape.rank)))
        return {"spectrum": select(is_finite, pairs, tf.zeros_like(pairs))}

    archive = keras.export.ExportArchive()
    # Tracking the Keras model itself would trace it once more, on real input. The server needs at
    # least one variable.
    networks, weights = dict.fromkeys(filter(None, (pipeline.network, pipeline.start))), tf.Module()
    variables = [variable for network in networks for variable in network.variables]
    weights.values = variables or [tf.Variable(0)]
    archive.track(weights)
    endpoints = {
        "serving_default": in_parts(targets, pipeline.start, signature, loops=True),
        "spectrum": in_parts(spectrum, pipeline.network, signature, loops=False),
    }
    for name, endpoint in endpoints.items():
        archive.add_endpoint(name, endpoint, [signature])
    return archive, variables


def _check_answers(loaded: Any, iq: np.ndarray) -> None:
    for (name, signature), rows in itertools.product(loaded.signatures.items(), (iq[:1], iq)):
        for output, values in signature(iq=tf.constant(rows)).items():
            if len(values) != len(rows) or not np.isfinite(values).all():
                raise OSError(
                    f"the new model gave a bad {output} in {name}, so it was not published"
                )
