"""What users stored with a release opens whole. tests/fixtures/README.md says what each file is."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest

from keras_cadmm import Estimator, LinearArray, radar
from keras_cadmm.inference.folder import read_model
from keras_cadmm.radar import Capture, Chirp, Recording, read_calibration, read_settings
from keras_cadmm.studies.report import read_csv
from keras_cadmm.training import checkpoint, recipes
from tests import hardware as hw
from tests.boards import frame_of
from tests.support import ROOT, assert_close, plane_waves, python, run

FIXTURES = ROOT / "tests/fixtures"
ULA8 = LinearArray.named("ula8")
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


def test_a_calibration_of_format_2_with_its_beat_offsets(cli):
    path, y = FIXTURES / "calibration-format-2.json", plane_waves(ULA8, [[-25]], [[1]])
    np.save("frame.npy", frame_of(GAINS * y, 3, delay_bins=0.2 * (np.arange(8) - 3.5)))
    (row,) = cli(
        "points", "frame.npy", "--transmitters=2", "--calibration", path, "--format", "csv"
    ).rows
    assert row["angle_deg"] == pytest.approx(-25, abs=0.05) and row["unexplained"] < 1e-4


def test_labelled_snapshots_of_format_2(cli):
    path = FIXTURES / "labelled-format-2.npz"
    rows = cli("estimate", path, "--count", 1, "--format", "csv").rows
    for name in ("angle_deg", "elevation_deg"):
        assert [row[name] for row in rows] == pytest.approx(np.load(path)[name][:, 0], abs=1)
    cli("evaluate", "nomp", "--data", path)
    assert [row["strict_detection"] for row in read_csv(Path("evaluation/scores.csv"))] == [1]


def test_spectra_of_format_1_are_what_is_written_today(cli):
    np.save("y.npy", plane_waves(ULA8, [[-20], [35]], [[1], [1]]))
    cli("estimate", "y.npy", "--array", "ula8", "--spectrum", "s.npz")
    released, today = np.load(FIXTURES / "spectra-format-1.npz"), np.load("s.npz")
    forms = [{k: (v.dtype, v.shape) for k, v in file.items()} for file in (released, today)]
    assert forms[0] == forms[1] and today["format_version"] == released["format_version"]
    # NumPy's arcsine differs in its last bit between instruction sets.
    np.testing.assert_allclose(today["angle_deg"], released["angle_deg"], rtol=1e-15)
    for file in (released, today):
        peaks = file["angle_deg"][np.abs(file["spectrum"]).argmax(-1)]
        assert peaks == pytest.approx([-20, 35], abs=1.5)


def test_the_board_toml(cli):
    signs = np.outer([1, -1], [1, 1, -1, 1]).ravel()
    board = hw.Hardware([0, 1, 2, 4] * 2, [0] * 4 + [1.2] * 4, 77e9, signs)
    sweep = hw.Sweep([2, 1], 77e9, 30e12, 4e6, 128, 32, 60e-6)
    Path("c.bin").write_bytes(hw.four_lanes(hw.record(board, sweep, *sweep.scene())))
    chirp = Chirp(77.48e9, 30e12, 4e6, 60e-6)
    capture = {"samples": 128, "chirps": 32, "transmitters": 2}
    recording = Recording(
        "c.bin", board=FIXTURES / "released-board.toml", chirp=chirp, capture=capture
    )
    (points,) = recording.points()
    hw.check_points(pandas.DataFrame(points.columns).to_dict("records"), sweep, *sweep.scene())


@pytest.mark.parametrize("name", ["planar", "radmm", "image", "fit"])
def test_model_folders_of_each_kind(name):
    name = f"{name}-model-format-1"
    import keras_cadmm.networks  # noqa: F401
    from keras_cadmm._tensorflow import keras

    stored = np.load(FIXTURES / name / "answers.npz")
    for backend in ("kernel", "tensorflow"):
        spectrum = Estimator.load(FIXTURES / name, backend).spectrum(stored["y"])
        assert_close(spectrum, stored["spectrum"], 1e-3)
    network = keras.saving.load_model(FIXTURES / name / "1/model.keras")
    assert_close(network(stored["y"]), stored["spectrum"], 1e-3)


@pytest.mark.filterwarnings("ignore:Skipping variable loading for optimizer")  # it took no step
@pytest.mark.parametrize(
    ("name", "backend"), [("chain", "kernel"), ("nested", "kernel"), ("tlista", "tensorflow")]
)
def test_keras_files(name, backend):
    import keras_cadmm.networks  # noqa: F401
    from keras_cadmm._tensorflow import keras

    path = FIXTURES / f"keras-files/{name}.keras"
    stored, estimator = np.load(path.with_name("answers.npz")), Estimator.load(path)
    assert_close(keras.saving.load_model(path)(stored["y"]), stored[name], 1e-5)
    assert_close(estimator.spectrum(stored["y"]), stored[name], 1e-3)
    assert (estimator.backend, estimator.array) == (backend, LinearArray([0, 1, 4, 6], 0.4))


@pytest.mark.parametrize(
    "line",
    [
        # Of 4e674af's keras_cadmm/radar/__init__.py
        "calibration import calibrate, read_calibration, write_calibration",
        "chirp import Capture, Chirp, read_settings",
        "files.cubes import open_frames",
        "files.snapshots import read_snapshots",
        "frames import Cells, cfar, correct_doppler, detect, doppler_bins, range_doppler",
        "simulation import simulate_frame",
        # And of 15c039d's
        "calibration_file import read_calibration, write_calibration",
        "captures import open_frames",
        "detection import Cells, detect",
        "reflector import calibrate",
        "settings import read_settings",
        "thresholding import cfar",
        # And of 4692364's
        "calibration.reflector import calibrate",
        "captures.opening import open_frames",
        "cells.detection import Cells, detect",
        "instrument.calibration_file import read_calibration, write_calibration",
        "instrument.chirp import Capture, Chirp",
        "instrument.description import Radar",
        "instrument.settings import read_settings",
        "products.image import Image",
        "products.points import Points",
        "recording import Recording",
        "signal.thresholding import cfar",
        "signal.transforms import correct_doppler, doppler_bins, range_doppler",
        "simulation.frames import simulate_frame",
    ],
)
def test_public_names_are_still_where_they_were(line):
    exec(f"from keras_cadmm.radar.{line}", found := {})
    del found["__builtins__"]
    assert found and all(value is getattr(radar, name) for name, value in found.items())


def test_an_old_path_works_as_the_first_import_and_in_a_pickle():
    python(
        "import pickle, keras_cadmm.radar.files.cubes as cubes; cubes.open_frames\n"
        "assert pickle.loads(b'ckeras_cadmm.radar.chirp\\nChirp\\n.').__name__ == 'Chirp'"
    )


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


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_images_of_format_1_are_what_is_written_today(cli, suffix):
    def read(path):
        with np.load(path) if suffix == ".npz" else h5py.File(path) as file:
            return {name: np.array(file[name]) for name in file}

    flags = ["--array", "ula8", "--transmitters", 1, "--out", f"today{suffix}"]
    cli("image", FIXTURES / "image-format-1-frame.npy", *flags)
    released, today = read(FIXTURES / f"image-format-1{suffix}"), read(f"today{suffix}")
    forms = [{k: (v.dtype, v.shape) for k, v in file.items()} for file in (released, today)]
    assert forms[0] == forms[1]
    for name, values in released.items():
        assert_close(today[name], values, 0.02 if name == "power" else 1e-6)
    sines = released["u"][released["power"][0].argmax(-1)[[9, 20]]]
    assert np.degrees(np.arcsin(sines)) == pytest.approx([-20, 35], abs=1)


def test_the_mark_of_a_simulated_capture_lets_simulate_replace_it(cli, refused):
    stored = FIXTURES / "simulated-format-1"
    again = ["simulate", "--board", "iwr6843isk", "--frames", 1, "--out", "c.bin"]
    for name in ("c.bin", "c.cfg"):
        shutil.copy(stored / name, name)
    assert "simulate did not write it" in refused(*again)
    for name in ("c.bin", "c.cfg"):
        shutil.copy(stored / f"{name}.simulated", f".{name}.simulated")
    cli(*again)
    assert Path("c.bin").read_bytes() != (stored / "c.bin").read_bytes()


def test_image_and_fit_model_folders_do_their_jobs():
    y = plane_waves(LinearArray([0, 1, 4, 6]), [25], [1])
    targets = Estimator.load(FIXTURES / "fit-model-format-1").estimate(y)
    assert targets.count == 1 and targets.angle_deg[0] == pytest.approx(25, abs=0.01)
    folder = FIXTURES / "image-model-format-1"
    recording = Recording(frame_of(y[None], 3, 1), positions=[0, 1, 4, 6], transmitters=1)
    image = next(recording.images(model=folder))
    sine = image.u[image.power.max(0).argmax()]
    assert np.degrees(np.arcsin(sine)) == pytest.approx(25, abs=2)
