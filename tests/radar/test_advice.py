"""A suggestion is accepted when it is followed, and mends the points. Sound captures get none."""

import contextvars
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.radar import Recording
from keras_cadmm.studies.benchmark.advice import right
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_frames, record
from tests.support import shared

SWEEP = Sweep([1, 3, 2], 77e9, 30e12, 4e6, 128, 16, 60e-6)
CHIRPS = record(HARDWARE["awr1843boost"], SWEEP, *SWEEP.scene())
PROFILE = hw.profile(SWEEP)


def advice_in(result):
    found = re.search(r"(?:give|They fit) (--.*?)(?: in place of \S+?)?(?:; or|\.\n)", result.err)
    return shlex.split(found[1])


def is_quiet(text):
    return not re.search("contradict|unexplained|fit well|swapped|which fits", text)


@pytest.mark.parametrize(
    ("data", "profile", "flags"),
    [
        (hw.two_lanes(CHIRPS), hw.profile(replace(SWEEP, chirps=[1, 2, 3])), ()),
        (hw.two_lanes(CHIRPS), PROFILE, ("--tx-order", "3,1,2")),
        (hw.two_lanes(CHIRPS * np.array([1, -1, 1, 1])[:, None]), PROFILE, ()),
        (hw.four_lanes(CHIRPS), PROFILE, ()),
        (hw.two_lanes(CHIRPS, q_first=True), PROFILE, ()),
        (hw.two_lanes(CHIRPS), hw.profile(replace(SWEEP, samples=64)), ()),
        (hw.pairs(CHIRPS.imag + 1j * CHIRPS.real), PROFILE, ("--capture", "reordered=true")),
    ],
    ids=["order", "own order", "signs", "lanes", "I/Q", "samples", "own keys"],
)
def test_following_the_advice_mends_a_boards_capture(points_with, data, profile, flags):
    advice = advice_in(points_with(2 * data, profile, *flags))
    result = points_with(2 * data, profile, *flags, *advice)
    check_frames(result.rows, 2, SWEEP)
    assert is_quiet(result.err)


def test_another_board_is_named(points_with):
    sweep = replace(SWEEP, first_hz=60e9)
    places = np.array([[1, 3, 0.5], [-2, 5, 1], [1, 7, -2], [4, 8, 1]])
    data = hw.two_lanes(record(HARDWARE["iwr6843ods"], sweep, places, [0, 1, -1, 2]))
    result = points_with(data, hw.profile(sweep), board="iwr6843isk")
    assert advice_in(result) == ["--board", "iwr6843ods"]


def test_inverted_channels_are_added_to_the_boards_own(points_with):
    sweep = replace(SWEEP, first_hz=60e9)
    chirps = (
        record(HARDWARE["iwr6843ods"], sweep, *sweep.scene()) * np.array([-1, 1, 1, 1])[:, None]
    )
    given = hw.two_lanes(chirps), hw.profile(sweep)
    advice = advice_in(points_with(*given, board="iwr6843ods"))
    check_frames(points_with(*given, *advice, board="iwr6843ods").rows, 1, sweep)


def test_the_order_of_sending_takes_the_coefficients_along(points_with):
    gains = np.exp(1j * np.arange(12.0) ** 2).reshape(3, 4)
    line = "compRangeBiasAndRxChanPhase 0 " + " ".join(map(str, (1 / gains).view(float).flat))
    data = hw.two_lanes(CHIRPS * np.tile(gains[[0, 2, 1]], (16, 1))[..., None])
    profile = hw.profile(replace(SWEEP, chirps=[1, 2, 3]), line)
    assert advice_in(points_with(data, profile)) == ["--tx-order", "1,3,2"]
    for flags in (("--tx-order", "1,3,2"), ("--capture", "sending_order=[1,3,2]")):
        check_frames(points_with(data, profile, *flags).rows, 1, SWEEP)


