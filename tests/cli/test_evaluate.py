import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from keras_cadmm import LinearArray
from keras_cadmm._figures import new_figure, save
from keras_cadmm.studies.benchmark.timing import Table
from keras_cadmm.studies.report import read_csv
from keras_cadmm.studies.reproduction.results import LABELS, NETWORKS
from tests.support import plane_waves, slow

SCENES = ["--array", "ula12", "--snr", "-5,25", "--scenes", 100, "--seed", 3]
METHODS = ["cadmm-ula12", "nomp", "iaa", "music", "fft", "admm", "ista"]


def test_evaluate_scores_a_simulated_file_as_it_does_its_own_scenes(cli):
    cli("simulate", *SCENES, "--out", "scenes.npz")
    direct = cli("evaluate", *METHODS, *SCENES)
    assert cli("evaluate", *METHODS, "--data", "scenes.npz", "--out", "again").out == direct.out
    rows = read_csv(Path("evaluation/scores.csv"))
    assert [(row["method"], row["snr_db"]) for row in rows] == [
        (m, s) for m in METHODS for s in (-5, 25)
    ]
    for low, high in zip(rows[::2], rows[1::2], strict=True):
        assert low["strict_detection"] + 0.3 < high["strict_detection"]
    assert rows[1]["strict_rmse_deg"] == pytest.approx(rows[1]["bound_deg"], rel=0.5)
    assert Path("evaluation/scores.png").read_bytes().startswith(b"\x89PNG")


def test_estimate_reads_a_simulated_file_with_its_geometry(cli):
    cli("simulate", "--positions", "0,1,4,6", "--scenes", 4, "--snr", "inf", "--out", "scenes.npz")
    rows = cli("estimate", "scenes.npz", "--format", "csv").rows
    truth = np.load("scenes.npz")["angle_deg"][:, 0]
    assert [row["angle_deg"] for row in rows] == pytest.approx(truth, abs=0.01)


def test_a_users_own_labels_need_only_angles(cli, refused):
    y = plane_waves(LinearArray.named("ula8"), [[10, -30], [45, 0]], [[5, 3j], [2, 0]])
    scipy.io.savemat("own.mat", {"snapshots": y, "angle_deg": [[10, -30], [45, 20]]})
    scipy.io.savemat("short.mat", {"snapshots": y, "angle_deg": [[1, 2, 3]]})
    np.savez("newer.npz", snapshots=y, angle_deg=[1, 2], format_version=3)
    cli("evaluate", "cadmm-ula8", "--data", "own.mat")
    (row,) = read_csv(Path("evaluation/scores.csv"))
    assert (row["strict_detection"], row["false_targets"]) == (0.75, 0)
    assert "Give --array" in refused("evaluate", "nomp", "--data", "own.mat")
    assert "shape (2, K)" in refused("evaluate", "cadmm-ula8", "--data", "short.mat")
    assert "newer" in refused("evaluate", "cadmm-ula8", "--data", "newer.npz")
    assert "uniform" in refused("evaluate", "music", "--array", "sla30")


@pytest.mark.parametrize("methods", [["cadmm", "untrained-admm", "nomp"], slow(list(LABELS))])
def test_the_quick_reproduction_runs_and_resumes(cli, methods):
    command = ["reproduce", "--quick", "--arrays", "ula30", "--methods", ",".join(methods)]
    cli(*command)
    out = Path("reproduction/quick")
    for method, label in ((method, LABELS[method]) for method in methods):
        rows = read_csv(out / f"ula30/{method.replace('untrained', 'plain')}.csv")
        assert [(row["method"], row["snr_db"]) for row in rows] == [
            (label, s) for s in range(0, 40, 5)
        ]
    for kind in NETWORKS.keys() & methods:
        first, last = read_csv(out / f"ula30/{kind}-history.csv")
        assert last["validation_loss_db"] < first["validation_loss_db"]
    assert {path.stem for path in out.glob("*.png")} == {
        "loss",
        "training",
        "scores",
        "baselines",
        "spectra",
    }
    table = (out / "ula30/cadmm.csv").read_text()
    (out / "ula30/cadmm.csv").unlink()
    assert cli(*command).err == "CADMM-Net on ula30\n"
    assert (out / "ula30/cadmm.csv").read_text() == table
    assert cli("reproduce", "--quick", "--arrays", "ula30", "--methods", "plain-admm").err == ""


def test_the_benchmarks_plot_is_of_crowded_scenes_if_faults_run_too(cli, monkeypatch):
    def draw(part, setup):
        if setup.plot:
            save(new_figure(1, 1), setup.plot)
        return Table(f"{part} draws {setup.plot}", ["a"], [["1"]])

    for part in ("crowded", "faults"):
        monkeypatch.setattr(
            f"keras_cadmm.studies.benchmark.{part}.{part}",
            functools.partial(draw, part),
        )
    out = cli("benchmark", "--parts", "faults,crowded", "--plot", "f.png").out
    assert "crowded draws f.png" in out and "faults draws None" in out


def test_on_a_small_array_no_method_beats_the_bound_or_is_scored_as_false(cli):
    """A few outliers make most of the error, so with 5,000 scenes the ratio scatters by 0.03."""
    cli("evaluate", "cadmm-ula8", "nomp", "--snr", "10,20,30", "--scenes", 40_000, "--seed", 1)
    for row in read_csv(Path("evaluation/scores.csv")):
        assert 1 < row["strict_rmse_deg"] / row["bound_deg"] < 1.25
        assert row["false_targets"] < 0.1
