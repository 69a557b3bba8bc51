import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray
from keras_cadmm.inference.classical import beamformers, lasso
from tests.support import SLA30, assert_close, dictionary, noise, plane_waves, shared

ARRAY = LinearArray([3, -2, 0, 3, 7, 1, 5, -4])
A = dictionary(ARRAY, 24)
Y = noise(np.random.default_rng(0), 3, ARRAY.size)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: lasso.ista(Y, ARRAY, 24, tau=1.5, iterations=8000),
        lambda: lasso.admm(Y, ARRAY, 24, tau=1.5, rho=4, iterations=2000).z,
    ],
    ids=["ista", "admm"],
)
def test_converged_solvers_meet_the_lassos_optimality_conditions(solve):
    x = solve()
    correlation, support = (Y - x @ A.T) @ A.conj(), x != 0
    assert 0 < support.mean() < 0.5
    assert_close(correlation[support], 1.5 * np.exp(1j * np.angle(x[support])), 1e-5)
    assert np.abs(correlation[~support]).max() <= 1.5 + 1e-6


def test_solvers_match_the_authors_outputs():
    reference = np.load(shared("reference/author_outputs.npz"))
    y = reference["y"]
    assert_close(lasso.ista(y, SLA30, 256, 0.01 * 256, 30), reference["ista"], 1e-6)
    assert_close(lasso.admm(y, SLA30, 256, 0.1, 1, 30).x, reference["admm_x"], 1e-6)


def test_beamformer_equals_the_matrix_product():
    assert_close(beamformers.beamformer(Y, ARRAY, 24), Y @ A.conj() / ARRAY.size, 1e-12)


def test_iaa_equals_its_definition():
    for y, found in zip(Y, beamformers.iaa(Y, ARRAY, 24, iterations=4), strict=True):
        x = A.conj().T @ y / ARRAY.size
        for _ in range(4):
            weighted = A.conj().T @ np.linalg.pinv(A * np.abs(x) ** 2 @ A.conj().T, 1e-10)
            x = weighted @ y / np.diag(weighted @ A)
        assert_close(found, x, 1e-3)


def test_music_resolves_coherent_targets_on_a_shuffled_uniform_array():
    array = LinearArray([4, 0, 2, 1, 3, 7, 6, 5, 5, 9, 8])
    angles = array.angle_deg(np.array([140, 150]) / 256 - 0.5)
    spectrum = beamformers.music(plane_waves(array, [angles], [[1, 1]]), array, 256, 2, 6)
    assert sorted(np.argsort(spectrum[0])[-2:]) == [140, 150]


@pytest.mark.parametrize("method", ["fft", "iaa", "music", "admm", "ista", "nomp"])
def test_a_method_takes_a_grid_size(method):
    array = LinearArray.named("ula8")
    estimator = Estimator.for_array(array, method=method, grid_size=20)
    spectrum = estimator.spectrum(plane_waves(array, [30], [1]))
    assert spectrum.shape == (20,) and np.abs(spectrum).argmax() == 15
    assert estimator.backend == ("kernel" if method == "nomp" else "numpy")


def test_a_grid_size_needs_a_method_and_enough_bins():
    with pytest.raises(InputError, match="a network has its own grid"):
        Estimator.for_array(LinearArray.named("ula8"), grid_size=32)
    with pytest.raises(InputError, match="grid size"):
        Estimator.for_array(LinearArray.named("ula8"), method="fft", grid_size=7)
