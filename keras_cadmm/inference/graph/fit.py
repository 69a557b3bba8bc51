"""The least-squares fit of a given number of targets to y = sum_k c_k a(f_k) + noise.

Gauss-Newton steps move the frequencies, and the amplitudes are solved for at each step (variable
projection). Snapshots have unit power, and energies are means over the channels.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import Array
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.rows import repeat, select
from keras_cadmm.networks.ops import power


class Fit(NamedTuple):
    """The first `count` of K slots hold targets. Shapes are `[B]`, `[B, K]` and `[B, K, axes]`."""

    count: tf.Tensor
    frequency: tf.Tensor
    amplitude: tf.Tensor  # at the array's centre
    residual: tf.Tensor  # the energy left
    misfit: tf.Tensor  # the same, as the criterion weighs it
    step: tf.Tensor
    gain: tf.Tensor  # how much of the residual `step` is expected to remove
    worth: tf.Tensor  # what the residual would grow by without each target
    spread: tf.Tensor  # `[B, axes, axes, K]`: each frequency's covariance, at a noise of 2M

    @classmethod
    def of(
        cls, count: tf.Tensor, frequency: tf.Tensor, amplitude: tf.Tensor, residual: tf.Tensor
    ) -> "Fit":
        """A fit of which no more is known."""
        zeros, axes = tf.zeros_like(frequency), frequency.shape[-1]
        worth, gain = zeros[..., 0], tf.zeros_like(residual)
        spread = worth[:, None, None] + tf.zeros([axes, axes, 1], tf.float64)
        return cls(count, frequency, amplitude, residual, residual, zeros, gain, worth, spread)

    @property
    def used(self) -> tf.Tensor:
        return tf.expand_dims(self.count, 1) > np.arange(self.frequency.shape[1], dtype=np.int32)

    @property
    def weakest(self) -> tf.Tensor:
        worth = tf.where(self.used, self.worth, tf.constant(np.inf, tf.float64))
        return tf.argmin(worth, -1, tf.int32)


class _Settling(NamedTuple):
    y: tf.Tensor
    fit: Fit
    ridge: tf.Tensor
    length: tf.Tensor


class Fitter:
    """Fits on the positions in units of their basis, where no frequency has an alias."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.offsets = array.reduced - array.reduced.mean(0)
        self.aperture = self.offsets.std(0)
        self._metric = array.metric
        # Below this, the residual is float32's rounding of the phases.
        self.noise_floor = 1e-8 + 1e-11 * float(np.sum(self.aperture**2))

    def squared_beamwidths(self, distance: tf.Tensor) -> tf.Tensor:
        """Of differences `[..., axes]` of frequencies."""
        if self.array.axes == 1:
            return tf.square(tf.squeeze(distance, -1)) * self._metric.item()
        parts, metric = tf.unstack(distance, axis=-1), self._metric.tolist()
        pairs = itertools.product(range(len(parts)), repeat=2)
        return tf.add_n([metric[a][b] * parts[a] * parts[b] for a, b in pairs])

    def are_within(self, distance: tf.Tensor, beamwidths: tf.Tensor | float) -> tf.Tensor:
        return self.squared_beamwidths(distance - tf.floor(distance + 0.5)) < beamwidths**2

    def steering(self, frequency: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        """`[B, K, M]`, with zero rows in unused slots.

        One float32 sine gives both parts. A matrix product would cost more to set up than to do.
        """
        size, slots = self.array.size, tf.shape(frequency)[1]
        flat = tf.cast(tf.reshape(frequency, [-1, self.array.axes]), tf.float32)
        rates = np.repeat(2 * np.pi * self.offsets.T, 2, 1).astype("f")[:, None]
        parts = tf.split(flat, len(rates), 1)
        phase = tf.add_n([part * rate for part, rate in zip(parts, rates, strict=True)])
        pairs = tf.sin(tf.nn.bias_add(phase, np.tile([np.pi / 2, 0], size).astype("f")))
        used = tf.reshape(tf.range(slots) < tf.expand_dims(count, 1), [-1])
        pairs = tf.cast(select(used, pairs, tf.zeros_like(pairs)), tf.float64)
        shape = [-1, frequency.shape[1] or slots, size, 2]
        return tf.bitcast(tf.reshape(pairs, shape), tf.complex128)

    def fitted(self, fit: Fit) -> tf.Tensor:
        """The snapshots `[B, M]` that the fit's targets would give."""
        return tf.squeeze(
            tf.expand_dims(fit.amplitude, 1) @ self.steering(fit.frequency, fit.count), 1
        )

    def noise(self, fit: Fit) -> tf.Tensor:
        """The noise variance that the residual stands for."""
        left = constants.noise_samples(self.array, np.arange(self.array.max_targets + 2.0))
        return tf.maximum(fit.residual, self.noise_floor) * tf.gather(
            self.array.size / np.maximum(left, 0.5), fit.count
        )

    def ridge(self, fit: Fit) -> tf.Tensor:
        """The weight of the amplitudes' prior.

        An empty fit gives no noise estimate. Were all its power taken for noise, the first target
        of a short array would be shrunk so much that its own loss would keep that estimate up.
        """
        weight = self.noise(fit) / (constants.AMPLITUDE_PRIOR * self.array.size)
        first = tf.constant(constants.FIRST_RIDGE, tf.float64)
        return tf.where(fit.count > 0, tf.maximum(weight, constants.SMALLEST_RIDGE), first)

    def evaluate(
        self, y: tf.Tensor, count: tf.Tensor, frequency: tf.Tensor, ridge: tf.Tensor
    ) -> Fit:
        """The best amplitudes for these frequencies, and the next step.

        All follows from the inner products of the steering vectors, their slopes and the snapshot.
        Only the slots that some row uses are computed.
        """
        _, slots, axes = frequency.shape
        k = tf.maximum(tf.reduce_max(count), 1)
        a = self.steering(frequency[:, :k], count)
        slopes = [a * x.astype(complex) for x in (self.offsets / self.aperture).T]
        vectors = tf.math.conj(tf.concat([a, *slopes, tf.expand_dims(y, 1)], 1))
        gram = tf.matmul(vectors, vectors, adjoint_b=True) * (1 / self.array.size)

        own, cross, ridge = gram[:, :k, :k], gram[:, :k, k:], tf.expand_dims(ridge, 1)
        own = tf.linalg.set_diag(own, tf.linalg.diag_part(own) + tf.cast(ridge, own.dtype))
        inverse = tf.linalg.inv(own)
        solved = inverse @ cross
        left = gram[:, k:, k:] - tf.matmul(cross, solved, adjoint_a=True)
        amplitude = solved[:, :, -1]
        strength = power(amplitude)
        residual = tf.nn.relu(tf.math.real(left[:, -1, -1]) - tf.reduce_sum(ridge * strength, 1))

        # Each frequency is scaled by its amplitude, which brings the diagonal near 1.
        unit = tf.math.rsqrt(strength + 1e-20)
        phase = tf.expand_dims(tf.concat([amplitude * tf.cast(unit, a.dtype)] * axes, 1), 2)
        unit = tf.concat([unit / (2 * math.pi * width) for width in self.aperture], 1)
        back = tf.math.conj(phase)
        normal = tf.math.real(left[:, :-1, :-1] * tf.matmul(back, back, adjoint_b=True))
        normal = tf.linalg.set_diag(normal, tf.linalg.diag_part(normal) + constants.DAMPING)
        covariance, gradient = tf.linalg.inv(normal), tf.math.imag(back * left[:, :-1, -1:])
        step = covariance @ gradient
        move = tf.stack(tf.split(tf.squeeze(step, 2) * unit, axes, 1), 2)
        longest = tf.sqrt(tf.reduce_max(self.squared_beamwidths(move), 1))
        move /= tf.reshape(tf.maximum(longest / constants.LONGEST_STEP, 1), [-1, 1, 1])
        if axes == 1:
            spread = tf.reshape(tf.linalg.diag_part(covariance) * tf.square(unit), [-1, 1, 1, k])
        else:
            spread = tf.reshape(covariance * unit[:, :, None] * unit[:, None], [-1, *[axes, k] * 2])
            spread = tf.linalg.diag_part(tf.transpose(spread, [0, 1, 3, 2, 4]))

        unused = slots - k

        def padded(values: tf.Tensor, *shape: int) -> tf.Tensor:
            ends = np.zeros((len(shape) + 1, 2), np.int32)
            ends[1 if len(shape) < 3 else 3, 1] = 1
            values = tf.pad(values, ends * unused)
            values.set_shape([y.shape[0], *shape])
            return values

        return Fit(
            count,
            frequency,
            padded(amplitude, slots),
            residual=residual,
            misfit=residual,
            step=padded(move, slots, axes),
            gain=tf.reduce_sum(step * gradient, [1, 2]),
            worth=padded(strength / tf.math.real(tf.linalg.diag_part(inverse)), slots),
            spread=padded(spread, axes, axes, slots),
        )

    def settle(self, y: tf.Tensor, count: tf.Tensor, frequency: tf.Tensor, ridge: tf.Tensor) -> Fit:
        """Iterate until a step would gain little against the noise."""
        start = _Settling(y, self.evaluate(y, count, frequency, ridge), ridge, tf.ones_like(ridge))
        return repeat(
            self._step, start, where=self._unsettled, limit=constants.MAX_ITERATIONS - 1
        ).fit

    def _unsettled(self, state: _Settling) -> tf.Tensor:
        enough = constants.TOLERANCE * self.noise(state.fit) / self.array.size
        return (state.length * state.fit.gain >= enough) | (
            state.ridge >= 4 * self.ridge(state.fit)
        )

    def _step(self, state: _Settling) -> _Settling:
        """A step that makes things worse is tried again, shorter."""
        y, fit, _, length = state
        ridge = self.ridge(fit)
        trial = self.evaluate(
            y, fit.count, fit.frequency + tf.reshape(length, [-1, 1, 1]) * fit.step, ridge
        )
        shrinkage = tf.reduce_sum(power(fit.amplitude) - power(trial.amplitude), -1)
        better = trial.residual - fit.residual <= ridge * shrinkage
        length = select(better, tf.minimum(2 * length, 1.0), length / 4)
        return _Settling(y, select(better, trial, fit), ridge, length)
