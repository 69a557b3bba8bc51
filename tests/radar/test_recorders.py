"""What chips and recorders put around the samples: blocks, headers, idle lanes, parts, padding."""

import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import radar
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_frames, record

SWEEP = Sweep([1, 3], 77e9, 29.982e12, 4e6, 128, 32, 60e-6)
CHIRPS = record(HARDWARE["awr1843boost"], SWEEP, *SWEEP.scene())
DATA, PROFILE = hw.two_lanes(CHIRPS), hw.profile(SWEEP)
FLAGS = ("--board=awr1843boost", "--chirp=p.cfg", "--format", "csv")


def in_blocks(chirps, block):
    return chirps.reshape(-1, block, *chirps.shape[1:]).swapaxes(1, 2)


def with_headers(chirps, points=False, form=1):
    """One frame in the chip's own order of words, and perhaps the demo's points after it."""
    packets = [hw.lvds_header(len(data), form=form) + data for data in map(hw.pairs, chirps)]
    return b"".join(packets) + points * (hw.lvds_header(72, (0x0CC9, 0x09CC)) + bytes(range(72)))


@pytest.mark.parametrize(
    ("threshold", "sdk_2", "block", "is_stated"),
    [
        (4, False, 4, True),
        (0, False, 16, True),
        (0, True, 8, True),
        (0, True, 1, False),
        (0, False, 8, False),
    ],
)
def test_blocks_of_chirps(points_with, threshold, sdk_2, block, is_stated):
    """32 kB hold 16 of these chirps."""
    text = hw.profile(
        SWEEP, f"adcbufCfg -1 0 0 1 {threshold}", "peakGrouping -1 1 1 1 1 127" * sdk_2
    )
    result = points_with(2 * hw.two_lanes(in_blocks(CHIRPS, block)), text)
    check_frames(result.rows, 2, SWEEP)
    assert (f"Using block_chirps={block}" in result.err) != is_stated


def test_blocks_that_the_settings_deny_are_named(points_with):
    data = hw.two_lanes(in_blocks(CHIRPS, 8))
    assert "They fit --capture block_chirps=8" in points_with(data, PROFILE).err
    check_frames(points_with(data, PROFILE, "--capture", "block_chirps=8").rows, 1, SWEEP)


@pytest.mark.parametrize("range_bin", [31, 31.5, 32, 32.4, 33, 96])
def test_a_still_reflector_near_a_quarter_of_the_sample_rate_gets_no_advice(points_with, range_bin):
    place = range_bin * SWEEP.bins[0] * np.array([[0.6, 0.8, 0]])
    result = points_with(
        hw.two_lanes(record(HARDWARE["awr1843boost"], SWEEP, place, [0], 500)), PROFILE
    )
    check_frames(result.rows, 1, SWEEP, place, [0])
    assert "fit" not in result.err


@pytest.mark.parametrize("idle", [-1, 0])
def test_two_idle_lanes(points_with, idle):
    pairs = np.frombuffer(2 * DATA, "<i2").reshape(-1, 2)
    result = points_with(hw.words(np.hstack([pairs, np.full_like(pairs, idle)])), PROFILE)
    check_frames(result.rows, 2, SWEEP)
    assert "lanes are idle" in result.err


def test_zeros_after_the_last_frame_and_in_place_of_one(points_with):
    result = points_with(2 * DATA + bytes(len(DATA) + 1000), PROFILE)
    check_frames(result.rows, 2, SWEEP)
    assert f"ends with {len(DATA) + 1000} bytes of zeros" in result.err and "cut" not in result.err
    assert (
        "Frame 1: there are only zeros" in points_with(DATA + bytes(len(DATA)) + DATA, PROFILE).err
    )


def test_an_odd_number_of_samples(cli, points_with):
    sweep = replace(SWEEP, samples=125)
    chirps = record(HARDWARE["awr1843boost"], sweep, *sweep.scene())
    result = points_with(hw.two_lanes(chirps), hw.profile(sweep))
    check_frames(result.rows, 1, sweep)
    np.save("cube.npy", chirps)
    cube = cli("points", "cube.npy", *FLAGS, "--chirp=settings.cfg")
    check_frames(cube.rows, 1, sweep)
    assert "samples is odd" in result.err and "samples is odd" not in cube.err


@pytest.mark.parametrize("order", [hw.over_two_lanes, bytes])
@pytest.mark.parametrize("points", [False, True])
def test_lvds_headers(points_with, order, points):
    data = order(3 * with_headers(CHIRPS, points))
    result = points_with(data, hw.profile(SWEEP, f"lvdsStreamCfg -1 1 1 {int(points)}"))
    check_frames(result.rows, 3, SWEEP)
    live = radar.Recording(iter([data[:99], data[99:]]), board="awr1843boost", chirp="settings.cfg")
    assert [len(found) for found in live.points()] == [2, 2, 2]


@given(st.integers(1, 4), st.integers(4, 7), st.booleans(), st.integers(0, 300))
def test_headers_of_any_length_give_the_samples_back(
    tmp_path_factory, receivers, half, points, cut
):
    frames = np.random.default_rng(cut).integers(-999, 999, (3, 4, receivers, 2 * half, 2)) @ [
        1,
        1j,
    ]
    data = hw.over_two_lanes(b"".join(with_headers(frame, points) for frame in frames))
    (path := tmp_path_factory.mktemp("headers") / "c.bin").write_bytes(data + data[:cut])
    found = radar.open_frames(path, capture=radar.Capture(2 * half, 4, receivers))
    np.testing.assert_array_equal(list(found), frames)


