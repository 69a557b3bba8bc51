import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray
from keras_cadmm.inference.kernel import binding
from keras_cadmm.networks import ADMMLayer, UnfoldedNetwork
from keras_cadmm.networks.loss import StartLoss
from tests.support import assert_close, dictionary, noise, soft

ARRAY = LinearArray([3, -2, 0, 3, 7])


def perturbed(size, depth=4):
    rng = np.random.default_rng(size)
    network = UnfoldedNetwork("radmm", ARRAY, size, depth, rho=3, beta=0.5 / size)
    for weight in network.weights:
        weight.assign(weight + rng.uniform(-0.3, 0.3, weight.shape) * (len(weight.shape) > 0))
    return network


def by_the_equations(network, y):
    """With a dense solve, and the neighbours one by one."""
    size, frozen = network.grid_size, network.freeze()
    y_f = y @ dictionary(ARRAY, size).conj()
    u = u_last = z = np.zeros_like(y_f)
    for layer in range(network.depth + 1):
        weights = frozen.neighbour_weights[layer]
        support = 1 + sum(weights[abs(d)] * np.roll(np.abs(z), d, -1) for d in range(-3, 4))
        z = soft(u, frozen.beta[layer] / np.abs(support))
        if layer == network.depth:
            return z
        fourier, rho = np.fft.fft(np.eye(size)), frozen.rho[layer]
        w = np.linalg.inv(fourier) @ np.diag(network.stages[layer].w.numpy() @ [1, 1j]) @ fourier
        x = np.linalg.solve(w + rho * np.eye(size), (y_f + rho * (2 * z - u)).T).T
        relaxation, momentum = frozen.steps[layer]
        u, u_last = u + relaxation * (x - z) + momentum * (u - u_last), u


@pytest.mark.parametrize("size", [11, 34, 48])
def test_the_network_and_its_frozen_form_follow_the_equations(size):
    network, y = perturbed(size), noise(np.random.default_rng(0), 6, ARRAY.size)
    expected = by_the_equations(network, y)
    assert_close(network(y), expected, 1e-4)
    assert_close(UnfoldedNetwork.from_frozen(network.freeze())(y), expected, 1e-4)


@pytest.mark.parametrize(("size", "depth"), [(32, 4), (64, 1), (128, 5), (256, 4), (512, 3)])
def test_the_kernel_follows_them_too(size, depth, monkeypatch):
    network, y = perturbed(size, depth), noise(np.random.default_rng(1), 3, ARRAY.size)
    expected = by_the_equations(network, y)
    for instruction_set in binding.instruction_sets():
        monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
        assert_close(Estimator.from_network(network, "kernel").spectrum(y), expected, 1e-3)


def test_the_papers_layer_does_not_pass_for_it():
    with pytest.raises(InputError, match="admm, thadmm, got 'radmm'"):
        ADMMLayer("radmm", ARRAY.positions)


def test_the_start_loss_sees_only_magnitudes():
    label = np.eye(1, 16, 5, dtype=np.complex64)
    losses = [float(StartLoss(1.0)(label, x)) for x in (1j * label, 0.5 * label, 0 * label)]
    assert losses == pytest.approx([0, 0.25, 1], abs=1e-4)
