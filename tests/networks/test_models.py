from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from keras_cadmm import InputError, LinearArray
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.inference.classical import lasso
from keras_cadmm.networks import ADMMLayer, LISTALayer, SmoothedNMSE, SoftThreshold, UnfoldedNetwork
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import ADMM_KINDS, KINDS, PAPER_KINDS, FrozenWeights
from tests.support import SLA30, assert_close, dictionary, noise, python, shared, soft

ARRAY = LinearArray([3, -2, 0, 3, 7])


def perturbed(kind, size, **options):
    rng = np.random.default_rng(size)
    network = UnfoldedNetwork(kind, ARRAY, size, 3, beta=0.03, **options)
    for weight in network.weights:
        scale = 0.01 if "lista" in kind or not weight.shape else 0.05
        value = weight + rng.uniform(-scale, scale, weight.shape)
        weight.assign(weight.constraint(value) if weight.constraint else value)
    return network


def dense_matrix(kind, w, size):
    if kind == "cadmm":
        return scipy.linalg.circulant(np.fft.ifft(w))
    if kind == "chadmm":
        return scipy.linalg.circulant([*w, *(w[size - n].conj() for n in range(len(w), size))])
    if kind == "tlista":
        return scipy.linalg.toeplitz(w[size - 1 :], w[size - 1 :: -1])
    if kind in ("thadmm", "thlista"):
        matrix = scipy.linalg.toeplitz([w[0].real, *w[1:]])
        shift = max(-np.linalg.eigvalsh(matrix)[0], 0) if kind == "thadmm" else 0
        return matrix + shift * np.eye(size)
    return w


def dense_float64(network, y):
    """The paper's layer equations, with explicit matrices."""
    size = network.grid_size
    y_f, state = dictionary(ARRAY, size).conj().T @ y.T, np.zeros((size, len(y)))
    for stage in network.stages:
        first, second, beta = stage.get_weights()
        matrix = dense_matrix(network.kind, first @ [1, 1j], size)
        if network.kind in ADMM_KINDS:
            z, rho = soft(state, beta), second
            solved = np.linalg.solve(matrix + rho * np.eye(size), y_f + rho * (2 * z - state))
            state = solved + state - z
        else:
            state = soft(matrix @ state + (second @ [1, 1j]) @ y.T, beta)
    return (soft(state, network.get_weights()[-1]) if network.kind in ADMM_KINDS else state).T


@pytest.mark.parametrize("size", [16, 21])
@pytest.mark.parametrize("kind", PAPER_KINDS)
def test_network_and_its_frozen_form_equal_a_dense_float64_solve(kind, size):
    network, y = perturbed(kind, size), noise(np.random.default_rng(0), 6, ARRAY.size)
    expected = dense_float64(network, y)
    assert_close(network(y), expected, 1e-4)
    assert_close(UnfoldedNetwork.from_frozen(network.freeze())(y), expected, 1e-4)


@pytest.mark.parametrize("parameterization", ["paper", "tuned"])
@pytest.mark.parametrize("kind", KINDS)
def test_untrained_network_is_its_iterative_method(kind, parameterization):
    y = noise(np.random.default_rng(1), 4, ARRAY.size)
    network = UnfoldedNetwork(
        kind, ARRAY, 20, 6, rho=3, beta=0.02, parameterization=parameterization
    )
    if kind in ADMM_KINDS:
        expected = lasso.admm(y, ARRAY, 20, tau=0.06, rho=3, iterations=6).z
    else:
        expected = lasso.ista(y, ARRAY, 20, tau=0.02 * 40, iterations=6)
    assert_close(network(y), expected, 1e-4)


@pytest.mark.parametrize("kind", PAPER_KINDS)
def test_initial_weights_match_the_authors_outputs(kind):
    reference = np.load(shared("reference/author_outputs.npz"))
    dense = kind in ("admm", "thadmm")  # their inverses need float64 to be this exact at rho = 1
    network = UnfoldedNetwork(
        kind, SLA30, beta=0.1 if kind in ADMM_KINDS else 0.01, dtype="float64" if dense else None
    )
    expected = reference[f"{'cadmm' if dense else kind}_initial"]
    assert_close(network(reference["y"]), expected, 1e-4)


@pytest.mark.parametrize("kind", ["cadmm", "chadmm"])
def test_perturbed_weights_match_the_authors_outputs(kind):
    reference = np.load(shared("reference/author_outputs.npz"))
    w, rho, beta = (reference[f"{kind}_{name}"] for name in ("w", "rho", "beta"))
    network = UnfoldedNetwork(kind, SLA30)
    for index, stage in enumerate(network.stages):
        stage.set_weights([np.stack([w[index].real, w[index].imag], -1), rho[index], beta[index]])
    network.output_threshold.set_weights([beta[-1]])
    assert_close(network(reference["y"]), reference[f"{kind}_perturbed"], 1e-4)


