"""`Recording`: a board's capture to points in Python, exactly as the verbs give them."""

import dataclasses
import inspect
import io
import json
import logging
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from keras_cadmm import InputError, LinearArray, PlanarArray, radar
from keras_cadmm.cli import parse
from keras_cadmm.cli.output import RowWriter
from keras_cadmm.radar import Capture, Chirp, Recording
from tests import hardware as hw
from tests.cli.stored_files import model_folder
from tests.hardware import HARDWARE, check_points, record
from tests.radar.short_recording import BOARD, CHIRPS, FLAGS, FRAMES, SWEEP, rows_of
from tests.support import python, shared


@pytest.fixture(autouse=True)
def files(cli):
    Path("c.bin").write_bytes(b"".join(map(hw.two_lanes, CHIRPS)))
    Path("p.cfg").write_text(hw.profile(SWEEP))


def printed(found, capsys):
    capsys.readouterr()
    writer = RowWriter("csv")
    for points in found:
        writer.write(points.columns)
    return capsys.readouterr().out


def test_a_board_with_inverted_channels_gives_its_points_in_metres():
    recording = Recording("c.bin", **BOARD)
    assert len(recording) == 12
    np.testing.assert_array_equal(list(recording), FRAMES)
    np.testing.assert_array_equal([recording[3], recording[-1]], FRAMES[[3, -1]])
    np.testing.assert_array_equal(recording[2:9:3], FRAMES[2:9:3])
    with pytest.raises(IndexError, match="0 to 11, got 12"):
        recording[12]
    for number, points in enumerate(recording.points()):
        assert (points.frame, len(points)) == (number, 2)
        check_points(rows_of([points]), SWEEP, *SWEEP.scene())
    assert number == 11


@pytest.mark.parametrize(
    ("flags", "described", "keywords"),
    [
        ("", {}, {}),
        ("--remove-static --unfold-doppler", {}, dict(remove_static=True, unfold_doppler=True)),
        ("--frames 1:9:3 --max-range-m 6", {}, dict(frames=slice(1, 9, 3), max_range_m=6)),
        ("--model fft --array-error 0.1", {}, dict(model="FFT", array_error=0.1)),
        ("--model cadmm-ods --effort 0", {}, dict(model="cadmm-ods", effort=0)),
        ("--cfar-false-alarm 1e-3 --min-count 0", {}, dict(cfar_false_alarm=1e-3, min_count=0)),
        ("--channels 0:8 --conjugate", dict(channels=range(8), conjugate=True), {}),
        ("--capture q_first=true", dict(capture={"q_first": True}), {}),
        ("--spacing 0.4,0.5 --tx-order 1,2,3", dict(spacing=(0.4, 0.5), tx_order="1,2,3"), {}),
        (f"--calibration {'+' * 12}", dict(calibration=np.ones(12)), {}),
    ],
)
def test_python_gives_the_verbs_rows(cli, capsys, flags, described, keywords):
    found = Recording("c.bin", **BOARD, **described).points(**keywords)
    text = cli("points", "c.bin", *FLAGS, *flags.split()).out
    assert printed(found, capsys) == text and text.count("\n") > 3


@pytest.mark.parametrize("verb", ["points", "image", "calibrate"])
def test_every_flag_is_a_keyword(verb):
    args = parse([verb, "c.bin", *(["--self", "--out=g"] if verb == "calibrate" else [])])
    about_output = {"help", "format", "rows_file", "out", "plot", "plot_frame"}
    about_snapshots = {"self", "channel_axis"}
    keywords = {*inspect.signature(Recording).parameters}
    keywords |= {
        *inspect.signature(getattr(Recording, verb.replace("image", "images"))).parameters
    } - {"self"}
    keywords |= {"imports", "verbose"}  # a program has Python's own import and logging
    assert {*args.flags} - about_output - about_snapshots - keywords == set()
    assert {"board", "frames", "max_range_m"} <= {*args.flags}


