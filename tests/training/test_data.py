from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

from keras_cadmm import LinearArray, PlanarArray
from keras_cadmm.evaluation import ArrayErrors, Scenes, simulate
from keras_cadmm.training import data
from keras_cadmm.training.recipes import RECIPES, Job
from tests.support import ROOT, SLA30, assert_close, plane_waves


def generated(source, snr_db, errors=None):
    if source == "numpy":
        return simulate(SLA30, 4000, snr_db, errors=errors)
    recipe = replace(RECIPES["long"], snr_db=(snr_db, snr_db), validation_scenes=4000)
    return data.validation_scenes(Job("cadmm", SLA30, recipe, errors=errors or ArrayErrors()))


def clean(scenes):
    angle_deg = np.degrees(np.arcsin(2 * np.nan_to_num(scenes.frequency)))
    return plane_waves(SLA30, angle_deg, np.nan_to_num(scenes.amplitude))


@pytest.mark.parametrize("source", ["numpy", "tensorflow"])
def test_scenes_have_the_papers_statistics(source):
    scenes = generated(source, 10)
    present = np.isfinite(scenes.frequency)
    assert scipy.stats.chisquare(np.bincount(present.sum(-1), minlength=9)[1:]).pvalue > 1e-3
    assert scipy.stats.kstest(scenes.frequency[present] + 0.5, "uniform").pvalue > 1e-3
    assert scipy.stats.kstest(np.abs(scenes.amplitude[present]), "uniform").pvalue > 1e-3
    distance = np.abs(scenes.frequency[:, :, None] - scenes.frequency[:, None, :])
    gaps = np.minimum(distance, 1 - distance)[:, *np.triu_indices(8, 1)]
    assert np.nanmin(gaps) == pytest.approx(1 / 90, rel=1e-2)
    signal = clean(scenes)
    ratio = np.var(scenes.snapshots - signal, -1, ddof=1) / np.mean(np.abs(signal) ** 2, -1)
    assert ratio.mean() == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("source", ["numpy", "tensorflow"])
def test_array_errors_have_their_size(source):
    scenes = generated(source, 100, ArrayErrors(2, 30))
    gains = scenes.snapshots / clean(scenes)
    assert np.std(20 * np.log10(np.abs(gains))) == pytest.approx(2, rel=0.02)
    assert np.std(np.angle(gains, deg=True)) == pytest.approx(30, rel=0.02)


def test_the_default_recipe_draws_low_snrs_more_often():
    """With 1,024 channels, a scene's measured SNR is within a fraction of a dB of the drawn one."""
    array, recipe = LinearArray(range(1024)), replace(RECIPES["default"], validation_scenes=500)
    scenes = data.validation_scenes(Job("cadmm", array, recipe))
    angle_deg = np.degrees(np.arcsin(2 * np.nan_to_num(scenes.frequency).astype(float)))
    signal = plane_waves(array, angle_deg, np.nan_to_num(scenes.amplitude))
    snr_db = 10 * np.log10(np.var(signal, -1) / np.var(scenes.snapshots - signal, -1))
    assert scipy.stats.kstest(snr_db, scipy.stats.powerlaw(1 / 1.5, 0, 32).cdf).pvalue > 1e-3


def batches(job, first, count):
    return list(data.training_data(job, first).take(count).as_numpy_iterator())


def test_a_batch_depends_only_on_the_seed_and_the_step():
    job = Job("cadmm", SLA30)
    whole = batches(job, 0, 3)
    np.testing.assert_array_equal(batches(job, 2, 1)[0][0], whole[2][0])
    others = [whole[1][0], batches(replace(job, seed=1), 0, 1)[0][0]]
    for other in (*others, data.validation_scenes(job).snapshots):
        assert not np.isin(whole[0][0], other).any()


def test_a_fixed_set_is_gone_through_once_an_epoch_in_a_new_order():
    job = Job("cadmm", SLA30, replace(RECIPES["paper"], fixed_scenes=50, batch_size=16))
    rows = np.concatenate([y[:, 0] for y, _ in batches(job, 0, 8)])
    assert len(rows) == 100 and len(set(rows)) == 50
    assert set(rows[:50]) == set(rows[50:]) and (rows[:50] != rows[50:]).any()


