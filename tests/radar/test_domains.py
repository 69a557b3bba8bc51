"""Cubes that were stored after an FFT."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import Chirp, Recording, open_frames
from tests import hardware as hw
from tests.hardware import check_points
from tests.radar import divided_frames
from tests.radar.short_recording import rows_of
from tests.support import noise, shared

DOMAINS = ("range", "range-doppler", "range-doppler-centred")
SWEEP = hw.Sweep([1, 2], 77e9, 30e12, 4e6, 100, 48, 60e-6)
RADAR = {"board": "awr1642boost", "chirp": Chirp(77e9 + 30e12 * 12.5e-6, 30e12, 4e6, 60e-6)}
FRAME = hw.record(hw.HARDWARE["awr1642boost"], SWEEP, *SWEEP.scene()).reshape(48, 8, 100)
ULA8 = {"array": "ula8", "transmitters": 2}


def stored(frame, domain, window="hann", periodic=False, bins=(None, None)):
    """The frame after its FFTs. `bins` are their lengths along Doppler and along range."""
    slow, fast = (scipy.signal.get_window(window, n, periodic) for n in frame.shape[::2])
    cube = np.fft.fft(frame * fast, bins[1])
    if domain != "range":
        cube = np.fft.fft(cube * slow[:, None, None], bins[0], axis=0)
    return np.fft.fftshift(cube, 0) if domain.endswith("centred") else cube


def points(source, domain, **keywords):
    return rows_of(Recording(source, domain=domain, **RADAR).points(**keywords))


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("window", ["boxcar", "hann", "hamming", "blackman", "blackmanharris"])
def test_the_points_are_those_of_the_samples(caplog, window, periodic, domain):
    check_points(points(stored(FRAME, domain, window, periodic), domain), SWEEP, *SWEEP.scene())
    assert "will be wrong" not in caplog.text and "interference or" not in caplog.text


@pytest.mark.parametrize("window", [("kaiser", 6), ("chebwin", 70), ("taylor", 4, 35)], ids=str)
def test_another_window_gives_them_too(window):
    cube = stored(FRAME, "range-doppler", window)
    check_points(points(cube, "range-doppler"), SWEEP, *SWEEP.scene())


@pytest.mark.parametrize("window", ["boxcar", "hann", "hamming"])
def test_a_padded_fft_keeps_its_metres(window):
    cube = stored(FRAME, "range-doppler", window, bins=(64, 128))
    assert next(iter(Recording(cube, domain="range-doppler", **RADAR))).shape == FRAME.shape
    check_points(points(cube, "range-doppler"), SWEEP, *SWEEP.scene())


def test_the_samples_come_back_and_the_window_is_said(caplog):
    with caplog.at_level("INFO"):
        (frame,) = Recording(stored(FRAME, DOMAINS[2], "hamming"), domain=DOMAINS[2], **RADAR)
    np.testing.assert_allclose(frame, FRAME, atol=0.2)
    assert "range FFT with a Hamming window" in caplog.text and "repair" in caplog.text


def test_half_of_the_range_bins_with_half_the_sample_rate():
    halved = replace(RADAR["chirp"], sample_rate_hz=2e6)
    source = Recording(
        stored(FRAME, "range")[..., :50], domain="range", **RADAR | {"chirp": halved}
    )
    check_points(rows_of(source.points()), SWEEP, *SWEEP.scene())


def test_hit_samples_are_repaired_if_the_window_is_known(caplog):
    frame = FRAME.copy()
    frame[[11, 25, 30], :, [30, 52, 71]] += 1e5
    check_points(points(stored(frame, DOMAINS[1]), DOMAINS[1]), SWEEP, *SWEEP.scene())
    assert "which were repaired" in caplog.text


def test_real_samples_have_no_mirror_images():
    check_points(points(stored(FRAME.real, "range"), "range"), SWEEP, *SWEEP.scene())


def test_a_live_source():
    cubes = iter([stored(FRAME, "range-doppler")] * 3)
    hw.check_frames(points(cubes, "range-doppler"), 3, SWEEP)


def test_with_doppler_division():
    cube = stored(divided_frames.frame_of(), "range-doppler", "hamming")
    found = rows_of(divided_frames.recording(cube, domain="range-doppler").points())
    check_points(found, divided_frames.SWEEP, *divided_frames.SCENE)


def test_the_flag(cli):
    np.save("cube.npy", stored(FRAME, "range"))
    flags = "cube.npy", "--board", "awr1642boost", "--format", "csv"
    assert [row["range_bin"] for row in cli("points", *flags, "--domain", "range").rows] == [20, 40]
    assert "give --domain range." in cli("points", *flags).err


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("window", ["boxcar", "hann", "hamming", "blackman"])
def test_a_cube_without_the_flag_gets_a_notice(caplog, window, domain):
    Recording(stored(FRAME, domain, window), **RADAR)
    assert "domain=" in caplog.text
    assert ("Doppler FFT" in caplog.text) == (domain != "range")


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_real_frame_too(caplog, domain):
    (frame,) = open_frames(shared("recordings/ti_2tx4rx_frame.npy"))
    expected = rows_of(Recording(frame, **ULA8).points())
    assert "domain" not in caplog.text
    Recording(stored(frame, domain), **ULA8)
    assert f"give domain='{domain}'" in caplog.text
    found = rows_of(Recording(stored(frame, domain), domain=domain, **ULA8).points())
    cells = [{(row["range_bin"], row["doppler_bin"]) for row in one} for one in (found, expected)]
    assert len(cells[0] & cells[1]) >= 0.9 * len(cells[0] | cells[1])


@pytest.mark.parametrize(
    ("true", "given"), [("range", "range-doppler"), ("range-doppler", "range"), ("adc", "range")]
)
def test_a_wrong_domain_gets_a_notice(caplog, true, given):
    Recording(FRAME if true == "adc" else stored(FRAME, true), domain=given, **RADAR)
    assert f"give domain='{true}'" in caplog.text


def test_still_echoes_show_whether_a_cube_is_centred(caplog):
    Recording(stored(FRAME, DOMAINS[2]), domain=DOMAINS[1], **RADAR)
    assert "domain=" not in caplog.text  # nothing stands still, so either may be right
    Recording(stored(FRAME + 3 * FRAME[0], DOMAINS[2]), domain=DOMAINS[1], **RADAR)
    assert "give domain='range-doppler-centred'." in caplog.text


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 10**6),
    st.integers(0, 12),
    st.sampled_from(["nothing", "spikes", "bursts", "offset", "settling", "zeros"]),
)
def test_adc_samples_never_get_one(caplog, seed, targets, trouble):
    rng, index = np.random.default_rng(seed), np.indices((32, 8, 64))
    frame = noise(rng, 32, 8, 64)
    for steps in rng.random((targets, 3)):
        frame += 10 ** rng.uniform(-1, 2) * np.exp(2j * np.pi * np.tensordot(steps, index, 1))
    size, chirps, start = 10 ** rng.uniform(1, 4), rng.integers(32, size=3), rng.integers(56)
    if trouble == "spikes":
        frame[chirps, :, rng.integers(64, size=3)] += size
    elif trouble == "bursts":
        frame[chirps, :, start : start + 8] += size * np.exp(1j * rng.random() * np.arange(8) ** 2)
    elif trouble == "offset":
        frame += size * noise(rng, 8, 1)
    elif trouble == "settling":
        frame += size * np.exp(-np.arange(64) / rng.uniform(0.5, 6))
    elif trouble == "zeros":
        frame[chirps] = 0
    caplog.clear()
    Recording(frame, **ULA8)
    assert "domain" not in caplog.text and "offsets" not in caplog.text


@pytest.mark.parametrize(
    ("cube", "domain", "message"),
    [(np.abs(FRAME), "range", "Magnitudes alone give no angles"), (FRAME, "doppler", "range-dop")],
    ids=["magnitudes", "another name"],
)
def test_refusals(cube, domain, message):
    with pytest.raises(InputError, match=message):
        Recording(cube, domain=domain, **RADAR)
