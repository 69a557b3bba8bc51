"""A version of a model folder, with the SavedModel that TF Serving loads."""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import staged
from keras_cadmm._tensorflow import keras, tf, writing
from keras_cadmm.evaluation.scenes import simulate
from keras_cadmm.export.serving_assets import write_serving_assets
from keras_cadmm.inference import folder
from keras_cadmm.inference.graph.network import FrozenNetwork
from keras_cadmm.inference.graph.pipeline import Pipeline
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Policy
from keras_cadmm.networks.ops import as_complex, as_pairs

Endpoint = Callable[[tf.Tensor], dict[str, tf.Tensor]]
_PART = 256  # rows
_ONE_THREAD = "SINGLE_THREADED_EXECUTOR"


class Rehearsal:
    """A model that was traced, written, loaded and asked before its final weights were known.

    That takes seconds, which training can spend on another thread.
    """

    def __init__(self, model: InferenceModel) -> None:
        self._archive, self._variables = _traced(model, Policy(), has_variables=True)
        with staged(Path(tempfile.gettempdir())) as place:
            place.mkdir(0o700)
            self._archive.write_out(str(place), verbose=False)
            self._loaded = tf.saved_model.load(str(place))
        _check_answers(self._loaded, _sample(model))

    def write(self, path: Path, model: InferenceModel) -> Any:
        """Returns the loaded model, with the variables that were written."""
        assert model.weights is not None
        final = FrozenNetwork(model.weights, has_variables=True).variables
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
    iq = _sample(model)

    def write(path: Path) -> None:
        folder.write_model(path, model, notes | {f"served_{k}": v for k, v in vars(policy).items()})
        if save_keras is not None:
            save_keras(path / folder.KERAS_MODEL)
        with writing(f"the SavedModel in {out}"):
            if rehearsal is None:
                _traced(model, policy)[0].write_out(str(path), verbose=False)
                loaded = tf.saved_model.load(str(path))
            else:
                loaded = rehearsal.write(path, model)
            write_serving_assets(path / "assets.extra", iq[:2])
            folder.read_model(path)
            _check_answers(loaded, iq)

    return folder.publish(out, model.array, write)


def _sample(model: InferenceModel) -> np.ndarray:
    y = simulate(model.array, _PART + 1, snr_db=20).snapshots
    return y.view(np.float32).reshape(*y.shape, 2)


def _traced(
    model: InferenceModel, policy: Policy, has_variables: bool = False
) -> tuple[keras.export.ExportArchive, list[tf.Variable]]:
    """Without XLA, which TF Serving turns off."""
    pipeline = Pipeline(model, has_variables)
    signature = tf.TensorSpec([None, model.array.size, 2], tf.float32, name="iq")

    def targets(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        return pipeline.estimate(as_complex(iq), policy)

    def spectrum(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"spectrum": as_pairs(pipeline.spectrum(as_complex(iq)))}

    archive = keras.export.ExportArchive()
    # Tracking the Keras model itself would trace it once more, on real input. The server needs at
    # least one variable.
    networks, weights = dict.fromkeys(filter(None, (pipeline.network, pipeline.start))), tf.Module()
    variables = [variable for network in networks for variable in network.variables]
    weights.values = variables or [tf.Variable(0)]
    archive.track(weights)
    for name, function in (("serving_default", targets), ("spectrum", spectrum)):
        archive.add_endpoint(name, _in_parts(function, signature, function is targets), [signature])
    return archive, variables


def _in_parts(function: Endpoint, signature: tf.TensorSpec, loops: bool) -> Endpoint:
    """Runs parts of a batch side by side, each on one thread.

    The usual executor hands operations between threads, which takes longer than most of these.
    This one must get no `tf.cond`, for which it would wait on the very threads that it holds.
    A function that `loops` over its rows gets a second graph, for one row.
    """
    own = {"autograph": False, "experimental_attributes": {"_noinline": True}}
    with tf.experimental.function_executor_type(_ONE_THREAD):
        inner = single = tf.function(function, [signature], **own).get_concrete_function()
        if loops:
            one = tf.TensorSpec([1, *signature.shape[1:]])
            single = tf.function(function, [one], **own).get_concrete_function()
    outputs = {name: tf.TensorSpec.from_tensor(t) for name, t in inner.structured_outputs.items()}

    def whole(iq: tf.Tensor, graph: Endpoint = inner) -> dict[str, tf.Tensor]:
        with tf.experimental.function_executor_type(_ONE_THREAD):
            return graph(iq)

    def parts(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        count = tf.maximum((tf.shape(iq)[0] + _PART - 1) // _PART, 1)
        empty = {
            name: tf.TensorArray(spec.dtype, count, infer_shape=False, element_shape=spec.shape)
            for name, spec in outputs.items()
        }

        def step(index: tf.Tensor, done: dict[str, tf.TensorArray]) -> tuple[tf.Tensor, Any]:
            reply = whole(iq[index * _PART : (index + 1) * _PART])
            return index + 1, {name: done[name].write(index, reply[name]) for name in done}

        done = tf.while_loop(
            lambda index, _: index < count, step, (0, empty), parallel_iterations=64
        )[1]
        return {name: part.concat() for name, part in done.items()}

    def call(iq: tf.Tensor) -> dict[str, tf.Tensor]:
        # A session does not hold a request to the signature's shape, so the graph must.
        iq = tf.ensure_shape(iq, signature.shape)
        return tf.cond(
            tf.shape(iq)[0] == 1,
            # Given `iq` itself, TensorFlow would infer that it has one row in the other branch too.
            lambda: whole(tf.gather(iq, [0]), single),
            lambda: parts(iq),
        )

    return tf.function(call, autograph=False)


def _check_answers(loaded: Any, iq: np.ndarray) -> None:
    for (name, signature), rows in itertools.product(loaded.signatures.items(), (iq[:1], iq)):
        for output, values in signature(iq=tf.constant(rows)).items():
            if len(values) != len(rows) or not np.isfinite(values).all():
                raise OSError(
                    f"the new model gave a bad {output} in {name}, so it was not published"
                )
