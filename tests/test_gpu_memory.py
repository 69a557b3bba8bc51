"""TensorFlow's own configuration, with two made-up GPUs, in a process that never starts it."""

from tests.support import python

CODE = """
import os
from tensorflow.python.eager import context
from keras_cadmm._tensorflow import prepare_gpus, tf

def growth(choose):
    fresh = context.Context()
    fresh._physical_devices = [
        tf.config.PhysicalDevice(f"/physical_device:GPU:{n}", "GPU") for n in (0, 1)
    ]
    fresh._memory_growth_map = dict.fromkeys(fresh._physical_devices)
    fresh._pluggable_devices = []
    context._set_context(fresh)
    gpus = tf.config.list_physical_devices("GPU")
    choose(gpus[0])
    prepare_gpus()
    return [tf.config.experimental.get_memory_growth(gpu) for gpu in gpus]

limit = [tf.config.LogicalDeviceConfiguration(memory_limit=100)]
assert growth(lambda gpu: None) == [True, True]
assert growth(lambda gpu: tf.config.experimental.set_memory_growth(gpu, False)) == [False, None]
assert growth(lambda gpu: tf.config.set_logical_device_configuration(gpu, limit)) == [None, None]
assert growth(lambda gpu: os.environ.update(TF_FORCE_GPU_ALLOW_GROWTH="false")) == [None, None]
"""


def test_memory_grows_on_demand_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    python(CODE)
