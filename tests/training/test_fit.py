import logging
from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import InputError, LinearArray
from keras_cadmm.training import fit
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import KINDS
from tests.support import python

ARRAY = LinearArray([0, 1, 4, 6])


@pytest.mark.parametrize("kind", KINDS)
def test_every_network_learns_under_the_default_recipe(kind, tmp_path):
    """The paper recipe is run for all seven by the quick reproduction."""
    recipe = replace(RECIPES["default"], steps=45, steps_per_epoch=30, validation_scenes=256)
    job = Job(kind, ARRAY, recipe, depth=2)
    checkpoint = Checkpoint.open(job, tmp_path)
    trained, scenes = fit.fit(checkpoint, tmp_path), fit.Epochs(checkpoint, tmp_path)._scenes
    assert [row["step"] for row in checkpoint.history] == [30, 45]
    before, after = (
        float(fit.SmoothedNMSE()(scenes.spectrum(job.bins), network(scenes.snapshots)))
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


def test_two_devices_train_to_the_same_weights_as_one(tmp_path):
    code = """
from dataclasses import replace
from pathlib import Path
import numpy as np
from keras_cadmm import LinearArray
from keras_cadmm._tensorflow import tf
halves = [tf.config.LogicalDeviceConfiguration()] * 2
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], halves)
from keras_cadmm.training.fit import Checkpoint, fit, initial_network
from keras_cadmm.training.recipes import RECIPES, Job

recipe = replace(RECIPES["default"], steps=10, steps_per_epoch=5, learning_rate=2e-3)
job = Job("chadmm", LinearArray([0, 1, 4, 6]), recipe, depth=2)
two = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
for name, strategy in (("one", tf.distribute.get_strategy()), ("two", two)):
    network = fit(Checkpoint.open(job, Path(name)), Path("logs"), strategy)
    np.save(name, network.freeze().operators - initial_network(job).freeze().operators)
"""
    python(code, cwd=tmp_path)
    one, two = np.load(tmp_path / "one.npy"), np.load(tmp_path / "two.npy")
    assert np.linalg.norm(one - two) < 0.01 * np.linalg.norm(one)
