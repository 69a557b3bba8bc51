"""Cases worked out on paper."""

import numpy as np
import pytest

from keras_cadmm import LinearArray
from keras_cadmm.evaluation import Scenes, cramer_rao_bound, score_spectra, score_targets
from keras_cadmm.studies.report import mean_with_margin
from tests.support import ULA30, plane_waves


def scene(bins, amplitudes):
    frequency = np.array([[*bins, np.nan]]) / 256 - 0.5
    return Scenes(np.zeros((1, 30)), frequency, np.array([[*amplitudes, np.nan]], complex))


def spectrum(peaks):
    values = np.zeros((1, 256), complex)
    values[0, list(peaks)] = list(peaks.values())
    return values


def targets(peaks):
    frequency = np.array([[*peaks, np.nan]]) / 256 - 0.5
    return ULA30.angle_deg(frequency), np.array([[*peaks.values(), np.nan]])


def test_paper_scoring():
    truth = scene([128, 50, 200], [1, 1, 0.5])
    # Found 2 bins off; too weak; 3 bins off, so false; under a tenth of the largest.
    scores = score_spectra(spectrum({130: 0.6j, 50: 0.59, 203: 0.5, 10: 0.05}), truth, ULA30)
    assert scores.detection_rate == pytest.approx([1 / 3])
    assert scores.false_peaks.tolist() == [1]
    assert scores.squared_error_deg2 == pytest.approx([np.degrees(np.arcsin(4 / 256)) ** 2])
    assert scores.nmse == pytest.approx([(1 + 0.36 + 0.41**2 + 0.25 + 0.25 + 0.0025) / 2.25])


def test_paper_scoring_counts_only_peaks_and_wraps():
    shoulder = score_spectra(spectrum({102: 0.9, 103: 1}), scene([100], [1]), ULA30)
    assert shoulder.detection_rate == 0 and np.isnan(shoulder.squared_error_deg2)
    wrapped = score_spectra(spectrum({255: 1}), scene([255.8], [1]), ULA30)
    assert (wrapped.detection_rate, wrapped.false_peaks, wrapped.squared_error_deg2) == (1, 0, 0)


@pytest.mark.parametrize(
    ("truth", "found", "rate", "false"),
    [
        ({100: 1}, {101.9: 0.6}, 1, 0),
        ({100: 1}, {102.1: 1}, 0, 1),
        ({100: 1}, {100: 0.59}, 0, 0),  # matched, so not false, but too weak
        ({100: 1}, {99: 1, 100.5: 1}, 1, 1),
        ({100: 1, 103: 1}, {101.4: 2}, 0.5, 0),
        ({100: 1, 103: 0.1}, {101.4: 0.1, 99.9: 1}, 1, 0),
        ({255.5: 1}, {0.5: 1}, 1, 0),
        ({100: 1}, {}, 0, 0),
    ],
)
def test_strict_scoring(truth, found, rate, false):
    scores = score_targets(*targets(found), scene(truth, truth.values()), ULA30)
    assert (scores.detection_rate, scores.false_targets) == (rate, false)


@pytest.mark.parametrize(
    ("name", "reach"),
    [("ula8", 1 / 32), ("ula30", 2 / 256), ("sla30", 2 / 256), ("ula86", 1 / 256)],
)
def test_the_strict_reach_follows_the_beamwidth(name, reach):
    array = LinearArray.named(name)
    truth = Scenes(np.zeros((2, array.size)), np.zeros((2, 1)), np.ones((2, 1)))
    angle_deg = np.degrees(np.arcsin(2 * reach * np.array([[0.99], [1.01]])))
    scores = score_targets(angle_deg, np.ones((2, 1)), truth, array)
    assert (scores.detection_rate.tolist(), scores.false_targets.tolist()) == ([1, 0], [0, 1])


def test_confidence_interval():
    assert mean_with_margin(np.array([1, 3, np.nan])) == pytest.approx((2, 1.96))


def test_the_bound_of_one_target():
    assert cramer_rao_bound(LinearArray(range(5)), 45, 1, 0.01) == pytest.approx([0.3326], abs=1e-4)


def test_the_bound_equals_the_inverse_of_a_numerical_fisher_matrix():
    array, truth = LinearArray([0, 1, 4, 6, 9], 0.4), np.array([10, 22, 1, -0.3, 0.2, 0.5])

    def signal(p):
        return plane_waves(array, p[:2], p[2:4] + 1j * p[4:])

    jacobian = np.array([signal(truth + h) - signal(truth - h) for h in 1e-6 * np.eye(6)]) / 2e-6
    expected = np.diag(np.linalg.inv(2 / 0.1 * (jacobian.conj() @ jacobian.T).real))[:2]
    bound = cramer_rao_bound(array, [10, np.nan, 22], [1 + 0.2j, np.nan, -0.3 + 0.5j], 0.1)
    np.testing.assert_allclose(bound, [expected[0], np.nan, expected[1]], rtol=1e-5)
