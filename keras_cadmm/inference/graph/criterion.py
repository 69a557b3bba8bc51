"""What a fit costs, and whether it can be trusted.

The cost is the residual's negative log-likelihood, plus a threshold for each target:

- With the noise unknown, log(residual).
- With the thermal noise given, M residual / noise.
- With an array error, scale log(misfit + bias): the variance is known, but only roughly. The
  misfit is the residual with its parts in magnitude and in phase each weighed by their variance.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.rows import zero_unless
from keras_cadmm.networks.ops import power


class Known(NamedTuple):
    """What is known of each row `[B]`, at unit power. Unknown is -1 for `count`, and else 0."""

    count: tf.Tensor
    thermal: tf.Tensor
    min_count: tf.Tensor
    array_error: tf.Tensor
    effort: tf.Tensor


class Criterion(NamedTuple):
    """The terms of the cost, `[B]` or `[B, K + 1]` for each number of targets."""

    error: tf.Tensor  # the array error as a variance
    weight: tf.Tensor  # M over the noise variance if only that is given, else 0
    scale: tf.Tensor
    bias: tf.Tensor
    magnitude: tf.Tensor  # the share of the variance that changes the channels' magnitudes
    crowding: tf.Tensor  # the most that a pair inside one beamwidth costs
    bend: tf.Tensor  # what a bent wavefront can explain, as a share of a target's power
    penalty: tf.Tensor
    samples: tf.Tensor  # if above 0, a fit costs at most samples log(residual) + doubt
    doubt: tf.Tensor


class Verdict(NamedTuple):
    excess: tf.Tensor  # the fit leaves clearly more than the noise that was given
    saturated: tf.Tensor  # more is there than the array can resolve
    blurred: tf.Tensor  # and for that reason no angle is precise


class Judge:
    """The criterion for one array."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self._floor = fitter, fitter.noise_floor
        self._array = fitter.array
        self._size, self._slots = fitter.array.size, fitter.array.max_targets

    def criterion(self, thresholds: tf.Tensor, known: Known) -> Criterion:
        size, numbers = self._size, np.arange(self._slots + 1.0)
        free, has_error, has_thermal = known.count < 0, known.array_error > 0, known.thermal > 0
        error = (
            known.array_error * tf.nn.relu(1 - known.thermal) * size / noise_samples(self._array, 1)
        )
        total = tf.maximum(known.thermal + error, self._floor)
        part, rough, one = error / total, free & has_error, tf.ones_like(error)
        share = constants.MAGNITUDE_SHARE * known.array_error + constants.ROUND_ERROR / 2
        share /= known.array_error + constants.ROUND_ERROR

        certainty = tf.maximum(part**2, constants.ERROR_SAMPLES / constants.MOST_SAMPLES)
        prior = constants.ERROR_SAMPLES / certainty
        independent = 1 / (1 + part * max(size / constants.INDEPENDENT_CHANNELS - 1, 0))
        scale = tf.where(rough, prior + independent * size, one)
        bias = _where(rough, prior * total / (independent * size))
        samples = tf.maximum(independent * noise_samples(self._array, 2), 1)

        exact = free & has_thermal & ~has_error
        left = prior[:, None] + independent[:, None] * noise_samples(self._array, numbers)
        each = tf.where(rough[:, None], thresholds[0] * scale[:, None] / left, thresholds)
        each = tf.where(exact[:, None], thresholds[0], each)
        beyond = (
            numbers - tf.cast(tf.where(free, known.min_count, known.count), tf.float64)[:, None]
        )
        wrong = tf.where(free[:, None], tf.nn.relu(-beyond), tf.abs(beyond))
        wrong *= constants.WRONG_COUNT * scale[:, None]
        paid = tf.cast(free[:, None] & (beyond > 0), tf.float64)

        trust = constants.LEAST_TRUST + constants.TRUST_AN_ERROR * known.array_error
        doubt = scale * tf.math.log(total + bias) - samples * tf.math.log(total) + trust
        bend = constants.BENT_ERRORS * float(np.clip(size / constants.BENT_CHANNELS - 1, 0, 1))
        blind = _where(free & ~has_thermal, one * max(1 - constants.INDEPENDENT_CHANNELS / size, 0))
        return Criterion(
            error,
            weight=_where(exact, size / total),
            scale=scale,
            bias=bias,
            magnitude=part * share + (1 - part) / 2,
            crowding=constants.CROWDING * blind,
            bend=_where(rough, bend * error),
            penalty=tf.cumsum(paid * each, -1) + wrong,
            samples=_where(rough & ~has_thermal, samples),
            doubt=doubt[:, None] + samples[:, None] * tf.cumsum(paid * thresholds, -1) + wrong,
        )

    def weighed(self, criterion: Criterion, y: tf.Tensor, fit: Fit) -> Fit:
        """The fit with its `misfit`."""
        fitted = self.fitter.fitted(fit)
        magnitude = tf.minimum(tf.reduce_mean((tf.abs(y) - tf.abs(fitted)) ** 2, -1), fit.residual)
        share = criterion.magnitude
        misfit = (magnitude / share + (fit.residual - magnitude) / (1 - share)) / 2
        return fit._replace(misfit=tf.where(fit.count > 0, misfit, fit.residual))

    def cost(
        self, criterion: Criterion, fit: Fit, more: int = 0, gain: tf.Tensor | float = 0.0
    ) -> tf.Tensor:
        """What the fit would cost with `more` targets, or fewer, that explain `gain` more."""
        count = tf.clip_by_value(fit.count + more, 0, self._slots)
        penalty, doubt = (
            tf.gather(terms, count, batch_dims=1) for terms in (criterion.penalty, criterion.doubt)
        )
        residual = tf.maximum(fit.residual - gain, self._floor)
        if more > 0:  # it changes magnitudes as much as phases; one that is there may be an error
            gain /= 4 * criterion.magnitude * (1 - criterion.magnitude)
        misfit = tf.maximum(fit.misfit - gain, self._floor)
        cost = criterion.scale * tf.math.log(misfit + criterion.bias) + penalty
        ceiling = criterion.samples * tf.math.log(tf.maximum(residual, criterion.error / 2)) + doubt
        cost = tf.where(criterion.samples > 0, tf.minimum(cost, ceiling), cost)
        return tf.where(criterion.weight > 0, criterion.weight * residual + penalty, cost)

    def can_spare(self, criterion: Criterion, fit: Fit, share: float) -> tf.Tensor:
        """Whether the fit costs less without its weakest target, were that `share` of its worth."""
        worth = tf.gather(fit.worth, fit.weakest, batch_dims=1)
        without = self.cost(criterion, fit, -1, -share * worth)
        return (fit.count > 0) & (without < self.cost(criterion, fit))

    def evidence(self, thresholds: tf.Tensor, fit: Fit) -> tf.Tensor:
        """Above 0 if the fit is better than so many targets would fit noise of any variance."""
        paid = tf.gather(tf.cumsum(thresholds) - thresholds[0], fit.count)
        return -tf.math.log(tf.maximum(fit.residual, self._floor)) - paid

    def has_close_pair(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        reach = 1 + (constants.BENT_BEAMWIDTHS - 1) * tf.sign(criterion.bend)
        return tf.reduce_any(self._pairs_within(reach[:, None, None], fit), [1, 2])

    def crowding(self, criterion: Criterion, fit: Fit, is_close: tf.Tensor) -> tf.Tensor:
        """What the fit's close pairs cost on top, since errors of the array can pass for them."""
        return zero_unless(is_close, lambda: self._crowding(criterion, fit))

    def _crowding(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        strength = tf.maximum(power(fit.amplitude)[:, :, None], power(fit.amplitude)[:, None, :])
        each = (
            constants.MODEL_ERROR * strength / tf.maximum(fit.residual, self._floor)[:, None, None]
        )
        each = tf.minimum(each, criterion.crowding[:, None, None])
        total = tf.reduce_sum(_where(self._pairs_within(1.0, fit), each), [1, 2])
        worth = tf.minimum(fit.worth[:, :, None], fit.worth[:, None, :])
        bend = criterion.bend[:, None, None] * strength
        bent = tf.nn.relu(tf.minimum(bend, 2 * bend - worth / 2))
        bent = _where(self._pairs_within(constants.BENT_BEAMWIDTHS, fit), bent)
        bent = tf.reduce_sum(bent, [1, 2])
        misfit = tf.maximum(fit.misfit, self._floor) + criterion.bias
        return criterion.scale * (total + tf.math.log1p(bent / misfit)) + self._split(
            criterion, fit
        )

    def overflow(self, criterion: Criterion, fit: Fit, gain: tf.Tensor) -> tf.Tensor | float:
        """A full list costs less if one more target, of `gain`, shows that more is left."""
        if noise_samples(self._array, self._slots) <= 2 * self._slots:
            return 0.0
        return zero_unless(fit.count == self._slots, lambda: self._overflow(criterion, fit, gain))

    def _overflow(self, criterion: Criterion, fit: Fit, gain: tf.Tensor) -> tf.Tensor:
        last = criterion.penalty[:, -1] - criterion.penalty[:, -2]
        is_blind = (criterion.weight == 0) & (criterion.error == 0)
        is_blind &= (last > 0) & (last < constants.WRONG_COUNT / 2) & (fit.count == self._slots)
        share = tf.maximum(1 - gain / tf.maximum(fit.residual, self._floor), 0.5)
        return _where(is_blind, tf.minimum(tf.math.log(share) + 2 * last, 0))

    def _split(self, criterion: Criterion, fit: Fit) -> tf.Tensor | float:
        if self._array.axes == 1:
            return 0.0
        own, fewer = (
            tf.gather(criterion.penalty, tf.maximum(fit.count - less, 0), batch_dims=1)
            for less in (0, 1)
        )
        is_split = tf.reduce_any(self._pairs_within(constants.SPLIT_BEAMWIDTHS, fit), [1, 2])
        return _where(is_split, constants.SPLIT * tf.nn.relu(own - fewer))

    def _pairs_within(self, beamwidths: tf.Tensor | float, fit: Fit) -> tf.Tensor:
        """`[B, K, K]`, true once for each such pair of targets."""
        distance = fit.frequency[:, :, None] - fit.frequency[:, None, :]
        close = self.fitter.are_within(distance, beamwidths)
        return close & fit.used[:, :, None] & np.tri(self._slots, k=-1, dtype=bool)

    def verdict(
        self, thresholds: tf.Tensor, known: Known, criterion: Criterion, fit: Fit, gain: tf.Tensor
    ) -> Verdict:
        """`gain` is what one more target would explain. It is boosted, so it must pass twice."""
        free, given = known.count < 0, known.thermal + criterion.error > 0
        samples = noise_samples(self._array, tf.cast(fit.count, tf.float64))
        allowed = known.thermal * (1 + constants.EXCESS_DEVIATIONS / tf.sqrt(samples))
        allowed = tf.maximum(
            allowed + constants.EXCESS * criterion.error, constants.EXCESS * self._floor
        )
        excess = free & given & (fit.misfit * self._size / samples > allowed)
        # Many scatterers look like noise, which so many targets could fit as well.
        evidence = self.evidence(thresholds, fit)
        crowded = free & given & (fit.count > 1) & (3 * fit.count > 2 * self._slots)
        blurred = (evidence <= 0) & (excess | crowded)
        full = (fit.count == self._slots) & (samples >= self._size - noise_samples(self._array, 2))
        more = (fit.residual > self._floor) & (
            gain > fit.residual * (1 - tf.exp(-2 * thresholds[-1]))
        )
        overflows = free & ~given & full & more
        return Verdict(excess, blurred | (excess & (known.thermal > 0)) | overflows, blurred)


class PlainJudge(Judge):
    """The same in fewer operations, where no noise and no array error is ever given."""

    def weighed(self, criterion: Criterion, y: tf.Tensor, fit: Fit) -> Fit:
        return fit._replace(misfit=fit.residual)

    def cost(
        self, criterion: Criterion, fit: Fit, more: int = 0, gain: tf.Tensor | float = 0.0
    ) -> tf.Tensor:
        count = tf.clip_by_value(fit.count + more, 0, self._slots) if more else fit.count
        penalty = tf.gather(criterion.penalty, count, batch_dims=1)
        return tf.math.log(tf.maximum(fit.residual - gain, self._floor)) + penalty

    def has_close_pair(self, criterion: Criterion, fit: Fit) -> tf.Tensor:
        return tf.reduce_any(self._pairs_within(1.0, fit), [1, 2])

    def crowding(self, criterion: Criterion, fit: Fit, is_close: tf.Tensor) -> tf.Tensor:
        if self._size <= constants.INDEPENDENT_CHANNELS:
            return self._split(criterion, fit)
        return super().crowding(criterion, fit, is_close)


def _where(condition: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.where(condition, values, tf.zeros_like(values))