@pytest.mark.parametrize(
    ("kind", "parameters", "operations"),
    [
        ("admm", 1_966_140, 1_966_080),
        ("thadmm", 7740, 1_966_080),
        ("cadmm", 7740, 122_880),
        ("chadmm", 3930, 122_880),  # the paper's third FFT is needed only in training
        ("tlista", 245_760, 506_880),
    ],
)
def test_the_papers_table(kind, parameters, operations):
    network = UnfoldedNetwork(kind, SLA30)
    assert network.count_paper_parameters() == parameters
    assert network.count_paper_operations() == operations


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind, caplog):
    rng = np.random.default_rng(2)
    network, loss = perturbed(kind, 15, dtype="float64"), SmoothedNMSE(dtype="float64")
    y, x = noise(rng, 4, ARRAY.size), noise(rng, 4, 15)
    with tf.GradientTape() as tape:
        value = loss(x, network(y))
    gradients = tape.gradient(value, network.weights)
    assert "discard the imaginary part" not in caplog.text
    for weight, gradient in list(zip(network.weights, gradients, strict=True))[3:6]:
        start, direction, ends = weight.numpy(), rng.standard_normal(weight.shape), []
        for step in (1e-6, -1e-6, 0):
            weight.assign(start + step * direction)
            ends.append(float(loss(x, network(y))))
        slope = np.sum(tf.convert_to_tensor(gradient) * direction)
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_zero_input_gives_zero_and_finite_gradients(kind):
    network = UnfoldedNetwork(kind, ARRAY, 16, 2, normalize=True)
    y = tf.zeros((2, ARRAY.size), tf.complex64)
    with tf.GradientTape() as tape:
        tape.watch(y)
        spectrum = network(y)
        value = SmoothedNMSE()(np.eye(2, 16, dtype=np.complex64), spectrum)
    assert not spectrum.numpy().any()
    for gradient in tape.gradient(value, [y, *network.weights]):
        assert np.isfinite(tf.convert_to_tensor(gradient)).all()


@pytest.mark.parametrize("kind", ["cadmm", "admm"])
def test_a_singular_solve_stays_finite(kind):
    network = UnfoldedNetwork(kind, ARRAY, 16, 2)
    minus_rho = -np.ones(16) if kind == "cadmm" else -np.eye(16)
    network.stages[1].w.assign(np.stack([minus_rho, 0 * minus_rho], -1))
    assert np.isfinite(network(np.ones((1, ARRAY.size), complex))).all()
    assert np.isfinite(network.freeze().operators).all()


def test_every_model_round_trips_in_a_new_process(tmp_path):
    y = noise(np.random.default_rng(3), 2, ARRAY.size).astype(np.complex64)
    networks = {kind: perturbed(kind, 17, normalize=True) for kind in KINDS}
    for kind, network in networks.items():
        network.compile("adam", SmoothedNMSE(0.7))
        network.save(tmp_path / f"{kind}.keras")
    np.save(tmp_path / "y.npy", y)
    code = """
import sys, numpy as np, keras_cadmm.networks, keras
for kind in sys.argv[1:]:
    model = keras.saving.load_model(kind + ".keras")
    assert model.loss.width == 0.7
    np.save(kind, model(np.load("y.npy")))
"""
    python(code, *KINDS, cwd=tmp_path)
    for kind, network in networks.items():
        assert_close(np.load(tmp_path / f"{kind}.npy"), network(y), 1e-6)


def test_layers_train_in_a_users_own_model(tmp_path):
    layers = [ADMMLayer("chadmm", ARRAY.positions, 16) for _ in range(2)]
    u, y_f = (keras.Input((16,), dtype="complex64") for _ in range(2))
    model = keras.Model([u, y_f], SoftThreshold()(layers[1]([layers[0]([u, y_f]), y_f])))
    model.compile(keras.optimizers.Adam(0.01), SmoothedNMSE())
    x = np.eye(16, dtype=np.complex64) * 1j
    inputs = [
        0 * x,
        layers[0].project(tf.constant(x @ dictionary(ARRAY, 16).T, "complex64")).numpy(),
    ]
    before = float(SmoothedNMSE()(x, model(inputs)))
    losses = model.fit(inputs, x, epochs=8, verbose=0).history["loss"]
    assert losses[0] == pytest.approx(before, rel=1e-4)
    assert losses[-1] < losses[0]
    assert not layers[1].w.numpy()[[0, 8], 1].any()  # the constraint keeps these real
    model.save(tmp_path / "own.keras")
    assert_close(keras.saving.load_model(tmp_path / "own.keras")(inputs), model(inputs), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("resnet", ARRAY), "expected one of cadmm"),
        (("cadmm", ARRAY, 9), "from 10 to 8192, got 9"),
        (("cadmm", ARRAY, 16384), "8192, got 16384"),
        (("cadmm", ARRAY, 16, 201), "200, got 201"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        UnfoldedNetwork(*arguments)


def test_a_kind_may_be_in_capitals():
    weights = replace(FrozenWeights.untrained(SLA30, depth=2), kind="CADMM")
    assert UnfoldedNetwork.from_frozen(weights).kind == weights.kind == "cadmm"
    assert Job("CHADMM", SLA30, RECIPES["default"], 2).kind == "chadmm"


def test_lista_layers_share_one_pseudo_inverse(monkeypatch):
    calls, pinv, array = [], np.linalg.pinv, LinearArray([0, 1, 3, 7, 8])
    monkeypatch.setattr(np.linalg, "pinv", lambda *a: calls.append(0) or pinv(*a))
    y = noise(np.random.default_rng(0), 3, 5).astype("F")
    for layer in (LISTALayer("lista", array, beta=1e-3) for _ in range(3)):
        state = layer(y)
        assert_close(layer([state, layer.project(y)]), layer([state, y]).numpy(), 1e-4)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "got NaN or Inf"), (np.inf, "got NaN or Inf"), (np.int32(1), "got int32")],
)
def test_bad_weights_are_refused_with_their_cause(value, cause):
    with pytest.raises(InputError, match=f"in beta, {cause}"):
        replace(FrozenWeights.untrained(SLA30, depth=2), beta=np.full(3, value))
