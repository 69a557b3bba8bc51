"""Simulated scenes as tf.data, made a batch at a time by TensorFlow's own operations.

A batch depends only on the seed and on its number, so a run can resume at any step.

The released recipes must keep their random numbers, and a test holds them to stored batches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm._tensorflow import tf
from keras_cadmm.errors import InputError, as_numbers, check_integer
from keras_cadmm.evaluation import scenes
from keras_cadmm.evaluation.scenes import ArrayErrors, SceneLaw
from keras_cadmm.geometry.array import Array, GridSize, check_array
from keras_cadmm.geometry.grid import check_grid_size
from keras_cadmm.networks.ops import as_pairs, phasor, scaled

TRAINING, VALIDATION, SHUFFLE = range(3)  # independent random streams
_MOST_BATCHES_AT_ONCE = 16  # which bounds their memory on a large machine
_SMALLEST_UNIFORM = 1e-7  # TensorFlow's own floor, which keeps the logarithm finite

Pair = tuple[tf.Tensor, tf.Tensor]


class Batch(NamedTuple):
    """Snapshots `[B, M]` and their targets `[B, K]`. An unused slot has amplitude 0."""

    snapshots: tf.Tensor
    frequency: tf.Tensor
    amplitude: tf.Tensor


def scene_dataset(
    array: Array,
    batch_size: int = 128,
    snr_db: float | tuple[float, float] = (0.0, 30.0),
    seed: int = 0,
    *,
    grid_size: GridSize | None = None,
    most_targets: int | None = None,
    gap: float = 1 / 3,
    gain_error_db: float = 0.0,
    phase_error_deg: float = 0.0,
    weakest: float = 0.0,
    snr_skew: float = 1.0,
    first_batch: int = 0,
) -> tf.data.Dataset:
    """An endless `tf.data.Dataset` of new scenes, as batches of (snapshots, true spectra).

    The snapshots are complex64 `[B, M]`, and the spectra complex64 `[B, N]` or `[B, Nx, Nz]`. The
    scenes are like those of `evaluation.simulate`, but come from another generator. Give `fit`
    its `steps_per_epoch`.

    Args:
        array: A `LinearArray` or a `PlanarArray`.
        batch_size: The number of scenes in a batch, B.
        snr_db: The SNR of one channel in dB, or the lowest and the highest.
        seed: The seed of the random numbers.
        grid_size: The number of bins N, or (Nx, Nz). By default the array's own.
        most_targets: A scene has from 1 to so many targets. By default 8, or fewer on a small
            array.
        gap: The smallest distance between targets. Its unit is 1 / M in spatial frequency, or on a
            planar array a beamwidth.
        gain_error_db: The standard deviation of each channel's gain, drawn anew for each scene.
        phase_error_deg: That of its phase.
        weakest: The amplitudes are uniform from this to 1.
        snr_skew: A scene's place in the range `snr_db` is a uniform number to this power. Above 1,
            low SNRs come more often.
        first_batch: The number of batches to leave out, as when a run is resumed. It takes no time.
    """
    law = SceneLaw(
        check_array(array),
        snr_db=(snr_db, snr_db) if np.ndim(snr_db) == 0 else snr_db,  # type: ignore[arg-type]
        most_targets=scenes.most_targets(array) if most_targets is None else most_targets,
        gap=gap,
        errors=ArrayErrors(gain_error_db, phase_error_deg),
        weakest=weakest,
        snr_skew=snr_skew,
        seed=seed,
    )
    count, size = check_integer("batch_size", batch_size, 1), check_grid_size(array, grid_size)

    def batch(number: tf.Tensor) -> Pair:
        drawn = draw(law, count, TRAINING, number)
        return drawn.snapshots, true_spectrum(drawn.frequency, drawn.amplitude, size)

    return endless(batch, check_integer("first_batch", first_batch, 0))


def true_spectrum(frequency: Any, amplitude: Any, grid_size: GridSize) -> tf.Tensor:
    """The labels for your own scenes: each target's amplitude, in its nearest bin.

    It works on arrays, and inside `tf.data.Dataset.map`.

    Args:
        frequency: `[..., K]`, the targets' spatial frequencies, as `array.frequency` gives them
            for angles. On a planar array it is `[..., K, 2]`. A slot with NaN is unused.
        amplitude: Complex `[..., K]`, in the unit of the snapshots. A slot with 0 or NaN is unused.
        grid_size: The number of bins N, or (Nx, Nz) on a planar array.

    Returns:
        complex64 `[..., N]` or `[..., Nx, Nz]`.
    """
    shape = tuple(check_integer("grid_size", n, 1) for n in np.atleast_1d(grid_size).tolist())
    if not tf.is_tensor(frequency):
        frequency = tf.constant(as_numbers("frequency", frequency, "iuf"), tf.float64)
    if not tf.is_tensor(amplitude):
        amplitude = tf.constant(as_numbers("amplitude", amplitude))
    amplitude = tf.cast(amplitude, tf.complex64)
    vectors = frequency[..., None] if len(shape) == 1 else frequency
    if not vectors.shape.is_compatible_with([*amplitude.shape, len(shape)]):
        wanted = [*amplitude.shape] if len(shape) == 1 else [*amplitude.shape, len(shape)]
        raise InputError(
            f"frequency: expected the shape {tuple(wanted)} for these amplitudes and this grid, "
            f"got {frequency.shape}"
        )
    is_unused = tf.reduce_any(tf.math.is_nan(vectors), -1) | tf.math.is_nan(tf.math.real(amplitude))
    place = tf.where(is_unused[..., None], tf.zeros_like(vectors), (vectors + 0.5) * shape)
    bins = tf.cast(tf.round(place), tf.int32) % shape

    scene_shape = tf.shape(amplitude)[:-1]
    count = tf.reduce_prod(scene_shape)
    cells = tf.reshape(tf.range(count), scene_shape)[..., None]
    for axis, length in enumerate(shape):
        cells = cells * length + bins[..., axis]
    values = tf.where(is_unused, tf.zeros_like(amplitude), amplitude)
    flat = tf.math.unsorted_segment_sum(values, cells, count * math.prod(shape))
    spectra = tf.reshape(flat, tf.concat([scene_shape, shape], 0))
    return tf.ensure_shape(spectra, [*amplitude.shape[:-1], *shape])


def endless(batch: Callable[[tf.Tensor], Pair], first: int) -> tf.data.Dataset:
    """The batches with the numbers from `first` on."""
    # Whole batches on several cores at once are faster than each operation shared among them.
    options = tf.data.Options()
    options.threading.max_intra_op_parallelism = 1
    options.autotune.enabled = False
    batches = tf.data.Dataset.counter(first).map(
        tf.autograph.experimental.do_not_convert(batch),
        num_parallel_calls=min(2 * usable_cores(), _MOST_BATCHES_AT_ONCE),
        deterministic=True,
    )
    return batches.prefetch(2).with_options(options)


def random_key(seed: int, stream: int, number: tf.Tensor | int) -> tf.Tensor:
    """The key of TensorFlow's stateless generator for one batch of one stream."""
    return tf.stack([tf.constant(3 * seed + stream, tf.int64), tf.cast(number, tf.int64)])


