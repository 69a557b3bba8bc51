"""No command destroys a user's file, or leaves half of one."""

import argparse
import csv
import importlib
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm.cli import VERBS
from keras_cadmm.cli.safety import WRITTEN
from keras_cadmm.description.inputs import READ
from tests.cli.stored_files import labelled, model_folder
from tests.support import COMMAND, ROOT, plane_waves, run

SIMULATE = ("simulate", "--board", "awr1843boost", "--frames", 2)
BOARD = ("demo.bin", "--board", "awr1843boost", "--chirp", "demo.cfg")
ULA8 = LinearArray.named("ula8")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def keeps_everything(refused):
    def call(*arguments):
        before, error = contents(), refused(*arguments)
        assert contents() == before
        return error

    return call


@pytest.mark.parametrize(
    ("existing", "out"),
    [("adc_data.bin",) * 2, ("adc_data.cfg", "adc_data.bin"), ("cube.npz",) * 2],
)
def test_simulate_keeps_a_users_file(keeps_everything, existing, out):
    Path(existing).write_bytes(b"a day of driving")
    flags = SIMULATE if out.endswith(".bin") else ("simulate", "--scenes", 5)
    error = keeps_everything(*flags, "--out", out)
    assert f"{existing} already exists" in error and "Choose another --out, or delete it" in error


def test_simulate_replaces_its_own_files_until_something_else_has_changed_them(
    cli, keeps_everything
):
    cli(*SIMULATE, "--out", "demo.bin")
    cli("simulate", "--board", "awr1642boost", "--frames", 3, "--seed", 1, "--out", "demo.bin")
    assert Path("demo.bin").stat().st_size == 3 * 32 * 8 * 128 * 4
    assert Path("demo.cfg").read_text().count("chirpCfg") == 2
    for scenes in (5, 6):
        cli("simulate", "--scenes", scenes, "--out", "scenes.npz")
    assert len(np.load("scenes.npz")["snapshots"]) == 6
    for path in (Path("demo.cfg"), Path("demo.bin")):
        own = path.read_bytes()
        path.write_bytes(own[:-9] + bytes([own[-9] ^ 1]) + own[-8:])
        assert f"{path} already exists" in keeps_everything(*SIMULATE, "--out", "demo.bin")
        path.write_bytes(own)


def test_files_of_an_earlier_release_have_no_record_and_are_known_by_their_bytes(
    cli, keeps_everything
):
    cli(*SIMULATE, "--out", "demo.bin")
    for record in Path().glob(".*"):
        record.unlink()
    keeps_everything(*SIMULATE, "--frames", 1, "--out", "demo.bin")
    cli(*SIMULATE, "--out", "demo.bin")
    cli(*SIMULATE, "--frames", 1, "--out", "demo.bin")


def test_a_capture_that_cannot_be_simulated_leaves_no_profile(keeps_everything):
    Path("demo.bin").mkdir()
    assert "folder" in keeps_everything(*SIMULATE, "--out", "demo.bin")


@pytest.mark.parametrize(
    "command",
    [
        "calibrate {board} --self --out demo.cfg",
        "calibrate {board} --self --out sub/../demo.bin",
        "calibrate {board} --self --out soft",
        "calibrate {board} --self --out hard",
        "calibrate {board} --self --calibration g.npy --out g.npy",
        "calibrate demo.bin --board mine.toml --chirp demo.cfg --angle 0 --out mine.toml",
        "points {board} --format csv --out demo.cfg",
        "points demo.bin --board awr1843boost --settings picture.png --plot picture.png",
        "estimate y.npy --spectrum y.npy",
        "estimate y.npy --calibration two.npz:a --spectrum two.npz",
        "estimate y.npy --model mine --spectrum mine/weights.npz",
        "estimate y.npy --model mine --out mine/model.json",
        "estimate y.sigmf-meta --format csv --out y.sigmf-data",
        "evaluate nomp --data sub/scores.csv --out sub",
        "simulate --board awr1843boost --chirp demo.bin --out demo.bin",
    ],
)
def test_no_verb_writes_over_an_input(cli, keeps_everything, command):
    cli(*SIMULATE, "--out", "demo.bin")
    Path("sub").mkdir(), Path("soft").symlink_to("demo.cfg"), Path("hard").hardlink_to("demo.bin")
    shutil.copy("demo.cfg", "picture.png")
    shutil.copy(ROOT / "keras_cadmm/description/boards/awr1843boost.toml", "mine.toml")
    np.save("y.npy", y := plane_waves(ULA8, [20], [1])), np.save("g.npy", np.ones(12, complex))
    np.savez("two.npz", a=y, b=y), y.tofile("y.sigmf-data"), Path("y.sigmf-meta").touch()
    model_folder("mine", ULA8), labelled("own.npz", ULA8), Path("own.npz").rename("sub/scores.csv")
    arguments = command.format(board=" ".join(BOARD)).split()
    assert "is one of the inputs" in keeps_everything(*arguments)


