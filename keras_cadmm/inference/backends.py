"""The choice of a back end. Each is imported only when it is chosen."""

import functools
import logging
from typing import Protocol

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.errors import InputError, check_choice, check_integer, option
from keras_cadmm.inference.kernel import binding
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Request
from keras_cadmm.inference.targets import Targets

BACKENDS = ("auto", "kernel", "tensorflow")

logger = logging.getLogger(__name__)


class Backend(Protocol):
    """Takes up to `block_rows` writable, contiguous complex64 rows `[B, M]`, and fills `out`."""

    block_rows: int

    def spectrum(self, y: np.ndarray, out: np.ndarray) -> None: ...

    def estimate(
        self, y: np.ndarray, request: Request, out: Targets, spectra: np.ndarray | None = None
    ) -> None:
        """`spectra` is filled too, by a method or a network that works at unit power."""


def open_backend(model: InferenceModel, requested: str, threads: int | None) -> tuple[str, Backend]:
    """The back end's name, and the back end."""
    requested = check_choice(name := option("backend"), requested, BACKENDS)
    if threads is not None:
        check_integer(option("threads"), threads, 1)
    if (method := model.method) not in (None, "nomp"):
        if requested != "auto":
            raise InputError(
                f"{name}: {method} always runs in NumPy, and cannot use {requested}. Leave this "
                "option at auto."
            )
        from keras_cadmm.inference.classical.backend import ClassicalBackend

        return "numpy", ClassicalBackend(model, threads)
    if requested != "tensorflow":
        obstacle = binding.unsupported(model) or (None if binding.library() else binding.NOT_BUILT)
        if obstacle is None:
            return "kernel", binding.KernelBackend(model, threads or usable_cores())
        if requested == "kernel":
            raise InputError(f"{name}: {obstacle}")
        if obstacle is binding.NOT_BUILT:
            _say_not_built()
        elif model.is_own:
            logger.warning("Using TensorFlow, which is much slower: %s.", obstacle)
    from keras_cadmm.inference.graph.backend import TensorFlowBackend

    return "tensorflow", TensorFlowBackend(model, threads)


@functools.cache
def _say_not_built() -> None:
    logger.warning("Using TensorFlow, which is much slower: %s.", binding.NOT_BUILT)
