"""Inference on a machine with a GPU, as far as one without can show it.

`test_saved_model.py` walks the graph of each model that it exports.
"""

import shutil
from pathlib import Path

import pytest

from keras_cadmm import Estimator, LinearArray, PlanarArray
from keras_cadmm._tensorflow import tf
from keras_cadmm.evaluation import simulate
from keras_cadmm.inference.graph import backend
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.weights import KINDS
from tests.devices import has_kernel, needs_gpu_registry, placement_faults, saved_graph, walk
from tests.support import ROOT, agreement, assert_close, python, slow, slow_but

UNPINNED = ROOT / "tests/fixtures/model-format-1"


@needs_gpu_registry
def test_the_walk_finds_the_faults_of_a_model_that_is_not_pinned():
    assert {
        "PartitionedCall uses the single-threaded executor, but is not pinned to the CPU",
        "GatherNd has no GPU kernel, and cannot leave its loop for the CPU",
    } <= placement_faults(saved_graph(ROOT / "tests/fixtures/planar-model-format-1/1"))


@needs_gpu_registry
def test_exporting_a_released_model_again_pins_it(cli, quick_export):
    shutil.copytree(UNPINNED, "model")
    cli("export", "model", "--out", "model")
    assert not placement_faults(saved_graph(Path("model/2")))


@needs_gpu_registry
@pytest.mark.parametrize("kind", [*slow_but(KINDS, "cadmm"), slow("planar")])
def test_the_tensorflow_back_end_can_run_on_a_gpu(kind, monkeypatch):
    """The spectrum stays on the GPU throughout. The fit may hand operations to the CPU."""
    graphs, traced_once = [], backend._traced_once

    def recording(function, signature):
        graphs.append(tf.function(function, signature, autograph=False))
        return traced_once(function, signature)

    monkeypatch.setattr(backend, "_traced_once", recording)
    if kind == "planar":
        network = UnfoldedNetwork("cadmm", PlanarArray.named("aop"), depth=2)
    else:
        network = UnfoldedNetwork(kind, LinearArray([0, 1, 4, 6]), depth=2, normalize=True)
    Estimator.from_network(network, "tensorflow")
    spectrum, _, estimate = graphs  # the last is the second, with one more output
    spectrum, estimate = (
        each.get_concrete_function().graph.as_graph_def() for each in (spectrum, estimate)
    )
    assert not placement_faults(spectrum) | placement_faults(estimate)
    assert not {node.op for node, _ in walk(spectrum) if not has_kernel(node, "GPU")}
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.slow
def test_a_model_answers_with_its_variables_on_another_device(tmp_path):
    """A second logical CPU stands for the GPU, on which a loader puts the variables."""
    code = """
from pathlib import Path
import numpy as np
from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import tf
parts = [tf.config.LogicalDeviceConfiguration()] * 2
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], parts)
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.networks import UnfoldedNetwork
from tests.quick_export import Counting, saved_model
saved_model.Pipeline = Counting

array, iq = LinearArray([0, 1, 4, 6]), np.random.default_rng(0).normal(size=(300, 4, 2))
for kind in ("cadmm", "admm"):
    with tf.device("CPU:1"):
        network = UnfoldedNetwork(kind, array, depth=2)
        model = InferenceModel(array, network.freeze())
        rehearsal = saved_model.Rehearsal(model)
        version = saved_model.publish_model(Path(kind), model, {}, None, rehearsal=rehearsal)
        loaded = tf.saved_model.load(str(version))
        for rows in (iq[:1], iq):
            reply = loaded.signatures["spectrum"](iq=tf.constant(rows, tf.float32))["spectrum"]
            expected = network((rows @ [1, 1j]).astype("F"))
            np.testing.assert_allclose(reply.numpy() @ [1, 1j], expected, atol=1e-3)
    assert {each.device[-5:] for each in loaded.signatures["spectrum"].variables} == {"CPU:1"}
"""
    python(code, cwd=tmp_path, env={"PYTHONPATH": ROOT})


def test_a_huge_sample_spoils_no_other_row_of_the_tensorflow_back_end():
    ours, kernel = (Estimator.load("cadmm-ula8", name) for name in ("tensorflow", "kernel"))
    y = simulate(ours.array, 5, 30, targets=(1, 1)).snapshots
    y[1, 2], y[2], y[3] = 9e37, 3.4e38 * (1 + 1j), 3e38 * y[3] / abs(y[3]).max()
    assert agreement(ours.estimate(y).angle_deg, kernel.estimate(y).angle_deg) == 1
    for row in (0, 2, 3, 4):
        assert_close(ours.spectrum(y)[row].view("f"), kernel.spectrum(y)[row].view("f"), 1e-3)
