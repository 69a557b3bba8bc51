"""`estimate` on files with a dead channel, or with zeros for missing samples."""

import numpy as np
import pytest

from keras_cadmm import LinearArray
from tests.support import noise, plane_waves

ULA8 = LinearArray.named("ula8")
ESTIMATE = ["estimate", "y.npy", "--array", "ula8", "--format", "csv"]
RNG = np.random.default_rng(0)
TRUTH = RNG.uniform(-50, 50, 200)
NOISE = 0.02 * noise(RNG, 200, 8)
ECHOES = plane_waves(ULA8, TRUTH[:, None], np.exp(2j * np.pi * RNG.random((200, 1))))


def right_share(rows):
    """The share of the snapshots that have exactly their own target."""
    snapshot = np.array([row["snapshot"] for row in rows], int)
    is_near = np.abs([row["angle_deg"] for row in rows] - TRUTH[snapshot]) < 1
    return np.sum(is_near & (np.bincount(snapshot)[snapshot] == 1)) / len(TRUTH)


@pytest.mark.parametrize("flags", [[], ["--model", "cadmm-ula8"], ["--model", "music"]])
@pytest.mark.parametrize("noise_share", [0, 1])
def test_a_channel_that_is_dead_in_the_whole_file_is_left_out(cli, flags, noise_share):
    y = ECHOES + NOISE
    y[:, 3] = noise_share * NOISE[:, 3]
    np.save("y.npy", y)
    result = cli(*ESTIMATE, *flags)
    assert "channel 3 is dead. Those channels are left out" in result.err
    assert ("the default fit takes its place" in result.err) == ("music" in flags)
    assert "exactly 0" not in result.err and right_share(result.rows) > 0.97


def test_the_other_channels_keep_their_gains_and_their_numbers(cli):
    gains = np.exp(1j * np.arange(8) ** 2 / 3)
    np.save("gains.npy", gains)
    np.save("y.npy", (ECHOES + NOISE) * np.where(np.arange(8) == 5, 0, gains))
    result = cli(*ESTIMATE, "--calibration", "gains.npy", "--channels", "1:8")
    assert "channel 5 is dead" in result.err and right_share(result.rows) > 0.97


def test_a_sound_file_gets_no_such_notice(cli):
    np.save("y.npy", ECHOES + NOISE)
    assert "In the whole file" not in cli(*ESTIMATE).err


def test_zeros_are_missing_only_if_the_user_says_so(cli, refused):
    y = np.where(RNG.random((200, 8)).argsort(1) < 2, 0, ECHOES + NOISE)
    np.save("y.npy", y)
    unsaid = cli(*ESTIMATE)
    assert "give --missing-zeros" in unsaid.err
    said = cli(*ESTIMATE, "--missing-zeros")
    assert right_share(said.rows) > 0.97 and said.err == ""
    assert "with --missing-zeros" in refused(*ESTIMATE, "--missing-zeros", "--joint")
    y[0, 1:] = 0
    np.save("y.npy", y)
    assert "1 of 200 snapshots hold NaN or Inf, or too few" in cli(*ESTIMATE, "--missing-zeros").err
