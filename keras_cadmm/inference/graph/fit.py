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
from keras_cadmm.networks.ops import phasor, power, scaled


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
    spread: (
        tf.Tensor
    )  # `[B, axes, axes, K]`: each frequency's covariance, for a noise variance of 2M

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
        return tf.sequence_mask(self.count, self.frequency.shape[1])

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
        parts, metric = tf.unstack(distance, axis=-1), self._metric.tolist()
        pairs = itertools.product(range(len(parts)), repeat=2)
        return tf.add_n([metric[a][b] * parts[a] * parts[b] for a, b in pairs])

    def are_within(self, distance: tf.Tensor, beamwidths: tf.Tensor | float) -> tf.Tensor:
        return self.squared_beamwidths(distance - tf.round(distance)) < beamwidths**2

    def steering(self, frequency: tf.Tensor, used: tf.Tensor) -> tf.Tensor:
        """`[B, M, K]`, with zero columns in unused slots."""
        parts = zip(tf.unstack(frequency, axis=-1), self.offsets.T, strict=True)
        turns = tf.add_n([along[:, None, :] * offsets[:, None] for along, offsets in parts])
        return scaled(phasor(turns), tf.cast(used, tf.float64)[:, None, :])

    def fitted(self, fit: Fit) -> tf.Tensor:
        """The snapshots `[B, M]` that the fit's targets would give."""
        return tf.linalg.matvec(self.steering(fit.frequency, fit.used), fit.amplitude)

    def noise(self, fit: Fit) -> tf.Tensor:
        """The noise variance that the residual stands for."""
        size = self.array.size
        left = constants.noise_samples(self.array, tf.cast(fit.count, tf.float64))
        return tf.maximum(fit.residual, self.noise_floor) * size / left

    def ridge(self, fit: Fit) -> tf.Tensor:
        """The weight of the amplitudes' prior."""
        weight = self.noise(fit) / (constants.AMPLITUDE_PRIOR * self.array.size)
        return tf.maximum(weight, constants.SMALLEST_RIDGE)

    def evaluate(
        self, y: tf.Tensor, count: tf.Tensor, frequency: tf.Tensor, ridge: tf.Tensor
    ) -> Fit:
        """The best amplitudes for these frequencies, and the next step."""
        _, slots, axes = frequency.shape
        used, identity = tf.sequence_mask(count, slots), tf.eye(slots, dtype=tf.float64)
        a = self.steering(frequency, used)
        d = tf.concat([scaled(a, x[:, None]) for x in (self.offsets / self.aperture).T], -1)

        def inner(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
            return tf.matmul(left, right, adjoint_a=True) / self.array.size

        inverse = tf.linalg.inv(inner(a, a) + tf.cast(ridge[:, None, None] * identity, a.dtype))
        c = inverse @ inner(a, y[..., None])
        r = y[..., None] - a @ c
        amplitude, strength = c[..., 0], power(c[..., 0])

        # Each frequency is scaled by its amplitude, which brings the diagonal near 1.
        unit = tf.math.rsqrt(strength + 1e-20)
        phase = tf.concat([scaled(amplitude, unit)] * axes, -1)
        unit = tf.concat([unit / (2 * math.pi * width) for width in self.aperture], -1)
        cross = inner(a, d)
        projected = inner(d, d) - tf.matmul(cross, inverse @ cross, adjoint_a=True)
        normal = tf.math.real(tf.math.conj(phase)[..., None] * projected * phase[:, None, :])
        covariance = tf.linalg.inv(normal + constants.DAMPING * np.eye(axes * slots))
        gradient = tf.math.imag(tf.math.conj(phase) * inner(d, r)[..., 0])
        step = tf.linalg.matvec(covariance, gradient)
        move = tf.stack(tf.split(step * unit, axes, -1), -1)
        longest = tf.sqrt(tf.reduce_max(self.squared_beamwidths(move), -1))[:, None, None]
        spread = tf.reshape(
            covariance * unit[:, :, None] * unit[:, None, :], [-1, *[axes, slots] * 2]
        )
        residual = tf.reduce_mean(power(r), [1, 2])
        return Fit(
            count,
            frequency,
            amplitude,
            residual=residual,
            misfit=residual,
            step=move / tf.maximum(longest / constants.LONGEST_STEP, 1),
            gain=tf.reduce_sum(step * gradient, -1),
            worth=strength / tf.math.real(tf.linalg.diag_part(inverse)),
            spread=tf.linalg.diag_part(tf.transpose(spread, [0, 1, 3, 2, 4])),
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
        trial = self.evaluate(y, fit.count, fit.frequency + length[:, None, None] * fit.step, ridge)
        shrinkage = tf.reduce_sum(power(fit.amplitude) - power(trial.amplitude), -1)
        better = trial.residual - fit.residual <= ridge * shrinkage
        length = tf.where(better, tf.minimum(2 * length, 1.0), length / 4)
        return _Settling(y, select(better, trial, fit), ridge, length)
