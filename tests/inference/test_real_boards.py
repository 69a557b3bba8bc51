"""The noise model for real arrays: `array_error`, `min_count` and `saturated`."""

import numpy as np
import pytest
import scipy.io

from keras_cadmm import Estimator, InputError, LinearArray, Targets
from tests.boards import FLOORS, PAIRS, Board, all_found, beam_peak
from tests.support import noise, plane_waves, shared

ULA8 = Estimator.load("cadmm-ula8")


@pytest.fixture(scope="module")
def boards():
    """Each with its error: what one plane wave leaves of its lone echoes."""
    boards = [Board(seed) for seed in range(5000, 5200)]
    return [(board, beam_peak(board.lone(50)[0])[1].mean()) for board in boards]


@pytest.mark.parametrize("column", range(5))
def test_both_targets_are_found_with_the_error_given(boards, column):
    """The truth is where the board shows each target alone, which has its pointing offset."""
    found, extra = [], []
    for board, error in boards:
        y, angle_deg = board.pairs(50, *PAIRS[column])
        targets = ULA8.estimate(y, array_error=error)
        found.append(all_found(targets.angle_deg, beam_peak(board.echo(angle_deg))[0]))
        extra.append((targets.count > 2) | targets.saturated)
    assert np.mean(found) >= FLOORS[column] and np.mean(extra) < 0.01


@pytest.mark.parametrize(("given", "most"), [(1, 0.005), (0.5, 0.05)])
@pytest.mark.parametrize("thermal", [None, 1e-3])
def test_few_extra_targets_even_with_half_the_error(boards, given, most, thermal):
    lone, pairs = [], []
    for board, error in boards:
        options = {"array_error": given * error, "noise_variance": thermal}
        lone.append(ULA8.estimate(board.lone(30)[0], **options).count != 1)
        pairs.append(ULA8.estimate(board.pairs(30, *PAIRS[1])[0], **options).count > 2)
    assert np.mean(lone) <= most and np.mean(pairs) <= most


@pytest.mark.parametrize(
    ("channels", "gain_db", "phase_deg", "snr_db"),
    [(8, 0.7, 15, 30), (8, 0.7, 15, 10), (8, 1, 6.6, 40), (8, 0, 10, 40), (30, 0.7, 15, 30)],
)
@pytest.mark.parametrize("thermal", [False, True])
def test_the_deviation_includes_the_arrays_error(channels, gain_db, phase_deg, snr_db, thermal):
    boards = [Board(seed, channels, gain_db, phase_deg) for seed in range(400)]
    y, truth = map(np.concatenate, zip(*(board.lone(5, snr_db) for board in boards), strict=True))
    error = np.mean([beam_peak(board.echo(np.array([-20, 20])))[1] for board in boards])
    found = Estimator.for_array(LinearArray(range(channels))).estimate(
        y, min_count=1, array_error=error, noise_variance=10 ** (-snr_db / 10) if thermal else None
    )
    spread = np.sqrt(np.mean((found.angle_deg[:, :1] - truth) ** 2))
    assert np.sqrt(np.mean(found.angle_std_deg[:, 0] ** 2)) == pytest.approx(spread, rel=0.3)


@pytest.mark.parametrize("error", [1e-4, 0.01, 0.05])
def test_an_error_does_not_turn_noise_into_targets(error):
    y = noise(np.random.default_rng(1), 10_000, 8)
    assert ULA8.estimate(y, array_error=error).count.mean() < 0.05
    assert ULA8.estimate(y, array_error=error, noise_variance=1).count.mean() < 0.015
    assert (ULA8.estimate(y + 4, array_error=error).count != 1).mean() < 0.05


@pytest.mark.parametrize("method", [None, "nomp", "fft"])
def test_min_count(method):
    rng, array = np.random.default_rng(2), LinearArray.named("ula8")
    estimator, y = Estimator.for_array(array, method=method), noise(rng, 300, 8)
    fewest = np.arange(300) % 3
    for options in ({}, {"noise_variance": 1}, {"array_error": 0.4}):
        count = estimator.estimate(y, min_count=fewest, **options).count
        assert (count >= fewest).all() and (count == fewest).mean() > 0.9
    assert estimator.estimate(0 * y, min_count=1).count.max() == 0


