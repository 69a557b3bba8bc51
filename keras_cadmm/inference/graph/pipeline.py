"""From samples to spectra and targets. No row touches another, and every output is finite."""

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.criterion import Judge, Known, PlainJudge
from keras_cadmm.inference.graph.directions import Directions
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.network import FrozenNetwork
from keras_cadmm.inference.graph.peaks import residual_peak, spectrum_peaks
from keras_cadmm.inference.graph.polish import polish
from keras_cadmm.inference.graph.rows import zero_unless
from keras_cadmm.inference.graph.widening import WiderSearch
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Request
from keras_cadmm.networks.ops import as_pairs, over_grid, phasor, power, scaled, unit_power


class Pipeline:
    """An inference model as TensorFlow operations on complex64 rows `[B, M]`.

    `is_plain` promises that no request gives a noise variance or an array error.
    """

    def __init__(self, model: InferenceModel, is_plain: bool = False) -> None:
        self._model = model
        weights = model.weights
        self.network = None if weights is None else FrozenNetwork(weights)
        self._fitter = Fitter(model.array)
        self._judge = (PlainJudge if is_plain else Judge)(self._fitter)

    def spectrum(self, y: tf.Tensor) -> tf.Tensor:
        """`[B, N]`, all zero for a row that is not finite."""
        assert self.network is not None
        return self.network(self._prepare(y)[0])

    def estimate(
        self, y: tf.Tensor, request: Request, with_spectrum: bool = False
    ) -> dict[str, tf.Tensor]:
        """The fields of `Targets`, with 0 for NaN and amplitudes as pairs.

        The request has no None: what is unknown is -1 for the count, and otherwise 0.
        `with_spectrum` adds the spectrum that started the fit, in y's units.
        """
        y, valid = self._prepare(y)
        (y, rms), count = unit_power(y), tf.convert_to_tensor(request.known_count)
        scale, more = rms, {}
        rms = tf.cast(tf.minimum(rms[:, 0], tf.float32.max), tf.float64)
        if self.network is None:
            slots = tf.zeros([self._model.array.max_targets, self._model.array.axes], tf.float64)
            start = 0 * count, 0 * rms[:, None, None] + slots
        else:
            spectrum = self.network.unfold(y)
            if with_spectrum:
                more["spectrum"] = scaled(spectrum, over_grid(scale, self._model.array.axes))
            peaks, frequency = spectrum_peaks(spectrum, self._model.array)
            # The best single target is the beamformer's peak, where an empty start begins.
            start = tf.where(count == 1, 0, peaks), frequency

        thresholds, thermal, array_error = (
            tf.cast(values, tf.float64)
            for values in (request.thresholds, request.known_noise, request.array_error)
        )
        thermal = tf.minimum(tf.math.divide_no_nan(thermal, rms**2), 1e6)
        known = Known(
            tf.where(rms > 0, count, 0), thermal, request.min_count, array_error, request.effort
        )
        criterion, y = self._judge.criterion(thresholds, known), tf.cast(y, tf.complex128)
        search = WiderSearch(self._judge, self._model.grid_size, self.network is None, thresholds)
        fit = search.run(y, known, criterion, start)

        gain = zero_unless(
            fit.count == self._model.array.max_targets,
            lambda: residual_peak(self._fitter, y, fit, self._model.grid_size)[1],
        )
        verdict = self._judge.verdict(thresholds, known, criterion, fit, gain)
        if not isinstance(self._judge, PlainJudge):
            fit = polish(self._judge, criterion, y, fit)
        # A strong target meets the array's errors as errors of phase, which move it more than
        # noise of the same power does.
        in_phase = (1 - 2 * criterion.magnitude)[:, None] * tf.minimum(power(fit.amplitude), 1)
        noise, measured = (
            (thermal + criterion.error)[:, None] * (1 + in_phase),
            self._fitter.noise(fit),
        )
        doubted = ((thermal == 0) | verdict.excess)[:, None]
        noise = tf.where(doubted, tf.maximum(noise, measured[:, None]), noise)
        return self._report(fit, noise, verdict.blurred, rms, request.min_count) | {
            "valid": valid,
            "noise_variance": _float32(measured * rms**2),
            "saturated": verdict.saturated,
            **more,
        }

    def _prepare(self, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if self._model.correction is not None:
            y *= tf.constant(self._model.correction, y.dtype)
        valid = tf.reduce_all(tf.math.is_finite(as_pairs(y)), [1, 2])
        y = tf.where(valid[:, None], y, tf.zeros_like(y))
        return (tf.math.conj(y) if self._model.conjugate else y), valid

    def _report(
        self, fit: Fit, noise: tf.Tensor, blurred: tf.Tensor, rms: tf.Tensor, min_count: tf.Tensor
    ) -> dict[str, tf.Tensor]:
        """A frequency with no direction is no target, unless the least count needs it."""
        array, strength = self._model.array, power(fit.amplitude)
        covariance = (
            tf.transpose(fit.spread, [0, 3, 1, 2]) * noise[..., None, None] / (2 * array.size)
        )
        found = Directions.of(array, fit.frequency, covariance)
        shown = fit.used & found.exist()
        stronger = (fit.used & ~shown)[:, None, :] & (strength[:, None, :] > strength[:, :, None])
        needed = min_count - tf.math.count_nonzero(shown, -1, dtype=tf.int32)
        shown |= fit.used & (tf.math.count_nonzero(stronger, -1, dtype=tf.int32) < needed[:, None])
        hidden = tf.reduce_sum(fit.worth * tf.cast(fit.used & ~shown, tf.float64), -1)

        blur = (
            tf.cast(blurred, tf.float64)[:, None, None]
            * constants.BLUR**2
            / array.metric.diagonal()
        )
        variance = tf.maximum(tf.linalg.diag_part(covariance), blur)
        angles = found._replace(covariance=tf.linalg.set_diag(covariance, variance)).angles()
        # The amplitude at position 0, from the first channel's phase.
        turns = fit.frequency * self._fitter.offsets[0] - found.frequency * array.lattice[0]
        amplitude = scaled(fit.amplitude * phasor(tf.reduce_sum(turns, -1)), rms[:, None])

        mask = tf.cast(shown, tf.float64)
        order = tf.math.top_k(mask * strength + mask - 1, array.max_targets).indices

        def listed(values: tf.Tensor) -> tf.Tensor:
            kept = tf.where(shown, values, tf.zeros_like(values))
            return tf.gather(kept, order, batch_dims=1)

        return {name: _float32(listed(values)) for name, values in angles.items()} | {
            "amplitude": _float32(as_pairs(listed(amplitude))),
            "count": tf.math.count_nonzero(shown, -1, dtype=tf.int32),
            "unexplained": _float32(tf.minimum(fit.residual + hidden, tf.sign(rms))),
        }


def _float32(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.clip_by_value(x, tf.float32.min, tf.float32.max), tf.float32)
