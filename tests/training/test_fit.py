import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError, LinearArray
from keras_cadmm._progress import ProgressBar
from keras_cadmm.training import fit, step_loop
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.data import validation_scenes
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import KINDS
from tests.support import ROOT, python, slow, slow_but

ARRAY = LinearArray([0, 1, 4, 6])


@pytest.mark.parametrize("kind", slow_but(KINDS, "cadmm", "chadmm", "thadmm", "tlista"))
def test_every_network_learns_under_the_default_recipe(kind, tmp_path):
    """The paper recipe is run for all seven by the quick reproduction."""
    recipe = replace(RECIPES["default"], steps=45, steps_per_epoch=30, validation_scenes=256)
    job = Job(kind, ARRAY, recipe, depth=2)
    checkpoint = Checkpoint.open(job, tmp_path)
    trained, scenes = fit.fit(checkpoint, tmp_path), validation_scenes(job)
    assert [row["step"] for row in checkpoint.history] == [30, 45]
    loss = fit.SmoothedNMSE(recipe.loss_width, detection_weight=recipe.detection_weight)
    before, after = (
        float(loss(scenes.spectrum(job.bins), network(scenes.snapshots)))
        for network in (fit.initial_network(job), trained)
    )
    assert after < 0.99 * before
    assert 10 * np.log10(after) == pytest.approx(
        checkpoint.history[-1]["validation_loss_db"], abs=0.01
    )


@given(st.integers(1, 5000), st.integers(1, 300))
def test_a_call_divides_an_epoch_and_leaves_thirty_points_of_the_loss(steps, steps_per_epoch):
    recipe = replace(RECIPES["default"], steps=steps, steps_per_epoch=steps_per_epoch)
    size = step_loop.steps_per_call(recipe)
    assert steps_per_epoch % size == 0 and steps // size >= min(steps, 30)


def test_python_reads_the_loss_once_in_a_call_and_the_weights_do_not_depend_on_that(
    tmp_path, monkeypatch
):
    """The last call is cut short, in the middle of an epoch."""
    recipe = replace(RECIPES["default"], steps=125, steps_per_epoch=48, validation_scenes=16)
    assert {step_loop.steps_per_call(each) for each in RECIPES.values()} == {7, 20}
    job, seen, weights = Job("cadmm", ARRAY, recipe, depth=1), [], []
    monkeypatch.setattr(ProgressBar, "update", lambda self, step, note: seen.append(step))
    for most in (20, 1):
        monkeypatch.setattr(step_loop, "_MOST_STEPS_IN_A_CALL", most)
        weights.append(fit.fit(Checkpoint.open(job, tmp_path / str(most)), tmp_path).get_weights())
    assert seen == [*range(4, 125, 4), 125, *range(1, 126)]
    for in_fours, one_by_one in zip(*weights, strict=True):
        np.testing.assert_array_equal(in_fours, one_by_one)


@pytest.mark.parametrize(
    ("losses", "finished"),
    [
        ([-1, -2, -2.01, -1.9], False),
        ([-1, -2, -2.01, -1.9, -2], True),
        ([-1, -2, -2, -2, -2.1], False),
    ],
)
def test_the_paper_recipe_stops_when_validation_stalls(losses, finished, tmp_path):
    checkpoint = Checkpoint.open(Job("admm", ARRAY, RECIPES["paper"]), tmp_path)
    checkpoint.history = [
        {"step": 49 * i, "validation_loss_db": x} for i, x in enumerate(losses, 1)
    ]
    assert checkpoint.finished == finished


def test_another_jobs_checkpoint_is_kept_and_not_resumed(tmp_path, caplog):
    first = Checkpoint.open(Job("cadmm", ARRAY), tmp_path)
    first.history = [{"step": 200}]
    first.save()
    assert Checkpoint.open(first.job, tmp_path).step == 200
    assert Checkpoint.open(replace(first.job, seed=1), tmp_path).step == 0
    assert "other settings" in caplog.text and first.path.exists()
    first.path.write_bytes(first.path.read_bytes()[:-30])
    with pytest.raises(InputError, match="Delete it"):
        Checkpoint.open(first.job, tmp_path)