def draw(law: SceneLaw, count: int, stream: int, number: tf.Tensor | int = 0) -> Batch:
    """`count` scenes: the batch with this number in a random stream."""
    array, key = law.array, random_key(law.seed, stream, number)
    seeds = iter(tf.unstack(tf.random.experimental.stateless_split(key, 8)))

    def uniform(*shape: int) -> tf.Tensor:
        return tf.random.stateless_uniform([count, *shape], next(seeds))

    def normal() -> Pair:
        return _normal_pairs([count, array.size], next(seeds))

    most = law.most_targets
    slots = tf.range(most, dtype=tf.float32)
    present = tf.cast(slots <= most * uniform(1), tf.float32)
    if array.axes == 1:
        gap = law.gap / array.distinct
        room = 1 - gap * tf.reduce_sum(present, -1, keepdims=True)
        ordered = tf.sort(tf.where(present > 0, uniform(most), 1.0))
        turns = room * ordered + gap * slots + uniform(1)
        frequency = (turns - tf.floor(turns) - 0.5) * array.visible_band
    else:
        frequency, apart = _on_the_disc(array, uniform(most), uniform(most), law.gap)
        present *= apart
    amplitude = scaled(
        phasor(uniform(most)), present * (law.weakest + (1 - law.weakest) * uniform(most))
    )
    signal = _plane_waves(array, frequency, amplitude)

    if any(law.errors.log_gain_std):
        share = 1.0
        if law.errors_vary:
            share = tf.random.stateless_uniform([count, 1], tf.random.fold_in(key, 8)) ** 2
        signal *= _gains(normal(), law.errors, share)
    low, high = law.snr_db
    snr_db = low + (high - low) * uniform(1) ** law.snr_skew
    parts = tf.bitcast(signal, tf.float32)
    part_variance = tf.reduce_mean(tf.square(parts), [1, 2])[:, None] * 10 ** (-snr_db / 10)
    noise = tf.complex(*(tf.sqrt(part_variance) * part for part in normal()))
    return Batch(signal + noise, frequency, amplitude)


