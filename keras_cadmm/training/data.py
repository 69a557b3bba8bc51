"""Training scenes as tf.data, made a batch at a time by TensorFlow's own operations.

A batch depends only on the seed and the step's number, so a run can resume at any step.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm._tensorflow import tf
from keras_cadmm.evaluation.scenes import ArrayErrors, Scenes
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.networks.ops import as_pairs, phasor, scaled
from keras_cadmm.training.recipes import Job

_TRAINING, _VALIDATION, _SHUFFLE = range(3)  # independent random streams
_MOST_BATCHES_AT_ONCE = 16  # which bounds their memory on a large machine
_SMALLEST_UNIFORM = 1e-7  # TensorFlow's own floor, which keeps the logarithm finite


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

    def normal() -> tuple[tf.Tensor, tf.Tensor]:
        return _normal_pairs([count, array.size], next(seeds))

    most = job.targets_in_a_scene
    slots = tf.range(most, dtype=tf.float32)
    present = tf.cast(slots <= most * uniform(1), tf.float32)
    if array.axes == 1:
        gap = recipe.gap / array.distinct
        room = 1 - gap * tf.reduce_sum(present, -1, keepdims=True)
        ordered = tf.sort(tf.where(present > 0, uniform(most), 1.0))
        turns = room * ordered + gap * slots + uniform(1)
        frequency = (turns - tf.floor(turns) - 0.5) * array.visible_band
    else:
        frequency, apart = _on_the_disc(array, uniform(most), uniform(most), recipe.gap)
        present *= apart
    amplitude = scaled(
        phasor(uniform(most)), present * (recipe.weakest + (1 - recipe.weakest) * uniform(most))
    )
    signal = _plane_waves(array, frequency, amplitude)

    largest = ArrayErrors(recipe.largest_gain_error_db, recipe.largest_phase_error_deg)
    if any(job.errors.log_gain_std):
        signal *= _gains(normal(), job.errors, 1.0)
    elif any(largest.log_gain_std):
        share = tf.random.stateless_uniform([count, 1], tf.random.fold_in(key, 8)) ** 2
        signal *= _gains(normal(), largest, share)
    low, high = recipe.snr_db
    snr_db = low + (high - low) * uniform(1) ** recipe.snr_skew
    parts = tf.bitcast(signal, tf.float32)
    part_variance = tf.reduce_mean(tf.square(parts), [1, 2])[:, None] * 10 ** (-snr_db / 10)
    noise = tf.complex(*(tf.sqrt(part_variance) * part for part in normal()))
    return Batch(signal + noise, frequency, amplitude)


def _normal_pairs(shape: list[int], seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The two columns of `tf.random.stateless_normal([*shape, 2], seed)`, to rounding.

    That applies the Box-Muller transform to one pair at a time, which takes twice as long.
    """
    uniform = tf.random.stateless_uniform([*shape, 2], seed)
    radius = tf.sqrt(-2 * tf.math.log(tf.maximum(uniform[..., 0], _SMALLEST_UNIFORM)))
    angle = 2 * math.pi * uniform[..., 1]
    return radius * tf.sin(angle), radius * tf.cos(angle)


def _gains(normal: tuple[tf.Tensor, tf.Tensor], errors: ArrayErrors, share: Any) -> tf.Tensor:
    """Channel gains whose errors have a share of these standard deviations."""
    gain_std, phase_std = errors.log_gain_std
    return tf.exp(tf.complex(share * gain_std * normal[0], share * phase_std * normal[1]))


def _plane_waves(array: Array, frequency: tf.Tensor, amplitude: tf.Tensor) -> tf.Tensor:
    """Each scene's sum of `amplitude exp(j 2 pi frequency . position)`, `[B, M]`.

    A sine and a cosine for each target and channel would take most of a batch's time. So this walks
    along the array, and turns the waves by each step's phasor. An array has few different steps.
    """
    frequency = tf.unstack(tf.transpose(_vectors(frequency)))  # [K, B] for each axis

    @functools.cache
    def phasor_of(step: tuple[float, ...]) -> tf.Tensor:
        return phasor(tf.add_n([f * length for f, length in zip(frequency, step, strict=True)]))

    waves, position, sums = tf.transpose(amplitude), np.zeros(array.axes), {}
    for channel in np.lexsort(array.lattice.T):
        waves *= phasor_of(tuple(array.lattice[channel] - position))
        position = array.lattice[channel]
        sums[channel] = tf.reduce_sum(waves, 0)
    return tf.transpose(tf.stack([sums[channel] for channel in range(array.size)]))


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

    # Whole batches on several cores at once are faster than each operation shared among them.
    options = tf.data.Options()
    options.threading.max_intra_op_parallelism = 1
    options.autotune.enabled = False
    batches = tf.data.Dataset.counter(first_step).map(
        tf.autograph.experimental.do_not_convert(batch),
        num_parallel_calls=min(2 * usable_cores(), _MOST_BATCHES_AT_ONCE),
        deterministic=True,
    )
    return batches.prefetch(2).with_options(options)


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
    held_out = job.held_out_count

    def part(rows: np.ndarray) -> Batch:
        return Batch(
            tf.constant(scenes.snapshots[rows], tf.complex64),
            tf.constant(np.nan_to_num(scenes.frequency[rows]), tf.float32),
            tf.constant(np.nan_to_num(scenes.amplitude[rows]), tf.complex64),
        )

    return part(order[held_out:]), part(order[:held_out])
