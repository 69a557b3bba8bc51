"""Flags, settings, calibrations, models and data files that describe one radar, or disagree."""

import contextlib
import io
import json
import re

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import event, given, settings
from hypothesis import strategies as st

from keras_cadmm import LinearArray
from keras_cadmm.cli import main
from keras_cadmm.radar import read_calibration
from tests.cli.stored_files import labelled, model_folder
from tests.support import plane_waves

ULA8 = LinearArray.named("ula8")
GAINS = np.exp(1j * np.arange(8) ** 2 / 5)
BACKWARDS = ["--channels", "7,6,5,4,3,2,1,0"]


def angle(result):
    (row,) = result.rows
    return pytest.approx(row["angle_deg"], abs=0.02)


def estimate(cli, *arguments):
    return cli("estimate", *arguments, "--format", "csv")


@pytest.fixture
def recordings(cli):
    np.save("reflector.npy", GAINS * plane_waves(ULA8, [10], [1]))
    np.save("y.npy", GAINS * plane_waves(ULA8, [15], [1]))


def test_gains_follow_their_channels(cli, refused, recordings):
    for name in ("reflector.npy", "y.npy"):
        np.save(name, np.load(name)[::-1])
    cli("calibrate", "reflector.npy", "--array", "ula8", *BACKWARDS, "--angle", 10, "--out", "g")
    np.testing.assert_allclose(read_calibration("g"), GAINS, atol=1e-6)
    for flags in ([*BACKWARDS, "--array", "ula8"], [], ["--channels", "1,5,2,3"]):
        assert angle(estimate(cli, "y.npy", "--calibration", "g", *flags)) == 15
    cli("calibrate", "reflector.npy", "--channels", "0:4", "--angle", 10, "--out", "half")
    error = refused("estimate", "y.npy", "--channels", "4:8", "--calibration", "half")
    assert "in use, 4,5,6,7, got those of channels 0,1,2,3" in error


def test_gains_follow_a_flag_that_corrects_their_geometry(cli, recordings):
    cli("calibrate", "reflector.npy", "--spacing", 0.4, "--angle", 10, "--out", "g")
    result = estimate(cli, "y.npy", "--calibration", "g", "--spacing", 0.5)
    assert angle(result) == 15
    assert "spacing 0.5 from the flags, not 0.4 from the calibration g" in result.err


def test_an_exported_model_keeps_the_channels_of_its_gains(quick_export, cli, recordings):
    flags = ["--positions", "7,6,5,4,3,2,1,0", *BACKWARDS, "--angle", 10]
    cli("calibrate", "reflector.npy", *flags, "--out", "g")
    assert "in this order" in cli("export", "cadmm-ula8", "--calibration", "g", "--out", "m").err
    for channels in ([], BACKWARDS):
        assert angle(estimate(cli, "y.npy", "--model", "m", *channels)) == 15


@pytest.mark.parametrize("form", ["npz", "mat", "h5"])
@pytest.mark.parametrize("flags", [["--model", "cadmm-ula8"], ["--array", "ula8"], BACKWARDS])
def test_a_files_own_spacing_counts(cli, form, flags):
    labelled("narrow.npz", LinearArray(range(8), 0.4))
    scipy.io.savemat("narrow.mat", dict(np.load("narrow.npz")))
    with h5py.File("narrow.h5", "w") as file:
        file.update(np.load("narrow.npz"))
    assert angle(estimate(cli, f"narrow.{form}", *flags)) == 40


def test_stored_values_that_disagree_are_both_named_and_a_flag_settles_it(cli, refused):
    labelled("narrow.npz", LinearArray(range(8), 0.4))
    model_folder("mine", LinearArray(range(8), 0.45))
    for verb in (["estimate", "narrow.npz", "--model"], ["evaluate", "--data", "narrow.npz"]):
        assert "0.4 from narrow.npz and 0.45 from the model mine" in refused(*verb, "mine")
    result = estimate(cli, "narrow.npz", "--model", "mine", "--spacing", 0.4)
    assert angle(result) == 40 and result.err.count("not 0.45 from the model mine") == 1


def test_what_was_assumed_is_said_once_and_nothing_else(cli, recordings):
    assert estimate(cli, "y.npy").err.count("No geometry given") == 1
    notices = estimate(cli, "y.npy", "--array", "ula8").err
    assert not re.search("Assuming|Reading|Using ", notices)
    assert cli("simulate", "--out", "s.npz").err.count("Assuming sla30") == 1