def _normal_pairs(shape: list[int], seed: tf.Tensor) -> Pair:
    """The two columns of `tf.random.stateless_normal([*shape, 2], seed)`, to rounding.

    That applies the Box-Muller transform to one pair at a time, which takes twice as long.
    """
    uniform = tf.random.stateless_uniform([*shape, 2], seed)
    radius = tf.sqrt(-2 * tf.math.log(tf.maximum(uniform[..., 0], _SMALLEST_UNIFORM)))
    angle = 2 * math.pi * uniform[..., 1]
    return radius * tf.sin(angle), radius * tf.cos(angle)


def _gains(normal: Pair, errors: ArrayErrors, share: Any) -> tf.Tensor:
    """Channel gains whose errors have a share of these standard deviations."""
    gain_std, phase_std = errors.log_gain_std
    return tf.exp(tf.complex(share * gain_std * normal[0], share * phase_std * normal[1]))


def _plane_waves(array: Array, frequency: tf.Tensor, amplitude: tf.Tensor) -> tf.Tensor:
    """Each scene's sum of `amplitude exp(j 2 pi frequency . position)`, `[B, M]`.

    A sine and a cosine for each target and channel would take most of a batch's time. So this walks
    along the array, and turns the waves by each step's phasor. An array has few different steps.
    """
    frequency = tf.unstack(tf.transpose(as_vectors(frequency)))  # [K, B] for each axis

    @functools.cache
    def phasor_of(step: tuple[float, ...]) -> tf.Tensor:
        return phasor(tf.add_n([f * length for f, length in zip(frequency, step, strict=True)]))

    waves, position, sums = tf.transpose(amplitude), np.zeros(array.axes), {}
    for channel in np.lexsort(array.lattice.T):
        waves *= phasor_of(tuple(array.lattice[channel] - position))
        position = array.lattice[channel]
        sums[channel] = tf.reduce_sum(waves, 0)
    return tf.transpose(tf.stack([sums[channel] for channel in range(array.size)]))


def _on_the_disc(array: Array, area: tf.Tensor, turn: tf.Tensor, gap: float) -> Pair:
    """Frequencies in the field of view, and 1 for each that is `gap` beamwidths from the rest."""
    radius = math.sin(math.radians(array.field_of_view_deg)) * tf.sqrt(area)
    frequency = as_pairs(scaled(phasor(turn), radius)) * array.spacing
    distance = (frequency[:, :, None] - frequency[:, None]) @ array.basis.T.astype("f")
    distance -= tf.round(distance)
    close = tf.reduce_sum(distance @ array.metric.astype("f") * distance, -1) < gap**2
    crowded = tf.reduce_any(close & np.tri(area.shape[1], k=-1, dtype=bool), -1)
    return frequency, tf.cast(~crowded, tf.float32)


def as_vectors(frequency: tf.Tensor) -> tf.Tensor:
    """`[B, K, axes]`."""
    frequency = tf.convert_to_tensor(frequency)
    return frequency[..., None] if frequency.shape.rank == 2 else frequency