def test_two_channels_give_their_target_and_an_honest_deviation():
    rng, array = np.random.default_rng(3), LinearArray([0, 1])
    y = plane_waves(array, [20], [1]) + 0.03 * noise(rng, 2000, 2)
    found = Estimator.for_array(array).estimate(y, min_count=1)
    assert found.angle_deg.mean() == pytest.approx(20, abs=0.1)
    assert np.sqrt(np.mean(found.angle_std_deg**2)) == pytest.approx(found.angle_deg.std(), rel=0.1)


@pytest.mark.parametrize(("gain_db", "phase_deg", "error"), [(0, 0, 0), (0.7, 15, 0.06)])
def test_a_cell_of_many_scatterers_is_saturated_and_not_precise(gain_db, phase_deg, error):
    boards = [Board(seed, 8, gain_db, phase_deg, drift=error / 6) for seed in range(40)]
    y = np.concatenate([b.snapshots(b.rng.uniform(-60, 60, (20, 10))) for b in boards])
    found = ULA8.estimate(y, min_count=1, noise_variance=1e-3, array_error=error)
    assert found.saturated.mean() > 0.85
    assert np.median(found.angle_std_deg[found.saturated, 0]) > 5


def test_three_clear_targets_are_not_saturated_and_a_list_that_overflows_is():
    y = Board(0, 8, 0, 0, 0).snapshots(np.tile([-35, 0, 30], (200, 1)))
    assert ULA8.estimate(y, noise_variance=1e-3).saturated.mean() < 0.01
    wide, estimator = Board(0, 86, 0, 0, 0), Estimator.load("cadmm-ula86")
    for count in (16, 18):
        y = wide.snapshots(np.tile(np.linspace(-50, 50, count), (200, 1)))
        assert estimator.estimate(y).saturated.mean() == pytest.approx(float(count > 16), abs=0.05)


@pytest.mark.parametrize("channels", [24, 40, 86])
def test_a_bent_wavefront_is_not_split(channels):
    rng, array = np.random.default_rng(4), LinearArray(range(channels))
    across = np.linspace(-1, 1, channels)
    bend = np.exp(0.3 * noise(rng, 500, 2) @ [across**2, across**3])
    y = plane_waves(array, rng.uniform(-30, 30, (500, 1)), np.ones((500, 1))) * bend
    y += 0.1 * noise(rng, *y.shape)
    estimator, error = Estimator.for_array(array), beam_peak(y)[1]
    assert (estimator.estimate(y, array_error=error).count > 1).mean() < 0.02
    assert (estimator.estimate(y).count > 1).mean() > 0.05


@pytest.mark.parametrize("error", [0.02, 0.04])
def test_no_stretch_of_the_cascade_recording_splits_a_reflector(error):
    y = scipy.io.loadmat(shared("recordings/cascade_two_reflectors.mat"))["bv_final"][0]
    for length in range(24, 87):
        stretches = np.lib.stride_tricks.sliding_window_view(y, length)
        found = Estimator.for_array(LinearArray(range(length))).estimate(
            stretches, array_error=error
        )
        beamwidth_deg = np.degrees(2 / length)
        for reflector in (0, 7):
            near = np.abs(found.angle_deg - reflector) < min(beamwidth_deg, 3.5)
            assert (near.sum(-1) == 1).all(), length


def test_targets_are_still_made_without_saturated():
    found = ULA8.estimate(np.ones((3, 8), complex))
    assert Targets(*list(vars(found).values())[:7]).saturated.tolist() == [False] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array_error": 5}, "array_error: expected numbers from 0 to 0.5, got 5"),
        ({"min_count": 5}, "min_count: expected integers from 0 to 4, got 5"),
        ({"min_count": 2, "count": 1}, "at least min_count, 2, got 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ULA8.estimate(np.ones(8, complex), **options)
