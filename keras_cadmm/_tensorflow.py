"""TensorFlow and Keras, imported without their start-up noise.

Set TF_CPP_MIN_LOG_LEVEL to 0 to see it.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keras_cadmm._cores import quota_cores


@contextmanager
def _native_stderr_held() -> Iterator[None]:
    """Hold back what C++ writes to standard error, and show it only if the block fails.

    TensorFlow logs some lines before it reads its own log level.
    """
    if os.environ["TF_CPP_MIN_LOG_LEVEL"] == "0" or sys.__stderr__ is None:
        yield
        return
    sys.__stderr__.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except BaseException:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)


@contextmanager
def writing(what: str) -> Iterator[None]:
    """TensorFlow has its own errors for a full disk and the like. This makes them OSErrors."""
    try:
        yield
    except tf.errors.OpError as error:
        lines = [line for line in error.message.splitlines() if line[:1].strip()]
        raise OSError(f"could not write {what}: {lines[-1] if lines else 'no cause'}") from None


def limit_threads(threads: int | None = None) -> None:
    """To so many, or else to a container's CPU quota, which TensorFlow does not read."""
    if threads is None and quota_cores() < (os.cpu_count() or 1):
        threads = tf.config.threading.get_intra_op_parallelism_threads() or quota_cores()
    if threads is not None:
        with suppress(RuntimeError):  # its thread pools are fixed once it has started
            tf.config.threading.set_intra_op_parallelism_threads(threads)
            tf.config.threading.set_inter_op_parallelism_threads(threads)


def exact_products() -> None:
    """Recent GPUs round the factors of a matrix product to 10 bits, which spoils dense networks."""
    tf.config.experimental.enable_tensor_float_32_execution(False)


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("KERAS_BACKEND", "tensorflow")
with _native_stderr_held():
    import keras
    import tensorflow as tf

if keras.backend.backend() != "tensorflow":
    raise ImportError(f"KERAS_BACKEND: expected tensorflow, got {keras.backend.backend()}")

__all__ = ["exact_products", "keras", "limit_threads", "tf", "writing"]