def test_settings_is_a_second_name(cli):
    by_settings = cli("points", "c.bin", *FLAGS[:2], "--settings", *FLAGS[3:])
    assert by_settings.out == cli("points", "c.bin", *FLAGS).out
    assert (
        Recording("c.bin", board="iwr6843ods", settings="p.cfg").radar.chirp.sample_rate_hz == 4e6
    )
    with pytest.raises(InputError, match="two names"):
        Recording("c.bin", **BOARD, settings="p.cfg")


def per_frame_files(ending, save):
    for number, frame in enumerate(FRAMES):
        save(f"frame_{number}.{ending}", frame)
    return sorted(Path().glob(f"frame_*.{ending}"))


def save_mat(name, frame):
    scipy.io.savemat(name, {"adcData": frame.reshape(32, 3, 4, 128).transpose(3, 0, 2, 1)})


def in_two_files():
    np.save("a.npy", FRAMES[:5]), np.save("b.npy", FRAMES[5:])
    return ["a.npy", "b.npy"]


STORED = {
    "an array": lambda: FRAMES,
    "pairs of int16": lambda: np.stack([FRAMES.real, FRAMES.imag], -1).astype(np.int16),
    "a list of frames": lambda: list(FRAMES),
    "a list of chirps in the order of sending": lambda: [f.reshape(96, 4, 128) for f in FRAMES],
    "a list with tx and rx": lambda: [f.reshape(32, 3, 4, 128) for f in FRAMES],
    "open frames": lambda: radar.open_frames("c.bin", capture=radar.read_settings("p.cfg")[1]),
    ".npy files": lambda: per_frame_files("npy", np.save),
    ".mat files": lambda: per_frame_files("mat", save_mat),
    "a search": lambda: per_frame_files("npy", np.save) and Path().glob("frame_*"),
    "files of several frames": in_two_files,
}


@pytest.mark.parametrize("source", STORED)
def test_every_stored_source_gives_the_same_points(source):
    recording = Recording(STORED[source](), **BOARD)
    np.testing.assert_array_equal(list(recording), FRAMES)
    assert rows_of(recording.points()) == rows_of(Recording("c.bin", **BOARD).points())


def test_the_verb_takes_one_file_a_frame_in_natural_order(cli, refused):
    names = per_frame_files("mat", save_mat)
    assert names[2].name == "frame_10.mat"
    result = cli("points", *names, *FLAGS)
    assert result.out == cli("points", "c.bin", *FLAGS).out
    assert "12 files in order, from frame_0.mat to frame_11.mat" in result.err
    assert result.err.count("Reading the axes") == 1
    assert "twice" in refused("points", *names, names[0], *FLAGS)
    assert "a mix of both" in refused("points", *names, "c.bin", *FLAGS)
    scipy.io.savemat("frame_7.mat", {"adcData": FRAMES[0]})
    assert "frame_7.mat: expected complex samples of shape" in refused("points", *names, *FLAGS)


def test_settings_and_arrays_may_be_objects():
    chirp, capture = Chirp(61.48e9, 30e12, 4e6, 60e-6), Capture(128, 32, transmitters=3)
    by_board = Recording("c.bin", board="iwr6843ods", chirp=chirp, capture=capture)
    by_array = Recording(
        FRAMES,
        array=PlanarArray.named("ods", 0.5 * 61.48 / 62),
        chirp=chirp,
        calibration=HARDWARE["iwr6843ods"].signs,
    )
    for recording in (by_board, by_array):
        check_points(rows_of(recording.points(frames=range(1))), SWEEP, *SWEEP.scene())


def test_a_models_own_gains_count_wherever_it_is_named():
    gains, array = np.exp(1j * np.arange(8) ** 2), LinearArray(range(8), 0.4)
    model_folder("mine", array, gains)
    wave = gains * np.exp(2j * np.pi * 0.4 * np.arange(8) * np.sin(np.radians(25)))
    frame = wave[:, None] * np.exp(2j * np.pi * 9 * np.arange(64) / 64) * np.ones((16, 1, 1))
    for found in (Recording(frame, model="mine").points(), Recording(frame).points(model="mine")):
        assert max(rows_of(found), key=lambda r: r["amplitude"])["angle_deg"] == pytest.approx(25)


