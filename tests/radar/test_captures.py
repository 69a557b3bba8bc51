"""Captures as recorders write them, and what is said when they do not fit their settings."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import radar
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_frames, record
from tests.support import python

SWEEP = Sweep([1, 3], 77e9, 30e12, 4e6, 128, 32, 60e-6)
CHIRPS = record(HARDWARE["awr1843boost"], SWEEP, *SWEEP.scene())
DATA = hw.two_lanes(CHIRPS)
TOML = """[chirp]
carrier_hz = 77.48e9
slope_hz_per_s = 30e12
sample_rate_hz = 4e6
chirp_period_s = 60e-6
[capture]
samples = 128
chirps = 32
sending_order = [1, 3]
"""


def masked(data, mask=0xFFFF, offset=0):
    return ((np.frombuffer(data, "<i2").astype(int) + offset) & mask).astype("<u2").tobytes()


LAYOUTS = {
    "q_first=true": hw.two_lanes(CHIRPS, q_first=True),
    "reordered=true": hw.pairs(CHIRPS),
    "real=true": hw.words(CHIRPS.real) * 2,
    "lanes=4": hw.four_lanes(CHIRPS),
    "real=true,lanes=4": hw.four_lanes(CHIRPS, real=True) * 2,
    "interleaved=true": hw.two_lanes(CHIRPS.swapaxes(1, 2)),
    "bits=12": masked(DATA, 0xFFF),
    "bits=14": masked(DATA, 0x3FFF),
    "offset_binary=true": masked(DATA, offset=0x8000),
}


@pytest.fixture
def points(cli):
    Path("r.toml").write_text(TOML)

    def call(*arguments, settings="r.toml", **options):
        flags = ("--board", "awr1843boost", "--chirp", settings, "--format", "csv")
        return cli("points", *arguments, *flags, **options)

    return call


def check(result, frames):
    check_frames(result.rows, frames, SWEEP)


@pytest.mark.parametrize("setting", LAYOUTS)
def test_each_layout_is_read_with_its_setting_and_named_without(points, setting):
    Path("c.bin").write_bytes(LAYOUTS[setting])
    told = points("c.bin", "--capture", setting)
    check(told, 1 + ("real" in setting))
    assert "--capture" not in told.err
    # A plane wave across interleaved receivers passes for a tone, so only the settings show that.
    assert setting == "interleaved=true" or f"--capture {setting}" in points("c.bin").err


@pytest.mark.parametrize("range_bin", [3, 17, 30, 31.5, 33, 47, 62, 80])
def test_reordered_pairs_are_noticed_at_any_range(points, range_bin):
    place = range_bin * SWEEP.bins[0] * np.array([[0.6, 0.8, 0]])
    Path("c.bin").write_bytes(hw.pairs(record(HARDWARE["awr1843boost"], SWEEP, place, [2], 500)))
    assert "--capture reordered=true" in points("c.bin").err


def test_a_makers_file_cannot_say_that_the_recorder_reordered(points):
    Path("c.bin").write_bytes(hw.pairs(CHIRPS))
    Path("p.cfg").write_text(hw.profile(SWEEP))
    result = points("c.bin", settings="p.cfg")
    check(result, 1)
    assert "Using reordered=true" in result.err


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"samples": 96}, "--capture samples=96"),
        ({"samples": 150}, "--capture samples=150"),
        ({"chirps": [1, 3, 2]}, "--tx-order 1,3,2"),
    ],
)
def test_a_wrong_frame_length(points, change, advice):
    sweep = replace(SWEEP, **change)
    Path("c.bin").write_bytes(
        3 * hw.two_lanes(record(HARDWARE["awr1843boost"], sweep, *sweep.scene()))
    )
    assert f"They fit {advice}." in points("c.bin").err
    check_frames(points("c.bin", *advice.split(), "--cfar-false-alarm", 1e-9).rows, 3, sweep)


@pytest.mark.parametrize("seed", range(6))
def test_sound_captures_get_no_advice(points, seed):
    """Noise alone, a still wall at broadside, and ever more clutter."""
    rng, count = np.random.default_rng(seed), (0, 1, 3, 10, 30, 60)[seed]
    places = rng.uniform([-2, 0.5, -1], [2, 9, 1], (count, 3)) * ([0, 1, 0] if seed == 1 else 1)
    chirps = record(HARDWARE["awr1843boost"], SWEEP, places, [0] * count) + 300
    Path("c.bin").write_bytes(hw.two_lanes(chirps))
    assert "--capture" not in points("c.bin").err


def test_parts_in_any_order_a_cut_end_and_a_later_part_alone(points):
    parts = np.array_split(np.frombuffer((4 * DATA)[:-65], "u1"), 11)
    names = [f"adc_data_Raw_{n}.bin" for n in range(11)]
    for name, part in zip(names, parts, strict=True):
        part.tofile(name)
    result = points(*sorted(names))
    check(result, 3)
    assert "last frame is cut" in result.err
    result = points(*names[1:9])
    check(result, 2)
    assert "later part" in result.err and "goes on in adc_data_Raw_9.bin" in result.err
    assert "parts of the capture are missing" in points(*names[::2], status=2).err
    assert "twice" in points(*names, names[0], status=2).err
    Path(names[0]).unlink()
    assert "Give the earlier parts" in points(*names[1:], status=2).err


def test_packet_headers_out_of_order_and_lost_packets(points):
    packets = hw.packets(3 * DATA)
    packets[5], packets[6] = packets[6], packets[5]
    data = b"".join(packets)
    Path("a.bin").write_bytes(data[:100_001])
    Path("b.bin").write_bytes(data[100_001:])
    result = points("a.bin", "b.bin")
    check(result, 3)
    assert "lost" not in result.err
    Path("a.bin").write_bytes(b"".join(packets[:100] + packets[101:]))
    Path("b.bin").write_bytes((3 * DATA)[:145_600] + bytes(1456) + (3 * DATA)[147_056:])
    with_headers, filled = points("a.bin"), points("b.bin")
    assert with_headers.rows == filled.rows
    assert filled.err.count("lost packets") == 1 and "Frame 1: lost" in with_headers.err


def test_a_real_cube_in_offset_binary_has_no_mirror_image(points):
    np.save("real.npy", np.rint(2048 + CHIRPS.real).astype("u2").reshape(32, 8, 128))
    result = points("real.npy")
    check(result, 1)
    assert "real-only" in result.err
    np.save("cast.npy", CHIRPS.real.astype(complex))
    assert "mirror image" in points("cast.npy").err


@given(
    st.sets(st.integers(0, 3), min_size=1),
    st.booleans(),
    st.sampled_from([12, 14, 16]),
    st.booleans(),
    st.lists(st.integers(1, 1000), max_size=3),
)
def test_any_lanes_bits_and_splits_give_the_samples_back(
    tmp_path_factory, lanes, real, bits, offset, cuts
):
    rng, folder = np.random.default_rng(bits), tmp_path_factory.mktemp("parts")
    chirps = rng.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (12, len(lanes), 12, 2)) @ [1, 1j]
    moved = chirps + offset * 2 ** (bits - 1) * (1 + 1j)
    data = masked(hw.four_lanes(moved, sorted(lanes), real), 2**bits - 1)
    pieces = np.split(np.frombuffer(data, "u1"), sorted(set(cuts)))
    for number, piece in enumerate(pieces):
        piece.tofile(folder / f"{number}.bin")
    capture = radar.Capture(12, 3, len(lanes), 2, 4, real=real, bits=bits, offset_binary=offset)
    frames = radar.open_frames(sorted(folder.iterdir()), capture=capture)
    np.testing.assert_array_equal(np.ravel(list(frames)), (chirps.real if real else chirps).ravel())


def test_the_memory_does_not_grow_with_the_capture(tmp_path):
    (tmp_path / "c.bin").write_bytes(DATA * 1500)
    code = f"""
import re, pathlib
from keras_cadmm import radar
frames = radar.open_frames({str(tmp_path / "c.bin")!r}, capture=radar.Capture(128, 32, 4, 2))
assert sum(1 for _ in frames) == 1500
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    assert int(python(code).stdout) < 150_000
