import json
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, LinearArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.geometry.planar import named_array
from tests.support import COMMAND, SLA30, assert_close, noise, plane_waves, run, shared

ULA8 = LinearArray.named("ula8")


@pytest.fixture(autouse=True)
def snapshots(cli):
    np.save("y.npy", plane_waves(ULA8, [[20, -35], [5, 0]], [[2j, 1], [1, 0]]))


def angles(result):
    return pytest.approx([row["angle_deg"] for row in result.rows], abs=0.01)


def test_the_three_formats_hold_the_same_rows(cli):
    result = cli("estimate", "y.npy", "--format", "csv")
    assert result.out.startswith("snapshot,angle_deg,amplitude,phase_deg")
    assert "uniform array of 8" in result.err
    found = [list(row.values())[:4] for row in result.rows]
    np.testing.assert_allclose(found, [[0, 20, 2, 90], [0, -35, 1, 0], [1, 5, 1, 0]], atol=0.02)
    assert json.loads(cli("estimate", "y.npy", "--format", "json").out) == result.rows
    table = cli("estimate", "y.npy").out.splitlines()
    assert [line.split() for line in table] == [line.split(",") for line in result.out.splitlines()]


@pytest.mark.parametrize(
    "flags",
    [
        ["--model", "cadmm-ula8"],
        ["--model", "nomp"],
        ["--positions", "-3,-2,-1,0,1,2,3,4"],
        ["--positions", "0,2,4,6,8,10,12,14", "--spacing", 0.25],
        ["--tx-positions", "0,4", "--rx-positions", "0,1,2,3"],
        [
            "--tx-positions",
            "0,0.008",
            "--rx-positions",
            "0,0.002,0.004,0.006",
            "--carrier-hz",
            74.948e9,
        ],
        ["--channels", "0,2:8"],
        ["--channels", "1:7", "--array", "ula8"],
        ["--channels", "1:7", "--array", "ula6"],
    ],
)
def test_ways_to_give_the_geometry(cli, flags):
    assert angles(cli("estimate", "y.npy", "--format", "csv", *flags)) == [20, -35, 5]


def test_conjugate_spacing_count_and_calibration(cli):
    command = ["estimate", "y.npy", "--format", "csv"]
    assert angles(cli(*command, "--conjugate")) == [-20, 35, -5]
    wide = cli(*command, "--model", "cadmm-ula8", "--spacing", 1)
    assert angles(wide) == [9.847, -16.666, 2.498] and "+-30.0 degrees" in wide.err
    assert len(cli(*command, "--count", 1).rows) == 2
    gains = 1 + noise(np.random.default_rng(0), 8)
    np.save("gains.npy", gains)
    np.save("y.npy", np.load("y.npy") * gains)
    assert angles(cli(*command, "--calibration", "gains.npy", "--channels", "1:8")) == [20, -35, 5]


def test_a_wrong_channel_order_is_noticed(cli):
    assert "unexplained" not in cli("estimate", "y.npy").err
    assert "channel order" in cli("estimate", "y.npy", "--positions", "0,4,1,5,2,6,3,7").err


def test_bad_rows_are_counted_and_json_stays_valid(cli):
    np.save("y.npy", np.array([[np.nan] * 8, [0] * 8], complex))
    result = cli("estimate", "y.npy", "--format", "json", "--plot", "y.png")
    assert json.loads(result.out) == [] and "1 of 2 snapshots" in result.err
    assert Path("y.png").read_bytes().startswith(b"\x89PNG")


def test_a_large_file_streams_with_progress(cli):
    y = np.zeros((70_000, 8), np.complex64)
    y[[3, 69_999]] = plane_waves(ULA8, [[20], [-5]], [[1], [1]])
    np.save("y.npy", y)
    result = cli("estimate", "y.npy", "--array", "ula8", "--format", "json")
    assert [row["snapshot"] for row in json.loads(result.out)] == [3, 69_999]
    assert "70000/70000 snapshots" in result.err


def test_a_closed_pipe_is_no_error():
    np.save("y.npy", np.tile(np.load("y.npy"), (5000, 1)))
    result = run("sh", "-c", '"$@" | head -1', "sh", *COMMAND, "estimate", "y.npy")
    assert "angle_deg" in result.stdout and "rror" not in result.stderr


