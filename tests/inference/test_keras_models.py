"""Any Keras model in `Estimator` and in the verbs. None may be replaced by another."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray, networks
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.cli import VERBS, parse
from keras_cadmm.evaluation import score_spectra, simulate
from keras_cadmm.export.saved_model import publish_model
from keras_cadmm.inference.estimator import model_of
from keras_cadmm.inference.folder import read_model
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.networks.ops import as_pairs
from keras_cadmm.studies.benchmark.served import _ask
from keras_cadmm.studies.report import read_csv
from tests.networks import own_classes as own
from tests.support import assert_close, dictionary, plane_waves

ARRAY = LinearArray([0, 1, 4, 6, 7])
Y = plane_waves(ARRAY, [[20, -35], [5, 50]], [[1, 0.5j], [2, 1]]).astype(np.complex64)


def network_of(cls=UnfoldedNetwork, kind="cadmm", array=ARRAY, **options):
    return cls(kind, array, depth=2, **{"rho": 5, "beta": 0.02, "normalize": True} | options)


def around(network, before=(), after=()):
    given = keras.Input([network.array.size], dtype="complex64")
    return keras.Sequential([given, *before, network, *after])


def subclass(call):
    return network_of(type("Changed", (UnfoldedNetwork,), {"call": call}))


def beamformer():
    """Of Keras' own layers, on (real, imaginary) pairs."""
    weights = dictionary(ARRAY, 32).conj() / ARRAY.size
    layers = [keras.layers.Flatten(), keras.layers.Dense(64, use_bias=False)]
    model = keras.Sequential([keras.Input([5, 2]), *layers, keras.layers.Reshape([32, 2])])
    rows = np.stack([weights, 1j * weights], 1).reshape(10, 32)
    model.set_weights([np.stack([rows.real, rows.imag], -1).reshape(10, 64)])
    return model


def trained_momentum():
    network = network_of(layer=own.Momentum)
    network.stages[1].momentum.assign(0.1)
    return network


def clipping(self, y):
    return UnfoldedNetwork.call(self, tf.where(tf.abs(y) > 32767, 0 * y, y))


class WithoutWeights(networks.ADMMLayer):
    def build(self, input_shape):
        pass

    def call(self, inputs):
        return self.project(inputs[1]) / 5