def test_what_is_wrong_with_headers_is_said(points_with):
    data = hw.over_two_lanes(with_headers(CHIRPS))
    broken = points_with(data + data[:3000] + data[4456:] + data, PROFILE)
    check_frames(broken.rows, 1, SWEEP)
    assert "headers break off" in broken.err
    assert "middle of a chirp" in points_with(data[1456:] + data, PROFILE, status=2).err
    assert "format 1" in points_with(with_headers(CHIRPS, form=4), PROFILE, status=2).err
    assert "lvdsStreamCfg" in points_with(data, PROFILE + "lvdsStreamCfg -1 1 4 0", status=2).err


def test_numbered_parts_that_the_recorder_cut(cli):
    Path("p.cfg").write_text(PROFILE)
    data, size = 4 * DATA, 31 * 1456
    names = [f"adc_data_{n}.bin" for n in range(12)]
    for number, name in enumerate(names):
        Path(name).write_bytes(data[number * size :][:size])
    check_frames(cli("points", *sorted(names), *FLAGS).rows, 4, SWEEP)
    later = cli("points", *names[1:9], *FLAGS)
    check_frames(later.rows, 2, SWEEP)
    assert "later part" in later.err and "goes on in adc_data_9.bin" in later.err


def test_numbered_files_that_are_separate_captures(cli):
    Path("p.cfg").write_text(PROFILE)
    for number in range(3):
        Path(f"adc_data_{number}.bin").write_bytes(DATA + DATA[:1000])
    result = cli("points", "adc_data_1.bin", *FLAGS)
    check_frames(result.rows, 1, SWEEP)
    assert "part" not in result.err


CASCADE = Sweep([*range(12, 0, -1)], 77e9, 40e12, 4e6, 128, 8, 45e-6)
SCENE = np.array([[-3, 5, -0.5], [4, 9, 1]]), [0, 0.5]
CHIPS = ("master", "slave1", "slave2", "slave3")


@pytest.fixture
def cascade(cli):
    """Writes a capture of the cascade board, and runs `points` on it."""

    def call(chirps, *flags, change=bytes, index=None, **options):
        Path("p.json").write_text(json.dumps(hw.studio_json(CASCADE, 4)))
        for chip, part in zip(CHIPS, np.split(chirps, 4, 1), strict=True):
            Path(f"{chip}_0000_data.bin").write_bytes(change(hw.pairs(part.swapaxes(1, 2))))
            if index:
                Path(f"{chip}_0000_idx.bin").write_bytes(struct.pack("<4IQ", 1, 1, 0, *index))
        files = sorted(Path().glob("*.bin"))
        flags = ("--board=cascade", "--chirp=p.json", "--format", "csv", *flags)
        return cli("points", *files, *flags, **options)

    return call


def test_the_cascades_index_counts_the_frames_and_shows_packing(cascade):
    chirps, size = record(HARDWARE["cascade"], CASCADE, *SCENE), 96 * 128 * 16
    result = cascade(chirps, change=lambda data: 2 * data, index=(1, size))
    check_frames(result.rows, 1, CASCADE, *SCENE)
    assert f"master_0000_data.bin: {size} bytes are not read" in result.err
    packed = cascade(chirps, change=lambda data: 3 * data, index=(4, 3 * size), status=2)
    assert "12-bit packing" in packed.err


def test_the_cascades_calibration_file(cascade):
    """The peaks are found as TI does, in a chirp of 256 samples at another slope and rate."""
    rng = np.random.default_rng(0)
    gains = np.exp(rng.normal(0, 0.1, (12, 16)) + 1j * rng.uniform(0, 7, (12, 16)))
    delays_s = rng.normal(0, 0.3e-9, (12, 16))

    def spoiled(sweep, *scene):
        chirps = record(HARDWARE["cascade"], sweep, *scene).reshape(sweep.loops, 12, 16, -1)
        beat = delays_s[..., None] * sweep.slope * np.arange(sweep.samples) / sweep.rate
        errors = gains[..., None] * np.exp(2j * np.pi * beat)
        return (chirps * errors[np.subtract(sweep.chirps, 1)]).reshape(-1, 16, sweep.samples)

    sweep = Sweep([*range(1, 13)], 77e9, 30e12, 8e6, 256, 1, 45e-6)
    spectra = np.fft.fft(spoiled(sweep, [[0, 25, 0]], [0], 2000) * np.hanning(256), 5 * 256)
    bins = np.abs(spectra).argmax(-1)
    found = {"RangeMat": bins + 1, "Rx_fft": spectra.T}
    found["PeakValMat"] = np.take_along_axis(spectra, bins[..., None], -1)[..., 0]
    params = {"Slope_MHzperus": 30, "Sampling_Rate_sps": 8e6}
    scipy.io.savemat("calibration.mat", {"calibResult": found, "params": params})
    rows = cascade(spoiled(CASCADE, *SCENE), "--calibration=calibration.mat").rows
    assert len(rows) == 2
    for row, place in zip(sorted(rows, key=lambda row: row["range_m"]), SCENE[0], strict=True):
        assert [row["x_m"], row["y_m"], row["z_m"]] == pytest.approx(place, abs=0.15)


def test_idle_lanes_beside_an_odd_number_of_real_samples_are_refused(refused):
    Path("c.bin").write_bytes(DATA)
    Path("p.cfg").write_text(PROFILE)
    changes = "real=true,idle_lanes=true,samples=17,receivers=3"
    assert "an even number" in refused("points", "c.bin", "--chirp=p.cfg", "--capture", changes)
