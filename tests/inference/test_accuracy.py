"""Measured statistics against theory and against the published floors."""

import numpy as np
import pytest
import scipy.io
from hypothesis import assume, given
from hypothesis import strategies as st

from keras_cadmm import Estimator, LinearArray
from keras_cadmm.evaluation import ArrayErrors, score_spectra, score_targets, simulate
from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.studies.report import mean_with_margin
from tests.support import SLA30, ULA30, noise, plane_waves, shared

SNRS_DB = (0, 5, 15, 25, 35)
FLOORS = {"sla30": (0.35, 0.63, 0.90, 0.965, 0.985), "ula30": (0.31, 0.58, 0.87, 0.95, 0.98)}
MOST_FALSE = {"sla30": 0.10, "ula30": 0.12}


@pytest.mark.parametrize("snr_db", SNRS_DB)
@pytest.mark.parametrize("name", FLOORS)
def test_strict_scores(name, snr_db):
    """On enough scenes that each floor lies outside the 95% interval."""
    estimator = Estimator.load(f"cadmm-{name}")
    scenes = simulate(estimator.array, 50_000, snr_db, TEST_SEED)
    found = estimator.estimate(scenes.snapshots, false_alarm=0.05)
    scores = score_targets(found.angle_deg, found.amplitude, scenes, estimator.array)
    false, false_margin = mean_with_margin(scores.false_targets)
    rate, margin = mean_with_margin(scores.detection_rate)
    assert false + false_margin <= MOST_FALSE[name]
    assert rate - margin >= FLOORS[name][SNRS_DB.index(snr_db)]


def test_paper_scores_of_the_shipped_network():
    estimator = Estimator.load("cadmm-sla30")
    for snr_db, ceiling in zip(SNRS_DB, (-1.0, -3.2, -7.5, -10.5, -11.0), strict=True):
        scenes = simulate(SLA30, 1000, snr_db, TEST_SEED)
        scores = score_spectra(estimator.spectrum(scenes.snapshots), scenes, SLA30)
        assert 10 * np.log10(scores.nmse.mean()) <= ceiling
        assert snr_db != 25 or scores.detection_rate.mean() >= 0.78


@pytest.mark.parametrize(("snr_db", "ceiling"), [(15, -7.2), (25, -8.8)])
def test_seven_layers_match_the_papers_best_network(snr_db, ceiling):
    scenes = simulate(SLA30, 1000, snr_db, TEST_SEED)
    spectrum = Estimator.load("radmm7-sla30").spectrum(scenes.snapshots)
    assert 10 * np.log10(score_spectra(spectrum, scenes, SLA30).nmse.mean()) <= ceiling


