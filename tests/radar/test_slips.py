"""Bare bytes that have slipped against the radar's frames."""

import contextvars
import re
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.radar import Recording, open_frames
from keras_cadmm.studies.benchmark.advice import wrong
from tests import hardware as hw
from tests.radar.divided_frames import scene
from tests.support import noise, shared

SWEEP = hw.Sweep([1, 2], 77e9, 30e12, 4e6, 128, 32, 60e-6)
POINTS, SPEEDS = scene(
    [12.2, 21.4, 33.7, 45.1], [0, 7.3, 0, -11.6], [31, -12, -44, 22], sweep=SWEEP
)
CHIRP_BYTES, FRAME_BYTES = 4 * 128 * 4, 64 * 4 * 128 * 4
OTHER_ADVICE = "unfold_doppler|ego_velocity|tx_order|samples=|contradict|conjugate|offsets"
LAYOUTS = {"awr1642boost": hw.two_lanes, "iwr1443boost": hw.four_lanes}


@pytest.fixture(autouse=True)
def profile(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP))


def capture(board="awr1642boost", speeds=SPEEDS):
    frames = [
        hw.record(
            hw.HARDWARE[board], SWEEP, POINTS * (1 + 0.0013 * n * speeds[:, None]), speeds, seed=n
        )
        for n in range(24)
    ]
    return b"".join(map(LAYOUTS[board], frames))


CAPTURES = {board: capture(board) for board in LAYOUTS}


def run(data, is_live, board="awr1642boost"):
    Path("c.bin").write_bytes(data)
    return list(
        Recording(iter([data]) if is_live else "c.bin", board=board, chirp="p.cfg").points()
    )


def first_slipped(caplog):
    assert not re.search(OTHER_ADVICE, caplog.text)
    return [int(frame) for frame in re.findall(r"slipped from frame (\d+) on", caplog.text)]


@pytest.mark.parametrize("is_live", [False, True], ids=["stored", "live"])
@pytest.mark.parametrize("board", LAYOUTS)
@pytest.mark.parametrize(
    "missing",
    [1456, 5 * 1456, CHIRP_BYTES, 10 * CHIRP_BYTES],
    ids=["packet", "5", "chirp", "loops"],
)
def test_missing_bytes(caplog, missing, board, is_live):
    data, at = CAPTURES[board], 10 * FRAME_BYTES + 20 * CHIRP_BYTES
    run(data[:at] + data[at + missing :], is_live, board)
    assert first_slipped(caplog) in ([10], [11])


@pytest.mark.parametrize("is_live", [False, True], ids=["stored", "live"])
@pytest.mark.parametrize("board", LAYOUTS)
@pytest.mark.parametrize("start", [30 * 1456, 47 * 1456, 21 * CHIRP_BYTES, 30 * CHIRP_BYTES])
def test_a_stream_that_is_joined_inside_a_frame(caplog, start, board, is_live):
    run(CAPTURES[board][start:], is_live, board)
    assert first_slipped(caplog) == [0]


@pytest.mark.parametrize("is_live", [False, True], ids=["stored", "live"])
def test_a_missing_chirp_in_a_still_scene(caplog, is_live):
    data, at = capture(speeds=0 * SPEEDS), 10 * FRAME_BYTES + 20 * CHIRP_BYTES
    run(data[:at] + data[at + CHIRP_BYTES :], is_live)
    assert first_slipped(caplog) in ([10], [11])


@pytest.mark.parametrize("is_live", [False, True], ids=["stored", "live"])
@pytest.mark.parametrize("trouble", ["nothing", "zeros", "bursts", "spikes"])
def test_frames_that_have_not_slipped(caplog, trouble, is_live):
    rng = np.random.default_rng(0)
    words = np.frombuffer(CAPTURES["awr1642boost"], "<i2").reshape(24, -1).copy()
    length = {"nothing": 0, "zeros": 728, "bursts": 40, "spikes": 1}[trouble]
    for frame in words:
        for start in rng.integers(len(frame) - length, size=3):
            frame[start : start + length] = rng.normal(0, 5000 * (trouble != "zeros"), length)
    run(words.tobytes(), is_live)
    assert "slipped" not in caplog.text


@pytest.mark.parametrize(
    ("mistake", "seed"), [("lanes", 514), ("lanes", 554), ("samples", 517), ("samples", 563)]
)
def test_a_wrong_layout_is_not_taken_for_a_slip(mistake, seed):
    """In these captures, the wrong layout breaks all chirps at one sample too."""
    assert contextvars.Context().run(wrong, seed, mistake)[0] == "mended"


def test_real_echoes(caplog):
    (frame,) = open_frames(shared("recordings/ti_2tx4rx_frame.npy"))
    Path("p.cfg").write_text(hw.profile(hw.Sweep([1, 2], 77e9, 30e12, 4e6, 128, 128, 60e-6)))
    rng = np.random.default_rng(0)
    data = b"".join(hw.two_lanes(frame + noise(rng, *frame.shape)) for _ in range(6))
    run(data, is_live=False)
    assert "slipped" not in caplog.text
    caplog.clear()
    at = len(data) * 5 // 12
    run(data[:at] + data[at + 1456 :], is_live=False)
    assert first_slipped(caplog) in ([2], [3])