def test_a_users_array_is_left_as_it_is():
    np.save("frames.npy", FRAMES)
    edited = np.load("frames.npy", mmap_mode="c")
    edited[1] = 0
    assert [len(points) for points in Recording(edited, **BOARD).points(frames=":3")] == [2, 0, 2]
    assert not edited[1].any()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.none() | st.integers(-14, 14), st.none() | st.integers(-14, 14), st.integers(1, 5))
def test_frames_are_chosen_as_a_slice_chooses(start, stop, step):
    recording = Recording(FRAMES[..., :8, :, :32], array="ods", array_error=0.1)
    text = ":".join("" if n is None else str(n) for n in (start, stop, step))
    if expected := list(range(12))[start:stop:step]:
        assert [points.frame for points in recording.points(frames=text)] == expected
    else:
        with pytest.raises(InputError, match="chooses none of the 12 frames"):
            recording.points(frames=text)


def test_chosen_frames_and_ranges_are_rows_of_the_whole(cli):
    whole = cli("points", "c.bin", *FLAGS).rows
    some = cli("points", "c.bin", *FLAGS, "--frames", "-5::2", "--max-range-m", 6).rows
    assert some == [row for row in whole if row["frame"] in (7, 9, 11) and row["range_m"] < 6]
    assert len(some) == 3
    one = cli("points", "c.bin", *FLAGS, "--frames", 4)
    assert one.rows == whole[8:10] and "For the first 4, give --frames :4" in one.err


@pytest.mark.parametrize("bias_m", [0.5, -0.5])
def test_the_range_limits_are_on_the_reported_range(bias_m):
    Path("p.cfg").write_text(hw.profile(SWEEP, f"compRangeBiasAndRxChanPhase {bias_m} 1 0 1 0"))
    recording = Recording(FRAMES[0], **BOARD)
    near, far = np.linalg.norm(SWEEP.scene()[0], axis=-1) - bias_m
    for limits, expected in (
        (dict(min_range_m=near - 0.02, max_range_m=far + 0.02), [near, far]),
        (dict(min_range_m=near + 0.02), [far]),
        (dict(max_range_m=far - 0.02), [near]),
        (dict(min_range_m=near + 0.02, max_range_m=far - 0.02), []),
    ):
        (points,) = recording.points(**limits)
        assert points.columns["range_m"].tolist() == pytest.approx(expected, abs=0.01)


def test_without_settings_the_limits_are_bins(caplog):
    (points,) = Recording(FRAMES[0], array="ods").points(max_range_m=26)
    assert {*points.columns["range_bin"]} == {
        26
    } and "max_range_m is read as a range bin" in caplog.text


@pytest.mark.parametrize(
    ("described", "keywords", "flags", "name"),
    [
        (dict(board="awr9"), {}, "--board awr9", "board"),
        (dict(tx_order=[3, 2, 0]), {}, "--tx-order 3,2,0", "tx_order"),
        (dict(tx_order=[0]), {}, "--tx-order 0", "tx_order"),
        (dict(channels=[0, 40]), {}, "--channels 0,40", "channels"),
        (dict(transmitters=2), {}, "--transmitters 2", "transmitters"),
        (dict(capture="lanes=3"), {}, "--capture lanes=3", "capture"),
        (dict(spacing=-1), {}, "--spacing -1", "spacing"),
        (dict(carrier_hz=6e10), {}, "--carrier-hz 6e10", "carrier_hz"),
        ({}, dict(frames="::0"), "--frames ::0", "frames"),
        ({}, dict(frames=slice(20, 30)), "--frames 20:30", "frames"),
        ({}, dict(min_range_m=99), "--min-range-m 99", "min_range_m"),
        ({}, dict(min_range_m=3, max_range_m=2), "--min-range-m 3 --max-range-m 2", "max_range_m"),
        ({}, dict(cfar_false_alarm=2), "--cfar-false-alarm 2", "cfar_false_alarm"),
        ({}, dict(false_alarm=2), "--false-alarm 2", "false_alarm"),
        ({}, dict(min_count=99), "--min-count 99", "min_count"),
        ({}, dict(array_error=5), "--array-error 5", "array_error"),
        ({}, dict(model="fft", effort=3), "--model fft --effort 3", "effort"),
        ({}, dict(model="nothing"), "--model nothing", "model"),
        ({}, dict(threads=0), "--threads 0", "threads"),
        (
            dict(channels="0:4"),
            dict(unfold_doppler=True),
            "--channels 0:4 --unfold-doppler",
            "unfold_doppler",
        ),
    ],
)
def test_an_error_comes_at_once_and_names_the_keyword_or_the_flag(
    refused, described, keywords, flags, name
):
    with pytest.raises(InputError, match=f"^{name}: ") as error:
        Recording("c.bin", **BOARD | described).points(**keywords)
    assert "--" not in str(error.value)
    flag = "--" + name.replace("_", "-")
    assert f"error: {flag}: " in refused("points", "c.bin", *FLAGS, *flags.split())


