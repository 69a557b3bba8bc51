"""Training scenes as tf.data, made a batch at a time by TensorFlow's own operations.

A batch depends only on the seed and the step's number, so a run can resume at any step.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.evaluation.scenes import ArrayErrors, Scenes, most_targets
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.networks.ops import as_complex, as_pairs, phasor, power, scaled
from keras_cadmm.training.recipes import Job

_TRAINING, _VALIDATION, _SHUFFLE = range(3)  # independent random streams
_MOST_IN_A_CROWD = 8


class Batch(NamedTuple):
    """Snapshots `[B, M]` and their targets `[B, K]`. An unused slot has amplitude 0."""

    snapshots: tf.Tensor
    frequency: tf.Tensor
    amplitude: tf.Tensor


def draw(job: Job, count: int, stream: int, index: tf.Tensor | int = 0) -> Batch:
    """Scenes like those of `evaluation.simulate`, with the recipe's gap and SNR."""
    array, recipe = job.array, job.recipe
    key = tf.stack([tf.constant(3 * job.seed + stream, tf.int64), tf.cast(index, tf.int64)])
    seeds = iter(tf.unstack(tf.random.experimental.stateless_split(key, 8)))

    def uniform(*shape: int) -> tf.Tensor:
        return tf.random.stateless_uniform([count, *shape], next(seeds))

    def normal() -> tf.Tensor:
        return tf.random.stateless_normal([count, array.size, 2], next(seeds))

    usual = min(array.max_targets, _MOST_IN_A_CROWD) if recipe.crowded else most_targets(array)
    most = job.most_targets or usual
    slots = tf.range(most, dtype=tf.float32)
    present = tf.cast(slots <= most * uniform(1), tf.float32)
    if array.axes == 1:
        gap = recipe.gap / array.distinct
        room = 1 - gap * tf.reduce_sum(present, -1, keepdims=True)
        ordered = tf.sort(tf.where(present > 0, uniform(most), 1.0))
        frequency = (room * ordered + gap * slots + uniform(1)) % 1.0 - 0.5
        frequency *= array.visible_band
    else:
        frequency, apart = _on_the_disc(array, uniform(most), uniform(most), recipe.gap)
        present *= apart
    amplitude = scaled(
        phasor(uniform(most)), present * (recipe.weakest + (1 - recipe.weakest) * uniform(most))
    )

    steering = phasor(tf.reduce_sum(_vectors(frequency)[..., None, :] * array.lattice, -1))
    signal = tf.reduce_sum(amplitude[..., None] * steering, 1)
    largest = ArrayErrors(recipe.largest_gain_error_db, recipe.largest_phase_error_deg)
    if any(job.errors.log_gain_std):
        signal *= tf.exp(as_complex(normal() * job.errors.log_gain_std))
    elif any(largest.log_gain_std):
        share = tf.random.stateless_uniform([count, 1, 1], tf.random.fold_in(key, 8)) ** 2
        signal *= tf.exp(as_complex(normal() * share * largest.log_gain_std))
    low, high = recipe.snr_db
    snr_db = low + (high - low) * uniform(1)
    variance = tf.reduce_mean(power(signal), -1, keepdims=True) * 10 ** (-snr_db / 10)
    return Batch(signal + scaled(as_complex(normal()), tf.sqrt(variance / 2)), frequency, amplitude)


def _on_the_disc(
    array: Array, area: tf.Tensor, turn: tf.Tensor, gap: float
) -> tuple[tf.Tensor, tf.Tensor]:
    """Frequencies in the field of view, and 1 for each that is `gap` beamwidths from the rest."""
    radius = math.sin(math.radians(array.field_of_view_deg)) * tf.sqrt(area)
    frequency = as_pairs(scaled(phasor(turn), radius)) * array.spacing
    distance = (frequency[:, :, None] - frequency[:, None]) @ array.basis.T.astype("f")
    distance -= tf.round(distance)
    close = tf.reduce_sum(distance @ array.metric.astype("f") * distance, -1) < gap**2
    crowded = tf.reduce_any(close & np.tri(area.shape[1], k=-1, dtype=bool), -1)
    return frequency, tf.cast(~crowded, tf.float32)