def test_true_spectrum_wraps_to_the_nearest_bin():
    frequency, amplitude = np.array([[0.49, -0.2, 0.0]], "f"), np.array([[1j, 2, 0]], "F")
    expected = [[1j, 0, 2, 0, 0, 0, 0, 0]]
    assert data.true_spectrum(frequency, amplitude, 8).numpy().tolist() == expected
    assert Scenes(np.zeros((1, 2)), frequency, amplitude).spectrum(8).tolist() == expected


def test_the_paper_recipe_has_the_papers_settings():
    recipe = RECIPES["paper"]
    assert (recipe.fixed_scenes, recipe.validation_scenes, recipe.epochs) == (100_000, 20_000, 30)
    assert (recipe.batch_size, recipe.learning_rate, recipe.snr_db) == (2048, 1e-4, (15, 15))
    assert recipe.steps_per_epoch == np.ceil(100_000 / 2048)


def test_the_start_recipe_draws_crowded_scenes_with_labels_between_the_bins():
    job = Job("radmm", SLA30, RECIPES["start"], most_targets=12)
    scenes = data.validation_scenes(job)
    assert set(np.isfinite(scenes.frequency).sum(-1)) == set(range(1, 13))
    assert np.nanmin(np.abs(scenes.amplitude)) >= RECIPES["start"].weakest - 1e-6
    labels = data.labels(job, np.array([[3.25 / 256 - 0.5]], "f"), np.array([[2j]], "F"))
    assert labels.numpy()[0, 2:6] == pytest.approx([0, 1.5, 0.5, 0], abs=1e-4)


def test_the_image_recipe_draws_crowded_cells_with_errors_that_are_mostly_small():
    array = LinearArray.named("ula8")
    job = Job("radmm", array, replace(RECIPES["image"], snr_db=(100.0, 100.0)))
    scenes = data.validation_scenes(job)
    assert set(scenes.present.sum(-1)) == {1, 2, 3, 4} and job.name == "image-ula8"
    angle_deg = np.degrees(np.arcsin(2 * np.nan_to_num(scenes.frequency)))
    gains = scenes.snapshots / plane_waves(array, angle_deg, np.nan_to_num(scenes.amplitude))
    error_deg = np.sqrt(np.mean(np.angle(gains, deg=True) ** 2, -1))
    # The share is the square of a uniform number: its median is 1/4, and its mean square 1/5.
    assert np.median(error_deg) == pytest.approx(8 / 4, rel=0.15)
    assert np.mean(error_deg**2) == pytest.approx(8**2 / 5, rel=0.15)


@pytest.mark.parametrize(
    ("recipe", "array"),
    [("long", SLA30), ("paper", LinearArray.named("ula8")), ("image", PlanarArray.named("aop"))],
)
def test_a_released_recipe_keeps_its_scenes(recipe, array):
    """So its runs repeat, and its checkpoints resume on the data that they began with."""
    released = np.load(ROOT / "tests/fixtures/training-batches.npz")
    job = Job("cadmm", array, replace(RECIPES[recipe], batch_size=4), seed=2)
    ((snapshots, labels),) = batches(job, 5, 1)
    assert_close(snapshots, released[f"{recipe}_snapshots"], 1e-4)
    assert_close(labels, released[f"{recipe}_labels"], 1e-5)


@pytest.mark.parametrize("positions", [[7, 0, 3, 3, 40], range(1024)], ids=["unsorted", "long"])
def test_the_walk_along_the_array_gives_plane_waves(positions):
    array = LinearArray(positions)
    recipe = replace(RECIPES["long"], snr_db=(200.0, 200.0), validation_scenes=50)
    scenes = data.validation_scenes(Job("cadmm", array, recipe))
    angle_deg = np.degrees(np.arcsin(2 * np.nan_to_num(scenes.frequency).astype(float)))
    expected = plane_waves(array, angle_deg, np.nan_to_num(scenes.amplitude))
    assert_close(scenes.snapshots, expected, 2e-4)
