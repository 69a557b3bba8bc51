"""TensorFlow and Keras, imported without their start-up noise.

Set TF_CPP_MIN_LOG_LEVEL to 0 to see it.
"""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keras_cadmm._cores import quota_cores

CPU = "/device:CPU:0"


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
        # The system's own words come last, after the names of an operation and of a file.
        reason = re.sub(r" *\[Op:.*", "", lines[-1]).rpartition("; ")[2] if lines else "no cause"
        raise OSError(f"could not write {what}: {reason}") from None


def limit_threads(threads: int | None = None, operations_at_once: int | None = None) -> None:
    """To so many, or else to a container's CPU quota, which TensorFlow does not read.

    By default, that is also how many operations can run at once.
    """
    if threads is None and quota_cores() < (os.cpu_count() or 1):
        threads = tf.config.threading.get_intra_op_parallelism_threads() or quota_cores()
    if threads is not None:
        with suppress(RuntimeError):  # its thread pools are fixed once it has started
            tf.config.threading.set_intra_op_parallelism_threads(threads)
            tf.config.threading.set_inter_op_parallelism_threads(operations_at_once or threads)


def exact_products() -> None:
    """Recent GPUs round the factors of a matrix product to 10 bits, which spoils dense networks."""
    tf.config.experimental.enable_tensor_float_32_execution(False)


def prepare_gpus() -> None:
    """Let each GPU's memory grow on demand. TensorFlow would take nearly all of it at once.

    A user's own choice stays, whether it was made in the environment or through `tf.config`. This
    is not done on import, because users may still make that choice afterwards.
    """
    gpus = tf.config.list_physical_devices("GPU")
    if "TF_FORCE_GPU_ALLOW_GROWTH" in os.environ or any(map(_is_configured, gpus)):
        return
    with suppress(RuntimeError):  # its devices are fixed once it has started
        for gpu in gpus:
            tf.config.experimental.set_memory_growth(gpu, True)


def _is_configured(gpu: "tf.config.PhysicalDevice") -> bool:
    has_limit = tf.config.get_logical_device_configuration(gpu) is not None
    return has_limit or tf.config.experimental.get_memory_growth(gpu) is not None


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("KERAS_BACKEND", "tensorflow")
with _native_stderr_held():
    import keras
    import tensorflow as tf

if keras.backend.backend() != "tensorflow":
    raise ImportError(f"KERAS_BACKEND: expected tensorflow, got {keras.backend.backend()}")

__all__ = ["CPU", "exact_products", "keras", "limit_threads", "prepare_gpus", "tf", "writing"]