def _vectors(frequency: tf.Tensor) -> tf.Tensor:
    """`[B, K, axes]`."""
    frequency = tf.convert_to_tensor(frequency)
    return frequency[..., None] if frequency.shape.rank == 2 else frequency


def training_data(job: Job, first_step: int = 0) -> tf.data.Dataset:
    """Endless batches of (snapshots, true spectra), from `first_step` on."""
    size = job.recipe.batch_size
    if job.labelled is not None:
        fixed = _split(job, job.labelled)[0]
    elif job.recipe.fixed_scenes:
        fixed = draw(job, job.recipe.fixed_scenes, _TRAINING)
    else:
        fixed = None

    def batch(step: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        scenes = draw(job, size, _TRAINING, step) if fixed is None else _pick(job, fixed, step)
        return scenes.snapshots, labels(job, scenes)

    steps = tf.data.Dataset.counter(first_step)
    return steps.map(tf.autograph.experimental.do_not_convert(batch)).prefetch(2)


def validation_scenes(job: Job) -> Scenes:
    """The scenes that judge each epoch: simulated ones, or a tenth of the user's own."""
    if job.labelled is not None:
        batch = _split(job, job.labelled)[1]
    else:
        batch = draw(job, job.recipe.validation_scenes, _VALIDATION)
    snapshots, frequency, amplitude = (np.array(part) for part in batch)
    unused = amplitude == 0
    frequency[unused] = amplitude[unused] = np.nan
    return Scenes(snapshots, frequency, amplitude)


def labels(job: Job, scenes: Batch) -> tf.Tensor:
    """What the job's loss compares a spectrum with."""
    if job.recipe.loss == "nmse":
        return true_spectrum(scenes, job.bins)
    # Each magnitude is shared between its nearest bins, whose centroid is then the frequency.
    shape = shape_of(job.bins)
    place = (_vectors(scenes.frequency) + 0.5) * shape
    corners = [tf.floor(place) + step for step in itertools.product((0, 1), repeat=len(shape))]
    shares = [tf.abs(scenes.amplitude) * tf.reduce_prod(1 - tf.abs(place - c), -1) for c in corners]
    size = tf.concat(shares, 1)
    return true_spectrum(
        Batch(None, tf.concat(corners, 1) / shape - 0.5, tf.complex(size, 0 * size)), job.bins
    )


def true_spectrum(scenes: Batch, grid_size: GridSize) -> tf.Tensor:
    """`[B, N]` or `[B, Nx, Nz]`, with each target's amplitude in its nearest bin."""
    count, shape = tf.shape(scenes.frequency)[0], shape_of(grid_size)
    bins = tf.cast(tf.round((_vectors(scenes.frequency) + 0.5) * shape), tf.int32) % shape
    cells = tf.range(count)[:, None]
    for axis, length in enumerate(shape):
        cells = cells * length + bins[..., axis]
    flat = tf.math.unsorted_segment_sum(scenes.amplitude, cells, count * math.prod(shape))
    return tf.reshape(flat, [count, *shape])


def _pick(job: Job, fixed: Batch, step: tf.Tensor) -> Batch:
    """The step's batch of a fixed set, which is shuffled anew for each pass."""
    total, size = fixed.snapshots.shape[0], job.recipe.batch_size
    batches = math.ceil(total / size)
    key = tf.stack([tf.constant(3 * job.seed + _SHUFFLE, tf.int64), step // batches])
    order = tf.random.experimental.stateless_shuffle(tf.range(total), key)
    start = step % batches * size
    return Batch(*(tf.gather(part, order[start : start + size]) for part in fixed))


def _split(job: Job, scenes: Scenes) -> tuple[Batch, Batch]:
    order = np.random.default_rng(job.seed).permutation(len(scenes.snapshots))
    held_out = len(order) // 10

    def part(rows: np.ndarray) -> Batch:
        return Batch(
            tf.constant(scenes.snapshots[rows], tf.complex64),
            tf.constant(np.nan_to_num(scenes.frequency[rows]), tf.float32),
            tf.constant(np.nan_to_num(scenes.amplitude[rows]), tf.complex64),
        )

    return part(order[held_out:]), part(order[:held_out])
