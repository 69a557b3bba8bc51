"""A target's skirt in its neighbour's cell is no second point, and a real target there is kept."""

from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.radar import Recording
from keras_cadmm.radar.processing import targets as stage
from tests import hardware as hw
from tests.support import shared

SWEEP = hw.Sweep([1, 3, 2], 77e9, 30e12, 4e6, 128, 32, 60e-6)


@pytest.fixture(autouse=True)
def profile(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP))


def frame(targets, seed=0):
    """Of targets as range bin, Doppler bin, angle and amplitude."""
    board, (metres, speed) = hw.HARDWARE["awr1843boost"], SWEEP.bins
    chirps = hw.record(board, SWEEP, [], [], seed=seed)
    for range_bin, doppler_bin, angle_deg, level in targets:
        place = range_bin * metres * np.array([np.sin(a := np.radians(angle_deg)), np.cos(a), 0])
        chirps += hw.record(board, SWEEP, [place], [doppler_bin * speed], level, noise=0)
    return chirps


def points(frames, **options):
    found = Recording(frames, board="awr1843boost", chirp="p.cfg").points(**options)
    names = ("range_bin", "doppler_bin", "angle_deg")
    return [np.transpose([one.columns[name] for name in names]) for one in found]


@pytest.mark.parametrize(
    "targets",
    [
        [(39.35, 0, -23, 100), (41.1, 0, 26, 100)],
        [(32.45, 0, 0, 3000), (36.4, 0, 25, 100)],
        [(50, 3.4, 10, 1000), (50.2, 6.1, -25, 400)],
        [(40, 0, 0, 1000), (43, 0, 30, 1000), (43, 0, 0, 60)],
    ],
    ids=[
        "in range",
        "30 dB weaker",
        "in Doppler",
        "a real one behind",
    ],
)
def test_each_target_is_listed_once(targets):
    (found,) = points(frame(targets))
    np.testing.assert_allclose(found, np.array(targets)[:, :3], atol=0.6)


def test_a_target_beyond_the_range_limit_leaves_no_skirt():
    chirps = frame([(32.45, 0, 0, 3000), (36.4, 0, 25, 100)])
    (found,) = points(chirps, min_range_m=34 * SWEEP.bins[0])
    np.testing.assert_allclose(found, [[36, 0, 25]], atol=0.5)


def neighbours(rng, behind):
    """Two targets, and perhaps a weak third in the second's cell and the first's direction."""
    first = np.array([rng.uniform(20, 100), rng.uniform(-8, 8), rng.uniform(-40, 10)])
    step = rng.permutation([rng.uniform(2, 5), rng.uniform(0, 1)]) * rng.choice([-1, 1])
    second, level = np.add(first, [*step, rng.uniform(20, 40)]), 10 ** rng.uniform(2, 3.3)
    third = [*second[:2], first[2] + rng.uniform(-3, 3), level * 10 ** -rng.uniform(0.5, 1.5)]
    pair = [[*first, level], [*second, level * 10 ** -rng.uniform(0, 0.6)]]
    return np.array(pair + [third] * behind)


def test_random_neighbours(monkeypatch):
    rng = np.random.default_rng(5)
    truths = [neighbours(rng, behind=scene % 3 == 0) for scene in range(450)]
    frames = [frame(truth, seed).astype("F") for seed, truth in enumerate(truths)]

    def score():
        listed, extra = np.zeros(3, int), 0
        for found, truth in zip(points(frames), truths, strict=True):
            hits = (np.abs(found[:, None] - truth[:, :3]) <= [1.3, 1.3, 4]).all(-1).any(0)
            listed[: len(hits)] += hits
            extra += len(found) - hits.sum()
        return listed, extra

    listed, extra = score()
    monkeypatch.setattr(stage, "drop_skirts", lambda *_: None)
    all_listed, all_extra = score()
    assert extra < 0.15 * all_extra and all_extra > 100
    assert (listed[:2] == all_listed[:2]).all() and listed[2] > 0.93 * all_listed[2] > 100


def test_the_example_on_a_real_profile_has_its_five_targets(cli):
    flags = ("--board", "awr1843boost", "--chirp", shared("settings/sdk3_xwr1843_3tx.cfg"))
    cli("simulate", *flags, "--frames", 10, "--out", "demo.bin")
    rows = cli("points", "demo.bin", *flags, "--format", "csv").rows
    assert [row["frame"] for row in rows] == np.repeat(range(10), 5).tolist()
