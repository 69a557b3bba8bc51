"""A user's own layers in `UnfoldedNetwork`, and the conventions of Keras."""

import pickle

import numpy as np
import pytest

from keras_cadmm import InputError, LinearArray, PlanarArray, networks
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.networks import ADMMLayer, UnfoldedNetwork
from tests.networks import own_classes as own
from tests.support import assert_close, dictionary, noise, soft

ARRAY = LinearArray([0, 1, 4, 6, 7])
Y = noise(np.random.default_rng(0), 3, ARRAY.size).astype(np.complex64)
A = dictionary(ARRAY, 16)


def network_of(kind="cadmm", cls=UnfoldedNetwork, **options):
    return cls(kind, ARRAY, 16, 3, **{"rho": 2, "beta": 0.02} | options)


def saved_and_loaded(model, tmp_path):
    model.save(tmp_path / "m.keras")
    return keras.saving.load_model(tmp_path / "m.keras")


def garrote(u, beta):
    return u * np.maximum(1 - beta**2 / np.maximum(np.abs(u) ** 2, 1e-30), 0)


def admm_states(y, threshold, momentum=0):
    """Three iterations with a dense solve, for rho = 2 and beta = 0.02."""
    states = [np.zeros((len(y), 16))] * 2
    for _ in range(3):
        u, z = states[-1], threshold(states[-1], 0.02)
        x = np.linalg.solve(A.conj().T @ A + 2 * np.eye(16), (y @ A.conj() + 2 * (2 * z - u)).T).T
        states.append(x + u - z + momentum * (u - states[-2]))
    return states[2:]


@pytest.mark.parametrize("kind", ["cadmm", "chadmm", "admm"])
def test_an_own_threshold_acts_in_every_layer_and_in_the_output_at_its_own_beta(kind):
    network = network_of(kind, layer=own.Garrote)
    network.output_threshold.set_weights([np.array(0.05)])
    assert_close(network(Y), garrote(admm_states(Y, garrote)[-1], 0.05), 1e-4)
    assert len(network.weights) == len(network_of(kind).weights)


def test_an_own_threshold_in_lista():
    x, step = np.zeros((3, 16)), 1 / 16
    for _ in range(3):
        x = garrote(x + step * (Y - x @ A.T) @ A.conj(), 0.02)
    assert_close(network_of("tlista", layer=own.GarroteLISTA)(Y), x, 1e-4)


def test_an_own_call_may_have_weights_and_carry_more_state():
    network = network_of(layer=own.Momentum)
    for stage in network.stages:
        stage.momentum.assign(0.3)
    assert_close(network(Y), soft(admm_states(Y, soft, 0.3)[-1], 0.02), 1e-4)


def test_a_layer_that_changes_the_snapshots_does_not_get_the_shared_ones():
    class Halved(ADMMLayer):
        def call(self, inputs):
            u, y = inputs
            return super().call([u, y / 2])

    assert_close(network_of(layer=Halved)(Y), network_of()(Y / 2), 1e-6)


def test_a_network_with_as_many_bins_as_channels_takes_snapshots_for_snapshots(caplog):
    array = LinearArray(range(5))
    u = Y @ dictionary(array, 5).conj() / 6  # the Gram matrix is 5 I
    assert_close(UnfoldedNetwork("cadmm", array, 5, 1)(Y), soft(u, 0.1), 1e-5)
    assert not caplog.text


@pytest.mark.parametrize(
    "options",
    [{"layer": own.Garrote}, {"layer": own.Momentum}, {"layer": own.Gated}, {"cls": own.Decoupled}],
    ids=["threshold", "call", "inner layer", "subclass"],
)
def test_own_weights_get_gradients_and_are_saved(options, tmp_path):
    network = network_of(**options)
    network.set_weights([w + 0.01 for w in network.get_weights()])
    with tf.GradientTape() as tape:
        loss = networks.SmoothedNMSE()(np.eye(3, 16, dtype="F"), network(Y))
    assert all(g is not None for g in tape.gradient(loss, network.trainable_weights))
    for copy in (saved_and_loaded(network, tmp_path), pickle.loads(pickle.dumps(network))):
        assert_close(copy(Y), network(Y), 1e-6)


def test_a_wrong_layer_is_refused():
    for layer in (own.GarroteLISTA, ADMMLayer("cadmm", ARRAY), "garrote"):
        with pytest.raises(InputError, match="layer: expected a subclass of ADMMLayer for cadmm"):
            network_of(layer=layer)