OTHERS = {
    "none of the usual weights": lambda: network_of(layer=WithoutWeights),
    "threshold": lambda: network_of(layer=own.Garrote),
    "planar": lambda: network_of(array=PlanarArray.named("aop"), layer=own.Garrote),
    "own weight": trained_momentum,
    "one percent": lambda: subclass(lambda self, y: 1.01 * UnfoldedNetwork.call(self, y)),
    "only at large values": lambda: subclass(clipping),
    "layer in front": lambda: around(network_of(), [own.Reversed()]),
    "layer behind": lambda: around(network_of(), after=[networks.SoftThreshold(0.05)]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_model_that_computes_something_else_runs_itself(name, caplog):
    model = OTHERS[name]()
    estimator = Estimator.from_network(model)
    assert estimator.backend == "tensorflow" and caplog.text.count("your own model") == 1
    y = simulate(estimator.array, 4, 20).snapshots
    assert_close(estimator.spectrum(y), model(y), 1e-5)
    with pytest.raises(InputError, match="your own model"):
        Estimator.from_network(model, "kernel")


@pytest.mark.parametrize(
    "make",
    [
        lambda: network_of(layer=own.Momentum),
        lambda: around(network_of(own.Decoupled)),
        lambda: around(network_of(kind="radmm")),
    ],
)
def test_one_that_computes_the_same_gets_the_kernel(make, caplog):
    estimator = Estimator.from_network(model := make())
    assert estimator.backend == "kernel" and not caplog.text
    assert_close(estimator.spectrum(Y), model(Y), 1e-3)


def test_a_change_of_the_packages_own_layer_is_noticed(monkeypatch):
    monkeypatch.setattr(networks.ADMMLayer, "threshold", lambda self, u: own.garrote(u, self.beta))
    assert_close(Estimator.from_network(network := network_of()).spectrum(Y), network(Y), 1e-5)


def test_the_estimator_has_a_copy_of_the_weights_and_takes_a_calibration():
    network, gains = network_of(layer=own.Garrote), np.exp(1j * np.arange(5) ** 2)
    expected = network(Y)
    estimator = Estimator.from_network(network, calibration=gains, conjugate=True)
    network.set_weights([2 * w for w in network.get_weights()])
    for each in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert_close(each.spectrum(gains * Y.conj()), expected, 1e-5)


def test_a_model_of_keras_own_layers_needs_its_array_and_finds_targets():
    with pytest.raises(InputError, match=r"does not say which array it is for\. Give array"):
        Estimator.from_network(beamformer())
    estimator = Estimator.from_network(beamformer(), array=ARRAY)
    assert_close(estimator.spectrum(Y), Y @ dictionary(ARRAY, 32).conj() / 5, 1e-5)
    angle_deg = estimator.estimate(Y, count=2).angle_deg
    np.testing.assert_allclose(angle_deg, [[20, -35], [5, 50]], atol=0.01)


def test_an_invalid_row_gives_zeros_although_the_model_has_a_bias():
    layers = [keras.layers.Flatten(), keras.layers.Dense(16, bias_initializer="ones")]
    model = keras.Sequential([keras.Input([5, 2]), *layers])
    spectra = Estimator.from_network(model, array=ARRAY).spectrum([Y[0], np.nan * Y[0]])
    assert_close(spectra, [model(as_pairs(Y))[0], np.zeros(16)], 1e-6)


def test_what_is_no_model_of_snapshots_is_refused():
    given, diverged = keras.Input([5], dtype="complex64"), network_of(layer=own.Momentum)
    diverged.stages[1].momentum.assign(np.nan)
    for model, array, message in [
        (networks.ADMMLayer("cadmm", ARRAY), None, "expected a Keras model, got ADMMLayer"),
        (keras.Model(given, network_of().layer_outputs(given)), None, "one output, .* got 3"),
        (diverged, None, "finite weights, got NaN"),
        (beamformer(), LinearArray(range(6)), "fails on snapshots of 6 channels"),
        (network_of(layer=own.Garrote), LinearArray(range(5)), "expected the model's positions"),
    ]:
        with pytest.raises(InputError, match=message):
            Estimator.from_network(model, array=array)


def test_the_verbs_ask_for_the_array_and_score_the_model_itself(cli, refused):
    beamformer().save("beam.keras")
    scenes = "--snr", 20, "--scenes", 40
    assert "Give --array" in refused("evaluate", "beam.keras", *scenes)
    cli("evaluate", "beam.keras", "fft", "--grid-size", 32, "--positions", "0,1,4,6,7", *scenes)
    ours, fft = read_csv(Path("evaluation/scores.csv"))
    assert ours["paper_nmse_db"] == pytest.approx(fft["paper_nmse_db"], abs=1e-3)
    assert "--grid-size: would have no effect" in refused("evaluate", "fit-ula8", "--grid-size", 32)


def test_what_only_the_kernel_does_is_refused_by_name(refused):
    network_of(layer=own.Garrote).save("mine.keras")
    for flags in (("--format", "c"), ("--format", "onnx"), ("--start", "mine.keras")):
        assert "your own model (Garrote)" in refused("export", "mine.keras", "--out", "x", *flags)
    assert not Path("x").exists()


@pytest.fixture
def without_own_classes(monkeypatch):
    """As in a new process. Afterwards, whatever was imported is forgotten."""
    known = keras.saving.get_custom_objects()
    before = dict(known)
    del known["tests>Garrote"]
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    known.clear()
    known.update(before)
    sys.modules.pop("mine", None)


def test_unknown_classes_are_named_and_import_makes_them_known(
    cli, refused, quick_export, without_own_classes
):
    (model := around(network_of(layer=own.Garrote), [own.Reversed()])).save("mine.keras")
    shutil.copy(own.__file__, "mine.py")  # lying beside the model does not import it
    message = refused("export", "mine.keras", "--out", "served")
    assert "Reversed, tests>Garrote" in message and "--import FILE.py" in message
    cli("export", "mine.keras", "--out", "served", "--import", "mine.py")
    assert_close(Estimator.load("served").spectrum(Y), model(Y), 1e-5)


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_that_takes_a_model_takes_import(verb, capsys):
    with pytest.raises(SystemExit):
        parse([verb, "--help"])
    text = capsys.readouterr().out
    assert ("--import" in text) == ("--model " in text or "MODEL" in text)


def test_a_bad_import_is_reported_and_an_imported_file_is_safe(refused, without_own_classes):
    Path("bad.py").write_text("x = 1\ny = z\n")
    export = "export", "fit-ula8", "--format", "onnx", "--out"
    assert "bad.py, line 2 failed with NameError" in refused(*export, "m", "--import", "bad.py")
    assert "expected a Python file, got no.py" in refused(*export, "m", "--import", "no.py")
    assert "one of the inputs" in refused(*export, "bad.py", "--import", "bad.py")


def branching(self, y):
    """A `tf.cond` would hang the executor that serves the package's own networks."""
    spectra = UnfoldedNetwork.call(self, y)
    return tf.cond(tf.size(y) > 0, lambda: 2 * spectra, lambda: spectra)


def test_an_own_model_is_served_and_its_folder_opens_again(cli, refused, quick_export):
    cls = own.register(type("Branching", (UnfoldedNetwork,), {"call": branching}))
    (network := network_of(cls, layer=own.Garrote)).save("mine.keras")
    np.save("gains.npy", gains := np.exp(1j * np.arange(5) ** 2))
    cli("export", "mine.keras", "--out", "served", "--calibration", "gains.npy", "--spacing", 0.4)
    replies = _ask([Path("served/1")], {"rows": as_pairs((gains * Y).astype("F")).numpy()}, 0)
    assert_close(replies["0/rows/spectrum"] @ [1, 1j], network(Y), 1e-4)
    assert_close(Estimator.load("served").spectrum(gains * Y), network(Y), 1e-4)
    assert read_model("served").record["format_version"] == 2
    loaded = networks.load("served")
    assert loaded.array.spacing == 0.4 and type(loaded) is cls
    network_of(cls).save("served/1/model.keras")
    assert "model.keras does not match its checksum" in refused("evaluate", "served")


def compiled(self, y):
    return tf.function(lambda x: 2 * x, jit_compile=True)(UnfoldedNetwork.call(self, y))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: network_of(kind="thadmm", layer=own.Garrote), "calls Python"),
        (lambda: subclass(compiled), "jit_compile=True"),
    ],
)
def test_a_model_that_only_python_could_serve_is_not_published(make, message, tmp_path):
    with pytest.raises(InputError, match=message):
        publish_model(tmp_path / "out", model_of(Estimator.from_network(make())), {}, None)
    assert not [*tmp_path.iterdir()]


