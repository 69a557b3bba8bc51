"""The faults of a real front end, on captures from path delays."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import LinearArray
from keras_cadmm.radar import Recording, simulate_frame
from keras_cadmm.radar.processing import interference
from keras_cadmm.radar.processing.cleaners import surroundings
from keras_cadmm.radar.processing.clipping import clipped_share
from keras_cadmm.radar.processing.maps import MapSettings, RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from tests import hardware as hw
from tests.hardware import check_frames, check_points
from tests.radar.echo_scenes import (
    BIN_M,
    BIN_M_PER_S,
    SWEEP,
    at,
    echo,
    noisy,
    recording,
    with_bursts,
)
from tests.support import noise

SCENE = SWEEP.scene()


def rows_of(chirps, sweep=SWEEP, board="awr1843boost", **keywords):
    (points,) = recording([chirps], sweep, board).points(**keywords)
    return [
        dict(zip(points.columns, row, strict=True))
        for row in zip(*points.columns.values(), strict=True)
    ]


@pytest.mark.parametrize("reflector", [0, 10_000])
@pytest.mark.parametrize("share", [0.03, 0.3])
def test_interference_costs_no_target_and_under_a_decibel(share, reflector):
    sound = noisy(echo(*SCENE, 8) + echo(at(9.3, -5), [0], reflector))
    wanted, rows = rows_of(sound), rows_of(hit := with_bursts(sound, share))
    assert len(rows) == len(wanted) == 2 + bool(reflector)
    for name, error in (("range_m", 0.02), ("angle_deg", 1), ("snr_db", 0.5)):
        assert [r[name] for r in rows] == pytest.approx([r[name] for r in wanted], abs=error)
    assert len(rows_of(hit, no_cleaning=True)) != len(wanted)


def test_spikes_in_real_samples():
    sweep = replace(SWEEP, chirps=[1, 2], first_hz=60e9)
    sound = noisy(echo(*sweep.scene(), 20, sweep, "iwrl6432boost")).real + 2048
    hit = sound.copy()
    hit.flat[np.random.default_rng(0).integers(0, hit.size, 20)] += 20_000
    wanted, rows = (rows_of(chirps, sweep, "iwrl6432boost") for chirps in (sound, hit))
    assert len(wanted) == 2
    assert [r["snr_db"] for r in rows] == pytest.approx([r["snr_db"] for r in wanted], abs=0.3)


def test_notices_are_summed_up_and_the_flag_turns_the_repairs_off(points_with):
    sound = noisy(echo(*SCENE, 100))
    data = b"".join(hw.two_lanes(with_bursts(sound, 0.03 * (n != 1), n)) for n in range(7))
    result = points_with(data, hw.profile(SWEEP))
    check_frames(result.rows, 7, SWEEP)
    assert result.err.count("interference") == 1 and "--capture" not in result.err
    assert "Frames 0, 2, 3, 4 and 2 more: interference" in result.err
    raw = points_with(data, hw.profile(SWEEP), "--no-cleaning", "--frames", ":1")
    assert len(raw.rows) > 4 and "interference" not in raw.err


def test_the_users_frames_are_not_changed():
    frames = with_bursts(noisy(echo(*SCENE, 100)), 0.1).astype("F")[None]
    before, opened = frames.copy(), recording(frames)
    list(opened.points(remove_static=True))
    next(iter(opened))[:] = 0
    np.testing.assert_array_equal(frames, before)


@pytest.mark.parametrize(
    ("where", "gain", "sigma", "notice"),
    [
        (np.s_[:, :, 0], 0, 20, "receiver RX1 (channels 0, 4, 8) is dead"),
        (np.s_[:, :, 2], 0, 0, "receiver RX3 (channels 2, 6, 10) is dead"),
        (np.s_[:, :, 3], 1, 200, "receiver RX4 (channels 3, 7, 11) is noisy"),
        (np.s_[:, 1], 0, 20, "transmitter TX3 (channels 4, 5, 6, 7) is dead"),
    ],
)
def test_a_faulty_antenna_is_named_and_left_out(caplog, where, gain, sigma, notice):
    clean = echo(*SCENE, 100).reshape(32, 3, 4, 128)
    chirps = noisy(clean)
    chirps[where] = gain * clean[where] + sigma / 20 * (chirps - clean)[where]
    check_points(rows_of(chirps.reshape(-1, 4, 128)), SWEEP, *SCENE)
    assert notice in caplog.text and "unexplained" not in caplog.text


@pytest.mark.parametrize(("gain", "with_noise"), [(0.3, True), (0.3, False), (2.5, True)])
def test_weak_and_strong_channels_that_are_sound_stay(caplog, gain, with_noise):
    gains, clean = np.array([1, gain, 1, 1])[:, None], echo(*SCENE, 100)
    assert rows_of(gains * noisy(clean) if with_noise else noisy(gains * clean))
    assert "left out" not in caplog.text


def test_two_targets_that_cancel_in_some_channels_are_no_fault(caplog):
    frame = simulate_frame(
        LinearArray.named("ula8"), [[20, 3, 0, 1], [20, 3, 30, -1]], 32, 64, 2, 0.01
    )
    (points,) = Recording(frame, array="ula8", transmitters=2).points()
    assert sorted(points.columns["angle_deg"]) == pytest.approx([0, 30], abs=0.1)
    assert "dead" not in caplog.text


def test_a_receiver_that_dies_in_a_live_stream(caplog):
    def frames():
        for number in range(14):
            clean = simulate_frame(LinearArray.named("ula8"), [[20, 3, 25, 1]], 16, 32, 2)
            clean[:, 1::4] *= number < 10
            yield clean + 0.1 * noise(np.random.default_rng(number), *clean.shape)

    found = Recording(frames(), array="ula8", transmitters=2).points()
    assert [p.columns["angle_deg"].round().tolist() for p in found] == [[25]] * 14
    assert "Frame 10: receiver RX2" in caplog.text and "Frames 10, 11, 12, 13: " in caplog.text


@pytest.mark.parametrize("degrees", [0.1, 2])
def test_a_ridge_is_no_target_and_one_under_it_is(degrees):
    sweep = replace(SWEEP, loops=128)
    jitter = np.exp(1j * np.radians(degrees) * np.random.default_rng(3).normal(size=(384, 1, 1)))
    strong = echo(at(20.2, 20), [0], 5000, sweep) * jitter
    assert len(rows_of(noisy(strong), sweep, no_cleaning=True)) > 10
    check_points(rows_of(noisy(strong), sweep), sweep, at(20.2, 20), [0])
    for azimuth, level in ((-10, 20), (20, 300)):
        rows = rows_of(noisy(strong + echo(at(20.2, azimuth), [2], level, sweep)), sweep)
        assert [r["speed_m_per_s"] for r in rows] == pytest.approx([0, 2], abs=0.05)
        assert [r["angle_deg"] for r in rows] == pytest.approx([20, azimuth], abs=1.5)


@pytest.mark.parametrize("factors", [0.005, np.array([[0.01], [0.004j], [-0.008], [0.002]])])
def test_a_mirror_image_is_no_target_and_one_in_its_place_is(factors):
    strong = echo(at(15.3, 15), [0], 3000)
    chirps = noisy(strong + factors * strong.conj())
    assert len(rows_of(chirps, no_cleaning=True)) > 1
    check_points(rows_of(chirps), SWEEP, at(15.3, 15), [0])
    rows = rows_of(chirps + echo(at(112.7, 3), [0], 20))
    assert [row["angle_deg"] for row in rows] == pytest.approx([15, 3], abs=1)


def test_the_image_band_holds_no_points(points_with):
    data = hw.two_lanes(noisy(echo(at(30, 10), [0], 300) + echo(at(90, 10), [0], 30)))
    rows = points_with(data, hw.profile(SWEEP).replace("adcCfg 2 1", "adcCfg 2 2")).rows
    assert [row["range_bin"] for row in rows] == [30]


@settings(max_examples=12)
@given(
    st.floats(20, 100),
    st.floats(-15, 15),
    st.floats(2, 4),
    st.sampled_from([(1, 0), (-1, 0), (0, 1), (0, -1)]),
    st.floats(3, 25),
)
def test_a_weaker_neighbour_is_found_once_at_its_own_place(
    range_bin, doppler_bin, bins, way, below_db
):
    ranges = range_bin + np.array([0, bins * way[0]])
    speeds = BIN_M_PER_S * (0.7 * doppler_bin + np.array([0, bins * way[1]]))
    chirps = echo(at(ranges[0], -8), speeds[:1], 1000)
    chirps += echo(at(ranges[1], 14), speeds[1:], 1000 * 10 ** (-below_db / 20))
    rows = rows_of(noisy(chirps), false_alarm=1e-6)
    rows.sort(key=lambda row: row["angle_deg"])
    assert [row["angle_deg"] for row in rows] == pytest.approx([-8, 14], abs=1)
    assert [row["range_m"] / BIN_M for row in rows] == pytest.approx(ranges, abs=0.15)
    assert [row["speed_m_per_s"] for row in rows] == pytest.approx(speeds, abs=0.15 * BIN_M_PER_S)


@pytest.mark.parametrize(("low", "high"), [(-32768, 32767), (-2048, 2047), (0, 4095)])
def test_the_clipped_share_at_any_limits(low, high):
    wave = noisy(echo(*SCENE, 0.4 * (high - low))).view(float) + (low + high) / 2
    clipped = np.rint(wave).clip(low, high)
    assert clipped_share(clipped.view(complex)) == np.isin(clipped, (low, high)).mean() > 0.1
    assert clipped_share(np.rint(wave).view(complex)) == 0


def test_clipping_gets_a_notice(points_with):
    chirps = noisy(echo(at(12.37, 15), [0], 45_000)).view(float).clip(-32768, 32767).view(complex)
    # A sine is beyond a share x of its amplitude for 2 arccos(x) / pi of the time.
    assert (
        "48% of the ADC samples are clipped"
        in points_with(hw.two_lanes(chirps), hw.profile(SWEEP)).err
    )


def test_the_phase_follows_a_motion_across_bins():
    sweep, motion = replace(SWEEP, loops=8), np.linspace(-2e-3, 2e-3, 12)
    speeds = np.linspace(0.4, 0.6, 12) * sweep.bins[1]
    frames = [
        echo(at(10.5 + m / BIN_M, 10), [v], 300, sweep) for m, v in zip(motion, speeds, strict=True)
    ]
    found = [points.columns for points in recording([noisy(f) for f in frames], sweep).points()]
    assert all(len({c[name][0] for c in found}) == 2 for name in ("range_bin", "doppler_bin"))
    phase = np.unwrap(np.radians([columns["phase_deg"][0] for columns in found]))
    assert np.ptp(phase / 4 / np.pi * hw.LIGHT / 77.48e9 - motion) < 3e-5


@pytest.mark.parametrize(("bins", "is_listed"), [(0.15, False), (0.8, True), (-1.3, True)])
def test_a_slow_target_without_what_stands_still(bins, is_listed):
    rows = rows_of(noisy(echo(at(30, 0), [bins * BIN_M_PER_S], 300)), remove_static=True)
    assert [r["speed_m_per_s"] / BIN_M_PER_S for r in rows] == pytest.approx(
        [bins] * is_listed, abs=0.1
    )


def test_noise_passes_as_often_as_without_cleaning(caplog):
    frames = noise(np.random.default_rng(5), 40, 32, 8, 64)
    opened = Recording(frames, array="ula8", transmitters=2)
    with caplog.at_level(logging.WARNING):
        cleaned, raw = (
            [
                p.columns["range_bin"].tolist()
                for p in opened.points(cfar_false_alarm=1e-3, no_cleaning=off)
            ]
            for off in (False, True)
        )
    assert cleaned == raw and 0.5 < sum(map(len, raw)) / (1e-3 * 40 * 32 * 64) < 1.5
    assert "Frame" not in caplog.text


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([4, 9, 32]), st.booleans())
def test_the_kernel_and_numpy_agree(seed, chirps, remove_static):
    targets = np.random.default_rng(seed).uniform([5, -3, -50, 0.1], [14, 3, 50, 3], (5, 4))
    frame = simulate_frame(LinearArray.named("ula8"), targets, chirps, 32, 2, 0.01, seed)
    channels = FrameChannels(width=8, used=range(8), transmitters=2)
    found = RangeDopplerMap(frame, MapSettings(channels=channels, remove_static=remove_static))
    peaks = surroundings.Peaks(*found.peaks(), found.offsets(*found.peaks()))
    twins = surroundings.surroundings(found, peaks), surroundings._with_numpy(found, peaks)
    for ours, theirs in zip(*twins, strict=True):
        np.testing.assert_allclose(1.0 * ours, 1.0 * theirs, 2e-3, 2e-3)
    arguments = found.cube.planes, 8, 8, 4, chirps >= 8
    np.testing.assert_allclose(
        interference.chirp_energies(*arguments),
        interference._chirp_energies(*arguments),
        1e-2,
        1e-4,
    )


def test_one_channel_is_refused(points_with):
    sweep = replace(SWEEP, chirps=[1])
    data = hw.two_lanes(noisy(echo(*SCENE, 100, sweep))[:, :1])
    result = points_with(data, hw.profile(sweep, receivers=1), status=2)
    assert "angles need at least two channels" in result.err


@pytest.mark.parametrize("unfold", [False, True])
@pytest.mark.parametrize("loops", [4, 5, 32])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_target_at_the_end_of_the_doppler_axis_keeps_its_speed_and_angle(
    caplog, sign, loops, unfold
):
    sweep, doppler = replace(SWEEP, loops=loops), sign * (loops / 2 - 0.3)
    chirps = noisy(echo(at(40.2, 20), [speed := doppler * sweep.bins[1]], 100, sweep))
    (row,) = rows_of(chirps, sweep, unfold_doppler=unfold)
    assert row["speed_m_per_s"] == pytest.approx(speed, abs=0.1 * sweep.bins[1])
    assert row["angle_deg"] == pytest.approx(20, abs=1)
    nearest = round(doppler)
    assert row["doppler_bin"] == (nearest if unfold or 2 * nearest < loops else -nearest)
    assert "unexplained" not in caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_a_target_right_on_the_first_doppler_bin_does_not_flip_with_the_noise(seed):
    speed = -SWEEP.loops / 2 * BIN_M_PER_S
    (row,) = rows_of(noisy(echo(at(40.2, 20), [speed], 10), seed))
    assert row["speed_m_per_s"] == pytest.approx(speed, rel=0.01)
