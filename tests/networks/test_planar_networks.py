import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, PlanarArray
from keras_cadmm.inference.kernel import binding
from keras_cadmm.networks import UnfoldedNetwork
from tests.support import assert_close, noise, soft

ARRAY = PlanarArray([(-2, 1), (0, 0), (0, 0), (1, -1), (3, 2), (1, 0)])


def dictionary(shape):
    fx, fz = np.meshgrid(*(np.arange(n) / n - 0.5 for n in shape), indexing="ij")
    return np.array([np.exp(2j * np.pi * (fx * x + fz * z)).ravel() for x, z in ARRAY.positions])


def dense_admm(y, shape, matrices, rho, beta):
    y_f = dictionary(shape).conj().T @ y.T
    u = 0 * y_f
    for matrix in matrices:
        z = soft(u, beta)
        u = np.linalg.solve(matrix + rho * np.eye(len(u)), y_f + rho * (2 * z - u)) + u - z
    return soft(u, beta).T.reshape(len(y), *shape)


def block_circulant(first_column):
    x, z = (np.subtract.outer(i.ravel(), i.ravel()) for i in np.indices(first_column.shape))
    return first_column[x, z]


def perturbed(kind, shape):
    network, rng = (
        UnfoldedNetwork(kind, ARRAY, shape, 3, rho=3, beta=0.002),
        np.random.default_rng(0),
    )
    for stage in network.stages:
        value = stage.w + rng.uniform(-0.02, 0.02, stage.w.shape)
        stage.w.assign(stage.w.constraint(value) if stage.w.constraint else value)
    # rho (W + rho I)^-1 is what a frozen layer keeps.
    columns = np.fft.ifft2(3 / network.freeze().operators.astype(complex) - 3)
    return network, [block_circulant(column) for column in columns]


@pytest.mark.parametrize("shape", [(12, 7), (16, 16)])
@pytest.mark.parametrize("kind", ["cadmm", "chadmm"])
def test_an_untrained_network_is_admm_with_the_dense_gram_matrix(kind, shape):
    y, a = noise(np.random.default_rng(1), 4, ARRAY.size), dictionary(shape)
    network = UnfoldedNetwork(kind, ARRAY, shape, 5, rho=3, beta=0.01)
    assert_close(network(y), dense_admm(y, shape, [a.conj().T @ a] * 5, 3, 0.01), 1e-4)


@pytest.mark.parametrize("shape", [(16, 16), (32, 16), (16, 64)])
@pytest.mark.parametrize("kind", ["cadmm", "chadmm"])
def test_any_weights_equal_a_dense_solve_in_every_back_end(kind, shape, monkeypatch):
    (network, matrices), y = perturbed(kind, shape), noise(np.random.default_rng(2), 3, ARRAY.size)
    expected = dense_admm(y, shape, matrices, 3, 0.002)
    is_hermitian = np.allclose(matrices[0], matrices[0].conj().T, atol=1e-4)
    assert is_hermitian == (kind == "chadmm")
    assert_close(network(y), expected, 1e-3)
    assert_close(Estimator.from_network(network, "tensorflow").spectrum(y), expected, 1e-3)
    for instruction_set in binding.instruction_sets():
        monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
        assert_close(Estimator.from_network(network, "kernel").spectrum(y), expected, 1e-3)


def test_other_networks_and_grids_are_refused():
    with pytest.raises(InputError, match="cadmm or chadmm for a planar array"):
        UnfoldedNetwork("lista", ARRAY)
    with pytest.raises(InputError, match="65536"):
        UnfoldedNetwork("cadmm", ARRAY, (512, 256))