def test_fine_tuning_trains_scores_and_publishes_the_own_layers(cli, refused, quick_export):
    """The kernel could run this network before the training, and cannot afterwards."""
    network_of(layer=own.Momentum, parameterization="tuned").save("mine.keras")
    cli("train", "--fine-tune", "mine.keras", "--steps", 20, "--out", "tuned")
    network, scenes = networks.load("tuned"), simulate(ARRAY, 1000, 25, 2502)
    assert abs(network.stages[1].momentum) > 0.01
    spectra = np.asarray(network(scenes.snapshots))
    assert_close(Estimator.load("tuned").spectrum(scenes.snapshots), spectra, 1e-5)
    nmse_db = 10 * np.log10(score_spectra(spectra, scenes, ARRAY).nmse.mean())
    recorded = read_model("tuned").record["scores"]["cadmm-net"]["nmse_db"][3]
    assert recorded == pytest.approx(nmse_db, abs=2e-3)
    OTHERS["layer behind"]().save("other.keras")
    assert "expected an UnfoldedNetwork" in refused("train", "--fine-tune", "other.keras")


@pytest.mark.parametrize("name", ["cadmm-aop", "radmm-mra8"])
def test_a_shipped_model_loads_as_a_keras_model(name):
    network, kernel = networks.load(name), Estimator.load(name, "kernel")
    y = simulate(network.array, 4, 20).snapshots
    assert network.trainable_weights
    assert_close(network(y), kernel.spectrum(y), 1e-3)


def test_a_folder_without_its_keras_file_loads_and_a_built_in_sign_is_said(
    cli, quick_export, caplog
):
    cli("export", "fit-ula8", "--positions", "7,6,5,4,3,2,1,0", "--conjugate", "--out", "turned")
    network = networks.load("turned")
    assert "does not apply" in caplog.text
    y = simulate(network.array, 4, 20).snapshots
    assert_close(network(y.conj()), Estimator.load("turned").spectrum(y), 1e-3)
