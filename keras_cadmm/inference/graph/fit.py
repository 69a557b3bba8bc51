"""The least-squares fit of a given number of targets to y = sum_k c_k a(f_k) + noise.

Gauss-Newton steps move the frequencies, and the amplitudes are solved for at each step (variable
projection). Snapshots have unit power, and energies are means over the channels. What lies along
the channels has single precision, and its inner products and linear systems have double precision.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.geometry.array import Array
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.rows import in_groups, repeat, select
from keras_cadmm.networks.ops import power, scaled

_HUGE = 1e30
_AT_THE_END = np.array([[0, 0], [0, 1], [0, 0]], np.int32)  # a padding of one slot
# So many rows are evaluated at once. Fewer take more operations, and more take more padding. It was
# measured on `sla30`.
_GROUP_ROWS = 32


class Fit(NamedTuple):
    """The first `count` of K slots hold targets. Shapes are `[B]`, `[B, K]` and `[B, K, axes]`."""

    count: tf.Tensor
    frequency: tf.Tensor
    amplitude: tf.Tensor  # at the array's centre
    residual: tf.Tensor  # the energy left
    misfit: Any  # the same, as the criterion weighs it; `()` if it has not
    gain: tf.Tensor  # how much of the residual `step` is expected to remove
    details: tf.Tensor  # `step`, `worth` and `spread` side by side, which saves operations

    @classmethod
    def of(
        cls, count: tf.Tensor, frequency: tf.Tensor, amplitude: tf.Tensor, residual: tf.Tensor
    ) -> "Fit":
        """A fit of which no more is known."""
        details = tf.zeros_like(tf.concat([frequency] * 3, 2))
        return cls(count, frequency, amplitude, residual, (), tf.zeros_like(residual), details)

    @classmethod
    def empty(cls, frequency: tf.Tensor) -> "Fit":
        """No targets, in as many rows and slots as `frequency` has."""
        zeros = tf.zeros_like(frequency[..., 0])
        none = tf.zeros_like(zeros[:, 0], tf.int32)
        return cls.of(none, frequency, tf.complex(zeros, zeros), tf.ones_like(none, tf.float64))

    @property
    def step(self) -> tf.Tensor:
        return self.details[..., : self.frequency.shape[2]]

    @property
    def worth(self) -> tf.Tensor:
        """What the residual would grow by without each target."""
        return self.details[..., self.frequency.shape[2]]

    @property
    def spread(self) -> tf.Tensor:
        """`[B, K, axes, axes]`: each frequency's covariance, at a noise variance of 2M."""
        axes = self.frequency.shape[2]
        return tf.gather(self.details, axes + 1 + np.add.outer(range(axes), range(axes)), axis=2)

    @property
    def used(self) -> tf.Tensor:
        slots = self.frequency.shape[1]
        return tf.gather(np.tri(slots + 1, slots, -1, bool), self.count)

    @property
    def weakest(self) -> tf.Tensor:
        return tf.argmin(self.worth_if_used, -1, tf.int32)

    @property
    def least_worth(self) -> tf.Tensor:
        return tf.reduce_min(self.worth_if_used, -1)

    @property
    def worth_if_used(self) -> tf.Tensor:
        slots = self.frequency.shape[1]
        return self.worth + tf.gather(_HUGE * (1 - np.tri(slots + 1, slots, -1)), self.count)


class _Settling(NamedTuple):
    y: tf.Tensor
    fit: Fit
    ridge: tf.Tensor
    length: tf.Tensor
    rival: Any


