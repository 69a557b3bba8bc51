"""`image`: its files, its pictures and its refusals; and the street that `simulate` writes."""

import io
import shutil
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import PIL.Image
import pytest

from keras_cadmm import InputError
from keras_cadmm.radar import Recording
from keras_cadmm.radar.products import imaging
from keras_cadmm.radar.products.image import views_of
from tests import hardware as hw
from tests.radar.echo_scenes import SWEEP, echo, noisy, recording

FLAGS = ("--board", "awr1843boost", "--chirp", "p.cfg")
PLACES = np.array([[3.0, 6, 2], [-5, 12, -3]])
FRAME = hw.two_lanes(noisy(echo(PLACES, [1, -2], 100)))


@pytest.fixture(autouse=True)
def capture(cli):
    Path("c.bin").write_bytes(FRAME * 3)
    Path("p.cfg").write_text(hw.profile(SWEEP))


def read(path):
    with (np.load if path.endswith(".npz") else h5py.File)(path) as file:
        return {name: file[name][()] for name in file}


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("out", ["i.npz", "i.h5"])
@pytest.mark.parametrize("source", ["c.bin", "-"])
def test_the_file_holds_what_python_gives(cli, monkeypatch, out, source):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(FRAME * 3)))
    result = cli("image", source, *FLAGS, "--out", out, "--frames", "1:", "--max-range-m", 15)
    assert result.out == f"{out}\n" and ("2/2 frames" in result.err) == (source != "-")
    opened = Recording("c.bin", board="awr1843boost", chirp="p.cfg")
    images, stored = list(opened.images(frames="1:", max_range_m=15)), read(out)
    assert sorted(stored) == ["format_version", "power", "range_m", "u", "w"]
    assert stored["format_version"] == 1 and stored["power"].dtype == np.float32
    np.testing.assert_array_equal(stored["power"], [image.power for image in images])
    for name in ("range_m", "u", "w"):
        np.testing.assert_array_equal(stored[name], getattr(images[0], name))
    assert stored["power"].sum() == pytest.approx(4 * 100**2, rel=0.05)
    assert 14.8 < stored["range_m"][-1] <= 15 and files() == ["c.bin", out, "p.cfg"]


def test_without_settings_the_rows_are_range_bins(cli):
    np.save("f.npy", noisy(echo(PLACES, [0, 0], 100)).reshape(32, 12, 128)[:, :4])
    cli("image", "f.npy", "--array", "ula4", "--out", "i.npz", "--method", "FFT", "--plot", "i.svg")
    stored = read("i.npz")
    assert sorted(stored) == ["format_version", "power", "range_bin", "u"]
    assert stored["power"].shape == (1, 128, len(stored["u"]))
    assert stored["range_bin"].tolist() == [*range(128)] and "x (bins)" in Path("i.svg").read_text()


@pytest.mark.parametrize("out", ["i.npz", "i.h5"])
def test_memory_does_not_grow_with_the_frames(cli, out):
    Path("c.bin").write_bytes(FRAME * 40)
    tracemalloc.start()
    cli("image", "c.bin", *FLAGS, "--out", out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path(out).stat().st_size / 4


@pytest.mark.parametrize("out", ["i.npz", "i.h5"])
@pytest.mark.parametrize(("error", "status"), [(OSError("full"), 1), (KeyboardInterrupt(), 130)])
def test_a_run_that_fails_leaves_the_old_file(cli, monkeypatch, out, error, status):
    Path(out).write_bytes(b"old")
    make = imaging.Imager.__call__

    def failing(self, frame):
        if frame.number == 2:
            raise error
        return make(self, frame)

    monkeypatch.setattr(imaging.Imager, "__call__", failing)
    cli("image", "c.bin", *FLAGS, "--out", out, status=status)
    assert Path(out).read_bytes() == b"old" and files() == ["c.bin", out, "p.cfg"]


def test_a_frame_that_cannot_be_read_comes_after_those_before_it():
    Path("c.bin").write_bytes(FRAME * 6)
    images, numbers = Recording("c.bin", board="awr1843boost", chirp="p.cfg").images(threads=2), []
    with pytest.raises(InputError, match="became shorter"):
        for image in images:
            numbers.append(image.frame)
            with Path("c.bin").open("r+b") as file:
                file.truncate(4 * len(FRAME))
    assert numbers == [0, 1, 2, 3]


def test_what_is_refused(refused, monkeypatch):
    def message(*flags, source="c.bin"):
        return refused("image", source, *FLAGS, *flags)

    np.savez("f.npz", frames=np.zeros((1, 32, 12, 128), "F"))
    assert "--out FILE.npz, --plot FILE.png" in message()
    assert ".npz or .h5" in message("--out", "i.csv")
    assert "ends in .gif, .png" in message("--plot", "i.txt")
    assert "without --plot" in message("--out", "i.npz", "--plot-frame", 1)
    assert "one of the inputs" in message("--out", "f.npz", source="f.npz")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=3e6))
    text = message("--out", "i.npz", "--plot", "i.png")
    assert all(flag in text for flag in ("--frames", "--max-range-m", "--field-of-view"))
    assert files() == ["c.bin", "f.npz", "p.cfg"]