@pytest.mark.parametrize(
    ("kind", "array", "shape"),
    [("radmm", ARRAY, "64"), ("lista", ARRAY, "64"), ("cadmm", PlanarArray.named("aop"), "16, 16")],
)
def test_the_summary_has_every_layers_shape(kind, array, shape):
    lines, network = [], UnfoldedNetwork(kind, array, depth=2)
    network.summary(line_length=120, print_fn=lines.append)
    assert "".join(lines).count(f"(None, {shape})") == len(network.layers)


def test_each_layers_output_is_in_the_unit_of_the_snapshots(tmp_path):
    network, rms = network_of(normalize=True), np.sqrt(np.mean(np.abs(Y) ** 2, -1, keepdims=True))
    states = admm_states(Y / rms, soft)
    expected = 50 * rms * np.array([*states, soft(states[-1], 0.02)])
    assert_close(network.layer_outputs(50 * Y), expected, 1e-4)
    given = keras.Input([ARRAY.size], dtype="complex64")
    model = keras.Model(given, network.layer_outputs(given))
    assert len(model.trainable_weights) == len(network.weights)
    assert_close(saved_and_loaded(model, tmp_path)(50 * Y), expected, 1e-4)


def test_a_loss_on_each_layer_is_logged_although_the_network_is_compiled_too():
    network, given = network_of(name="net"), keras.Input([ARRAY.size], dtype="complex64")
    network.compile("adam", loss := networks.SmoothedNMSE())
    model, truth = keras.Model(given, network.layer_outputs(given)), np.eye(3, 16, dtype="F")
    model.compile("adam", [loss] * 4, run_eagerly=True)
    logs = model.evaluate(Y, [truth] * 4, verbose=0, return_dict=True)
    each = [float(loss(truth, x)) for x in network.layer_outputs(Y)]
    assert (logs["loss"], logs["net_layer_2_loss"]) == pytest.approx((sum(each), each[1]))


def test_a_layer_says_whether_xla_can_compile_it():
    assert ADMMLayer("cadmm", ARRAY).supports_jit and not ADMMLayer("admm", ARRAY).supports_jit


def test_a_layer_gets_the_training_flag_and_may_add_a_loss():
    class Penalised(ADMMLayer):
        def call(self, inputs, training=False):
            self.add_loss(tf.constant(1.0 if training else 0.0))
            return super().call(inputs)

    network = network_of(layer=Penalised)
    for training in (True, False):
        network(Y, training=training)
        assert sum(network.losses) == 3 * training


def test_what_is_frozen_stays_frozen(tmp_path):
    given = keras.Input([ARRAY.size], dtype="complex64")
    model = keras.Model(given, network_of(trainable=False)(given))
    assert not model.trainable_weights
    assert not saved_and_loaded(model, tmp_path).trainable_weights
    network = network_of()
    network.stages[1].trainable = False
    loaded = saved_and_loaded(network, tmp_path)
    assert [layer.trainable for layer in loaded.layers] == [True, False, True, True]
    assert len(loaded.trainable_weights) == 7


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16", "bfloat16"])
def test_half_precision_leaves_the_layers_in_float32(policy):
    expected = network_of("radmm")(Y), ADMMLayer("cadmm", ARRAY)(Y)
    keras.config.set_dtype_policy(policy)
    try:
        found = network_of("radmm")(Y), ADMMLayer("cadmm", ARRAY)(Y)
    finally:
        keras.config.set_dtype_policy("float32")
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


def test_keras_wrappers_take_the_network():
    network, cube = network_of(), np.stack([Y, 2 * Y])
    given = keras.Input([3, ARRAY.size], dtype="complex64")
    assert network(given).shape == (None, 3, 16)
    assert_close(keras.layers.TimeDistributed(network)(cube), network(cube), 1e-6)
    in_a_row = keras.Sequential([keras.Input([ARRAY.size], dtype="complex64"), network])
    for model in (in_a_row, keras.models.clone_model(network)):
        assert_close(model(Y), network(Y), 1e-6)


def test_keras_own_export_to_onnx_names_the_way_that_works(tmp_path):
    with pytest.raises(InputError, match=r"keras-cadmm export FILE\.keras --format onnx"):
        network_of().export(tmp_path / "m.onnx", format="onnx")