class Fitter:
    """Fits on the positions in units of their basis, where no frequency has an alias."""

    def __init__(self, array: Array) -> None:
        self.array = array
        self.offsets = array.reduced - array.reduced.mean(0)
        self.aperture = self.offsets.std(0)
        self._metric = array.metric
        left = constants.noise_samples(array, np.arange(array.max_targets + 2.0))
        self._noise_per_residual = array.size / np.maximum(left, 0.5)
        # Below this, the residual is float32's rounding of the phases.
        self.noise_floor = 1e-8 + 1e-11 * float(np.sum(self.aperture**2))

    def squared_lengths(self, distance: tf.Tensor, unit_beamwidths: float = 1.0) -> tf.Tensor:
        """Those of differences `[..., axes]` of frequencies, in units of so many beamwidths."""
        metric = self._metric / unit_beamwidths**2
        if self.array.axes == 1:
            return tf.square(tf.squeeze(distance, -1)) * metric.item()
        parts = tf.unstack(distance, axis=-1)
        pairs = itertools.product(range(len(parts)), repeat=2)
        return tf.add_n([metric[a, b].item() * parts[a] * parts[b] for a, b in pairs])

    def are_within(self, distance: tf.Tensor, beamwidths: tf.Tensor | float) -> tf.Tensor:
        return self.squared_lengths(distance - tf.floor(distance + 0.5)) < beamwidths**2

    def steering(self, frequency: tf.Tensor, used: tf.Tensor) -> tf.Tensor:
        """`[B, K, M]`, with zero rows in unused slots.

        One float32 sine gives both parts. A matrix product would cost more to set up than to do.
        """
        rates = np.repeat(2 * np.pi * self.offsets.T, 2, 1).astype("f")
        parts = tf.split(tf.cast(frequency, tf.float32), len(rates), 2)
        phase = tf.add_n([part * rate for part, rate in zip(parts, rates, strict=True)])
        # An unused slot's phase is 0 in both parts, and so is its sine.
        phase = tf.nn.bias_add(phase, np.tile([np.pi / 2, 0], self.array.size).astype("f"))
        rows, slots, _ = frequency.shape
        leading = [1, -1] if rows == 1 else [-1, slots or tf.shape(frequency)[1]]
        pairs = tf.reshape(tf.sin(phase * used), [*leading, self.array.size, 2])
        return tf.bitcast(pairs, tf.complex64)

    def used(self, count: tf.Tensor) -> tf.Tensor:
        """`[B, K, 1]`, 1 in the first `count` slots and else 0."""
        slots = self.array.max_targets
        return tf.gather(np.tri(slots + 1, slots, -1, "f")[..., None], count)

    def fitted(self, fit: Fit) -> tf.Tensor:
        """The snapshots `[B, M]` that the fit's targets would give."""
        steering = self.steering(fit.frequency, self.used(fit.count))
        return tf.squeeze(tf.expand_dims(tf.cast(fit.amplitude, tf.complex64), 1) @ steering, 1)

    def weighed_residual(self, y: tf.Tensor, fitted: tf.Tensor, magnitude: tf.Tensor) -> tf.Tensor:
        """What changes the channels' magnitudes has the share `magnitude` `[B]` of the variance,
        and counts the more, the smaller that is. A half changes nothing."""
        share = tf.cast(magnitude[:, None], tf.float32)
        along = tf.math.real((y - fitted) * tf.math.conj(fitted)) / (power(fitted) + 1e-12)
        return scaled(fitted, 2 * (1 - 2 * share) * along) + scaled(y - fitted, 2 * share)

    def noise(self, fit: Fit) -> tf.Tensor:
        """The noise variance that the residual stands for."""
        factor = tf.gather(self._noise_per_residual, fit.count)
        return tf.maximum(fit.residual, self.noise_floor) * factor

    def ridge(self, fit: Fit) -> tf.Tensor:
        """The weight of the amplitudes' prior.

        An empty fit gives no noise estimate. Were all its power taken for noise, the first target
        of a short array would be shrunk so much that its own loss would keep that estimate up.
        """
        weights = self._noise_per_residual / (constants.AMPLITUDE_PRIOR_VARIANCE * self.array.size)
        weights[0] = 0
        return tf.maximum(fit.residual * tf.gather(weights, fit.count), constants.SMALLEST_PIVOT)

    def evaluate(
        self, y: tf.Tensor, count: tf.Tensor, frequency: tf.Tensor, ridge: tf.Tensor
    ) -> Fit:
        """The best amplitudes for these frequencies, and the next step.

        All follows from the inner products of the steering vectors, their slopes and the snapshot.
        Only the slots that some row uses are computed.
        """
        _, slots, axes = frequency.shape
        k = tf.maximum(tf.reduce_max(count), 1)
        first = tf.range(k)
        a = self.steering(*(tf.gather(x, first, axis=1) for x in (frequency, self.used(count))))
        slopes = [a * -x.astype(np.complex64) for x in (self.offsets / self.aperture).T]
        # In single precision, the steps of targets that nearly coincide would be mostly rounding.
        vectors = _in_double_precision(tf.concat([a, *slopes, tf.expand_dims(y, 1)], 1))
        # These are the conjugates of the usual inner products, and so is what is solved from them.
        # The slopes' minus sign makes up for that in the gradient.
        gram = tf.matmul(vectors, vectors, adjoint_b=True) * (1 / self.array.size)

        (own, cross), (turned, rest) = _blocks(gram, tf.stack([k, -1]))
        ridge = tf.expand_dims(ridge, 1)
        own = tf.linalg.set_diag(own, tf.linalg.diag_part(own) + tf.cast(ridge, own.dtype))
        inverse = tf.linalg.inv(own)
        solved = inverse @ cross
        conjugate = solved[:, :, -1]
        amplitude = tf.math.conj(conjugate)
        strength = tf.math.real(amplitude * conjugate)
        upper, lower = tf.split(rest - turned @ solved, [-1, 1], 1, 2)
        curvature, slope = tf.split(upper, [-1, 1], 2, 2)
        residual = tf.nn.relu(tf.math.real(lower[:, 0, -1]) - tf.reduce_sum(ridge * strength, 1))

        # Each frequency is scaled by its amplitude, which brings the diagonal near 1.
        unit = tf.math.rsqrt(strength + 1e-20)
        phase = amplitude * tf.cast(unit, amplitude.dtype)
        phase = tf.expand_dims(tf.concat([phase] * axes, 1), 2)
        unit = tf.concat([unit / (2 * math.pi * width) for width in self.aperture], 1)
        normal = tf.math.real(curvature * tf.matmul(phase, phase, adjoint_b=True))
        normal = tf.linalg.set_diag(normal, tf.linalg.diag_part(normal) + constants.SMALLEST_PIVOT)
        covariance, gradient = tf.linalg.inv(normal), tf.math.imag(phase * slope)
        step = covariance @ gradient
        move = tf.squeeze(step, 2) * unit
        spread = [tf.linalg.diag_part(covariance) * tf.square(unit)]
        if axes == 2:
            shared = tf.linalg.diag_part(covariance[:, :k, k:]) * unit[:, :k] * unit[:, k:]
            spread = [spread[0][:, :k], shared, spread[0][:, k:]]
        worth = strength / tf.math.real(tf.linalg.diag_part(inverse))
        packed = tf.stack([*tf.split(move, axes, 1), worth, *spread], 2)
        packed = tf.pad(packed, _AT_THE_END * (slots - k))
        packed.set_shape([y.shape[0], slots, 3 * axes])
        amplitude = tf.pad(amplitude, _AT_THE_END[:2] * (slots - k))
        amplitude.set_shape([y.shape[0], slots])
        gain = tf.reduce_sum(step * gradient, [1, 2])
        return Fit(count, frequency, amplitude, residual, (), gain, packed)

    def stepped(self, fit: Fit, length: tf.Tensor | float = 1.0) -> tf.Tensor:
        """The frequencies after a share of the step. A long one is shortened as a whole, so that it
        keeps its direction."""
        step = fit.step
        squares = self.squared_lengths(step, constants.UNRESOLVED_BEAMWIDTHS)
        longest = tf.maximum(tf.reduce_max(squares, 1), 1)
        return fit.frequency + step * tf.reshape(tf.math.rsqrt(longest) * length, [-1, 1, 1])

    def settle(
        self,
        y: tf.Tensor,
        count: tf.Tensor,
        frequency: tf.Tensor,
        ridge: tf.Tensor,
        rival: Any,
        may_win: Callable[[Any, tf.Tensor, Fit, tf.Tensor], tf.Tensor],
    ) -> Fit:
        """Iterate until a step would gain little against the noise, or the fit cannot win.

        Args:
            rival: Nested tensors with a row for each fit.
            may_win: From rows of `rival`, of `y`, their fits and a gain of each, whether the fit
                could beat its rival with that gain.
        """

        def goes_on(state: _Settling) -> tf.Tensor:
            hope = constants.HOPED_GAINS * state.fit.gain
            is_unsure = (state.length < 1) | (hope + hope >= state.fit.residual)
            has_chance = is_unsure | may_win(state.rival, state.y, state.fit, hope)
            return self._unsettled(state) & has_chance

        fit = self._evaluate_in_groups(y, count, frequency, ridge)
        start = _Settling(y, fit, ridge, tf.ones_like(ridge), rival)
        return repeat(self._step, start, where=goes_on, limit=constants.MAX_ITERATIONS - 1).fit

    def continued(self, fit: Fit) -> tf.Tensor:
        """The frequencies to go on from. A fit that has not settled still takes its step."""
        return self.stepped(fit, tf.cast(fit.gain >= self._least_gain(fit), tf.float64))

    def last_step(self, fit: Fit) -> Fit:
        """Take the step that was too small to be worth another evaluation."""
        share = tf.cast(fit.gain < self._least_gain(fit), tf.float64)
        return fit._replace(
            frequency=self.stepped(fit, share),
            residual=tf.nn.relu(fit.residual - share * fit.gain),
        )

    def _evaluate_in_groups(
        self, y: tf.Tensor, count: tf.Tensor, frequency: tf.Tensor, ridge: tf.Tensor
    ) -> Fit:
        """`evaluate`, whose work grows with the square of the longest list. So a large batch
        is taken in groups of rows with about equally long lists."""
        parts = y, count, frequency, ridge
        if any(part.shape[0] == 1 for part in parts):
            return self.evaluate(*parts)

        def of_rows(rows: tf.Tensor) -> Fit:
            return self.evaluate(*(tf.gather_nd(part, rows) for part in parts))

        return in_groups(of_rows, count, _GROUP_ROWS, Fit.empty(frequency))

    def _least_gain(self, fit: Fit) -> tf.Tensor:
        """A step that promises less than this is negligible."""
        shares = self._noise_per_residual * (constants.NEGLIGIBLE_NATS / self.array.size)
        return tf.maximum(fit.residual, self.noise_floor) * tf.gather(shares, fit.count)

    def _unsettled(self, state: _Settling) -> tf.Tensor:
        """Also while its prior stems from a far poorer fit."""
        is_large = state.length * state.fit.gain >= self._least_gain(state.fit)
        return is_large | (state.ridge >= 4 * self.ridge(state.fit))

    def _step(self, state: _Settling) -> _Settling:
        """A step that makes things worse is tried again, shorter."""
        y, fit, _, length, rival = state
        ridge = self.ridge(fit)
        trial = self._evaluate_in_groups(y, fit.count, self.stepped(fit, length), ridge)
        old, new = fit.amplitude, trial.amplitude
        shrinkage = tf.reduce_sum(tf.math.real((old - new) * tf.math.conj(old + new)), -1)
        better = trial.residual - fit.residual <= ridge * shrinkage
        length = select(better, tf.minimum(2 * length, 1.0), length / 4)
        return _Settling(y, select(better, trial, fit), ridge, length, rival)


def _in_double_precision(z: tf.Tensor) -> tf.Tensor:
    """A cast of real numbers is several times as fast as one of complex numbers."""
    return tf.bitcast(tf.cast(tf.bitcast(z, tf.float32), tf.float64), tf.complex128)


def _blocks(matrix: tf.Tensor, sizes: tf.Tensor) -> list[list[tf.Tensor]]:
    """The matrices [P Q; R S] as [[P, Q], [R, S]]."""
    return [tf.split(rows, sizes, 2, 2) for rows in tf.split(matrix, sizes, 1, 2)]