def test_advice_in_python_is_a_keyword_that_works(caplog):
    caplog.set_level(logging.INFO)
    Path("c.bin").write_bytes(hw.two_lanes(CHIRPS[0], q_first=True))
    Recording("c.bin", **BOARD)
    assert "give capture='q_first=true'" in caplog.text and "--" not in caplog.text
    mended = Recording("c.bin", **BOARD, capture="q_first=true")
    check_points(rows_of(mended.points()), SWEEP, *SWEEP.scene())


def test_the_radar_is_read_only_and_readable():
    Path("c.bin").write_bytes(hw.pairs(CHIRPS[0]))
    recording = Recording("c.bin", **BOARD)
    found = recording.radar
    assert isinstance(found, radar.Radar) and found.capture.reordered
    assert (found.transmitters, found.array.size) == (3, 12)
    assert found.chirp.slope_hz_per_s == pytest.approx(828 * 36.21e9, rel=1e-5)  # whole steps
    assert found.gains.tolist() == HARDWARE["iwr6843ods"].signs
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.transmitters = 1
    with pytest.raises(ValueError, match="read-only"):
        found.gains[0] = 2
    with pytest.raises(AttributeError):
        recording.radar = found
    assert repr(found).splitlines() == [
        "<Radar TI IWR6843ISK-ODS",
        "  array: planar, 12 channels, 3 TX",
        "  chirp: 61.48 GHz, 29.98 MHz/us, 4 Msps",
        "  frame: 32 loops of 128 complex samples",
        f"  bins: {SWEEP.bins[0]:.3g} m, {SWEEP.bins[1]:.3g} m/s",
        "  gains: not calibrated, 6 channels inverted>",
    ]
    assert "1 frame of 32 chirps x 12 channels x 128 samples" in repr(recording)


def test_points_are_readable_and_drawn_where_their_columns_say():
    Path("p.cfg").write_text(hw.profile(SWEEP, "compRangeBiasAndRxChanPhase 0.5 1 0 1 0"))
    (points,) = Recording(FRAMES, **BOARD).points(frames="3:4")
    points = pickle.loads(pickle.dumps(points))
    title, header, first, _ = repr(points).splitlines()
    assert title == "<Points of frame 3: 2 points" and header.split()[0] == "range_m"
    assert float(first.split()[0]) == pytest.approx(points.columns["range_m"][0], abs=0.005)
    figure = points.plot()
    views = {axes.get_title(): axes for axes in figure.axes}
    for title, names in (("From above", ("x_m", "y_m")), ("From the side", ("y_m", "z_m"))):
        drawn = views[title].collections[0].get_offsets()
        np.testing.assert_allclose(drawn.T, [points.columns[name] for name in names])
    (empty,) = Recording(0 * FRAMES[0], **BOARD).points()
    assert repr(empty) == "<Points of frame 0: 0 points>" and [*empty.columns] == [*points.columns]
    empty.plot().savefig(io.BytesIO())


