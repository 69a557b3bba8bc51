"""Training on a GPU. `pytest -m gpu` runs it on a real one; the kernel registry stands in too."""

import json
from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import Estimator, LinearArray, PlanarArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.inference.folder import read_model
from keras_cadmm.training import fit
from keras_cadmm.training.data import training_data
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import KINDS
from tests.devices import has_kernel, is_compiled, needs_gpu_registry, walk
from tests.support import COMMAND, agreement, assert_close, python, run, slow, slow_but

ARRAY = LinearArray([0, 1, 4, 6])
# SciPy inverts these networks' matrices, and Python's functions always run on the host.
CALLS_SCIPY = {("thadmm", "default"), ("thadmm", "paper"), ("admm", "paper")}


def missing_kernels(job):
    """The operations of a training step that one GPU cannot run, and those that several cannot."""
    network, optimizer = fit.initial_network(job), fit.Adam(job)
    optimizer.build(network.trainable_variables)
    fit._compile(network, optimizer, job.recipe, replicas=1)
    batches = fit.tf.data.IteratorSpec(training_data(job).element_spec)
    graph = network.train_function.get_concrete_function(batches).graph.as_graph_def()
    nodes = [(node, callers) for node, callers in walk(graph) if node.op != "Placeholder"]
    assert "AssignSubVariableOp" in {node.op for node, _ in nodes}  # the optimizer is in the graph
    under_xla = [n for n, callers in nodes if any(map(is_compiled, callers))]
    assert under_xla
    return {node.op for node in under_xla if not has_kernel(node, "XLA_GPU_JIT")} | {
        node.op for node, _ in nodes if not has_kernel(node, "GPU")
    }


@needs_gpu_registry
@pytest.mark.parametrize("recipe", slow_but(["default", "paper"], "default"))
@pytest.mark.parametrize("kind", KINDS)
def test_every_networks_training_step_has_gpu_kernels(kind, recipe):
    job = Job(kind, ARRAY, replace(RECIPES[recipe], fixed_scenes=0), depth=2)
    on_the_host = {"PyFuncStateless"} if (kind, recipe) in CALLS_SCIPY else set()
    assert missing_kernels(job) == on_the_host


@needs_gpu_registry
@pytest.mark.parametrize("recipe", slow_but(["default", "start", "image"], "image"))
def test_each_loss_has_gpu_kernels_on_a_planar_array(recipe):
    assert not missing_kernels(Job("cadmm", PlanarArray.named("aop"), RECIPES[recipe], depth=1))


@pytest.fixture(scope="module", params=[pytest.param("GPU", marks=pytest.mark.gpu), slow("CPU")])
def device(request, visible_gpus):
    """Its name, and the environment of a process that uses it. The CPU tests these tests."""
    if request.param == "CPU":
        return "CPU", {}
    if not fit._has_nvidia_driver():
        pytest.skip("this machine has no NVIDIA driver")
    code = "import tensorflow as tf; print(len(tf.config.list_physical_devices('GPU')))"
    environment = {"CUDA_VISIBLE_DEVICES": visible_gpus}
    if python(code, env=environment).stdout.split()[-1] == "0":
        pytest.skip('TensorFlow sees no GPU. Install its libraries: pip install -e ".[gpu]"')
    return "GPU", environment


@pytest.mark.parametrize("kind", ["cadmm", "thadmm", "lista"])
def test_training_exporting_and_answering(device, kind, tmp_path):
    """One network for each way of running a step: XLA with FFTs, a split step, and dense XLA."""
    name, environment = device
    flags = ["--model", kind, "--array", "ula8", "--layers", 3, "--steps", 300, "--out", "model"]
    result = run(*COMMAND, "train", *flags, cwd=tmp_path, env=environment)
    assert name in result.stderr.partition("Training on")[2].splitlines()[0]
    history = read_model(tmp_path / "model").record["history"]
    assert history[-1]["validation_loss_db"] < history[0]["validation_loss_db"]
    run(*COMMAND, "export", "model", "--out", "model", cwd=tmp_path, env=environment)

    y = simulate(LinearArray.named("ula8"), 200, 25, seed=1).snapshots
    np.save(tmp_path / "y.npy", y)
    code = """
import numpy as np
from keras_cadmm import Estimator
y, estimator = np.load("y.npy"), Estimator.load("model", "tensorflow")
import tensorflow as tf
loaded, iq = tf.saved_model.load("model/2"), tf.constant(y.view("f").reshape(-1, 8, 2))
signatures = loaded.signatures
np.savez(
    "answers",
    spectra=[estimator.spectrum(y), signatures["spectrum"](iq=iq)["spectrum"].numpy() @ [1, 1j]],
    angles=[estimator.estimate(y).angle_deg, signatures["serving_default"](iq=iq)["angle_deg"]],
)
"""
    python(code, cwd=tmp_path, env=environment)
    answers, on_the_cpu = np.load(tmp_path / "answers.npz"), Estimator.load(tmp_path / "model")
    for spectra, angles in zip(answers["spectra"], answers["angles"], strict=True):
        assert_close(spectra, on_the_cpu.spectrum(y), 1e-3)
        expected = on_the_cpu.estimate(y).angle_deg
        assert agreement(np.where(np.isnan(expected), np.nan, angles), expected) > 0.95


def test_resuming_and_memory_growth(device, tmp_path):
    """A GPU may add numbers in any order, so its runs are only nearly equal."""
    code = """
import json
from dataclasses import replace
from pathlib import Path
import numpy as np
from keras_cadmm import LinearArray
from keras_cadmm.training import fit
from keras_cadmm.training.recipes import RECIPES, Job

recipe = replace(RECIPES["long"], steps=125, steps_per_epoch=40, learning_rate=1e-3)
job = Job("chadmm", LinearArray([0, 1, 4, 6]), recipe, depth=2)

def operators(checkpoint):
    return fit.fit(checkpoint, Path("logs")).freeze().operators

unbroken = operators(fit.Checkpoint.open(job, Path("unbroken")))
broken = fit.Checkpoint.open(job, Path("broken"))
def save_and_stop():
    fit.Checkpoint.save(broken)
    raise KeyboardInterrupt
broken.save = save_and_stop
try:
    operators(broken)
except KeyboardInterrupt:
    pass
found = fit.Checkpoint.open(job, Path("broken"))
first_step, resumed = found.step, operators(found)
moved = np.linalg.norm(unbroken - fit.initial_network(job).freeze().operators)
gpus = fit.tf.config.list_physical_devices("GPU")
print(json.dumps({
    "steps": [first_step, found.step],
    "difference": float(np.linalg.norm(resumed - unbroken) / moved),
    "growth": [fit.tf.config.experimental.get_memory_growth(gpu) for gpu in gpus],
}))
"""
    name, environment = device
    code = "import os; os.environ.pop('TF_FORCE_GPU_ALLOW_GROWTH', None)" + code
    result = json.loads(python(code, cwd=tmp_path, env=environment).stdout)
    assert result["steps"] == [40, 125]
    assert result["difference"] <= (0.01 if name == "GPU" else 0)
    assert set(result["growth"]) == ({True} if name == "GPU" else set())