@pytest.mark.parametrize("false_alarm", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("name", ["ula8", "ula30", "sla30", "ula86"])
def test_false_alarms_on_noise(name, false_alarm):
    estimator = Estimator.load(f"cadmm-{name}")
    y = 3 * noise(np.random.default_rng(4), round(60 / false_alarm), estimator.array.size)
    for known in (None, 9):
        measured = estimator.estimate(y, false_alarm, noise_variance=known).count.mean()
        assert false_alarm / 2 <= measured <= 2 * false_alarm


@pytest.mark.parametrize("snr_db", [10, 20, 35])
@pytest.mark.parametrize("name", ["ula8", "ula30", "sla30", "ula86"])
def test_one_target_reaches_the_bound(name, snr_db):
    rng, estimator = np.random.default_rng(5), Estimator.load(f"cadmm-{name}")
    array, variance = estimator.array, 10 ** (-snr_db / 10)
    angle = rng.uniform(-60, 60, (4000, 1))
    y = plane_waves(array, angle, np.exp(2j * np.pi * rng.random((4000, 1))))
    found = estimator.estimate(y + np.sqrt(variance) * noise(rng, *y.shape))
    slope = np.pi * np.cos(np.radians(angle)) * np.pi / 180
    bound = np.sqrt(np.mean(variance / (2 * array.size * np.var(array.positions) * slope**2)))
    assert (found.count > 0).mean() > 0.97
    rmse = np.sqrt(np.nanmean((found.angle_deg[:, :1] - angle) ** 2))
    assert 0.9 * bound < rmse < 1.1 * bound
    assert np.sqrt(np.nanmean(found.angle_std_deg[:, 0] ** 2)) == pytest.approx(rmse, rel=0.2)
    assert found.noise_variance[found.count > 0].mean() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize(("backend", "trials"), [("kernel", 4000), ("tensorflow", 600)])
def test_a_false_target_does_not_keep_a_strong_one_split(backend, trials):
    """A start can have two peaks for one target. At this `false_alarm`, many fits get a third."""
    rng, array = np.random.default_rng(10), LinearArray.named("ula86")
    y = plane_waves(array, rng.uniform(-60, 60, (trials, 1)), np.ones((trials, 1)))
    found = Estimator.for_array(array, backend).estimate(y + 0.003 * noise(rng, *y.shape), 0.3)
    assert (found.count > 1).mean() > 0.25
    np.testing.assert_allclose(np.abs(found.amplitude[:, 0]), 1, atol=0.01)


@pytest.mark.parametrize("false_alarm", [0.01, 0.05])
def test_two_targets_a_third_of_a_beamwidth_apart(false_alarm):
    rng = np.random.default_rng(6)
    frequency = rng.uniform(-0.4, 0.4, (2000, 1)) + np.array([0, 1 / 90])
    y = plane_waves(ULA30, ULA30.angle_deg(frequency), np.exp(2j * np.pi * rng.random((2000, 2))))
    found = Estimator.for_array(ULA30).estimate(y + 0.1 * noise(rng, *y.shape), false_alarm)
    error = np.abs(np.sort(ULA30.frequency(found.angle_deg[:, :2])) - frequency)
    assert ((found.count == 2) & (error < 1 / 180).all(-1)).mean() >= 0.9


@pytest.mark.parametrize("array", [SLA30, ULA30, LinearArray.named("ula86")], ids=lambda a: a.name)
def test_noise_free_scenes_give_exactly_their_targets(array):
    scenes = simulate(array, 1000, np.inf, 7)
    found = Estimator.for_array(array).estimate(scenes.snapshots)
    scores = score_targets(found.angle_deg, found.amplitude, scenes, array)
    assert ((scores.detection_rate == 1) & (scores.false_targets == 0)).mean() >= 0.99
    assert np.median(scores.squared_error_deg2) < 1e-7


@given(
    st.lists(st.integers(-12, 12), min_size=2, max_size=10),
    st.sampled_from([0.2, 0.4, 0.5, 0.8]),
    st.floats(-0.99, 0.99),
    st.floats(0, 6),
)
def test_one_target_on_any_geometry(positions, spacing, place, phase):
    assume(len(set(positions)) > 1)
    array = LinearArray(positions, spacing)
    angle, amplitude = place * min(array.field_of_view_deg, 80), 3 * np.exp(1j * phase)
    found = Estimator.for_array(array).estimate(plane_waves(array, [angle], [amplitude]))
    assert found.count == 1
    assert found.angle_deg[0] == pytest.approx(angle, abs=0.02)
    assert found.amplitude[0] == pytest.approx(amplitude, abs=0.01)


def test_targets_near_endfire_and_across_the_wrap():
    found = Estimator.for_array(SLA30).estimate(plane_waves(SLA30, [87, -78], [1, 0.7j]))
    np.testing.assert_allclose(found.angle_deg[: found.count], [87, -78], atol=0.01)


def test_a_wave_with_no_angle_is_unexplained_and_no_target():
    array = LinearArray(range(16), 0.25)
    y = np.exp(2j * np.pi * 0.4 * np.arange(16)) + plane_waves(array, [90], [1])
    found = Estimator.for_array(array).estimate(y)
    assert found.count == 1
    assert found.angle_deg[0] == pytest.approx(90, abs=0.3)
    assert found.unexplained == pytest.approx(0.5, abs=0.1)


def test_a_known_count_or_noise_finds_more():
    estimator, scenes = Estimator.for_array(SLA30), simulate(SLA30, 1000, 0, 8)
    count = np.isfinite(scenes.frequency).sum(-1)
    options = ({}, {"noise_variance": scenes.noise_variance}, {"count": count})
    results = [estimator.estimate(scenes.snapshots, 0.05, **option) for option in options]
    rates = [
        score_targets(r.angle_deg, r.amplitude, scenes, SLA30).detection_rate.mean()
        for r in results
    ]
    assert rates[0] + 0.03 < rates[1] < rates[2]
    np.testing.assert_array_equal(results[2].count, count)


@pytest.mark.parametrize("name", ["ula16", "ula30", "ula86"])
def test_array_errors_never_give_large_targets_that_cancel(name):
    rng, array = np.random.default_rng(9), LinearArray.named(name)
    scenes = simulate(array, 1000, 30, 9, targets=(1, 1), errors=ArrayErrors(0.5, 5))
    across = np.linspace(-1, 1, array.size)
    y = scenes.snapshots * np.exp(0.1 * noise(rng, 1000, 2) @ [across, across**2])
    found = Estimator.for_array(array).estimate(y)
    assert (np.abs(found.amplitude[:, 0]) < 2 * np.abs(scenes.amplitude[:, 0])).all()


@pytest.mark.parametrize("scale", [1, 1e5, 1e-5])
@pytest.mark.parametrize(
    "channels", [range(86), SLA30.positions, range(30), range(16), range(10)], ids=len
)
def test_the_two_reflectors_of_a_real_recording(channels, scale):
    y = scipy.io.loadmat(shared("recordings/cascade_two_reflectors.mat"))["bv_final"][0]
    found = Estimator.for_array(LinearArray(channels)).estimate(scale * y[list(channels)])
    tolerance = 1 if len(channels) == 10 else 0.5
    np.testing.assert_allclose(np.sort(found.angle_deg[:2]), [0, 7], atol=tolerance)
    assert not abs(found.amplitude[2]) > 10**-0.5 * abs(found.amplitude[1])
