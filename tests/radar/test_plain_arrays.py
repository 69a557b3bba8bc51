"""Cubes and .bin files whose axes have an order of their own."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import InputError
from keras_cadmm.radar import Recording
from tests import hardware as hw
from tests.hardware import check_frames, check_points
from tests.radar.divided_frames import scene
from tests.radar.short_recording import rows_of

SWEEP = hw.Sweep([1, 2], 77e9, 30e12, 4e6, 128, 32, 60e-6)
SCENE = scene([12.2, 21.4, 33.7, 45.1], [0, 7.3, 0, -11.6], [31, -12, -44, 22], sweep=SWEEP)
NAMES = ("chirp", "tx", "rx", "sample")
CUBE = hw.record(hw.HARDWARE["awr1642boost"], SWEEP, *SCENE).reshape(32, 2, 4, 128)
TEXT = hw.profile(SWEEP)
RADAR = {"board": "awr1642boost", "chirp": "p.cfg"}


@pytest.fixture(autouse=True)
def profile(cli):
    Path("p.cfg").write_text(TEXT)


@pytest.fixture
def points(points_with):
    return lambda data, *flags, **more: points_with(
        data, TEXT, *flags, board=RADAR["board"], **more
    )


def in_order(axes):
    return CUBE.transpose([NAMES.index(name) for name in axes.split(",")])


@pytest.mark.parametrize("axes", ["tx,rx,chirp,sample", "sample,chirp,rx,tx", "chirp,tx,rx,sample"])
def test_a_bin_file_with_named_axes(points, axes):
    result = points(hw.pairs(in_order(axes)) * 2, "--axes", axes)
    check_frames(result.rows, 2, SWEEP, *SCENE)
    assert "will be wrong" not in result.err


def test_info_shows_no_lanes_of_a_plain_array(cli):
    Path("plain.bin").write_bytes(hw.pairs(in_order("tx,rx,chirp,sample")))
    flags = "--board", "awr1642boost", "--chirp", "p.cfg"
    assert "lanes" in cli("info", *flags).out
    assert "lanes" not in cli("info", "plain.bin", *flags, "--axes", "tx,rx,chirp,sample").out


def test_one_file_for_each_frame_and_a_pipe():
    axes = "tx,rx,chirp,sample"
    for name, scale in ("frame_10.bin", 2), ("frame_9.bin", 1):
        Path(name).write_bytes(hw.pairs(scale * in_order(axes).round()))
    expected = np.multiply.outer([1, 2], CUBE.round().reshape(32, 8, 128))
    paths = ["frame_10.bin", "frame_9.bin"]
    np.testing.assert_array_equal(list(Recording(paths, axes=axes, **RADAR)), expected)
    pieces = (Path(path).read_bytes() for path in reversed(paths))
    np.testing.assert_array_equal(list(Recording(pieces, axes=axes, **RADAR)), expected)


def test_a_cut_file(points):
    data, flags = hw.pairs(CUBE), ("--axes", ",".join(NAMES))
    assert "is cut, at 1000 of" in points(data + data[:1000], *flags).err
    assert "expected whole frames" in points(data[:1000], *flags, status=2).err


@pytest.mark.parametrize("axes", ["tx,rx,chirp,sample", "tx,chirp,rx,sample"])
def test_without_the_flag_the_axes_are_named_and_no_layout(points, axes):
    text = points(hw.pairs(in_order(axes))).err
    assert f"--axes {axes}." in text and not re.search("block_chirps|reordered|--tx-order", text)


def test_wrong_axes_get_a_notice(points):
    flags = "--axes", "chirp,tx,rx,sample"
    assert "leave out --axes" in points(hw.two_lanes(CUBE), *flags).err
    other = "tx,rx,chirp,sample"
    assert f"fit --axes {other}." in points(hw.pairs(in_order(other)), *flags).err


def test_a_capture_with_headers_has_no_axes(points):
    data = b"".join(hw.packets(hw.two_lanes(CUBE)))
    assert "no axes to name" in points(data, "--axes", ",".join(NAMES), status=2).err


@pytest.mark.parametrize(
    "radar",
    [RADAR, {"array": "ula8"}, {"board": "awr1642boost"}],
    ids=["settings", "array", "board"],
)
@pytest.mark.parametrize("axes", [",".join(order) for order in itertools.permutations(NAMES)])
def test_a_cube_in_any_order_is_read_or_gets_axes_that_work(caplog, axes, radar):
    try:
        source = Recording(in_order(axes), **radar)
        text = caplog.text
    except InputError as error:
        text = str(error)
    suggested = re.search(r"fit axes='(.*?)'", text)
    if suggested:
        source = Recording(in_order(axes), axes=suggested[1], **radar)
    np.testing.assert_allclose(list(source), CUBE.reshape(1, 32, 8, 128), atol=1e-3)


@pytest.mark.parametrize("frames", [1, 2, 4, 32])
def test_chirps_in_the_order_of_sending_are_not_doubted(caplog, frames):
    board = hw.HARDWARE["awr1642boost"]
    cube = np.array([hw.record(board, SWEEP, *SCENE, seed=seed) for seed in range(frames)])
    assert len(Recording(cube, board="awr1642boost")) == frames
    assert "far better" not in caplog.text


def test_without_a_geometry_too():
    with pytest.raises(InputError, match=r"2 samples\. The data fit axes='sample,chirp,rx,tx'"):
        Recording(in_order("sample,chirp,rx,tx"))


def test_swapped_chirps_and_samples_get_a_notice(caplog):
    cube = CUBE.reshape(32, 8, 128).T
    Recording(cube, array="ula8", transmitters=2)
    assert "axes='sample,channel,chirp' far better" in caplog.text
    found = Recording(cube, axes="sample,channel,chirp", **RADAR).points()
    check_points(rows_of(found), SWEEP, *SCENE)