def test_evaluate_takes_a_spacing_beside_its_data(cli):
    labelled("wrong.npz", LinearArray(range(8), 0.4), spacing=0.5)
    scores = [
        cli("evaluate", "cadmm-ula8", "--data", "wrong.npz", *flags).out.splitlines()[1].split()
        for flags in ([], ["--spacing", 0.4])
    ]
    assert [row[10] for row in scores] == ["0.000", "1.000"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(
            (["evaluate", "--data", "own.npz", *flag], f"{flag[0][:5]}")
            for flag in (["--snr=5"], ["--scenes", 9], ["--seed", 2502], ["--targets", 1])
        ),
        (["evaluate", "--data", "own.npz", "--phase-error-deg", 5], "--phase-error-deg"),
        (["train", "--data", "own.npz", "--gain-error-db", 1], "--gain-error-db"),
        (["estimate", "own.npz", "--plot-snapshot", 0], "without --plot"),
        (["estimate", "own.npz", "--count", 1, "--false-alarm", 0.1], "with --count"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(refused, arguments, message):
    labelled("own.npz", ULA8)
    error = refused(*arguments)
    assert message in error and "would have no effect" in error


def call(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main([str(argument) for argument in arguments]), out.getvalue(), err.getvalue()


def listed(values):
    return ",".join(map(str, values))


orders = st.permutations(range(8))
selections = st.none() | st.tuples(orders, st.integers(4, 8)).map(lambda pair: pair[0][: pair[1]])


@settings(max_examples=300)
@given(
    wiring=orders,
    spacing=st.sampled_from([0.4, 0.5]),
    conjugate=st.booleans(),
    picked=selections,
    flags=st.sampled_from(["none", "picked", "all"]),
    in_file=st.sampled_from(["none", "true", "true", "stale"]),
    model=st.sampled_from(["none", "none", "shipped", "own", "stale"]),
    gains=st.sampled_from(["none", "measured", "measured", "vector", "built in"]),
    calibrated=selections,
)
def test_any_mix_of_sources_is_right_or_refused(
    tmp_path_factory, wiring, spacing, conjugate, picked, flags, in_file, model, gains, calibrated
):
    """Each source tells the truth, but for stale ones, which a true one always stands against."""
    folder, array = tmp_path_factory.mktemp("mix"), LinearArray(wiring, spacing)
    stale = LinearArray(wiring, 0.45)
    errors = np.ones(8) if gains == "none" else GAINS

    def recorded(angle_deg):
        wave = plane_waves(array, [[angle_deg]], [[1]])
        return errors * (wave.conj() if conjugate else wave)

    def geometry(channels):
        positions = [wiring[channel] for channel in channels or range(8)]
        return ["--positions", listed(positions), "--spacing", spacing]

    def selection(channels):
        return ["--channels", listed(channels)] if channels else []

    used, sign = picked or range(8), ["--conjugate"] * conjugate
    data, command = folder / "y.npz", [*selection(picked)]
    if in_file == "none":
        np.savez(data, y=recorded(12))
    else:
        labelled(data, array if in_file == "true" else stale, snapshots=recorded(12))
    if gains == "measured":
        np.save(folder / "r.npy", recorded(-8))
        options = [*selection(calibrated), *geometry(calibrated), *sign, "--angle", -8]
        assert call("calibrate", folder / "r.npy", *options, "--out", folder / "g")[0] == 0
        command += ["--calibration", folder / "g"]
    else:
        command += sign
    if gains == "vector":
        np.save(folder / "g.npy", GAINS)
        command += ["--calibration", folder / "g.npy"]
    if gains == "built in" or model in ("own", "stale"):
        held = LinearArray([wiring[c] for c in used], 0.45 if model == "stale" else spacing)
        model_folder(folder / "m", held, GAINS[list(used)] if gains == "built in" else None)
        command += ["--model", folder / "m"]
    elif model == "shipped":
        command += ["--model", "cadmm-ula8"]
    told = in_file == "true" or gains == "measured"
    if flags != "none" or not told:
        command += geometry(picked if flags == "picked" or len(used) == 8 else None)

    status, out, err = call("estimate", data, *command, "--count", 1, "--format", "json")
    event(f"status {status}")
    if status == 0:
        assert json.loads(out)[0]["angle_deg"] == pytest.approx(12, abs=0.02), err
        return
    assert (status, out) == (2, "")
    uncalibrated = gains == "measured" and not set(used) <= set(calibrated or range(8))
    unserved = model == "shipped" and gains != "built in" and len(used) < 8
    assert uncalibrated or unserved or "stale" in (in_file, model), err
