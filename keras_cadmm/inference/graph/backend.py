"""TensorFlow as a back end."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_cadmm._tensorflow import exact_products, limit_threads, prepare_gpus, tf
from keras_cadmm.inference.graph.pipeline import Pipeline
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import UNKNOWN, Request
from keras_cadmm.inference.targets import Targets, fill


class TensorFlowBackend:
    """Runs complex64 rows `[B, M]`, on a GPU where there is one.

    No device is named, so TensorFlow runs the few operations that have no GPU kernel on the CPU.
    """

    def __init__(self, model: InferenceModel, threads: int | None) -> None:
        limit_threads(threads)
        prepare_gpus()
        exact_products()
        self.block_rows = max(2**18 // max(model.bins, 4 * model.array.size), 1)
        pipeline = Pipeline(model)
        rows = tf.TensorSpec([None, model.array.size], tf.complex64)
        dtypes = [tf.float32, *(value.dtype for value in UNKNOWN.values())]
        options = [tf.TensorSpec([None], dtype) for dtype in dtypes]
        self._spectrum = _traced_once(pipeline.spectrum, [rows])

        def estimating(with_spectrum: bool) -> Callable[..., Any]:
            return lambda y, *values: pipeline.estimate(y, Request(*values), with_spectrum)

        self._estimate, self._estimate_with_spectra = (
            _traced_once(estimating(on), [rows, *options]) for on in (False, True)
        )

    def spectrum(self, y: np.ndarray, out: np.ndarray) -> None:
        out[...] = self._spectrum(y)

    def estimate(
        self, y: np.ndarray, request: Request, out: Targets, spectra: np.ndarray | None = None
    ) -> None:
        values = [
            np.full(len(y), UNKNOWN[k]) if v is None else v for k, v in request._asdict().items()
        ]
        run = self._estimate if spectra is None else self._estimate_with_spectra
        found = {name: value.numpy() for name, value in run(y, *values).items()}
        if spectra is not None:
            spectra[...] = found.pop("spectrum")
        found["amplitude"] = found["amplitude"].view(np.complex64)[..., 0]
        fill(out, **found)


def _traced_once(
    function: Callable[..., Any], signature: list[tf.TensorSpec]
) -> Callable[..., Any]:
    """A graph that is traced at its first call, and only once if several threads make that call."""
    graph, lock = tf.function(function, signature, autograph=False), threading.Lock()
    concrete = functools.cache(graph.get_concrete_function)

    def call(*arguments: np.ndarray) -> Any:
        with lock:
            traced = concrete()
        return traced(*map(tf.constant, arguments))

    return call
