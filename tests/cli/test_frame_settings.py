"""The settings, the flags and a cube's shape: what they settle together, and what they refuse."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from keras_cadmm import InputError
from keras_cadmm.radar import Capture, open_frames, read_settings
from tests.radar.physical_frames import CHIRP, physical_frame

CAPTURE = "[capture]\nsamples = 64\nchirps = 32\n"
FRAME = physical_frame()
CUBE = FRAME.reshape(32, 8, 64)
MIMO = ["--tx-positions", "0,4", "--rx-positions", "0,1,2,3"]


@pytest.fixture(autouse=True)
def files(cli):
    Path("chirp.toml").write_text(CHIRP)
    Path("radar.toml").write_text(CHIRP + CAPTURE + "transmitters = 2\n")
    Path("no-tx.toml").write_text(CHIRP + CAPTURE)
    np.save("cube.npy", CUBE)
    scipy.io.savemat("samples_first.mat", {"adc": CUBE.T})
    np.save("split.npy", FRAME.transpose(3, 2, 1, 0))
    np.save("loops.npy", FRAME.reshape(64, 4, 64))
    np.save("short.npy", CUBE[:30])
    Path("adc.bin").write_bytes(bytes(4 * CUBE.size))


def fast_target(result):
    row = min(result.rows, key=lambda row: abs(row["range_m"] - 10.15) - row["amplitude"] / 1e4)
    return pytest.approx((row["range_m"], row["speed_m_per_s"], row["angle_deg"]), abs=0.3)


@pytest.mark.parametrize(
    ("file", "settings", "flags", "notice"),
    [
        ("cube.npy", "radar.toml", ["--array", "ula8"], None),
        ("cube.npy", "no-tx.toml", ["--array", "ula8"], "transmitters is not given. Assuming 2"),
        ("cube.npy", "no-tx.toml", ["--array", "ula8", "--transmitters", 2], None),
        ("cube.npy", "chirp.toml", MIMO, "as chirp,channel,sample"),
        ("samples_first.mat", "radar.toml", ["--array", "ula8"], "as sample,channel,chirp"),
        ("split.npy", "radar.toml", ["--array", "ula8"], "as sample,rx,tx,chirp"),
        ("loops.npy", "radar.toml", ["--array", "ula8"], "2 transmitters in turn"),
        ("loops.npy", "chirp.toml", ["--array", "ula8", "--transmitters", 2], "in turn"),
        ("loops.npy", "chirp.toml", MIMO, "2 transmitters in turn"),
    ],
)
def test_the_sources_settle_the_axes_and_the_transmitters(cli, file, settings, flags, notice):
    result = cli("points", file, "--chirp", settings, *flags, "--format", "csv")
    assert fast_target(result) == (10.15, -7.3, 41)
    said = [
        line for line in result.err.splitlines() if re.search("Assuming|Reading the axes", line)
    ]
    assert len(said) == bool(notice) and (notice or "") in "".join(said)


@pytest.mark.parametrize("flags", [["--transmitters", 3], []])
def test_two_of_three_transmitters(cli, flags):
    """The third takes its turn too, so the phase between the two is that of a third of a loop."""
    turn, speed_bin = np.arange(12) // 4, 12
    slow = np.exp(2j * np.pi * speed_bin * (np.arange(32)[:, None] + turn / 3) / 32)
    wave = np.exp(1j * np.pi * np.arange(12) * np.sin(np.radians(35)))
    cube = (slow * wave)[..., None] * np.exp(2j * np.pi * 9 * np.arange(64) / 64)
    np.save("three.npy", 100 * cube)
    rows = cli("points", "three.npy", "--channels", "0:8", *MIMO, *flags, "--format", "csv").rows
    assert max(rows, key=lambda row: row["amplitude"])["angle_deg"] == pytest.approx(35, abs=0.01)


def test_a_flag_overrides_the_settings_with_a_notice(cli):
    result = cli("points", "cube.npy", "--chirp", "radar.toml", "--transmitters", 1)
    assert result.err.count("1 from the flags, not 2 from the settings") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["short.npy", "--chirp", "radar.toml"], "32 chirps of 2 x 4 channels and 64 samples, got"),
        (["cube.npy", "--chirp", "radar.toml", "--axes", "sample,rx,chirp"], "as sample,rx,chirp"),
        (["split.npy", "--axes", "sample,rx,tx,chirp", "--transmitters", 4], "file's 2, or 1"),
        (["cube.npy", *MIMO, "--transmitters", 4], "a chirp of its own"),
        (["cube.npy", *MIMO, "--channels", "0,2,4,6,1,3,5,7"], "a chirp of its own"),
        (["adc.bin", "--chirp", "radar.toml", "--axes", "rx,frame,chirp,sample"], "frame first"),
        (["cube.npy", "--plot-frame", 0], "no effect without --plot"),
    ],
)
def test_contradictions_are_refused(refused, arguments, message):
    assert message in refused("points", *arguments)


def test_open_frames_takes_the_axes_from_a_capture():
    (frame,) = open_frames("samples_first.mat", capture=Capture(64, 32, transmitters=2))
    np.testing.assert_array_equal(frame, CUBE)


@pytest.mark.parametrize("capture", ["", CAPTURE])
@pytest.mark.parametrize(
    ("values", "units"),
    [
        ((77e9, 30e12, 5000, 50e-6), ["ksps: write 5e+06"]),
        ((77e9, 30e12, 5, 50e-6), ["Msps: write 5e+06"]),
        ((77, 30e12, 5e6, 50e-6), ["GHz: write 7.7e+10"]),
        ((77e9, 30, 5e6, 50e-6), ["MHz/us: write 3e+13"]),
        ((77e9, 30e12, 5e6, 50), ["microseconds: write 5e-05"]),
        ((77, 30, 5000, 50), ["GHz", "MHz/us", "ksps", "microseconds"]),
    ],
)
def test_a_wrong_unit_is_named(values, units, capture):
    keys = ("carrier_hz", "slope_hz_per_s", "sample_rate_hz", "chirp_period_s")
    lines = [f"{key} = {value}\n" for key, value in zip(keys, values, strict=True)]
    Path("units.toml").write_text("".join(["[chirp]\n", *lines, capture]))
    with pytest.raises(InputError, match="no radar can send this chirp") as error:
        read_settings("units.toml")
    assert all(unit in str(error.value) for unit in units), error.value


@pytest.mark.parametrize(
    "values", [(24.125e9, 8e11, 1e6, 5e-4), (60e9, 8e13, 2e6, 7e-4), (13e6, 4e5, 2e3, 0.26)]
)
def test_slow_and_low_radars_are_possible(values):
    keys = ("carrier_hz", "slope_hz_per_s", "sample_rate_hz", "chirp_period_s")
    lines = [f"{key} = {value}\n" for key, value in zip(keys, values, strict=True)]
    Path("odd.toml").write_text("".join(["[chirp]\n", *lines, CAPTURE]))
    assert tuple(vars(read_settings("odd.toml")[0]).values())[:4] == values