@pytest.mark.parametrize(
    ("channels", "model"),
    [("0:30", "cadmm-ula30"), (",".join(map(str, SLA30.positions)), "cadmm-sla30")],
)
def test_a_real_recording(cli, channels, model):
    path = shared("recordings/cascade_two_reflectors.mat")
    rows = cli("estimate", path, "--channels", channels, "--model", model, "--format", "csv").rows
    assert sorted(row["angle_deg"] for row in rows[:2]) == pytest.approx([0, 7], abs=0.5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "cadmm-sla30"], "expected 30 channels, got array of shape (2, 8)"),
        (["--model", "cadmm-ula8", "--positions", "0,1,2,3,4,5,6,9"], "model's positions"),
        (["--model", "nonesuch"], "got 'nonesuch'"),
        (["--positions", "0,1,2.5"], "got 2.5"),
        (["--positions", "0,one"], "expected numbers"),
        (["--positions", "0,1", "--array", "ula8"], "only one of --array and --positions"),
        (["--tx-positions", "0,4"], "together"),
        (["--carrier-hz", "77e9"], "in metres"),
        (["--channels", "0:9"], "at least 9 channels"),
        (["--channels", "1,1"], "different channels"),
        (["--channels", "0:4", "--array", "ula5"], "5 channels, got 4"),
        (["--channel-axis", "2"], "--channel-axis: expected an integer from -2 to 1, got 2"),
        (["--false-alarm", "-1"], "--false-alarm: expected a finite number, above zero, got -1"),
        (["--count", "9"], "from 0 to 4"),
        (["--plot", "y.doc"], "y.doc: expected a name that ends in .png"),
        (["--calibration", "nonesuch.json"], "No such file"),
        (["--spacing", "nan"], "spacing: expected a finite number, above zero, got nan"),
        (["--frobnicate"], "unrecognized arguments: --frobnicate"),
    ],
)
def test_mistakes(refused, flags, message):
    assert message in refused("estimate", "y.npy", *flags)


def test_positions_in_a_smaller_unit_than_metres_are_named(cli, refused):
    metres = np.array([0, 1.95, 3.9, 7.8, 11.7, 17.5]) / 1000
    np.save("y.npy", np.exp(2j * np.pi * metres * 77e9 / 299_792_458 * np.sin(np.radians(20))))

    def flags(factor):
        return "y.npy", "--positions", ",".join(map(str, factor * metres)), "--carrier-hz", 77e9

    assert "millimetres, divide them by 1000" in refused("estimate", *flags(1000))
    assert "centimetres by 100" in cli("estimate", *flags(100)).err
    right = cli("estimate", *flags(1), "--format", "csv")
    assert right.rows[0]["angle_deg"] == pytest.approx(20, abs=0.05) and "metres" not in right.err


def test_an_axis_that_is_too_long_for_channels_is_named(cli):
    np.save("y.npy", y := np.ones((3, 1025), complex))
    assert "at most 1,024" in cli("estimate", "y.npy").err
    assert "1,024" not in cli("estimate", "y.npy", "--array", "ula3").err
    np.save("y.npy", y.T)
    assert "1,024" not in cli("estimate", "y.npy").err


@pytest.mark.parametrize(
    ("array", "flags", "options"),
    [
        ("ula8", [], {}),
        ("ula8", ["--count", 1], {}),
        ("mra8", [], {}),
        ("aop", [], {}),
        ("ula8", ["--model", "iaa"], {"method": "iaa"}),
        ("ula8", ["--backend", "tensorflow"], {"backend": "tensorflow"}),
    ],
)
def test_one_run_gives_the_targets_and_the_spectra(cli, monkeypatch, array, flags, options):
    estimator = Estimator.for_array(named_array(array), **options)
    y = 300 * simulate(estimator.array, 300, 15, seed=3).snapshots
    y[1], y[2] = 0, np.nan
    np.save("y.npy", y)
    expected, command = estimator.spectrum(y), ("estimate", "y.npy", "--array", array, *flags)
    monkeypatch.delattr(Estimator, "spectrum")
    out = cli(*command, "--spectrum", "s.npy").out
    assert_close(np.load("s.npy"), expected, 1e-5)
    assert out == cli(*command).out if "tensorflow" not in flags else out.count("\n") > 300
