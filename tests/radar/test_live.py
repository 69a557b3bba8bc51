"""Sources that are read once: iterators and pipes."""

import io
import itertools
import os
import subprocess
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from keras_cadmm import InputError
from keras_cadmm.radar import Capture, Recording
from keras_cadmm.radar.products import pictures
from tests import hardware as hw
from tests.boards import Board, beam_peak, frame_of
from tests.hardware import check_points
from tests.radar.short_recording import BOARD, CHIRPS, FLAGS, FRAMES, SWEEP, rows_of
from tests.support import COMMAND

DATA = b"".join(map(hw.two_lanes, CHIRPS))
ULA8 = {"array": "ula8", "transmitters": 2}


@pytest.fixture(autouse=True)
def profile(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP))


def piped(cli, data, *flags, **options):
    """Runs `points` on a named pipe."""
    Path("pipe").unlink(missing_ok=True)
    os.mkfifo("pipe")

    def feed():
        try:
            Path("pipe").write_bytes(data)
        except BrokenPipeError:
            return

    threading.Thread(target=feed, daemon=True).start()
    return cli("points", "pipe", *flags, **options)


@pytest.mark.parametrize(
    "form",
    [lambda f: f, lambda f: f.reshape(96, 4, 128), lambda f: np.frombuffer(hw.two_lanes(f), "<i2")],
    ids=["frames", "chirps in the order of sending", "words"],
)
def test_a_frames_points_come_before_the_next_frame_is_asked_for(form):
    asked, buffer = [], form(FRAMES[0]).copy()

    def library():
        for frame in FRAMES:
            asked.append(frame)
            buffer[...] = form(frame)  # as a capture library does, it fills one buffer again
            yield buffer

    for number, points in enumerate(Recording(library(), **BOARD).points()):
        assert (points.frame, len(asked)) == (number, number + 1)
        check_points(rows_of([points]), SWEEP, *SWEEP.scene())
    assert number == 11


def test_an_iterator_is_read_once_and_has_no_length():
    recording = Recording(source := iter(FRAMES), **BOARD)
    assert recording and "live frames" in repr(recording) and recording.radar.transmitters == 3
    for use in (len, lambda recording: recording[0]):
        with pytest.raises(TypeError, match="a pipe or an iterator"):
            use(recording)
    with pytest.raises(InputError, match="cannot count from the end"):
        recording.points(frames="-2:")
    assert [points.frame for points in recording.points(frames="1:6:3")] == [1, 4]
    assert source.__length_hint__() == 7
    with pytest.raises(InputError, match="frame 2 has been read already"):
        recording.points(frames="2:")
    np.testing.assert_array_equal(list(recording), FRAMES[5:])
    with pytest.raises(InputError, match="read only once"):
        list(recording.points())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (iter([]), "an empty list_iterator"),
        (iter([None, "x"]), "array 0: expected numbers, got None"),
        (iter([DATA[:100], FRAMES[0]]), "more of a capture's bytes, got ndarray"),
        (io.BytesIO(DATA[:5000]), "expected whole frames"),
        (io.BytesIO(), "No data came"),
        ({"adc": FRAMES}, "got dict"),
    ],
)
def test_a_bad_source_is_named(source, message):
    with pytest.raises(InputError, match=message):
        list(Recording(source, **BOARD).points())


def lone_frames(board, cells=2):
    while True:
        yield frame_of(board.lone(cells, 60)[0], board.rng.uniform(-7, 7, cells), chirps=16)


def test_the_array_error_starts_from_the_first_frame_and_improves():
    misses = []
    for board in (Board(seed, phase_deg=3, gain_db=0.2, drift=0.03) for seed in range(30)):
        truth = beam_peak(board.lone(2000, 60)[0])[1].mean()
        found = Recording(lone_frames(board, 1), **ULA8).points(frames=":16")
        misses.append(np.abs(np.array([points.array_error for points in found]) / truth - 1))
    first, last = np.mean(misses, 0)[[0, -1]]
    assert first < 0.5 and last < 0.6 * first


def test_the_array_error_waits_for_echoes_and_follows_a_change(caplog):
    quiet = frame_of(1e-9 * np.ones((2, 8)), 0, chirps=16)
    good, bad = Board(1, phase_deg=2, gain_db=0, drift=0), Board(1, phase_deg=15)
    parts = [[quiet] * 70, itertools.islice(lone_frames(good), 8), lone_frames(bad)]
    found = Recording(itertools.chain(*parts), **ULA8).points(frames=":1120", effort=0)
    errors = [points.array_error for points in found]
    assert errors[69] == 0 and 1e-4 < errors[77] < 0.003
    assert errors[-1] == pytest.approx(beam_peak(bad.lone(500)[0])[1].mean(), rel=0.3)


def test_a_wrong_description_is_named_once_with_the_first_points(caplog):
    board = Board(2, phase_deg=3)
    signs = np.repeat([1, -1], 4)[:, None]
    found = Recording((signs * f for f in lone_frames(board, 8)), **ULA8).points(frames=":20")
    next(found)
    assert "give calibration=[1, 1, 1, 1, -1, -1, -1, -1]" in caplog.text
    assert len(list(found)) == 19 and caplog.text.count("are inverted") == 1


