"""The layers in a user's own Keras model, and that model's way back into the product."""

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.networks import ADMMLayer, LISTALayer, SoftThreshold, UnfoldedNetwork
from tests.support import assert_close, plane_waves

ARRAY = LinearArray([0, 1, 4, 6, 7], spacing=0.4)
ADMM, LISTA = ("cadmm", "chadmm", "admm", "thadmm"), ("lista", "tlista", "thlista")
Y = plane_waves(ARRAY, [[20, -35], [5, 50]], [[1, 0.5j], [2, 1]]).astype(np.complex64)
A = np.exp(2j * np.pi * np.outer(ARRAY.positions, np.arange(32) / 32 - 0.5))


def chain(kind, array=ARRAY, grid_size=32, last=lambda x: x):
    make = ADMMLayer if kind in ADMM else LISTALayer
    y = keras.Input([array.size], dtype="complex64")
    state = make(kind, array, grid_size, beta=0.01)(y)
    state = make(kind, array, grid_size, beta=0.01)([state, y])
    return keras.Model(y, last(SoftThreshold(0.01)(state) if kind in ADMM else state))


def shrunk(u):
    return u * np.maximum(1 - 0.01 / np.maximum(np.abs(u), 1e-30), 0)


@pytest.mark.parametrize("kind", ADMM + LISTA)
def test_every_kind_takes_snapshots_or_their_projection(kind):
    u = (0.1 * Y @ A.conj() * np.exp(1j * np.arange(32))).astype(np.complex64)
    projection, gram = (Y @ A.conj()).astype(np.complex64), A.conj().T @ A
    if kind in ADMM:
        layer, z = ADMMLayer(kind, ARRAY, 32, beta=0.01), shrunk(u)
        expected = np.linalg.solve(gram + np.eye(32), (projection + 2 * z - u).T).T + u - z
    else:
        layer = LISTALayer(kind, ARRAY.positions, 32, beta=0.01)
        expected = shrunk(u + (projection - u @ gram.T) / 32)
    assert_close(layer.project(Y), projection, 1e-5)
    for data in (Y, projection, layer.project(Y)):
        assert_close(layer([u, data]), expected, 1e-3)
    assert_close(layer(Y), layer([0 * u, Y]), 1e-6)


@pytest.mark.parametrize("kind", ["cadmm", "thadmm", "tlista"])
def test_a_functional_model_is_saved_and_estimates(kind, tmp_path):
    model = chain(kind)
    assert_close(model(Y), UnfoldedNetwork(kind, ARRAY, 32, 2, beta=0.01)(Y), 1e-4)
    model.set_weights([1.1 * w for w in model.get_weights()])
    model.save(tmp_path / "mine.keras")
    estimator = Estimator.load(tmp_path / "mine.keras")
    assert estimator.array == ARRAY
    assert_close(estimator.spectrum(Y), model(Y), 1e-3)


def test_a_planar_chain_and_a_shared_projection():
    array = PlanarArray.named("aop")
    y = array.steering(array.frequency([20], [10])).astype(np.complex64)
    expected = UnfoldedNetwork("cadmm", array, depth=2, beta=0.01)(y)
    assert_close(chain("cadmm", array, None)(y), expected, 1e-4)
    given = keras.Input([12], dtype="complex64")
    first, second = (ADMMLayer("cadmm", array, beta=0.01) for _ in range(2))
    model = keras.Model(given, SoftThreshold(0.01)(second([first(given), first.project(given)])))
    assert_close(model(y), expected, 1e-3)


def test_a_real_input_and_a_cut_file_are_refused(tmp_path):
    with pytest.raises(InputError, match='dtype="complex64"'):
        ADMMLayer("cadmm", ARRAY)(keras.Input([5]))
    chain("cadmm").save(tmp_path / "more.keras")
    keras.Sequential([keras.Input([5]), keras.layers.Dense(2)]).save(tmp_path / "other.keras")
    with pytest.raises(InputError, match=r'other.keras: .*got float32 .*dtype="complex64"'):
        Estimator.load(tmp_path / "other.keras", array=ARRAY)
    (tmp_path / "cut.keras").write_bytes((tmp_path / "more.keras").read_bytes()[:-99])
    with pytest.raises(InputError, match="is not a complete Keras model"):
        Estimator.load(tmp_path / "cut.keras")


def test_a_keras_file_works_in_the_verbs_and_keras_exports_it(cli, quick_export):
    network = UnfoldedNetwork("chadmm", ARRAY, depth=2, rho=5, normalize=True)
    network.save("mine.keras")
    np.save("y.npy", Y[:1])
    rows = cli("estimate", "y.npy", "--model", "mine.keras", "--count", 2, "--format", "csv").rows
    assert [row["angle_deg"] for row in rows] == pytest.approx([20, -35], abs=0.01)
    cli("export", "mine.keras", "--format", "c", "--out", "c")
    cli("export", "mine.keras", "--out", "served")
    assert_close(Estimator.load("served").spectrum(Y), network(Y), 1e-3)
    assert keras.saving.load_model("served/1/model.keras").array == ARRAY
    keras.saving.load_model("mine.keras").export("plain", verbose=False)
    loaded = tf.saved_model.load("plain")
    assert_close(loaded.serve(Y), network(Y), 1e-5)
