"""The callback in a user's own `fit`. Its files are read back with TensorBoard's own reader."""

import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from keras_cadmm import InputError, LinearArray, PlanarArray
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.evaluation import score_spectra, simulate
from keras_cadmm.networks import (
    ADMMLayer,
    SmoothedNMSE,
    SoftThreshold,
    TensorBoard,
    UnfoldedNetwork,
    tensorboard,
)
from tests.events import read_run
from tests.support import slow

ARRAY = LinearArray([0, 1, 4, 6])
SCENES, HELD_OUT = simulate(ARRAY, 100, 20, seed=1), simulate(ARRAY, 50, 20, seed=2)
TRUTH = SCENES.spectrum(8).astype("F")
LOSS = "1_scores/1_loss_db"


def network(array=ARRAY, grid_size=8):
    return UnfoldedNetwork(
        "cadmm", array, grid_size, 2, rho=0.3, beta=0.02, parameterization="tuned"
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Three epochs of four steps, of which the last has a short batch."""
    folder, model = tmp_path_factory.mktemp("logs"), network()
    before = model(HELD_OUT.snapshots).numpy()
    callback = TensorBoard(
        folder,
        scenes=HELD_OUT,
        baselines={"half": HELD_OUT.spectrum(8) / 2},
        settings={"width": 0.5, "note": "mine"},
    )
    rate = keras.optimizers.schedules.PolynomialDecay(0.0012, 12, 0.0)
    model.compile(keras.optimizers.Adam(rate), SmoothedNMSE(), jit_compile=False)
    history = model.fit(
        SCENES.snapshots, TRUTH, 32, epochs=3, shuffle=False, callbacks=[callback], verbose=0
    ).history
    runs = {name: read_run(folder / name) for name in ("train", "validation", "half")}
    after = model(HELD_OUT.snapshots).numpy()
    return SimpleNamespace(**runs, before=before, after=after, history=history, model=model)


def test_the_training_loss_has_each_steps_own_value_from_step_0(run):
    curve = run.train.scalars[LOSS]
    assert list(curve) == list(range(12))
    untrained = SmoothedNMSE()(TRUTH[:32], network()(SCENES.snapshots[:32]))
    assert curve[0] == pytest.approx(10 * np.log10(untrained), abs=1e-3)
    steps = 10 ** (np.reshape(list(curve.values()), (3, 4)) / 10)
    assert steps @ [0.32, 0.32, 0.32, 0.04] == pytest.approx(run.history["loss"], rel=1e-4)


def test_the_learning_rate_and_the_throughput(run):
    rates = run.train.scalars["2_run/learning_rate"]
    assert rates == pytest.approx({step: 1e-4 * (12 - step) for step in range(12)}, rel=1e-4)
    assert list(run.train.scalars["2_run/samples_per_second"]) == list(range(1, 12))


def test_the_validation_starts_with_the_untrained_network(run):
    for step, spectra in ((0, run.before), (12, run.after)):
        scores = score_spectra(spectra, HELD_OUT, ARRAY)
        expected = {
            LOSS: 10 * np.log10(SmoothedNMSE()(HELD_OUT.spectrum(8), spectra)),
            "1_scores/2_detection_rate": scores.detection_rate.mean(),
            "1_scores/3_nmse_db": 10 * np.log10(scores.nmse.mean()),
            "1_scores/4_rmse_deg": np.sqrt(np.nanmean(scores.squared_error_deg2)),
            "1_scores/5_false_peaks": scores.false_peaks.mean(),
        }
        found = {tag: curve[step] for tag, curve in run.validation.scalars.items()}
        assert found == pytest.approx(expected, abs=1e-3)
    assert list(run.validation.scalars[LOSS]) == [0, 4, 8, 12]
    assert run.history["val_nmse_db"][-1] == pytest.approx(expected["1_scores/3_nmse_db"], abs=1e-3)


def test_a_baseline_is_a_level_line(run):
    level = dict.fromkeys([0, 4, 8, 12], 20 * np.log10(0.5))
    assert run.half.scalars["1_scores/3_nmse_db"] == pytest.approx(level, abs=1e-3)


def test_pictures_histograms_graph_and_settings(run):
    assert list(run.train.images["3_pictures/layers"]) == [0, 4, 8, 12]
    pictures = run.validation.images["3_pictures/spectra"]
    assert pictures[0].startswith(b"\x89PNG") and pictures[0] != pictures[12]
    assert set(run.train.histograms) == {"4_weights/w", "4_weights/log_rho", "4_weights/log_beta"}
    buckets = run.train.histograms["4_weights/log_beta"][12]
    log_beta = np.log([float(layer.beta) for layer in run.model.layers])
    assert buckets[:, 2].sum() == 3
    assert [buckets[0, 0], buckets[-1, 1]] == pytest.approx([min(log_beta), max(log_beta)])
    ffts = {node.name.split("/")[0] for node in run.train.graph.node if node.op == "FFT"}
    # Keras 3.15 opens each layer's scope twice, which gives it a suffix.
    assert {"layer_1", "layer_2"} <= ffts or {"layer_1_1", "layer_2_1"} <= ffts
    assert run.validation.settings == {"width": 0.5, "note": "mine"}


def test_a_model_of_ones_own_with_its_own_loss_and_validation(tmp_path):
    def error(truth, spectra):
        return keras.ops.mean(keras.ops.square(keras.ops.abs(truth) - spectra))

    snapshots = keras.Input([4], dtype="complex64")
    spectra = SoftThreshold()(ADMMLayer("cadmm", ARRAY, 8)(snapshots))
    sizes = keras.layers.Lambda(tf.abs, output_shape=(8,))(spectra)
    model = keras.Model(snapshots, keras.layers.LayerNormalization()(sizes))
    model.compile("adam", error, metrics=["mae"], jit_compile=False)
    data = (SCENES.snapshots, np.abs(TRUTH))
    history = model.fit(*data, validation_data=data, callbacks=[TensorBoard(tmp_path)], verbose=0)
    train, validation = read_run(tmp_path / "train"), read_run(tmp_path / "validation")
    assert validation.scalars["1_scores/1_loss"] == {
        4: pytest.approx(history.history["val_loss"][0])
    }
    assert train.scalars["2_run/mae"] == {4: pytest.approx(history.history["mae"][0])}
    assert list(train.images["3_pictures/layers"]) == [0, 4]

    with pytest.raises(InputError, match="array: expected that of the scenes"):
        model.fit(*data, callbacks=[TensorBoard(tmp_path, scenes=HELD_OUT)], verbose=0)


@pytest.mark.parametrize("array", [slow(PlanarArray.named("aop"))])
def test_a_planar_network_with_fewer_scenes_than_panels(array, tmp_path):
    scenes, model = simulate(array, 2, 20), network(array, None)
    model.compile("adam", SmoothedNMSE(axes=2), jit_compile=False)
    truth = scenes.spectrum(model.grid_size).astype("F")
    model.fit(scenes.snapshots, truth, callbacks=[TensorBoard(tmp_path, scenes=scenes)], verbose=0)
    assert list(read_run(tmp_path / "validation").images["3_pictures/spectra"]) == [0, 1]


def test_a_picture_that_fails_is_not_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "layers_picture", lambda curves: Path("missing").read_text())
    model = network()
    model.compile("adam", SmoothedNMSE(), run_eagerly=True)
    with pytest.raises(FileNotFoundError):
        model.fit(SCENES.snapshots, TRUTH, 100, callbacks=[TensorBoard(tmp_path)], verbose=0)


def test_an_epochs_losses_are_on_disk_before_a_later_callback_saves_it(tmp_path, monkeypatch):
    """A resumed run would not write them again. Here both the losses and the pictures are slow."""
    saved, seen, write_loss = threading.Event(), [], TensorBoard._write_loss

    def slow_picture(curves):
        assert saved.wait(60)
        return np.zeros((1, 1, 4), np.uint8)

    def save(epoch, logs):
        seen.extend(read_run(tmp_path / "train").scalars.get(LOSS, []))
        saved.set()

    monkeypatch.setattr(tensorboard, "layers_picture", slow_picture)
    monkeypatch.setattr(TensorBoard, "_write_loss", lambda *a: time.sleep(0.2) or write_loss(*a))
    model = network()
    model.compile("adam", SmoothedNMSE(), jit_compile=False)
    callbacks = [TensorBoard(tmp_path), keras.callbacks.LambdaCallback(on_epoch_end=save)]
    model.fit(SCENES.snapshots, TRUTH, 25, callbacks=callbacks, verbose=0)
    assert seen == [0, 1, 2, 3]


def test_baselines_need_scenes():
    with pytest.raises(InputError, match="together with scenes"):
        TensorBoard(baselines={"half": TRUTH})


def test_validation_runs_one_batch_at_a_time(tmp_path, monkeypatch):
    """Several XLA batches in one call can take all of a CPU's threads, and then wait for ever."""
    model, scenes = network(), simulate(ARRAY, 600, 20, seed=3)
    model.compile("adam", SmoothedNMSE(), jit_compile=False, steps_per_execution=4)
    model.make_predict_function()
    predict, sizes = model.predict_function, []

    def counted(batches):
        sizes.append([len(batch[0]) for batch in batches])
        return predict(batches)

    monkeypatch.setattr(model, "predict_function", counted)
    callback = TensorBoard(tmp_path, scenes=scenes)
    callback.set_model(model)
    spectra = callback._spectra(scenes.snapshots)
    assert sizes == [[256], [256], [88]]
    np.testing.assert_allclose(spectra, model(scenes.snapshots), atol=1e-5)