def test_memory_does_not_grow_with_the_stream():
    found = Recording((frame.copy() for frame in itertools.cycle(FRAMES)), **BOARD).points()
    tracemalloc.start()
    held = [tracemalloc.get_traced_memory()[0] for p in itertools.islice(found, 500) if len(p)]
    tracemalloc.stop()
    assert len(held) == 500 and max(held[400:]) - max(held[100:200]) < FRAMES[0].nbytes / 4


def test_a_live_source_calibrates_itself_and_goes_on():
    board = Board(3, drift=0)
    recording = Recording(lone_frames(board, 3), **ULA8)
    assert beam_peak(recording.calibrate().gains / board.gains)[1] < 1e-4
    assert next(recording.points()).frame == 8


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(0, 3 * 512), max_size=8), st.sampled_from([2, 4]))
def test_bytes_may_be_split_anywhere(cuts, lanes):
    chirps = np.random.default_rng(0).integers(-99, 99, (12, 4, 8, 2)) @ [1, 1j]
    data = (hw.two_lanes if lanes == 2 else hw.four_lanes)(chirps)
    pieces = (data[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), len(data)]))
    frames = list(Recording(pieces, capture=Capture(8, 2, transmitters=2, lanes=lanes)))
    np.testing.assert_array_equal(frames, chirps.reshape(3, 2, 8, 8))


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def mat(array):
    scipy.io.savemat(stream := io.BytesIO(), {"adc": array})
    return stream.getvalue()


@pytest.mark.parametrize("form", ["bin", "npy"])
def test_standard_input_gives_each_frames_rows_as_it_arrives(form):
    data = DATA if form == "bin" else npy(FRAMES)
    size = len(DATA) // 12 if form == "bin" else FRAMES[0].nbytes
    ends = [0, *range(len(data) - 11 * size, len(data) + 1, size)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "points", "-", *FLAGS], **pipes) as process:
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        for number, (start, end) in enumerate(itertools.pairwise(ends)):
            process.stdin.write(data[start:end])
            process.stdin.flush()
            lines = [process.stdout.readline() for _ in range(2 if number else 3)]
            assert [line.split(b",")[0] for line in lines[-2:]] == [b"%d" % number] * 2
        assert process.communicate()[0] == b"" and process.returncode == 0
        watchdog.cancel()


PIPES = {
    "a capture": lambda: DATA,
    "reordered words": lambda: b"".join(map(hw.pairs, CHIRPS)),
    "packets with headers": lambda: b"".join(hw.packets(DATA)),
    "one .npy": lambda: npy(FRAMES),
    "one .npy in Fortran's order": lambda: npy(np.asfortranarray(FRAMES)),
    "an .npy for each frame": lambda: b"".join(map(npy, FRAMES)),
    "MATLAB": lambda: mat(FRAMES),
}


@pytest.mark.parametrize("form", PIPES)
def test_every_form_goes_through_a_pipe(cli, form):
    Path("c.bin").write_bytes(DATA)
    given_error = (*FLAGS, "--array-error", 0.01)
    assert piped(cli, PIPES[form](), *given_error).out == cli("points", "c.bin", *given_error).out


def test_what_is_wrong_with_a_pipe_is_said(cli):
    cut = piped(cli, DATA[:-100], *FLAGS)
    assert len(cut.rows) == 22 and "last frame is cut" in cut.err
    assert "q_first=true" in piped(cli, hw.two_lanes(CHIRPS[0], q_first=True), *FLAGS).err
    assert "--chirp" in piped(cli, DATA, "--array", "ods", status=2).err
    assert "truncated" in piped(cli, npy(FRAMES[0])[:-9], *FLAGS, "--out=p.csv", status=2).err
    assert not Path("p.csv").exists()


@pytest.mark.parametrize(
    "tail", [npy(FRAMES[0])[:-9], npy(FRAMES[0])[:40], b"end"], ids=["frame", "header", "other"]
)
def test_a_recorder_that_stops_anywhere_loses_no_whole_frame(cli, tail):
    whole = b"".join(map(npy, FRAMES[:3]))
    Path("frames.npy").write_bytes(whole + tail)
    expected = piped(cli, whole, *FLAGS).rows
    live, stored = (
        piped(cli, whole + tail, *FLAGS),
        cli("points", "frames.npy", *FLAGS, "--format", "csv"),
    )
    assert live.rows == expected and "not read" in live.err
    assert {row["frame"] for row in stored.rows} == {0, 1, 2}
    assert f"frames.npy: {len(tail)} bytes are not read" in stored.err


def test_an_animation_of_a_pipe_is_spread_over_it(cli, monkeypatch):
    monkeypatch.setattr(pictures, "_MOST_PICTURES", 3)
    drawn, draw = [], pictures.figure_of
    monkeypatch.setattr(pictures, "figure_of", lambda p, **k: drawn.append(p.frame) or draw(p, **k))
    piped(cli, DATA, *FLAGS, "--plot", "p.gif")
    assert drawn == [0, 4, 8] and Image.open("p.gif").n_frames == 3
    error = piped(cli, DATA, *FLAGS, "--plot=p.png", "--plot-frame=50", "--out=p.csv", status=1).err
    assert "no frame 50" in error and "error: p.png was not written" in error
    assert Path("p.csv").read_text().startswith("frame,")
