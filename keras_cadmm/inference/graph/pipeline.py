"""From samples to spectra and targets. No row touches another, and every output is finite."""

from typing import Any

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.criterion import Judge, PlainJudge
from keras_cadmm.inference.graph.directions import Directions
from keras_cadmm.inference.graph.fit import Fit, Fitter
from keras_cadmm.inference.graph.network import graph_of
from keras_cadmm.inference.graph.peaks import residual_peak, spectrum_peaks
from keras_cadmm.inference.graph.polish import polish
from keras_cadmm.inference.graph.rows import select, zero_unless
from keras_cadmm.inference.graph.search import Start
from keras_cadmm.inference.graph.widening import WiderSearch
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import UNKNOWN, Policy, Request
from keras_cadmm.inference.thresholds import thresholds
from keras_cadmm.networks.ops import as_pairs, over_grid, phasor, power, scaled, unit_power


class Pipeline:
    """An inference model as TensorFlow operations on complex64 rows `[B, M]`."""

    def __init__(self, model: InferenceModel, has_variables: bool = False) -> None:
        self._model = model.for_targets()
        self.network = None if model.weights is None else graph_of(model.weights, has_variables)
        self.start, weights = self.network, self._model.weights
        if model.start is not None:
            self.start = None if weights is None else graph_of(weights)
        self._fitter = Fitter(model.array)

    def spectrum(self, y: tf.Tensor) -> tf.Tensor:
        """`[B, N]`, all zero for a row that is not finite."""
        assert self.network is not None
        return self.network(self._prepare(y)[0])

    def estimate(
        self, y: tf.Tensor, request: Request | Policy, with_spectrum: bool = False
    ) -> dict[str, tf.Tensor]:
        """The fields of `Targets`, with 0 for NaN and amplitudes as pairs.

        A request has no None: what is unknown is -1 for the count, and otherwise 0. A policy holds
        for all rows, which takes fewer operations. `with_spectrum` adds the spectrum that started
        the fit, in y's units.
        """
        array, grid_size = self._model.array, self._model.grid_size
        y, valid = self._prepare(y)
        y, scale = unit_power(y)
        rms = tf.cast(tf.squeeze(scale, 1), tf.float64)
        none, more = tf.zeros_like(rms, tf.int32), {}
        if self.start is None:
            slots = tf.zeros([array.max_targets, array.axes], tf.float64)
            peaks = Start(none, 0 * rms[:, None, None] + slots)
        else:
            spectrum = self.start.unfold(y)
            if with_spectrum:
                more["spectrum"] = scaled(spectrum, over_grid(scale, array.axes))
            peaks = Start(*spectrum_peaks(spectrum, array))

        judge, criterion = self._judge(request, rms)
        masked = self._may_be_masked(peaks)
        if isinstance(judge, Judge):
            # The best single target is the beamformer's peak, where an empty start begins.
            peaks = peaks._replace(
                count=tf.where(criterion.is_counted & (criterion.most == 1), 0, peaks.count)
            )
            masked = masked & (criterion.thermal == 0) if tf.is_tensor(masked) else masked
        search = WiderSearch(judge, grid_size, bool(self.start))
        fit = search.run(y, criterion, none + request.effort, peaks, masked)
        fit = fit._replace(count=tf.where(rms > 0, fit.count, 0))

        gain = zero_unless(
            fit.count == array.max_targets,
            lambda: residual_peak(self._fitter, y, fit, grid_size)[1],
        )
        verdict = judge.verdict(criterion, fit, gain)
        final = self._fitter.last_step(fit)
        if isinstance(judge, Judge):
            is_uneven = (criterion.error > 0) & (fit.count > 1)
            final = select(is_uneven, polish(judge, criterion, y, fit, is_uneven), final)
        noise, fit = judge.noise(criterion, final, verdict), final._replace(residual=fit.residual)
        return self._report(fit, noise, verdict.blurred, rms, request.min_count) | {
            "valid": valid,
            "noise_variance": _float32(self._fitter.noise(final) * rms**2),
            "saturated": verdict.saturated,
            **more,
        }

    def _judge(self, request: Request | Policy, rms: tf.Tensor) -> tuple[PlainJudge, Any]:
        if isinstance(request, Policy):
            levels = thresholds(self._model.array, request.false_alarm)
            if not self._model.array_error:
                return PlainJudge(self._fitter, levels, request.min_count), ()
            known = UNKNOWN | {
                "min_count": request.min_count,
                "array_error": self._model.array_error,
                "effort": request.effort,
            }
            request = Request(levels, **{k: tf.fill(tf.shape(rms), v) for k, v in known.items()})
        thermal, array_error = (
            tf.cast(values, tf.float64) for values in (request.known_noise, request.array_error)
        )
        thermal = tf.minimum(tf.math.divide_no_nan(thermal, rms**2), 1e6)
        count, judge = (
            tf.where(rms > 0, request.known_count, 0),
            Judge(self._fitter, request.thresholds),
        )
        return judge, judge.criterion(count, request.min_count, thermal, array_error)

    def _may_be_masked(self, peaks: Start) -> Any:
        """A start may lack strong targets on a plane's coarse grid, and in a crowd. On an array
        with holes, the wider search sees to a crowd."""
        array = self._model.array
        if array.axes == 2 or self.start is None:
            return peaks.count >= 0
        return 2 * peaks.count >= array.max_targets if array.sparseness <= 1 else ()

    def _prepare(self, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if self._model.correction is not None:
            y *= tf.constant(self._model.correction, y.dtype)
        valid = tf.reduce_all(tf.math.is_finite(as_pairs(y)), [1, 2])
        y = select(valid, y, tf.zeros_like(y))
        return (tf.math.conj(y) if self._model.conjugate else y), valid

    def _report(
        self, fit: Fit, noise: tf.Tensor, blurred: tf.Tensor, rms: tf.Tensor, min_count: Any
    ) -> dict[str, tf.Tensor]:
        """A frequency with no direction is no target, unless the least count needs it."""
        array, strength = self._model.array, power(fit.amplitude)
        covariance = fit.spread * noise[..., None, None] / (2 * array.size)
        found = Directions.of(array, fit.frequency, covariance)
        shown = fit.used & found.exist()
        if tf.is_tensor(min_count) or min_count:
            stronger = (fit.used & ~shown)[:, None] & (strength[:, None] > strength[:, :, None])
            rank = tf.math.count_nonzero(stronger, -1, dtype=tf.int32)
            needed = min_count - tf.math.count_nonzero(shown, -1, dtype=tf.int32)
            shown |= fit.used & (rank < needed[:, None])
        hidden = tf.reduce_sum(fit.worth * tf.cast(fit.used & ~shown, tf.float64), -1)

        if tf.is_tensor(blurred):
            blur = tf.cast(blurred, tf.float64)[:, None, None] * constants.UNRESOLVED_BEAMWIDTHS**2
            variance = tf.maximum(tf.linalg.diag_part(covariance), blur / array.metric.diagonal())
            found = found._replace(covariance=tf.linalg.set_diag(covariance, variance))
        angles = found.angles()
        # The amplitude at position 0, from the first channel's phase.
        turns = fit.frequency * self._fitter.offsets[0] - found.frequency * array.lattice[0]
        amplitude = scaled(fit.amplitude * phasor(tf.reduce_sum(turns, -1)), rms[:, None])

        mask = tf.cast(shown, tf.float64)
        order = tf.math.top_k(mask * strength + mask - 1, array.max_targets).indices

        columns = [*angles.values(), tf.math.real(amplitude), tf.math.imag(amplitude)]
        table = tf.math.multiply_no_nan(tf.stack(columns, 2), tf.expand_dims(mask, 2))
        table = _float32(tf.gather(table, order, batch_dims=1))
        return dict(zip(angles, tf.unstack(table, axis=2), strict=False)) | {
            "amplitude": table[..., -2:],
            "count": tf.math.count_nonzero(shown, -1, dtype=tf.int32),
            "unexplained": _float32(tf.minimum(fit.residual + hidden, tf.sign(rms))),
        }


def _float32(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.clip_by_value(x, tf.float32.min, tf.float32.max), tf.float32)