@pytest.mark.parametrize(
    ("flags", "keyword"),
    [
        ("--tx-positions 4,0 --rx-positions 0,1,2,3", "--tx-positions"),
        ("--positions 4,5,6,7,0,1,2,3", "--positions"),
    ],
)
def test_the_advice_is_in_the_users_own_terms(cli, flags, keyword):
    angles = np.array([-40, -22, 9, 20, 37])
    np.save("y.npy", np.exp(1j * np.pi * np.outer(np.sin(np.radians(angles)), np.arange(8))))
    advice = advice_in(cli("estimate", "y.npy", *flags.split()))
    assert advice[0] == keyword
    rows = cli("estimate", "y.npy", *flags.split(), *advice, "--format", "csv").rows
    assert [row["angle_deg"] for row in rows] == pytest.approx(angles, abs=0.01)


def test_a_flag_that_would_be_refused_is_not_named(points_with):
    """256 samples do not fit into this chirp."""
    sweep = replace(SWEEP, samples=256, period_s=100e-6)
    data = hw.two_lanes(record(HARDWARE["awr1843boost"], sweep, *sweep.scene()))
    error = points_with(data, PROFILE).err
    assert "recorded with samples 256" in error and "--capture" not in error


@pytest.mark.parametrize("seed", range(12))
def test_sound_captures_of_few_loops_and_receivers_get_no_warning(caplog, tmp_path, seed):
    rng = np.random.default_rng(seed)
    sweep, receivers = replace(SWEEP, chirps=[1, 3], loops=2 ** (seed % 4)), 2 + seed % 3
    places = rng.uniform([-1, 0.7, 0], [1, 8, 0], (1 + seed // 4, 3))
    chirps = record(HARDWARE["awr1843boost"], sweep, places, 0 * places[:, 0], 400, seed=seed)
    (profile := tmp_path / "p.cfg").write_text(hw.profile(sweep, receivers=2**receivers - 1))
    (capture := tmp_path / "c.bin").write_bytes(hw.two_lanes(chirps[:, :receivers]))
    assert len(next(Recording(capture, board="awr1843boost", chirp=profile).points()))
    assert is_quiet(caplog.text)


@pytest.mark.parametrize("spike", [0, 2000])
def test_a_target_at_half_the_sample_rate_is_not_taken_for_real_samples(cli, spike):
    chirps = record(HARDWARE["awr1843boost"], SWEEP, [[0, 64 * SWEEP.bins[0], 0]], [0], 3000)
    chirps[np.arange(48), :, np.random.default_rng(0).integers(5, 120, 48)] += spike
    np.save("cube.npy", chirps.reshape(16, 12, 128))
    Path("p.cfg").write_text(PROFILE)
    result = cli("points", "cube.npy", "--board", "awr1843boost", "--chirp", "p.cfg")
    assert "mirror image" not in result.err


@pytest.mark.parametrize(
    "seed",
    [78003444, 79001710, 79001404, 78000514],
    ids=["too few channels work", "dead receiver", "clipping", "hits in one turn"],
)
def test_a_fault_of_the_front_end_is_not_blamed_on_the_description(seed):
    outcome = contextvars.Context().run(right, seed)
    assert outcome.columns and not outcome.warnings


@pytest.mark.parametrize(("near_level", "is_warned"), [(0, True), (3.7, False)])
def test_a_faint_near_echo_speaks_against_swapped_i_and_q(points_with, near_level, is_warned):
    far, near = (
        record(HARDWARE["awr1843boost"], SWEEP, [[0, bins * SWEEP.bins[0], 0]], [0], level, rms)
        for bins, level, rms in ((110, 100, 20), (12, near_level, 0))
    )
    assert ("swapped" in points_with(hw.two_lanes(far + near), PROFILE).err) == is_warned


@pytest.mark.parametrize("loops", [1, 4, 16, 128])
def test_the_real_frame_keeps_its_layout(points_with, loops):
    frame = np.load(shared("recordings/ti_2tx4rx_frame.npy"))[:loops].reshape(-1, 4, 128)
    profile = hw.profile(replace(SWEEP, chirps=[1, 3], loops=loops))
    assert is_quiet(points_with(hw.two_lanes(frame), profile).err)
    if loops >= 16:
        assert "reordered=true" in points_with(hw.pairs(frame), profile).err
