"""Every output is written, or the command fails and names it: on a full disk, and on a signal."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

from tests.support import COMMAND, noise, run

resource = pytest.importorskip("resource", reason="it needs POSIX limits and signals")

SETTINGS = ("--board", "awr1642boost", "--chirp", "demo.cfg")
FRAMES = 6


@pytest.fixture
def capture(cli):
    cli("simulate", *SETTINGS[:2], "--frames", FRAMES, "--out", "demo.bin")
    np.save("y.npy", 1 + 0.1 * noise(np.random.default_rng(0), 5000, 8))
    return Path("demo.bin").read_bytes()


def partials():
    return {*Path().rglob(".partial-*")}


def with_room_for(size, *arguments):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    environment = {"PYTHONDONTWRITEBYTECODE": 1}
    return run(*COMMAND, *arguments, env=environment, preexec_fn=limit, check=False)


@pytest.mark.parametrize(
    ("size", "command", "name"),
    [
        *((size, "image {board} --out", "i.h5") for size in (0, 1000, 100_000)),
        (100_000, "image {board} --out", "i.npz"),
        *((1000, "points {board} --out", f"p.{ending}") for ending in ("csv", "ply", "mcap")),
        (1000, "points {board} --plot", "p.png"),
        (1000, "estimate y.npy --spectrum", "s.npz"),
        (100, "calibrate {board} --angle 0 --out", "g.json"),
    ],
)
def test_a_full_disk_gives_one_error_and_keeps_the_earlier_file(capture, size, command, name):
    Path(name).write_text("earlier")
    arguments = command.format(board=" ".join(["demo.bin", *SETTINGS])).split()
    result = with_room_for(size, *arguments, name)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert result.stderr.endswith(f"File too large. {name} was not written.\n")
    assert Path(name).read_text() == "earlier" and not partials()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs /dev/full")
def test_a_full_disk_behind_standard_output(capture):
    with Path("/dev/full").open("w") as full:
        command = [*COMMAND, "estimate", "y.npy"]
        result = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode == 1
    assert result.stderr.endswith("error: standard output: No space left on device\n")


def test_files_are_written_after_the_reader_of_the_rows_has_left(capture):
    command = [*COMMAND, "estimate", "y.npy", "--spectrum", "s.npy", "--plot", "p.png"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline(), process.stdout.close()
    assert process.returncode == 0 and len(np.load("s.npy")) == 5000 and Path("p.png").exists()


def test_a_named_pipe_whose_reader_has_left_is_a_failure(capture):
    os.mkfifo("rows.csv")
    command = [*COMMAND, "estimate", "y.npy", "--out", "rows.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        with Path("rows.csv").open() as rows:
            rows.readline()
        assert process.stderr.read().endswith("has stopped. rows.csv was not written.\n")
    assert process.returncode == 1


def live(data, *arguments):
    """A command that has been sent these bytes, and whose source stays open."""
    process = subprocess.Popen(
        [*COMMAND, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    process.stdin.write(data), process.stdin.flush()  # which returns once most have been read
    return process


def frames_in(name):
    if name.endswith(".h5"):
        with h5py.File(name) as file:
            return len(file["power"])
    if name.endswith(".npz"):
        return len(np.load(name)["power"])
    return (pd.read_csv if name.endswith(".csv") else pd.read_json)(name)["frame"].nunique()


@pytest.mark.parametrize(
    ("verb", "name"),
    [("points", "p.csv"), ("points", "p.json"), ("image", "i.h5"), ("image", "i.npz")],
)
def test_ctrl_c_on_a_live_source_finishes_the_output(capture, verb, name):
    with live(capture + capture[:1000], verb, "-", *SETTINGS, "--out", name) as process:
        process.send_signal(signal.SIGINT), process.send_signal(signal.SIGINT)  # as a launcher does
        assert process.wait(60) == 130
        said = process.stderr.read().decode()
    assert f"ends after {FRAMES} frames" in said and "has all the data so far" in said
    assert frames_in(name) == FRAMES and not partials()


def test_ctrl_c_before_any_frame_keeps_the_earlier_file(capture):
    Path("p.csv").write_text("earlier")
    with live(b"", "points", "-", *SETTINGS, "--out", "p.csv") as process:
        while not partials() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and b"p.csv was not written" in process.stderr.read()
    assert Path("p.csv").read_text() == "earlier" and not partials()


@pytest.mark.skipif(sys.platform == "win32", reason="it needs locks")
def test_a_run_removes_only_the_stale_partials_of_its_own_output(cli, capture):
    left = {}
    for name in ("other.csv", "p.csv"):
        before = partials()
        with live(capture, "points", "-", *SETTINGS, "--out", name) as process:
            (left[name],) = partials() - before
            cli("points", "demo.bin", *SETTINGS, "--out", name)
            assert left[name].exists()  # since its process still has it
            process.kill()
    assert partials() == {*left.values()}
    cli("points", "demo.bin", *SETTINGS, "--out", "p.csv")
    assert partials() == {left["other.csv"]}
