"""The data set, the labels, the metric and the base of losses."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError, LinearArray, PlanarArray, networks
from keras_cadmm._tensorflow import keras, tf
from keras_cadmm.evaluation import score_spectra, simulate
from keras_cadmm.training.data import training_data
from keras_cadmm.training.recipes import RECIPES, Job
from tests.support import ROOT, SLA30, assert_close, dictionary, noise

AOP = PlanarArray.named("aop")


def first_batch(dataset):
    return next(dataset.as_numpy_iterator())


def test_the_data_set_gives_the_scenes_that_train_has_always_had():
    released = np.load(ROOT / "tests/fixtures/training-batches.npz")
    snapshots, spectra = first_batch(networks.scene_dataset(SLA30, 4, (0, 35), 2, first_batch=5))
    assert_close(snapshots, released["long_snapshots"], 1e-4)
    assert_close(spectra, released["long_labels"], 1e-5)


def test_it_gives_the_default_recipes_scenes_too():
    ours = networks.scene_dataset(SLA30, 128, (0, 32), weakest=0.1, snr_skew=1.5)
    fixed = replace(RECIPES["default"], fixed_scenes=128)  # which does not use `scene_dataset`
    theirs = training_data(Job("cadmm", SLA30, fixed))
    assert_close(*(np.sort(first_batch(x)[0][:, 0]) for x in (ours, theirs)), 1e-5)


def test_the_labels_explain_the_snapshots_and_follow_the_options():
    array = LinearArray.named("ula8")
    options = {"grid_size": 4096, "most_targets": 2, "gap": 3, "weakest": 0.5}
    y, x = first_batch(networks.scene_dataset(array, 200, 100, **options))
    assert_close(y, x @ dictionary(array, 4096).T, 0.01)
    assert set(np.count_nonzero(x, -1)) == {1, 2} and np.abs(x[x != 0]).min() > 0.4999
    apart = np.array([np.ptp(np.flatnonzero(row)) for row in x if np.count_nonzero(row) == 2])
    assert np.minimum(apart, 4096 - apart).min() == pytest.approx(3 / 8 * 4096, rel=0.02)
    errors = {"most_targets": 1, "gain_error_db": 2, "phase_error_deg": 20}
    y, x = first_batch(networks.scene_dataset(array, 500, 100, **options | errors))
    gains = y / (x @ dictionary(array, 4096).T)
    found = np.std(20 * np.log10(np.abs(gains))), np.std(np.angle(gains, deg=True))
    assert found == pytest.approx((2, 20), rel=0.05)


def test_a_planar_data_set_says_its_shapes():
    specs = networks.scene_dataset(AOP, 5).element_spec
    assert [tuple(spec.shape) for spec in specs] == [(5, 12), (5, 16, 16)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": (30, 0)}, "rising order"),
        ({"snr_db": (0, 10, 20)}, r"snr_db: expected a number or \(low, high\)"),
        ({"snr_db": "loud"}, "snr_db"),
        ({"batch_size": 0}, "batch_size"),
        ({"most_targets": 13}, "most targets"),
        ({"gap": 4}, "gap: expected at most 3.75"),
        ({"grid_size": 32}, "grid size"),
        ({"weakest": 2}, "weakest"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        networks.scene_dataset(SLA30, **options)


def test_true_spectra_of_own_scenes():
    frequency, amplitude = [[0.25, np.nan], [-0.5, 0.49]], [[2, np.nan], [1j, 3]]
    expected = [[0, 0, 0, 2], [3 + 1j, 0, 0, 0]]
    assert networks.true_spectrum(frequency, amplitude, 4).numpy().tolist() == expected
    rows = tf.data.Dataset.from_tensor_slices((frequency, np.array(amplitude)))
    mapped = rows.map(lambda f, a: networks.true_spectrum(f, a, 4))
    assert [row.tolist() for row in mapped.as_numpy_iterator()] == expected
    on_a_plane = networks.true_spectrum([[0.25, -0.5]], [7], (4, 2))
    assert on_a_plane.numpy().tolist() == [[0, 0], [0, 0], [0, 0], [7, 0]]
    with pytest.raises(InputError, match=r"frequency: expected the shape \(2, 2, 2\)"):
        networks.true_spectrum(frequency, amplitude, (4, 4))


@given(array=st.sampled_from([SLA30, AOP]), seed=st.integers(0, 1000))
def test_the_metric_is_the_papers_scoring(array, seed):
    """The spectra have flat tops and many peaks near the level that detects."""
    scenes = simulate(array, 20, 20, seed, targets=(1, 8 if array is SLA30 else 1))
    truth = scenes.spectrum(array.grid_size)
    spectra = np.random.default_rng(seed).choice([0, 0.25, 0.5j], truth.shape, p=[0.7, 0.2, 0.1])
    metric = networks.DetectionRate()
    metric.update_state(truth[:7], spectra[:7])
    metric.update_state(truth[7:], spectra[7:])
    expected = score_spectra(spectra, scenes, array).detection_rate.mean()
    assert float(metric.result()) == pytest.approx(expected, abs=1e-6)


def test_the_metric_by_hand():
    truth, found = np.zeros((2, 3, 16), "F")
    truth[0, [0, 8]], found[0, [14, 11]] = 1j, 0.7  # around the edge, and a bin too far
    truth[1, 4], found[1, [4, 5]] = 1, [0.59, 0.3]  # too weak; the last scene has no target
    assert float(networks.DetectionRate()(truth, found)) == 0.25
    assert float(networks.DetectionRate(axes=1)(truth[None], found[None])) == 0.25
    assert float(networks.DetectionRate()(truth, found, [3, 1, 5])) == 0.375
    with pytest.raises(InputError, match="y_pred: expected a complex spectrum"):
        networks.DetectionRate()(truth, found.real)


class Distance(networks.ComplexLoss):
    def call(self, y_true, y_pred):
        return tf.reduce_sum(tf.abs(y_pred - y_true), -1)


def test_a_complex_loss_keeps_the_imaginary_part_and_reduces_as_keras_does():
    truth, found = np.array([[1j, 0], [0, 0]]), np.array([[-1j, 0], [3 + 4j, 1]])
    assert Distance(reduction=None)(truth, found).numpy().tolist() == [2, 6]
    assert float(Distance()(truth, found, sample_weight=[2, 1])) == 5


def test_fit_reports_them_under_xla_and_early_stopping_knows_which_way_is_better():
    array = LinearArray([0, 1, 4, 6])
    network = networks.UnfoldedNetwork("cadmm", array, 32, 1, normalize=True, beta=0.02)
    scenes = simulate(array, 50, 20, targets=(1, 1))
    y = scenes.snapshots
    truth = (scenes.spectrum(32) / 6 * noise(np.random.default_rng(0), 50, 1)).astype("F")
    network.compile(
        keras.optimizers.SGD(0.0), Distance(), metrics=[networks.DetectionRate()], jit_compile=True
    )
    stopping = keras.callbacks.EarlyStopping("detection_rate", patience=1)
    history = network.fit(y, truth, 50, 5, verbose=0, callbacks=[stopping]).history
    spectra = np.asarray(network(y))
    assert history["loss"] == pytest.approx([np.abs(spectra - truth).sum(-1).mean()] * 2, rel=1e-4)
    rate = float(networks.DetectionRate()(truth, spectra))
    assert 0 < rate < 1 and history["detection_rate"] == pytest.approx([rate] * 2)
    assert stopping.monitor_op(1.0, 0.0)
