"""What the inspection measures is right, follows the recording, and blames nothing that works."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import Recording
from tests.support import noise

ULA8 = {"array": "ula8", "transmitters": 2}
SIX = [(7.3 + 9 * k, 4.1 * k - 10, 15 * k - 38, 1) for k in range(6)]
CLOSE_PAIR = [(30, 4, -5, 10), (30, 4, 9, 10j)]


def echoes(targets, channels=8, loops=32):
    """Targets are (range bin, Doppler bin, degrees, amplitude). 1 gives 30 dB over noise of 1."""
    loop, channel, sample = np.ogrid[:loops, :channels, :64]
    sent = loop + channel // (channels // 2) / 2
    frame = np.zeros((loops, channels, 64), complex)
    for range_bin, doppler_bin, angle_deg, amplitude in targets:
        turns = range_bin * sample / 64 + doppler_bin * sent / loops
        turns = turns + channel * np.sin(np.radians(angle_deg)) / 2
        frame += amplitude * np.exp(2j * np.pi * turns)
    return frame


def frames_of(targets, count, gains=1, seed=0, channels=8):
    clean = np.reshape(gains, (-1, 1)) * echoes(targets, channels)
    return (clean + noise(np.random.default_rng(seed), count, *clean.shape)).astype(np.complex64)


def board_gains(rng, step_deg=0):
    phase_deg = rng.normal(0, 12, 8) + np.repeat([0, step_deg], 4)
    return 10 ** (rng.normal(0, 0.6, 8) / 20) * np.exp(1j * np.radians(phase_deg))


def louder(targets, factor):
    return [(*place, amplitude * factor) for *place, amplitude in targets]


def counts(source, **options):
    return [len(points) for points in Recording(source, **ULA8).points(**options)]


def angles(points):
    return sorted(np.round(points.columns["angle_deg"]).tolist())


@pytest.mark.parametrize("factor", [1, 10, 100])
def test_strong_single_targets_stay_single_on_uncalibrated_boards(factor):
    rng = np.random.default_rng(factor)
    boards = [board_gains(rng, rng.uniform(-70, 70)) for _ in range(40)]
    found = [counts(frames_of(louder(SIX, factor), 1, gains))[0] for gains in boards]
    assert found == [6] * 40


def test_pairs_of_one_separation_are_no_error_of_the_board():
    for seed in range(12):
        phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(6))
        seconds = [(r, d, a + 16, phase) for (r, d, a, _), phase in zip(SIX, phases, strict=True)]
        assert counts(frames_of(louder(SIX + seconds, 3), 1, seed=seed)) == [12]


@pytest.mark.parametrize("live", [False, True])
def test_two_equal_reflectors_blame_no_channel(caplog, live):
    rng = np.random.default_rng(1)
    for seed in range(12):
        angle, second = rng.uniform(6, 30), np.exp(2j * np.pi * rng.random())
        pair = [(18.4, 0, -angle, 6), (18.4, 0, angle, 6 * second)]
        frames = frames_of(pair + [(36.8, 0, a, c / 8) for _, _, a, c in pair], 3, seed=seed)
        counts(iter(frames) if live else frames)
    assert "dead" not in caplog.text and "inverted" not in caplog.text


@pytest.mark.parametrize("dead", [[2], [1, 5]])
def test_a_dead_channel_does_not_pass_for_the_null_of_two_reflectors(caplog, dead):
    pair = [(18.4, 0, -22, 6), (18.4, 0, 13, 5j)]
    frames = frames_of(pair, 3, gains=~np.isin(range(8), dead))
    assert angles(next(Recording(frames, **ULA8).points())) == [-22, 13]
    assert "is dead" in caplog.text


@pytest.mark.parametrize("live", [False, True])
def test_a_channel_that_recovers_is_used_again(caplog, live):
    frames = np.concatenate([frames_of(SIX, 40), frames_of(CLOSE_PAIR, 1)])
    frames[10:16, :, 4:] = noise(np.random.default_rng(2), 6, 32, 4, 64)
    found = list(Recording(iter(frames) if live else frames, **ULA8).points())
    assert angles(found[-1]) == [-5, 9] and all(len(points) == 6 for points in found[:-1])
    assert "Frames 10, 11, 12, 13 and 2 more: transmitter TX2" in caplog.text


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("live", [False, True])
def test_the_measurement_follows_a_change_of_the_gains(live, dense):
    gains = board_gains(np.random.default_rng(3))
    frames = np.concatenate([frames_of(louder(SIX, 10), 64), frames_of(louder(SIX, 10), 64, gains)])
    found = counts(iter(frames) if live else frames, dense=dense)
    assert np.mean(found[:64]) < 6.3 and np.mean(found[96:]) < 6.3


EVENTFUL = np.concatenate(
    [frames_of(SIX, 40), frames_of(louder(SIX, 5), 40, board_gains(np.random.default_rng(4)))]
)
EVENTFUL[20:27, :, 1::4] = 0


@pytest.fixture(scope="module")
def every_frame():
    return list(Recording(EVENTFUL, **ULA8).points())


@given(st.integers(0, 79), st.integers(17, 80))
def test_a_frames_rows_do_not_depend_on_the_chosen_frames(every_frame, start, step):
    for points in Recording(EVENTFUL, **ULA8).points(frames=f"{start}::{step}"):
        for name, values in every_frame[points.frame].columns.items():
            np.testing.assert_array_equal(points.columns[name], values)


SPOILERS = {
    "short": lambda frame: frame[:20],
    "none": lambda frame: None,
    "flat": lambda frame: frame.ravel()[:100],
    "nan": lambda frame: np.where(np.arange(64) == 5, np.nan, frame),
    "huge": lambda frame: np.where(np.arange(64) == 5, 1e30, frame),
}


@pytest.mark.parametrize("kind", SPOILERS)
@pytest.mark.parametrize("number", [0, 1, 4])
@pytest.mark.parametrize("container", [list, iter])
def test_one_bad_frame_costs_only_that_frame(caplog, container, number, kind):
    frames = list(frames_of(SIX, 7))
    frames[number] = SPOILERS[kind](frames[number])
    found = counts(container(frames))
    assert found[:number] + found[number + 1 :] == [6] * 6
    assert f"Frame {number}: " in caplog.text or f"array {number} has" in caplog.text


def test_a_frame_of_another_kind_is_named_with_its_cause(caplog):
    first, second, third = frames_of(SIX, 3)
    assert counts([first.real, second, third]) == [0, 6, 6]
    assert "Frame 0: unusable, and taken as zeros (array 0: expected complex samples" in caplog.text
    assert counts(iter([first, second.real, third])) == [6, 0, 6]


def test_a_stream_that_has_changed_for_good_ends_with_the_cause():
    frame = frames_of(SIX, 1)[0]
    with pytest.raises(InputError, match=r"array 34: expected complex samples of shape \(32, 8"):
        counts(iter([frame] * 2 + [frame[:16]] * 100))


def test_samples_too_small_for_their_powers_get_a_notice(caplog):
    frame = frames_of(SIX, 1)
    assert counts(frame * 1e-12) == [6] and counts(frame * 0) == [0]
    assert "too small" not in caplog.text
    next(Recording(frame * 1e-21, **ULA8).images())
    assert "Frame 0: the samples are too small" in caplog.text


@pytest.mark.parametrize("angle_deg", [None, 0])
def test_calibrate_names_a_dead_receiver_and_stores_nothing_of_it(angle_deg):
    frames = frames_of([*SIX, (60, 0, 0, 20)], 2, gains=np.arange(8) % 4 != 2)
    with pytest.raises(InputError, match=r"receiver RX3 \(channels 2, 6\) is dead"):
        Recording(frames, **ULA8).calibrate(angle_deg)


def test_a_method_that_needs_every_channel_gives_way(caplog):
    frames = frames_of(SIX, 2, gains=np.arange(8) != 5)
    assert counts(frames, model="music") == [6, 6]
    assert caplog.text.count("music cannot run on the channels that work") == 1


def test_the_gains_of_another_board_get_a_notice(caplog):
    rng = np.random.default_rng(5)
    own, other = np.exp(1j * rng.normal(0, 0.4, (2, 16)))
    frames = frames_of(louder(SIX, 5), 1, own, channels=16)
    caplog.set_level(logging.WARNING)
    list(Recording(frames, array="ula16", transmitters=2, calibration=own).points())
    assert not caplog.text
    list(Recording(frames, array="ula16", transmitters=2, calibration=other).points())
    assert "those of another board" in caplog.text
