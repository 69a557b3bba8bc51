"""What a fit costs, in nats, and whether it can be trusted.

The cost is the negative log-likelihood of what the fit leaves, plus a penalty for each target.
There are two ways to explain what is left. Where both apply, the cheaper one counts.

- By noise of unknown variance: samples log(residual).
- By the thermal noise and the array error that were given: samples log(1 + misfit / bias). This is
  Student's likelihood, for a variance that is only roughly known. With thermal noise alone it
  becomes M residual / noise. The misfit is the residual with its parts in magnitude and in phase
  each weighed by their variance.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.rows import zero_unless
from keras_cadmm.networks.ops import power


class Criterion(NamedTuple):
    """The terms of the cost for each row, `[B]`."""

    is_counted: tf.Tensor  # the number of targets was given
    fewest: tf.Tensor
    most: tf.Tensor
    thermal: tf.Tensor  # the variances that were given, or 0
    error: tf.Tensor
    magnitude: tf.Tensor  # the share of their sum that changes the channels' magnitudes
    bend: tf.Tensor  # what a bent wavefront can explain, as a share of a target's power
    bias: tf.Tensor
    given_samples: tf.Tensor
    unknown_samples: tf.Tensor
    # `[B, K + 3]`, for -1 to K + 1 targets. Infinite where that number or that way does not apply.
    given_penalty: tf.Tensor
    unknown_penalty: tf.Tensor


class Verdict(NamedTuple):
    excess: tf.Tensor  # the fit leaves clearly more than the noise that was given
    saturated: tf.Tensor  # more is there than the array can resolve
    blurred: tf.Tensor  # and for that reason no angle is precise


class PlainJudge:
    """The criterion where nothing is given but one least count for all rows.

    It needs no terms for each row, so its `criterion` is empty.
    """

    def __init__(self, fitter: Fitter, thresholds: Any, fewest: int = 0) -> None:
        self.fitter, self._floor, self._array = fitter, fitter.noise_floor, fitter.array
        self._size, self._slots = fitter.array.size, fitter.array.max_targets
        self._thresholds, self._fewest = tf.cast(thresholds, tf.float64), fewest
        self._numbers = np.arange(-1.0, self._slots + 2)
        # What each next target must explain, and what those up to each number must together.
        self._next = tf.concat([self._thresholds[1:], self._thresholds[-1:]], 0)
        self._needed = tf.pad(tf.cumsum(self._next), [[2, 0]])
        extra = max(self._size - constants.INDEPENDENT_CHANNELS, 0)
        self._pair_cost = constants.CLOSE_PAIR_NATS_A_CHANNEL * extra
        # The higher the sidelobes, the longer a true scene looks like noise.
        self.patience = max(self._array.sparseness / 2, 1) if self._array.axes == 1 else 1

    def limits(self, criterion: Any) -> tuple[Any, Any]:
        """The fewest and the most targets."""
        return self._fewest, self._slots

    def weighed(self, criterion: Any, y: tf.Tensor, fit: Fit) -> Fit:
        """The fit with its `misfit`."""
        return fit

    def empty(self, frequency: tf.Tensor) -> Fit:
        """The fit of no targets, weighed."""
        return Fit.empty(frequency)

    def magnitude(self, criterion: Any) -> tf.Tensor | None:
        return None

    def as_true_target(self, criterion: Any, worth: tf.Tensor) -> tf.Tensor:
        """`[B, n]`: what true targets of this worth weigh in the cost."""
        return worth

    def costs(self, criterion: Any, fit: Fit, more: list[int], gain: tf.Tensor) -> tf.Tensor:
        """`[B, n]`: the cost with each of `more` targets, or fewer, that explain `gain` more."""
        allowed = (self._numbers >= self._fewest) & (self._numbers <= self._slots)
        penalty = self._size * self._needed + np.where(allowed, 0, np.inf)
        residual = tf.maximum(tf.expand_dims(fit.residual, 1) - gain, self._floor)
        # Row k of the table has the penalties for a fit of k targets, which saves operations.
        table = tf.gather(penalty, np.add.outer(range(self._slots + 1), more) + 1)
        return self._size * tf.math.log(residual) + tf.gather(table, fit.count)

    def cost(self, criterion: Any, fit: Fit) -> tf.Tensor:
        return tf.squeeze(self.costs(criterion, fit, [0], tf.constant(0, tf.float64)), 1)

    def close_pairs(self, criterion: Any, fit: Fit) -> tf.Tensor:
        """`[B, K, K]`, true once for each such pair of targets."""
        return self._pairs_within(1.0, fit)

    def most_suspect(self, fit: Fit) -> tf.Tensor:
        """The weakest target of the unresolved pairs, which may be one target split in two; else
        of all."""
        pairs = self._pairs_within(constants.UNRESOLVED_BEAMWIDTHS, fit)
        is_paired = tf.cast(tf.reduce_any(pairs, 1) | tf.reduce_any(pairs, 2), tf.float64)
        return tf.argmin(fit.worth_if_used - 2 * is_paired, -1, tf.int32)  # no worth is over 1

    def with_surcharge(
        self, cost: tf.Tensor, criterion: Any, fit: Fit, pairs: tf.Tensor, gain: tf.Tensor
    ) -> tf.Tensor:
        """More for close pairs, which errors of the array can pass for; and less for a full list,
        if one more target, of `gain`, shows that it leaves no mere noise."""
        total = self._with_split_cost(cost, fit)
        if self._pair_cost:
            total += self._pair_cost * tf.math.count_nonzero(pairs, [1, 2], dtype=tf.float64)
        if noise_samples(self._array, self._slots) <= 2 * self._slots:
            return total

        def overflow() -> tf.Tensor:
            left = tf.maximum(1 - gain / tf.maximum(fit.residual, self._floor), 0.5)
            rebate = self._size * tf.minimum(tf.math.log(left) + 2 * self._next[-1], 0)
            return _where(is_full, rebate)

        is_full = fit.count == self._slots
        return total + zero_unless(is_full, overflow)

    def evidence(self, count: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
        """Above 0 if a fit is better than so many targets would fit noise of any variance."""
        return -tf.math.log(tf.maximum(residual, self._floor)) - tf.gather(self._needed[1:], count)

    def is_clear(self, fit: Fit) -> tf.Tensor:
        """Whether the fit stands out from noise so far that its evidence would pay for more."""
        least = tf.gather(constants.CLEAR_THRESHOLDS * self._next, fit.count)
        return self.evidence(fit.count, fit.residual) > least

    def lag(self, best: Fit, count: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
        """How much less likely a fit is than the best one, with any noise. 1 is hopeless."""
        lack = self.evidence(best.count, best.residual) - self.evidence(count, residual)
        samples = noise_samples(self._array, self._numbers[1:])
        return lack * tf.gather(samples / (self.patience * constants.ABANDON_MARGIN_NATS), count)

    def is_unguided(self, criterion: Any, fit: Fit) -> tf.Tensor:
        """Whether only the fit itself can tell if there is more in the snapshot than noise."""
        return fit.count >= 0

    def is_poor(self, criterion: Any, fit: Fit) -> tf.Tensor:
        """Whether a wider search may find a better one."""
        return ~(self._is_quiet(fit) | self.is_clear(fit))

    def verdict(self, criterion: Any, fit: Fit, gain: tf.Tensor) -> Verdict:
        """`gain` is what one more target would explain. It is boosted, so it must pass twice."""
        more = gain > fit.residual * (1 - tf.exp(-2 * self._next[-1]))
        has_room = noise_samples(self._array, self._slots + 2) >= 0
        full = (fit.count == self._slots) & (fit.residual > self._floor) & has_room
        return Verdict(False, full & more, False)

    def noise(self, criterion: Any, fit: Fit, verdict: Verdict) -> tf.Tensor:
        """`[B, K]` or `[B, 1]`: the variance that moves each target."""
        return tf.expand_dims(self.fitter.noise(fit), 1)

    def _with_split_cost(self, cost: tf.Tensor, fit: Fit) -> tf.Tensor:
        if self._array.axes == 1:
            return cost
        is_split = tf.reduce_any(self._pairs_within(constants.UNRESOLVED_BEAMWIDTHS, fit), [1, 2])
        return cost + constants.SPLIT_TARGET_NATS * tf.cast(is_split, tf.float64)

    def _is_quiet(self, fit: Fit) -> tf.Tensor:
        is_significant = self.evidence(fit.count, fit.residual) > 0
        return is_significant & (self.fitter.noise(fit) < constants.QUIET_NOISE_SHARE)

    def _pairs_within(self, beamwidths: tf.Tensor | float, fit: Fit) -> tf.Tensor:
        distance = tf.expand_dims(fit.frequency, 2) - tf.expand_dims(fit.frequency, 1)
        earlier = np.tri(self._slots, k=-1, dtype=bool)
        used = np.arange(self._slots)[:, None] < np.arange(self._slots + 1)[:, None, None]
        return self.fitter.are_within(distance, beamwidths) & tf.gather(used & earlier, fit.count)


class Judge(PlainJudge):
    """The criterion where each row may have its own count, noise and array error."""

    def criterion(
        self, count: tf.Tensor, min_count: tf.Tensor, thermal: tf.Tensor, array_error: tf.Tensor
    ) -> Criterion:
        """Each is `[B]`, at unit power. Unknown is -1 for `count`, and else 0."""
        size, array, numbers = self._size, self._array, self._numbers
        is_counted = count >= 0
        fewest, most = (tf.where(is_counted, count, other) for other in (min_count, self._slots))
        error = array_error * tf.nn.relu(1 - thermal) * size / noise_samples(array, 1)
        is_given, total = thermal + error > 0, tf.maximum(thermal + error, self._floor)
        part = error / total
        share = constants.MAGNITUDE_SHARE * array_error + constants.NOISELIKE_ERROR / 2
        share /= array_error + constants.NOISELIKE_ERROR

        prior = constants.ERROR_SAMPLES / tf.maximum(part**2, constants.SMALLEST_PIVOT)
        independent = 1 / (1 + part * max(size / constants.INDEPENDENT_CHANNELS - 1, 0))
        given, bias = prior + independent * size, prior * total / (independent * size)
        unknown = tf.maximum(independent * noise_samples(array, 2), 1)
        unknown = tf.where(is_given, unknown, tf.constant(size, tf.float64))
        hidden = given * tf.math.log1p(total / bias) - unknown * tf.math.log(total)
        hidden += constants.HIDDEN_NOISE_NATS * tf.sqrt(1 + array_error / constants.NOISELIKE_ERROR)
        hidden = _where(is_given, hidden)

        low, high = (tf.cast(limit, tf.float64)[:, None] for limit in (fewest, most))
        left = prior[:, None] + independent[:, None] * noise_samples(array, numbers)
        each = _where(low < numbers, self._thresholds[0] * given[:, None] / left)
        needed = self._needed - tf.gather(self._needed, fewest + 1)[:, None]
        allowed, never = (low <= numbers) & (high >= numbers), tf.constant(np.inf, tf.float64)
        length = float(np.clip(2 * size / constants.INDEPENDENT_CHANNELS - 1, 0, 1))
        return Criterion(
            *(is_counted, fewest, most, thermal, error),
            magnitude=part * share + (1 - part) / 2,
            bend=constants.BENT_ERRORS * length * error,
            bias=bias,
            given_samples=given,
            unknown_samples=unknown,
            given_penalty=tf.where(allowed & is_given[:, None], tf.cumsum(each, -1), never),
            unknown_penalty=tf.where(
                allowed & (thermal == 0)[:, None],
                hidden[:, None] + unknown[:, None] * needed,
                never,
            ),
        )

    def limits(self, criterion: Criterion) -> tuple[Any, Any]:
        return criterion.fewest, criterion.most

    def weighed(self, criterion: Criterion, y: tf.Tensor, fit: Fit) -> Fit:
        fitted = self.fitter.fitted(fit)
        magnitude = tf.cast(tf.reduce_mean((tf.abs(y) - tf.abs(fitted)) ** 2, -1), tf.float64)
        magnitude = tf.minimum(magnitude, fit.residual)
        share = criterion.magnitude
        misfit = (magnitude / share + (fit.residual - magnitude) / (1 - share)) / 2
        return fit._replace(misfit=tf.where(fit.count > 0, misfit, fit.residual))

    def empty(self, frequency: tf.Tensor) -> Fit:
        fit = Fit.empty(frequency)
        return fit._replace(misfit=fit.residual)

    def magnitude(self, criterion: Criterion) -> tf.Tensor:
        return criterion.magnitude

    def as_true_target(self, criterion: Criterion, worth: tf.Tensor) -> tf.Tensor:
        """A true target changes magnitudes as much as phases."""
        share = criterion.magnitude[:, None]
        return worth / (4 * share * (1 - share))

    def costs(self, criterion: Criterion, fit: Fit, more: list[int], gain: tf.Tensor) -> tf.Tensor:
        given, unknown = (
            tf.gather(penalty, _places(fit, more), batch_dims=1)
            for penalty in (criterion.given_penalty, criterion.unknown_penalty)
        )
        least = tf.maximum(criterion.error / 2, self._floor)[:, None]
        residual = tf.maximum(fit.residual[:, None] - gain, least)
        unknown += criterion.unknown_samples[:, None] * tf.math.log(residual)
        # A new target is taken for a true one. One that is there may be an error of the array.
        gain = tf.where(np.greater(more, 0), self.as_true_target(criterion, gain), gain)
        misfit = tf.maximum(_misfit(fit)[:, None] - gain, self._floor)
        given += criterion.given_samples[:, None] * tf.math.log1p(misfit / criterion.bias[:, None])
        return tf.minimum(given, unknown)

    def close_pairs(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        reach = 1 + (constants.BENT_BEAMWIDTHS - 1) * tf.sign(criterion.bend)
        return self._pairs_within(reach[:, None, None], fit)

    def with_surcharge(
        self, cost: tf.Tensor, criterion: Criterion, fit: Fit, pairs: tf.Tensor, gain: tf.Tensor
    ) -> tf.Tensor:
        strength, worth = power(fit.amplitude), fit.worth
        bend = criterion.bend[:, None, None] * tf.maximum(strength[:, :, None], strength[:, None])
        bent = tf.minimum(bend, 2 * bend - tf.minimum(worth[:, :, None], worth[:, None]) / 2)
        bent = tf.reduce_sum(_where(pairs, tf.nn.relu(bent)), [1, 2])
        misfit = tf.maximum(fit.misfit, self._floor) + criterion.bias
        given = self._with_split_cost(cost, fit) + criterion.given_samples * tf.math.log1p(
            bent / misfit
        )
        unknown = super().with_surcharge(cost, criterion, fit, pairs, gain)
        return tf.where(criterion.is_counted, cost, tf.where(_is_given(criterion), given, unknown))

    def is_unguided(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        leaves_more = self._exceeds(criterion, fit, constants.EXPLAINED_DEVIATIONS)
        is_blind = ~criterion.is_counted & (criterion.thermal == 0)
        return is_blind & ((criterion.error == 0) | leaves_more)

    def is_poor(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        leaves_more = self._exceeds(criterion, fit, constants.EXPLAINED_DEVIATIONS)
        is_noise = (fit.count == criterion.most) & (self.evidence(fit.count, fit.residual) <= 0)
        loss = fit.least_worth[:, None] * np.array([0, 1 / constants.CLEAR_THRESHOLDS])
        whole, spared = tf.unstack(self.costs(criterion, fit, [0, -1], -loss), axis=1)
        guided = tf.where(
            criterion.is_counted,
            leaves_more & ~self._is_quiet(fit),
            leaves_more | is_noise | (spared < whole),
        )
        return tf.where(self.is_unguided(criterion, fit), super().is_poor(criterion, fit), guided)

    def verdict(self, criterion: Criterion, fit: Fit, gain: tf.Tensor) -> Verdict:
        is_free, is_given = ~criterion.is_counted, _is_given(criterion)
        excess = is_free & is_given & self._exceeds(criterion, fit, constants.EXCESS_DEVIATIONS)
        # Many scatterers look like noise, which so many targets could fit as well.
        crowded = is_free & is_given & (fit.count > 1) & (3 * fit.count > 2 * self._slots)
        blurred = (excess | crowded) & (self.evidence(fit.count, fit.residual) <= 0)
        overflows = is_free & ~is_given & super().verdict(criterion, fit, gain).saturated
        return Verdict(excess, blurred | (excess & (criterion.thermal > 0)) | overflows, blurred)

    def noise(self, criterion: Criterion, fit: Fit, verdict: Verdict) -> tf.Tensor:
        """A strong target meets the array's errors as errors of phase, which move it more than
        noise of the same power does."""
        in_phase = (1 - 2 * criterion.magnitude)[:, None] * tf.minimum(power(fit.amplitude), 1)
        given = (criterion.thermal + criterion.error)[:, None] * (1 + in_phase)
        doubted = ((criterion.thermal == 0) | verdict.excess)[:, None]
        return tf.where(doubted, tf.maximum(given, super().noise(criterion, fit, verdict)), given)

    def _exceeds(self, criterion: Criterion, fit: Fit, deviations: float) -> tf.Tensor:
        """Whether the fit leaves more than the noise that was given, by so many deviations."""
        variance = 1 / noise_samples(self._array, tf.cast(fit.count, tf.float64))
        allowed = criterion.thermal * (1 + deviations * tf.sqrt(variance))
        uncertainty = tf.sqrt(variance + 1 / constants.ERROR_SAMPLES)
        allowed += criterion.error * (1 + deviations * uncertainty) + deviations * self._floor
        return fit.misfit * self._size * variance > allowed


def _places(fit: Fit, more: list[int]) -> tf.Tensor:
    return tf.expand_dims(fit.count, 1) + np.add(more, 1, dtype=np.int32)


def _misfit(fit: Fit) -> tf.Tensor:
    return fit.misfit if tf.is_tensor(fit.misfit) else fit.residual


def _is_given(criterion: Criterion) -> tf.Tensor:
    return criterion.thermal + criterion.error > 0


def _where(condition: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.where(condition, values, tf.constant(0, values.dtype))
