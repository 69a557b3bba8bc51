from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError
from keras_cadmm.files.samples import looks_unsigned
from keras_cadmm.radar import Capture, cfar, detect, doppler_bins, open_frames, range_doppler
from tests.radar.physical_frames import (
    CHIRP,
    TARGETS,
    physical_frame,
)
from tests.support import noise, shared


def test_known_moving_targets_come_out_in_si_units(cli):
    np.save("frames.npy", [physical_frame(seed).reshape(32, 8, 64) for seed in range(2)])
    Path("radar.toml").write_text(CHIRP)
    flags = ["--array", "ula8", "--chirp", "radar.toml", "--format", "csv", "--plot", "frame.png"]
    rows = cli("points", "frames.npy", "--transmitters", 2, *flags).rows
    rows = [row for row in rows if row["amplitude"] > 20]
    assert [row["frame"] for row in rows] == [0] * 4 + [1] * 4
    for row, (range_m, speed, angle, amplitude) in zip(rows, TARGETS * 2, strict=True):
        assert (row["range_m"], row["speed_m_per_s"]) == pytest.approx((range_m, speed), abs=0.1)
        assert row["angle_deg"] == pytest.approx(angle, abs=0.3)
        assert row["amplitude"] == pytest.approx(amplitude, rel=0.05)
        place = range_m * np.exp(1j * np.radians(angle))
        assert (row["y_m"], row["x_m"]) == pytest.approx((place.real, place.imag), abs=0.15)
    assert Path("frame.png").read_bytes().startswith(b"\x89PNG")
    uncorrected = cli("points", "frames.npy", *flags).rows
    assert not any(abs(row["angle_deg"] - 41) < 1 for row in uncorrected)


def capture_words(frame, lanes):
    """TI's two layouts, word by word."""
    words = []
    for chirp in frame.reshape(-1, 4, 64):
        if lanes == 2:
            for first, second in chirp.reshape(-1, 2):
                words += [first.real, second.real, first.imag, second.imag]
        else:
            for receivers in chirp.T:
                words += [*receivers.real, *receivers.imag]
    return np.array(words, "<i2")


@pytest.mark.parametrize("lanes", [2, 4])
def test_dca1000_captures(lanes, tmp_path, caplog):
    frames = np.array([physical_frame(seed) for seed in range(2)])
    path, capture = tmp_path / "adc_data.bin", Capture(64, 32, transmitters=2, lanes=lanes)
    capture_words(frames, lanes).tofile(path)
    np.testing.assert_array_equal(
        list(open_frames(path, capture=capture)), frames.reshape(2, 32, 8, 64)
    )
    path.write_bytes(path.read_bytes()[:-8])
    assert len(open_frames(path, capture=capture)) == 1 and "cut" in caplog.text
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="frame"):
        open_frames(path, capture=capture)


def test_every_layout_gives_the_same_points(cli):
    frame = physical_frame()
    np.save("plain.npy", frame.reshape(32, 8, 64))
    np.save("turned.npy", frame.transpose(3, 2, 0, 1))
    capture_words(frame, 2).tofile("adc.bin")
    Path("radar.toml").write_text("[capture]\nsamples = 64\nchirps = 32\ntransmitters = 2\n")
    expected = cli("points", "plain.npy", "--transmitters", 2, "--format", "csv").rows
    assert len(expected) >= 4
    assert (
        cli("points", "turned.npy", "--axes", "sample,rx,chirp,tx", "--format", "csv").rows
        == expected
    )
    assert cli("points", "adc.bin", "--chirp", "radar.toml", "--format", "csv").rows == expected


@pytest.mark.parametrize("chirps", [15, 16])
def test_a_tone_lands_in_its_cell_with_its_amplitude(chirps):
    tone = 3j * np.exp(
        2j * np.pi * (-4 * np.arange(chirps)[:, None] / chirps + 9 * np.arange(32) / 32)
    )
    cube = range_doppler(tone[:, None])
    assert cube[doppler_bins(chirps) == -4, 9, 0] == pytest.approx([3j], abs=1e-5)


@pytest.mark.parametrize("channels", [4, 16])
def test_cfar_holds_its_rate_on_noise(channels):
    power = (np.abs(noise(np.random.default_rng(1), 400, 400, channels)) ** 2).sum(-1)
    found, level = cfar(power, channels, 1e-3)
    assert 0.6e-3 < found.mean() < 1.2e-3
    assert level.mean() == pytest.approx(channels, rel=0.04)


def test_the_edge_of_the_band_is_no_target_and_a_neighbour_masks_none():
    power = (np.abs(noise(np.random.default_rng(3), 64, 128, 8)) ** 2).sum(-1)
    power[:, 100:] /= 100
    power[20, 40], power[20, 45] = 1e6, 80
    assert np.argwhere(cfar(power, 8)[0]).tolist() == [[20, 40], [20, 45]]


def test_every_detected_cell_has_a_point():
    echo = noise(np.random.default_rng(4), 8, 1) * np.exp(2j * np.pi * 9 * np.arange(32) / 32)
    frame = echo + 0.1 * noise(np.random.default_rng(5), 16, 8, 32)
    cells = detect(frame, Estimator.load("cadmm-ula8"))
    assert (cells.range_bin.tolist(), cells.targets.count.tolist()) == ([9], [1])
    assert cells.targets.unexplained > 0.3


def test_only_wrapped_integers_look_unsigned():
    signed = np.round(np.random.default_rng(2).normal(0, 3000, 1000))
    assert looks_unsigned(signed % 65536)
    for other in (signed, signed + 32768, np.abs(signed), signed % 65536 / 1.001):
        assert not looks_unsigned(other)


def test_a_real_frame(cli):
    path = shared("recordings/ti_2tx4rx_frame.npy")
    result = cli("points", path, "--array", "ula8", "--transmitters", 2, "--format", "csv")
    assert result.err.count("stored as unsigned") == 1
    points = np.array([[r["range_bin"], r["doppler_bin"], r["angle_deg"]] for r in result.rows])
    for expected in ((107, 0, 2.4), (60, 7, 6.7), (60, -10, -12.0)):
        assert (np.abs(points - expected) <= [1, 1, 1.5]).all(-1).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cube.npy", "--transmitters", 3], "divides 8"),
        (["cube.npy", "--array", "ula12"], "12 channels, got 8"),
        (
            ["cube.npy", "--axes", "chirp,sample"],
            "each once, with frame if there is one, got 'chirp,sample'",
        ),
        (
            ["cube.npy", "--axes", "frame,chirp,rx,sample"],
            "(frame,chirp,rx,sample), got array of shape (32, 8, 64)",
        ),
        (
            ["cube.npy", "--chirp", "bad.toml"],
            "expected [chirp] to hold carrier_hz, slope_hz_per_s",
        ),
        (["cube.npy", "--chirp", "cube.npy"], "cube.npy is not a settings file"),
        (["cube.npy", "--cfar-false-alarm", 2], "a probability below 1, got 2"),
        (["adc.bin"], "does not store the shape"),
    ],
)
def test_mistakes(refused, arguments, message):
    np.save("cube.npy", physical_frame().reshape(32, 8, 64))
    Path("bad.toml").write_text("[chirp]\ncarrier_hz = 77e9\n")
    assert message in refused("points", *arguments)
