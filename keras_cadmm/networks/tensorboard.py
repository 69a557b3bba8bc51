"""Keras' TensorBoard callback, with the charts that show how an unfolded network learns."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tensorboard.plugins.hparams import api as hparams

from keras_cadmm._tensorflow import keras, tf, writing
from keras_cadmm.errors import InputError, check_type
from keras_cadmm.evaluation.metrics import decibels, mean_scores, score_spectra
from keras_cadmm.evaluation.plots import layers_picture, spectra_picture
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.networks.background import BackgroundWrites
from keras_cadmm.networks.loss import SmoothedNMSE
from keras_cadmm.networks.models import UnfoldedNetwork

Logs = dict[str, Any]

# TensorBoard sorts its charts by name, and opens the first two groups. So the names have numbers.
_LOSS_CHART = "1_scores/1_loss"
_SCORE_CHARTS = {
    "detection_rate": "1_scores/2_detection_rate",
    "nmse_db": "1_scores/3_nmse_db",
    "rmse_deg": "1_scores/4_rmse_deg",
    "false_peaks": "1_scores/5_false_peaks",
}
_MOST_LOSS_POINTS = 200  # in a run of known length; each point costs a few milliseconds
_SAMPLE_SCENES = 4

writing_logs = writing("TensorBoard's logs")


class _Reading(NamedTuple):
    """The state of the training at one moment. The sums are over the epoch so far."""

    step: float
    loss_sum: float
    samples: float
    learning_rate: float
    time_s: float


class TensorBoard(keras.callbacks.TensorBoard):
    """Keras' TensorBoard callback, for networks that give spectra.

    It plots the loss, the learning rate and the throughput over the optimizer's steps. It adds the
    graph, histograms of the weights, and a picture of beta and rho over the layers.

    With `scenes`, it also scores the network before the first step and after each epoch, and draws
    some of the spectra. Later callbacks find these scores in their logs, as `val_loss`,
    `val_detection_rate`, `val_nmse_db`, `val_rmse_deg` and `val_false_peaks`. If `fit` has its own
    `validation_data`, `val_loss` is of those.

    Args:
        log_dir: The run's folder. The runs `train` and `validation` are made inside it.
        scenes: The `Scenes` to validate on.
        array: The array of those scenes. By default that of the `UnfoldedNetwork`.
        baselines: The spectra of other methods for those scenes, by the methods' names. Each
            becomes a run of level lines.
        settings: Numbers and words for the HParams tab, by name.
        **kwargs: The arguments of Keras' callback, such as `profile_batch`. Here `histogram_freq`
            is 1 by default.
    """

    def __init__(
        self,
        log_dir: str | Path = "logs",
        *,
        scenes: Scenes | None = None,
        array: Array | None = None,
        baselines: Mapping[str, np.ndarray] | None = None,
        settings: Mapping[str, float | str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(log_dir, **{"histogram_freq": 1} | kwargs)
        if baselines and scenes is None:
            raise InputError("baselines: expected them together with scenes, got no scenes")
        self._scenes = None if scenes is None else check_type("scenes", scenes, Scenes)
        self._array = None if array is None else check_array(array)
        self._baselines = dict(baselines or {})
        self._settings = dict(settings or {})

    @writing_logs
    def on_train_begin(self, logs: Logs | None = None) -> None:
        super().on_train_begin(logs)
        self._points, self._drawings = BackgroundWrites(), BackgroundWrites()
        # One call reads all counters. Each operation of its own would wait for Python's lock.
        self._read_counters = tf.function(self._counters, autograph=False)
        self._is_first_point = True
        self._has_new_weights = False
        planned_steps = (self.params.get("steps") or 0) * self.params.get("epochs", 1)
        self._steps_per_point = planned_steps // _MOST_LOSS_POINTS
        self._levels = {name: self._scores(spectra) for name, spectra in self._baselines.items()}
        if self._settings:
            with self._val_writer.as_default():
                hparams.hparams(self._settings, trial_id=Path(self.log_dir).name)
        if self._step() == 0:
            self._write_state({}, with_histograms=bool(self.histogram_freq))
            self._draw_pictures()

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        super().on_epoch_begin(epoch, logs)
        self._last_point = self._reading()

    @writing_logs
    def on_train_batch_end(self, batch: int, logs: Logs | None = None) -> None:
        super().on_train_batch_end(batch, logs)
        reading = self._reading()
        if self._is_first_point or reading.step - self._last_point.step >= self._steps_per_point:
            self._add_point(reading)
        self._points.start()
        self._drawings.start()

    @writing_logs
    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        logs = {} if logs is None else logs
        self._add_point(self._reading())
        self._points.finish()  # before a checkpoint, since a resumed run does not repeat them
        has_histograms = bool(self.histogram_freq) and epoch % self.histogram_freq == 0
        self._write_state(logs, has_histograms)
        # A picture takes long to draw, and changes most at first: after epoch 1, 2, 4, 8 and so on.
        if (epoch + 1).bit_count() == 1:
            self._draw_pictures()
        if self.embeddings_freq and epoch % self.embeddings_freq == 0:
            self._log_embeddings(epoch)

    @writing_logs
    def on_train_end(self, logs: Logs | None = None) -> None:
        if self._has_new_weights:
            self._draw_pictures()
        self._drawings.finish()
        super().on_train_end(logs)

    def _step(self) -> int:
        return int(self.model.optimizer.iterations.numpy())

    def _counters(self) -> tf.Tensor:
        optimizer = self.model.optimizer
        loss = next(metric for metric in self.model.metrics if metric.name == "loss")
        values = (optimizer.iterations, loss.total, loss.count, optimizer.learning_rate)
        return tf.stack([tf.cast(value, tf.float64) for value in values])

    def _reading(self) -> _Reading:
        step, loss_sum, samples, learning_rate = self._read_counters().numpy()
        return _Reading(step, loss_sum, samples, learning_rate, time.perf_counter())

    def _add_point(self, now: _Reading) -> None:
        """Plot the steps since the last point. A loss precedes its step, so it starts at 0."""
        before, is_first = self._last_point, self._is_first_point
        samples = now.samples - before.samples
        if not samples:
            return

        def write() -> None:
            self._write_loss((now.loss_sum - before.loss_sum) / samples)
            tf.summary.scalar("2_run/learning_rate", before.learning_rate)
            if not is_first:  # which includes the compilation
                speed = samples / (now.time_s - before.time_s)
                tf.summary.scalar("2_run/samples_per_second", speed)

        self._points.add(self._train_writer, int(before.step), write)
        if is_first and self.write_graph and isinstance(self.model, UnfoldedNetwork):
            self._drawings.add(self._train_writer, 0, self._write_graph)
        self._last_point, self._is_first_point = now, False

    def _write_loss(self, loss: float) -> None:
        if isinstance(self.model.loss, SmoothedNMSE):
            tf.summary.scalar(_LOSS_CHART + "_db", decibels(loss))
        else:
            tf.summary.scalar(_LOSS_CHART, loss)

    def _write_graph(self) -> None:
        snapshots = tf.TensorSpec([None, self.model.array.size], self.model.input_dtype, "y")
        traced = tf.function(self.model.call, autograph=False).get_concrete_function(snapshots)
        tf.summary.graph(traced.graph.as_graph_def())

    def _write_state(self, logs: Logs, with_histograms: bool) -> None:
        """Validate the present weights, add the scores to `logs`, and plot all that is in those."""
        step = self._step()
        if self._scenes is not None:
            self._latest_spectra = self._spectra(self._scenes.snapshots)
            for name, value in self._scores(self._latest_spectra).items():
                logs.setdefault(f"val_{name}", value)
        validation = {name[4:]: value for name, value in logs.items() if name.startswith("val_")}
        written_already = ("loss", "learning_rate")
        training = {
            name: value
            for name, value in logs.items()
            if not name.startswith("val_") and name not in written_already
        }
        if with_histograms:
            self._write_histograms(step)
        self._write_scores(self._train_writer, step, training)
        self._write_scores(self._val_writer, step, validation)
        for name, scores in self._levels.items():
            if name not in self._writers:
                self._writers[name] = tf.summary.create_file_writer(f"{self.log_dir}/{name}")
            self._write_scores(self._writers[name], step, scores)
        self._has_new_weights = True

    def _write_scores(self, writer: Any, step: int, scores: Mapping[str, float]) -> None:
        with writer.as_default(step):
            for name, value in scores.items():
                if name == "loss":
                    self._write_loss(value)
                elif not math.isnan(value):  # as the RMSE is while nothing is detected
                    tf.summary.scalar(_SCORE_CHARTS.get(name, f"2_run/{name}"), value)
        writer.flush()

    def _write_histograms(self, step: int) -> None:
        """Weights of one name share a histogram. One for each layer would make a hundred."""
        by_name = defaultdict(list)
        for weight in self.model.trainable_weights:
            by_name[weight.name].append(weight.numpy().ravel())
        with self._train_writer.as_default(step):
            for name, parts in by_name.items():
                values = np.concatenate(parts)
                tf.summary.histogram(f"4_weights/{name}", values[np.isfinite(values)])

    def _spectra(self, snapshots: np.ndarray) -> np.ndarray:
        return self._predicted(snapshots.astype(np.complex64), 256)

    def _predicted(self, snapshots: np.ndarray, batch_size: int) -> np.ndarray:
        """The model's outputs, one batch at a time.

        With `steps_per_execution`, `predict` starts several batches at once. Under XLA on a CPU
        each then blocks a thread, and if none is left they wait for ever.
        """
        batches = np.split(snapshots, range(batch_size, len(snapshots), batch_size))
        # With several replicas, each gives the whole batch.
        return np.concatenate([self.model.predict_on_batch(y)[: len(y)] for y in batches])

    def _labels(self, spectra: np.ndarray) -> Any:
        """What the loss compares the validation scenes' spectra with."""
        return self._true_spectra(spectra).astype(spectra.dtype)

    def _true_spectra(self, spectra: np.ndarray) -> np.ndarray:
        assert self._scenes is not None
        grid_size: Any = spectra.shape[1] if spectra.ndim == 2 else spectra.shape[1:]
        return self._scenes.spectrum(grid_size)

    def _scores(self, spectra: np.ndarray) -> dict[str, float]:
        array = self._array or getattr(self.model, "array", None)
        if array is None:
            raise InputError("array: expected that of the scenes, since the model names none")
        assert self._scenes is not None
        scores = mean_scores(score_spectra(spectra, self._scenes, array))
        loss = keras.losses.get(self.model.loss)(self._labels(spectra), spectra)
        return scores | {"loss": float(np.mean(loss))}

    def _draw_pictures(self) -> None:
        """The values are read at once, and drawn while the training goes on."""
        step, layers = self._step(), self.model.layers
        curves = {
            name: [float(getattr(layer, name)) for layer in layers if _has_scalar(layer, name)]
            for name in ("beta", "rho")
        }
        curves = {name: values for name, values in curves.items() if values}
        if curves:
            self._picture(self._train_writer, step, "layers", lambda: layers_picture(curves))
        if self._scenes is not None:
            spectra = self._latest_spectra[:_SAMPLE_SCENES]
            truth = self._true_spectra(spectra)[:_SAMPLE_SCENES]
            self._picture(
                self._val_writer, step, "spectra", lambda: spectra_picture(spectra, truth)
            )
        self._has_new_weights = False

    def _picture(self, writer: Any, step: int, name: str, draw: Callable[[], np.ndarray]) -> None:
        self._drawings.add(
            writer, step, lambda: tf.summary.image(f"3_pictures/{name}", draw()[None])
        )


def _has_scalar(layer: keras.layers.Layer, name: str) -> bool:
    """Other layers use these names too, as a normalization does for its vector of offsets."""
    return getattr(getattr(layer, name, None), "shape", None) == ()