def test_a_run_with_a_chosen_value_is_not_resumed_without_it(tmp_path):
    short = Checkpoint.open(Job("cadmm", ARRAY, replace(RECIPES["default"], steps=400)), tmp_path)
    short.history = [{"step": 200}]
    short.save()
    assert Checkpoint.open(Job("cadmm", ARRAY), tmp_path).step == 0


def test_a_driver_without_a_gpu_gets_advice(monkeypatch, caplog):
    monkeypatch.setattr(fit, "_has_nvidia_driver", lambda: True)
    monkeypatch.setattr(fit.tf.config, "list_logical_devices", lambda kind: [])
    with caplog.at_level(logging.INFO):
        fit.choose_strategy()
    assert "Training on the CPU" in caplog.text and 'pip install ".[gpu]"' in caplog.text


@pytest.mark.parametrize("counts", [(3,), slow((2, 5))])
def test_any_number_of_devices_trains_to_the_same_weights(counts, tmp_path):
    """In batches that none of them divides. Adam's epsilon makes a step follow the clipping.

    A call has three steps, and the last call only one.
    """
    code = """
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
import numpy as np
from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import tf
count, *kinds = int(sys.argv[1]), *sys.argv[2:]
parts = [tf.config.LogicalDeviceConfiguration()] * count
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], parts)
from keras_cadmm.training import fit, step_loop
from keras_cadmm.training.recipes import RECIPES, Job
from tests.events import read_run

fit.Adam, step_loop._FEWEST_CALLS = partial(fit.Adam, epsilon=1.0), 2
short = dict(steps=7, steps_per_epoch=3, batch_size=49, validation_scenes=50)
clipped = replace(RECIPES["default"], clip_norm=1e-2, learning_rate=1.0, **short)
paper = replace(RECIPES["paper"], fixed_scenes=111, learning_rate=0.05, **short)
strategy = tf.distribute.MirroredStrategy([f"CPU:{n}" for n in range(count)])
for kind in kinds:
    job = Job(kind, LinearArray([0, 1, 4, 6]), {"chadmm": clipped, "cadmm": paper}[kind], depth=2)
    checkpoint = fit.Checkpoint.open(job, Path(f"{kind}{count}"))
    network = fit.fit(checkpoint, Path("logs"), strategy if count > 1 else None)
    moved = network.freeze().operators - fit.initial_network(job).freeze().operators
    curve = read_run(Path("logs", checkpoint.run_name, "train")).scalars["1_scores/1_loss_db"]
    loss = [*curve.values(), checkpoint.history[-1]["training_loss_db"]]
    np.savez(f"{kind}{count}", moved=moved, loss=loss)
assert not tf.config.experimental.tensor_float_32_execution_enabled()
"""
    for count in (1, *counts):  # a process can have only one size of group
        kinds = ["chadmm", "cadmm"] if count in (1, 5) and 5 in counts else ["chadmm"]
        python(code, count, *kinds, cwd=tmp_path, env={"PYTHONPATH": ROOT})
    for name in [f"chadmm{count}" for count in counts] + ["cadmm5"] * (5 in counts):
        one, many = (np.load(tmp_path / f"{n}.npz") for n in (name[:-1] + "1", name))
        assert np.linalg.norm(one["moved"] - many["moved"]) < 0.01 * np.linalg.norm(one["moved"])
        assert many["loss"] == pytest.approx(one["loss"], abs=0.01)


def test_tensorflow_keeps_to_a_quota_and_an_import_leaves_the_allocator_alone():
    python("""
import ctypes, gc, sys
asked, usual = [], gc.get_threshold()
sys.addaudithook(lambda event, details: asked.append(details[1]) if event == "ctypes.dlsym" else 0)
import keras_cadmm.cli.train, keras_cadmm.training.fit
from keras_cadmm import Estimator, _tensorflow
assert "mallopt" not in asked and gc.get_threshold() == usual
_tensorflow.quota_cores, _tensorflow.os.cpu_count = (lambda: 3), (lambda: 64)
Estimator.load("cadmm-ula8", "tensorflow")
assert _tensorflow.tf.config.threading.get_intra_op_parallelism_threads() == 3
""")