def test_the_picture_shows_each_target_from_above_and_from_the_side():
    (image,) = recording([noisy(echo(PLACES, [1, -2], 100))]).images(field_of_view=(60, 30))
    above, side, bar = image.plot().axes
    assert (above.get_xlabel(), side.get_ylabel(), bar.get_ylabel()) == (
        "x (m)",
        "z (m)",
        "power (dB)",
    )
    for panel, true, half in ((above, PLACES[:, :2], 60), (side, PLACES[:, 1:], 30)):
        (shown,), (field,) = panel.images, panel.patches
        left, right, low, high = shown.get_extent()
        level = shown.get_array()
        dots = (np.argwhere(level > 39)[:, ::-1] + 0.5) / level.shape[::-1]
        distance = np.linalg.norm(
            (dots * [right - left, high - low] + [left, low])[:, None] - true, axis=-1
        )
        assert distance.min(0).max() < 0.3 and distance.min(1).max() < 0.7
        assert level.max() == pytest.approx(
            40, abs=0.5
        ) and field.theta2 - field.theta1 == pytest.approx(2 * half)


def test_no_pixel_of_a_fine_image_is_lost_in_the_picture():
    tones = np.exp(2j * np.pi * np.outer(bins := np.arange(30, 2000, 97), np.arange(2048)) / 2048)
    frame = np.exp(1j * np.outer(np.arange(86), bins % 5 - 2)) @ tones
    (image,) = Recording(noisy(100 * frame[None, None]), array="ula86").images()
    kept = np.unique(views_of(image).planes[0])
    assert np.count_nonzero(kept > 5000) == len(bins)


def test_a_gif_has_every_frame_and_an_empty_image_is_drawn(cli):
    Path("c.bin").write_bytes(bytes(len(FRAME)) + FRAME)
    assert cli("image", "c.bin", *FLAGS, "--plot", "i.gif").out == "i.gif\n"
    with PIL.Image.open("i.gif") as animation:
        assert animation.n_frames == 2
    cli("image", "c.bin", *FLAGS, "--plot", "i.png", "--plot-frame", 0)
    assert Path("i.png").stat().st_size > 10_000


@pytest.mark.parametrize("board", ["awr1642boost", "iwrl6432boost"])
def test_the_simulated_street_has_two_straight_walls(cli, refused, board):
    if board == "iwrl6432boost":
        sweep = hw.Sweep([1, 2], 60e9, 40e12, 8e6, 256, 16, 200e-6)
        Path("s.cfg").write_text(hw.profile(sweep, receivers=7, real=True))
    settings = ["--chirp", "s.cfg"] * (board == "iwrl6432boost")
    cli("simulate", "--board", board, *settings, "--street", "--out", "s.bin", "--frames", 1)
    flags = "--board", board, "--chirp", "s.cfg", "--dense", "--format", "csv"
    x, y = np.transpose([(r["x_m"], r["y_m"]) for r in cli("points", "s.bin", *flags).rows])
    for side in (x < 0, x > 0):
        on_wall = side & (np.abs(x - np.median(x[side])) < 0.02 * y.max())
        assert on_wall.sum() > 40 and np.ptp(y[on_wall]) > 0.7 * y.max()
    assert "--street: would have no effect" in refused("simulate", "--street", "--out", "s.npz")


def test_advice_names_only_flags_that_the_verb_has(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP, "sensorPosition 2 0 15", "clutterRemoval -1 1"))
    assert "--mount" in cli("points", "c.bin", *FLAGS).err
    notices = cli("image", "c.bin", *FLAGS, "--out", "i.npz").err
    assert "give --remove-static." in notices and "mount" not in notices
