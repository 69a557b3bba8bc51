"""What users stored with a release opens whole. tests/fixtures/README.md says what each file is."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm.inference.folder import read_model
from keras_cadmm.radar import Capture, Chirp, read_calibration, read_settings
from keras_cadmm.studies.report import read_csv
from keras_cadmm.training import checkpoint, recipes
from tests.support import ROOT, assert_close, plane_waves, run

FIXTURES = ROOT / "tests/fixtures"
GAINS = (1 + 0.05 * np.arange(8)) * np.exp(1j * np.arange(8) ** 2 / 9)


def test_a_calibration_of_format_1(cli):
    path = FIXTURES / "calibration-format-1.json"
    assert_close(read_calibration(path), GAINS / np.sqrt(np.mean(np.abs(GAINS) ** 2)), 1e-6)
    np.save("y.npy", GAINS * plane_waves(LinearArray.named("ula8"), [-25], [1]))
    for channels in ([], ["--channels", "2:7"]):
        (row,) = cli("estimate", "y.npy", "--calibration", path, "--format", "csv", *channels).rows
        assert row["angle_deg"] == pytest.approx(-25, abs=0.01)


def test_labelled_snapshots_of_format_1(cli):
    path = FIXTURES / "labelled-format-1.npz"
    rows = cli("estimate", path, "--count", 1, "--format", "csv").rows
    truth = np.load(path)["angle_deg"][:, 0]
    assert [row["angle_deg"] for row in rows] == pytest.approx(truth, abs=0.5)
    cli("evaluate", "nomp", "--data", path)
    scores = read_csv(Path("evaluation/scores.csv"))
    assert [(r["snr_db"], r["strict_detection"]) for r in scores] == [(30, 1), (40, 1)]


def test_the_radar_toml():
    assert read_settings(FIXTURES / "released-radar.toml") == (
        Chirp(77.4e9, 30e12, 5e6, 60e-6),
        Capture(128, 64, 4, 2, 2, False),
    )


def test_a_c_program_builds_against_a_new_export(cli):
    cli("export", "cadmm-ula8", "--format", "c", "--out", "c")
    shutil.copyfile(FIXTURES / "released-main.c", "c/main.c")
    run("sh", "-c", "cc -O1 -Wall -Wextra -Werror *.c -lm", cwd="c")
    row = run("c/a.out", input="1 0 0 1 -1 0 0 -1 " * 2).stdout.splitlines()[1]
    assert [float(value) for value in row.split(",")[:3]] == pytest.approx([0, 30, 1], abs=1e-3)


@pytest.fixture
def later_release(monkeypatch):
    """`Recipe` has a new field, and the default recipe is another."""

    @dataclass(frozen=True)
    class Later(recipes.Recipe):
        novelty: int = 0

    changes = {"steps": 50, "learning_rate": 0.5, "batch_size": 8, "novelty": 1}
    monkeypatch.setitem(
        recipes.RECIPES, "default", Later(**vars(recipes.RECIPES["default"]) | changes)
    )
    monkeypatch.setattr(checkpoint, "Recipe", Later)


def test_a_checkpoint_of_format_1_resumes_after_the_recipe_has_changed(
    cli, later_release, quick_export
):
    shutil.copytree(FIXTURES / "checkpoint-format-1", "model")
    result = cli("train", "--positions", "0,1,4,6", "--layers", 2, "--out", "model")
    assert "Resuming at step 2600 of 2800" in result.err
    weights = read_model("model").weights.arrays()
    for name, expected in np.load("model/final-weights.npz").items():
        assert_close(weights[name], expected, 1e-3)


@pytest.mark.parametrize(
    ("changes", "step"), [({"steps": 2800}, 2600), ({"steps": 50}, 0), ({"name": "paper"}, 0)]
)
def test_a_checkpoint_is_resumed_only_if_it_has_what_the_user_chose(changes, step, later_release):
    recipe = replace(recipes.RECIPES["default"], **changes)
    job = recipes.Job("cadmm", LinearArray([0, 1, 4, 6]), recipe, 2, chosen=tuple(changes))
    assert (
        checkpoint.Checkpoint.open(job, FIXTURES / "checkpoint-format-1/checkpoints").step == step
    )