def test_pictures_of_chosen_frames(cli, refused):
    command = ("points", "c.bin", *FLAGS, "--frames", "4:10:3")
    cli(*command, "--plot", "p.gif")
    cli(*command, "--plot", "p.png")
    assert Image.open("p.gif").n_frames == 2 and Image.open("p.png").format == "PNG"
    assert "that --frames chooses" in refused(*command, "--plot", "p.png", "--plot-frame", 5)


def test_a_calibration_is_the_verbs_and_goes_into_the_next_recording(cli):
    errors = np.exp(0.5j * np.random.default_rng(0).standard_normal(12))
    board = replace(HARDWARE["iwr6843ods"], signs=errors * HARDWARE["iwr6843ods"].signs)
    reflectors = [[1, 3**0.5, 0], [-4, 6, 1]]
    Path("r.bin").write_bytes(hw.two_lanes(record(board, SWEEP, reflectors, [0, 0], level=1000)))
    scene = record(board, SWEEP, *SWEEP.scene())
    recording = Recording("r.bin", **BOARD)
    found = recording.calibrate(angle_deg=30, max_range_m=4, out="python.json")
    np.testing.assert_allclose(
        found.gains / found.gains[0], board.signs / board.signs[0], atol=0.02
    )
    assert recording.radar.gains.tolist() == HARDWARE["iwr6843ods"].signs
    cli("calibrate", "r.bin", *FLAGS[:4], "--angle=30", "--max-range-m=4", "--out=verb.json")
    radar.write_calibration("later.json", found)
    assert len({Path(f"{name}.json").read_text() for name in ("python", "verb", "later")}) == 1
    assert json.loads(Path("verb.json").read_text())["angle_deg"] == 30
    by_object, by_file, by_gains = (
        rows_of(Recording(scene, **BOARD, calibration=given).points())
        for given in (found, "verb.json", found.gains)
    )
    assert by_object == by_file
    for rows in (by_object, by_gains):
        check_points(rows, SWEEP, *SWEEP.scene())
    for name in ("r.bin", "p.cfg"):
        with pytest.raises(InputError, match=f"out: {name} is one of the inputs"):
            recording.calibrate(30, out=name)
    with pytest.raises(InputError, match="without angle_deg"):
        recording.calibrate(elevation_deg=5)
    with pytest.raises(InputError, match="No cell from 8 m to 9 m"):
        recording.calibrate(30, min_range_m=8, max_range_m=9)


def test_the_real_frame_loads_into_pandas_as_the_verbs_csv_does(cli, capsys):
    path = shared("recordings/ti_2tx4rx_frame.npy")
    text = cli("points", path, "--array", "ula8", "--transmitters", 2, "--format", "csv").out
    for source in (path, np.load(path), iter([np.load(path)])):
        found = list(Recording(source, array="ula8", transmitters=2).points(backend="kernel"))
        assert printed(found, capsys) == text
    table = pandas.concat(pandas.DataFrame(points.columns) for points in found)
    pandas.testing.assert_frame_equal(
        table.astype(float), pandas.read_csv(io.StringIO(text)).astype(float), rtol=0.01, atol=0.06
    )
    for doppler_bin, angle_deg in ((7, 6.7), (-10, -12.0)):
        mover = table[(table.range_bin == 60) & (table.doppler_bin == doppler_bin)]
        assert mover.angle_deg.iloc[0] == pytest.approx(angle_deg, abs=1.5)
    gains = Recording(path, array="ula8", transmitters=2).calibrate().gains
    cli("calibrate", path, "--array", "ula8", "--transmitters", 2, "--self", "--out", "g.json")
    np.testing.assert_array_equal(gains, radar.read_calibration("g.json"))


def test_points_need_neither_pandas_nor_tensorflow_nor_matplotlib():
    python(
        "import sys; from keras_cadmm import radar\n"
        f"found = list(radar.Recording('c.bin', **{BOARD}).points()); repr(found)\n"
        "assert len(found) == 12 and not {'pandas', 'tensorflow', 'matplotlib'} & {*sys.modules}"
    )
