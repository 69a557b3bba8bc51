"""No command destroys a user's file, or leaves half of one."""

import contextlib
import csv
import os
import shutil
import signal
import struct
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import InputError, LinearArray
from keras_cadmm._files import atomic_file
from keras_cadmm._ledger import Ledger, open_input
from keras_cadmm.radar import Recording
from tests.cli.stored_files import labelled, model_folder
from tests.support import COMMAND, ROOT, noise, plane_waves, python, run

SIMULATE = ("simulate", "--board", "awr1843boost", "--frames", 2)
BOARD = ("demo.bin", "--board", "awr1843boost", "--chirp", "demo.cfg")
ULA8 = LinearArray.named("ula8")
META = '{"global": {"core:datatype": "cf64_le", "core:num_channels": 8, "core:version": "1.2.0"}}'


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
        "estimate n.sigmf-meta --format csv --out n.dat",
        "points demo.bin later.bin {settings} --frames 0:1 --format csv --out later.bin",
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
    np.savez("two.npz", a=y, b=y), y.tofile("y.sigmf-data"), Path("y.sigmf-meta").write_text(META)
    Path("n.sigmf-meta").write_text(META.replace('{"core', '{"core:dataset": "n.dat", "core'))
    y.tofile("n.dat"), shutil.copy("demo.bin", "later.bin")
    model_folder("mine", ULA8), labelled("own.npz", ULA8), Path("own.npz").rename("sub/scores.csv")
    arguments = command.format(board=" ".join(BOARD), settings=" ".join(BOARD[1:])).split()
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


# Python's audit hook sees every file that is opened, whatever the product knows of it.
SPY = """
import os, runpy, sys
opened = set()
def spy(event, arguments):
    if event == "open" and not isinstance(arguments[0], int) and not arguments[2] & os.O_ACCMODE:
        opened.add(os.path.relpath(arguments[0]))
sys.addaudithook(spy)
from keras_cadmm.cli import main
assert main(sys.argv[1:]) == 0
print(*(name for name in opened if name[0] != "." and os.path.isfile(name)))
"""


def cascade_with_an_index():
    words = np.random.default_rng(0).integers(-99, 99, 2 * 8 * 4 * 16 * 2).astype("<i2")
    for chip in ("master", "slave1"):
        words.tofile(f"{chip}_0000_data.bin")
        Path(f"{chip}_0000_idx.bin").write_bytes(struct.pack("<12xIQ", 2, words.nbytes))
    shape = "samples = 16\nchirps = 8\nreceivers = 8\nreordered = true\ninterleaved = true"
    Path("radar.toml").write_text(f"[capture]\n{shape}\n")
    return "points master_0000_data.bin slave1_0000_data.bin --chirp radar.toml --array ula8", 5


def a_collection_with_its_ring():
    for name in "ab":
        Path(f"{name}.sigmf-meta").write_text(META.replace("8", "2"))
        noise(np.random.default_rng(0), 9, 2).tofile(f"{name}.sigmf-data")
    Path("all.sigmf-collection").write_text('{"collection": {"core:streams": [["a"], ["b"]]}}')
    np.savetxt("ring.txt", [[0, 0.3], [0.3, 0], [0, -0.3], [-0.3, 0]])
    Path("signs.txt").write_text("+--+")
    return "estimate all.sigmf-collection --coordinates ring.txt --calibration signs.txt", 7


def a_model_and_a_table():
    model_folder("mine", ULA8), np.savetxt("y.csv", plane_waves(ULA8, [20], [1])[None])
    return "estimate y.csv --model mine", 3


@pytest.mark.parametrize(
    "inputs", [cascade_with_an_index, a_collection_with_its_ring, a_model_and_a_table]
)
def test_every_file_that_a_command_opens_is_protected(keeps_everything, inputs):
    command, count = inputs()
    arguments = [*command.split(), "--format", "csv", "--out"]
    opened = python(SPY, *arguments, "rows.csv").stdout.split()
    assert len(opened) == count
    for name in opened:
        assert f"--out: {name} is one of the inputs" in keeps_everything(*arguments, name)


def test_an_input_is_kept_even_if_its_reader_drops_the_refusal(tmp_path):
    path = tmp_path / "gains.txt"
    path.write_text("+--+")
    refusal = pytest.raises(InputError, match="one of the inputs")
    with Ledger().kept(), refusal, atomic_file(path) as partial:
        partial.write_text("rows")
        with contextlib.suppress(InputError):
            open_input(path).close()
    assert path.read_text() == "+--+"


def test_what_an_imported_file_imports_is_protected(keeps_everything, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("outer.py").write_text("import inner_of_outer"), Path("inner_of_outer.py").write_text("1")
    flags = ("--import", "outer.py", "--format", "csv", "--out", "inner_of_outer.py")
    assert "is one of the inputs" in keeps_everything("estimate", "y.npy", *flags)


def test_a_recording_keeps_the_files_that_it_was_opened_on(cli):
    cli(*SIMULATE, "--out", "demo.bin")
    before = contents()
    with Path("demo.bin").open("rb") as stream:
        recording = Recording(stream, board="awr1843boost", chirp="demo.cfg")
        for name in ("demo.bin", "demo.cfg"):
            with pytest.raises(InputError, match=f"out: {name} is one of the inputs"):
                recording.calibrate(0, out=name)
    assert contents() == before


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
