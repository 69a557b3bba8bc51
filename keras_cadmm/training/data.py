"""A job's training batches and validation scenes."""

import itertools
import math

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.networks.scenes import (
    SHUFFLE,
    TRAINING,
    VALIDATION,
    Batch,
    Pair,
    as_vectors,
    draw,
    endless,
    random_key,
    scene_dataset,
    true_spectrum,
)
from keras_cadmm.training.recipes import Job


def training_data(job: Job, first_step: int = 0) -> tf.data.Dataset:
    """Endless batches of (snapshots, true spectra), from `first_step` on.

    That is `scene_dataset`, unless the job has a fixed set of scenes, other labels, or errors whose
    size varies. Such a job puts the same parts together in its own way.
    """
    law, recipe = job.scene_law, job.recipe
    if job.labelled is not None:
        fixed = _split(job, job.labelled)[0]
    elif recipe.fixed_scenes:
        fixed = draw(law, recipe.fixed_scenes, TRAINING)
    elif recipe.loss != "nmse" or law.errors_vary:
        fixed = None
    else:
        return scene_dataset(
            job.array,
            recipe.batch_size,
            law.snr_db,
            job.seed,
            grid_size=job.bins,
            most_targets=law.most_targets,
            gap=law.gap,
            gain_error_db=law.errors.gain_db,
            phase_error_deg=law.errors.phase_deg,
            weakest=law.weakest,
            snr_skew=law.snr_skew,
            first_batch=first_step,
        )

    def batch(step: tf.Tensor) -> Pair:
        if fixed is None:
            scenes = draw(law, recipe.batch_size, TRAINING, step)
        else:
            scenes = _pick(job, fixed, step)
        return scenes.snapshots, labels(job, scenes.frequency, scenes.amplitude)

    return endless(batch, first_step)


def validation_scenes(job: Job) -> Scenes:
    """The scenes that judge each epoch: simulated ones, or a tenth of the user's own."""
    if job.labelled is not None:
        batch = _split(job, job.labelled)[1]
    else:
        batch = draw(job.scene_law, job.recipe.validation_scenes, VALIDATION)
    snapshots, frequency, amplitude = (np.array(part) for part in batch)
    unused = amplitude == 0
    frequency[unused] = amplitude[unused] = np.nan
    return Scenes(snapshots, frequency, amplitude)


def labels(job: Job, frequency: tf.Tensor, amplitude: tf.Tensor) -> tf.Tensor:
    """What the job's loss compares a spectrum with."""
    if job.recipe.loss == "nmse":
        return true_spectrum(frequency, amplitude, job.bins)
    # Each magnitude is shared between its nearest bins, whose centroid is then the frequency.
    shape = shape_of(job.bins)
    place = (as_vectors(frequency) + 0.5) * shape
    corners = [tf.floor(place) + step for step in itertools.product((0, 1), repeat=len(shape))]
    shares = [tf.abs(amplitude) * tf.reduce_prod(1 - tf.abs(place - c), -1) for c in corners]
    of_corners = job.array.from_vectors(tf.concat(corners, 1) / shape - 0.5)
    return true_spectrum(of_corners, tf.concat(shares, 1), job.bins)


def _pick(job: Job, fixed: Batch, step: tf.Tensor) -> Batch:
    """The step's batch of a fixed set, which is shuffled anew for each pass."""
    total, size = fixed.snapshots.shape[0], job.recipe.batch_size
    batches = math.ceil(total / size)
    key = random_key(job.seed, SHUFFLE, step // batches)
    order = tf.random.experimental.stateless_shuffle(tf.range(total), key)
    start = step % batches * size
    return Batch(*(tf.gather(part, order[start : start + size]) for part in fixed))


def _split(job: Job, scenes: Scenes) -> tuple[Batch, Batch]:
    order = np.random.default_rng(job.seed).permutation(len(scenes.snapshots))
    held_out = job.held_out_count

    def part(rows: np.ndarray) -> Batch:
        return Batch(
            tf.constant(scenes.snapshots[rows], tf.complex64),
            tf.constant(np.nan_to_num(scenes.frequency[rows]), tf.float32),
            tf.constant(np.nan_to_num(scenes.amplitude[rows]), tf.complex64),
        )

    return part(order[held_out:]), part(order[:held_out])
