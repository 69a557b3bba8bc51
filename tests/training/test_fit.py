import logging
from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import InputError, LinearArray
from keras_cadmm.training import fit
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import KINDS
from tests.support import python, slow, slow_but

ARRAY = LinearArray([0, 1, 4, 6])


@pytest.mark.parametrize("kind", slow_but(KINDS, "cadmm", "chadmm", "tlista"))
def test_every_network_learns_under_the_default_recipe(kind, tmp_path):
    """The paper recipe is run for all seven by the quick reproduction."""
    recipe = replace(RECIPES["default"], steps=45, steps_per_epoch=30, validation_scenes=256)
    job = Job(kind, ARRAY, recipe, depth=2)
    checkpoint = Checkpoint.open(job, tmp_path)
    trained, scenes = fit.fit(checkpoint, tmp_path), fit.Epochs(checkpoint, tmp_path)._scenes
    assert [row["step"] for row in checkpoint.history] == [30, 45]
    before, after = (
        float(
            fit.SmoothedNMSE(recipe.loss_width)(
                scenes.spectrum(job.bins), network(scenes.snapshots)
            )
        )
        for network in (fit.initial_network(job), trained)
    )
    assert after < 0.99 * before
    assert 10 * np.log10(after) == pytest.approx(
        checkpoint.history[-1]["validation_loss_db"], abs=0.01
    )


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
    """In batches that none of them divides. Adam's epsilon makes a step follow the clipping."""
    code = """
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
import numpy as np
from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import tf
count = int(sys.argv[1])
parts = [tf.config.LogicalDeviceConfiguration()] * count
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], parts)
from keras_cadmm.training import fit
from keras_cadmm.training.recipes import RECIPES, Job

fit.Adam = partial(fit.Adam, epsilon=1.0)
short = dict(steps=6, steps_per_epoch=3, batch_size=49, validation_scenes=50)
clipped = replace(RECIPES["default"], clip_norm=1e-2, learning_rate=1.0, **short)
paper = replace(RECIPES["paper"], fixed_scenes=111, learning_rate=0.05, **short)
strategy = tf.distribute.MirroredStrategy([f"CPU:{n}" for n in range(count)])
for kind, recipe, counts in (("chadmm", clipped, (1, 2, 3, 5)), ("cadmm", paper, (1, 5))):
    job = Job(kind, LinearArray([0, 1, 4, 6]), recipe, depth=2)
    if count in counts:
        checkpoint = fit.Checkpoint.open(job, Path(f"{kind}{count}"))
        network = fit.fit(checkpoint, Path("logs"), strategy if count > 1 else None)
        moved = network.freeze().operators - fit.initial_network(job).freeze().operators
        np.savez(f"{kind}{count}", moved=moved, loss=checkpoint.history[-1]["training_loss_db"])
assert not tf.config.experimental.tensor_float_32_execution_enabled()
"""
    for count in (1, *counts):  # a process can have only one size of group
        python(code, count, cwd=tmp_path)
    for name in [f"chadmm{count}" for count in counts] + ["cadmm5"] * (5 in counts):
        one, many = (np.load(tmp_path / f"{n}.npz") for n in (name[:-1] + "1", name))
        assert np.linalg.norm(one["moved"] - many["moved"]) < 0.01 * np.linalg.norm(one["moved"])
        assert many["loss"] == pytest.approx(one["loss"], abs=0.01)


def test_tensorflow_keeps_to_a_quota_and_an_import_leaves_the_allocator_alone():
    python("""
import ctypes, sys
asked = []
sys.addaudithook(lambda event, details: asked.append(details[1]) if event == "ctypes.dlsym" else 0)
import keras_cadmm.cli.train, keras_cadmm.training.fit
from keras_cadmm import Estimator, _tensorflow
assert "mallopt" not in asked
_tensorflow.quota_cores, _tensorflow.os.cpu_count = (lambda: 3), (lambda: 64)
Estimator.load("cadmm-ula8", "tensorflow")
assert _tensorflow.tf.config.threading.get_intra_op_parallelism_threads() == 3
""")
