"""Doppler division: the settings that state it, the verbs, and the notices about its offsets."""

from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.radar import Recording, read_settings
from tests import hardware as hw
from tests.hardware import check_points
from tests.radar.divided_frames import (
    CHIRP,
    SCENE,
    STEPS,
    SWEEP,
    frame_of,
    profile,
    recording,
    scene,
    with_errors,
)
from tests.support import noise, shared

STILL = scene([14.2, 25.3, 41.6, 55.1], [0] * 4, [10, -30, 41, -5])
TOML = f"""[chirp]
carrier_hz = {CHIRP.carrier_hz}
slope_hz_per_s = 30e12
sample_rate_hz = 4e6
chirp_period_s = 60e-6
[capture]
samples = 128
chirps = 96
receivers = 4
transmitters = 1
real = true
"""


def capture_of(**keywords):
    """Real samples, receiver by receiver."""
    return hw.words(frame_of(**keywords).real)


@pytest.fixture
def evm_points(points_with):
    return lambda *arguments, **more: points_with(*arguments, board="awr2944evm", **more)


@pytest.mark.parametrize(
    ("order", "steps"), [("0 2 3 1", STEPS), ("3 0 1 2", (1 / 6, 2 / 6, 3 / 6, 0))]
)
def test_tis_profile_gives_the_offsets_and_their_order(evm_points, order, steps):
    result = evm_points(capture_of(steps=steps), profile(order=order))
    check_points(result.rows, SWEEP, *SCENE)
    assert "will be wrong" not in result.err


def test_tis_profile_gives_the_calibration(evm_points):
    """Its factors come by rising phase step, each with its imaginary part first."""
    board, gains = with_errors(np.random.default_rng(0), gain_db=1.5, phase_deg=60)
    factors = (1 / gains).reshape(4, 4)[[0, 2, 3, 1]].ravel()
    line = " ".join(["antennaCalibParams", *(f"{c.imag:.4f} {c.real:.4f}" for c in factors)])
    check_points(evm_points(capture_of(hardware=board), profile(line)).rows, SWEEP, *SCENE)


def test_tis_own_profile():
    _, capture = read_settings(shared("settings/mcuplus_awr2944p_ddm.cfg"))
    assert (capture.chirps, capture.samples, capture.real) == (192, 456, True)
    assert capture.doppler_offsets == pytest.approx(STEPS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Order 0 2 3 1", "Order 0 2 2 1", "each transmitter once"),
        ("frameCfg 0 5", "frameCfg 0 3", "loops of 4 chirps"),
    ],
)
def test_a_profile_that_tis_demo_cannot_send_is_refused(evm_points, old, new, message):
    assert message in evm_points(capture_of(), profile().replace(old, new), status=2).err


def test_a_profile_without_its_offsets_takes_the_flag(evm_points):
    text = profile().replace("ddmPhaseShiftAntOrder 0 2 3 1\n", "")
    assert "--doppler-offsets" in evm_points(capture_of(), text).err
    found = evm_points(capture_of(), text, "--doppler-offsets", "0,3/6,1/6,2/6").rows
    check_points(found, SWEEP, *SCENE)


def test_the_flag_is_refused_where_the_transmitters_take_turns(points_with):
    text = hw.profile(hw.Sweep([1, 2, 3], 77e9, 30e12, 4e6, 128, 32, 60e-6))
    result = points_with(bytes(1000), text, "--doppler-offsets", "0,1/4,2/4", status=2)
    assert "they take turns" in result.err


@pytest.mark.parametrize("value", ['"0,1/2,1/6,1/3"', "[0, 0.5, 0.1667, 0.3333]"])
def test_the_radar_toml_has_the_key(cli, value):
    Path("radar.toml").write_text(f"{TOML}doppler_offsets = {value}\n")
    Path("c.bin").write_bytes(capture_of())
    flags = "--board", "awr2944evm", "--chirp", "radar.toml", "--format", "csv"
    check_points(cli("points", "c.bin", *flags).rows, SWEEP, *SCENE)


def test_complex_phase_codes_point_to_the_offsets(refused):
    Path("radar.toml").write_text(f'{TOML}phase_codes = [["1", "1j"], ["1", "-1j"]]\n')
    assert "doppler_offsets" in refused("info", "--chirp", "radar.toml")


def test_info_prints_the_bands(cli):
    Path("p.cfg").write_text(profile())
    text = cli("info", "--board", "awr2944evm", "--chirp", "p.cfg").out
    assert "0,3/6,1/6,2/6" in text and "6, with 2 empty: TX1 TX3 TX4 TX2 - -" in text


def test_simulate_writes_such_a_capture(cli):
    Path("p.cfg").write_text(profile())
    flags = "--board", "awr2944evm", "--chirp", "p.cfg"
    cli("simulate", "--out", "s.bin", *flags)
    words = np.fromfile("s.bin", "<i2")
    spectrum = np.abs(np.fft.fft2(words[: 96 * 4 * 128].reshape(96, 4, 128)[:, 0]))[:, 2:64]
    column = spectrum[:, spectrum.max(0).argmax()]
    lines = np.sort(np.argsort(-column)[:4])
    assert sorted(np.diff(lines, append=lines[0] + 96)) == [16, 16, 16, 48]
    assert "will be wrong" not in cli("points", "s.bin", *flags).err


def test_undeclared_offsets_are_named(caplog):
    Recording(frame_of(STILL), array="ula4")
    assert "appears at 4 speeds" in caplog.text and "'0,1/6,2/6,3/6'" in caplog.text


def test_those_of_the_real_frame_too(caplog):
    Recording(np.load(shared("recordings/ddma_4tx4rx_frame.npz"))["frame"], array="ula4")
    assert "'0,1/8,4/8,6/8'" in caplog.text


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ((0, 1 / 8, 2 / 8, 3 / 8), "'0,1/6,2/6,3/6'"),
        ((0, -3 / 6, -1 / 6, -2 / 6), "'0,3/6,1/6,2/6'"),
    ],
    ids=["other steps", "the other sign"],
)
def test_wrong_offsets_get_the_right_ones(caplog, given, remedy):
    recording(frame_of(STILL), given)
    assert f"doppler_offsets={remedy}" in caplog.text


@pytest.mark.parametrize("targets", [SCENE, STILL], ids=["moving", "still"])
def test_right_offsets_get_no_notice(caplog, targets):
    recording(frame_of(targets))
    assert "offsets" not in caplog.text


def test_interference_in_every_ninth_chirp_is_no_division(caplog):
    frame, sample = frame_of(steps=None), np.arange(12)
    for chirp in range(5, 96, 9):
        frame[chirp, :, chirp : chirp + 12] += 6000 * np.exp(0.3j * sample**2 + 1j * chirp)
    Recording(frame, array="ula4")
    assert "offsets" not in caplog.text


def test_two_speeds_in_one_direction_are_no_division(caplog):
    """As the body and the arm of a walker are."""
    rng, index = np.random.default_rng(0), np.arange(64)
    slow = np.exp(2j * np.pi * np.outer(index, [5, 21]) / 64).sum(1)
    Recording(slow[:, None, None] * np.exp(2j * index) + noise(rng, 64, 4, 64), array="ula4")
    assert "offsets" not in caplog.text