def test_standard_input_is_an_input_too(cli):
    Path("y.csv").write_text(text := "1,1j,-1,-1j\n")
    with Path("y.csv").open() as file:
        result = run(*COMMAND, "estimate", "-", "--out", "y.csv", stdin=file, check=False)
    assert "is one of the inputs" in result.stderr and Path("y.csv").read_text() == text


def test_two_outputs_need_two_files(keeps_everything):
    np.save("y.npy", plane_waves(ULA8, [20], [1]))
    error = keeps_everything("estimate", "y.npy", "--format=csv", "--out=s.npy", "--spectrum=s.npy")
    assert "--out and --spectrum both name s.npy" in error


@pytest.mark.parametrize("verb", VERBS)
def test_every_argument_that_names_a_file_is_known_as_read_or_written(verb):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"keras_cadmm.cli.{verb}").add_arguments(parser)
    naming = {
        action.dest
        for action in parser._actions
        if action.type is Path or {"FILE", "DIR", "MODEL"} & {*str(action.metavar).split("|")}
    }
    folders_that_only_gain_files = {"logdir", "work"}
    assert naming and naming <= {*READ, *WRITTEN, *folders_that_only_gain_files}


def test_a_link_is_written_through(cli):
    cli(*SIMULATE, "--out", "demo.bin")
    Path("disk").mkdir(), Path("disk/old.csv").touch(0o600)
    for name in ("old.csv", "new.csv"):
        Path(name).symlink_to(f"disk/{name}")
        cli("points", *BOARD, "--out", name)
        assert Path(name).is_symlink()
        assert Path("disk", name).read_text() == cli("points", *BOARD, "--format", "csv").out
    assert Path("disk/old.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (("points", *BOARD, "--out"), "p.csv"),
        *((("points", *BOARD, "--plot"), f"p.{ending}") for ending in ("png", "gif")),
        (("estimate", "y.npy", "--spectrum"), "s.npy"),
        (("calibrate", *BOARD, "--angle", 0, "--out"), "g.json"),
        ((*SIMULATE, "--chirp", "demo.cfg", "--out"), "c.bin"),
    ],
)
def test_a_named_pipe_is_written_through(cli, command, name):
    cli(*SIMULATE, "--out", "demo.bin")
    np.save("y.npy", plane_waves(ULA8, [20], [1]))
    cli(*command, f"file-{name}")
    os.mkfifo(name)
    read = []
    reader = threading.Thread(target=lambda: read.append(Path(name).read_bytes()), daemon=True)
    reader.start()
    cli(*command, name)
    reader.join(20)
    assert Path(name).is_fifo() and read == [Path(f"file-{name}").read_bytes()]


def test_dev_stdout_keeps_what_the_shell_appends_to(cli):
    np.save("y.npy", plane_waves(ULA8, [20], [1]))
    Path("all.txt").write_text("earlier\n")
    command = [*COMMAND, "estimate", "y.npy", "--format=csv", "--out=/dev/stdout"]
    with Path("all.txt").open("a") as file:
        subprocess.run(command, stdout=file, stderr=subprocess.DEVNULL, check=True)
    assert Path("all.txt").read_text().startswith("earlier\nsnapshot,")


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP])
@pytest.mark.parametrize("head", [b"", b"PK\x03\x04"], ids=["streamed", "kept first"])
def test_a_signal_leaves_nothing_behind(cli, ending, head):
    cli(*SIMULATE, "--out", "demo.bin")
    Path("p.csv").write_text("the last run's rows"), Path("temporary").mkdir()
    before = contents()
    with subprocess.Popen(
        [*COMMAND, "points", "-", *BOARD[1:], "--out", "p.csv"],
        stdin=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(Path("temporary").resolve())},
        preexec_fn=lambda: signal.signal(ending, signal.SIG_DFL),
    ) as process:
        process.stdin.write(head + before[Path("demo.bin")])  # returns once most has been read
        process.stdin.flush()
        assert len(contents()) == len(before) + 1 + bool(head)
        process.send_signal(ending)
        assert process.wait(60) == -ending
    assert contents() == before and not [*Path("temporary").iterdir()]


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "+mine"])
def test_a_models_name_is_text_in_the_scores(cli, name):
    model_folder(name, ULA8)
    cli("evaluate", name, "--snr=-5", "--scenes", 5)
    (row,) = csv.DictReader(Path("evaluation/scores.csv").read_text().splitlines())
    assert (row["method"], row["snr_db"]) == (f"'{name}", "-5")
