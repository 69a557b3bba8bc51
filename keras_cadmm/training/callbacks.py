"""What runs beside `model.fit`: progress, validation, TensorBoard and the checkpoint."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._progress import ProgressBar
from keras_cadmm._tensorflow import keras, tf, writing
from keras_cadmm.errors import InputError, TrainingError
from keras_cadmm.evaluation.metrics import score_spectra
from keras_cadmm.evaluation.plots import spectrum_image
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.data import Batch, labels, validation_scenes
from keras_cadmm.training.replicas import padded
from keras_cadmm.weights import KINDS

Logs = dict[str, Any]


class Steps(keras.callbacks.Callback):
    """Shows progress, and ends the run at its last step, or if the loss turns NaN."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        self._step, self._total = checkpoint.step, checkpoint.job.recipe.steps
        self._bar = ProgressBar(self._total, "steps")

    def on_train_batch_end(self, batch: int, logs: Logs) -> None:
        self._step += 1
        _check_finite(logs["loss"], self._step)
        self._bar.update(self._step, f"loss {_decibels(logs['loss']):.2f} dB")
        if self._step >= self._total:
            self.model.stop_training = True

    def on_train_end(self, logs: Logs) -> None:
        self._bar.close()


class Epochs(keras.callbacks.Callback):
    """After each epoch: validates, writes to TensorBoard, saves, and may stop early."""

    @writing("TensorBoard's logs")
    def __init__(self, checkpoint: Checkpoint, logdir: Path) -> None:
        super().__init__()
        self._checkpoint = checkpoint
        self._scenes = validation_scenes(checkpoint.job)
        self._truth = self._scenes.spectrum(checkpoint.job.bins).astype(np.complex64)
        scenes = self._scenes
        parts = (
            np.nan_to_num(scenes.frequency).astype("f"),
            np.nan_to_num(scenes.amplitude).astype("F"),
        )
        self._labels = labels(checkpoint.job, Batch(None, *parts))
        run = logdir / checkpoint.run_name
        self._train = tf.summary.create_file_writer(str(run / "train"))
        self._validation = tf.summary.create_file_writer(str(run / "validation"))

    def on_epoch_begin(self, epoch: int, logs: Logs) -> None:
        self._began = time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: Logs) -> None:
        checkpoint, job = self._checkpoint, self._checkpoint.job
        step = int(self.model.optimizer.iterations.numpy())
        speed = (
            (step - checkpoint.step) * job.recipe.batch_size / (time.perf_counter() - self._began)
        )
        spectra = self._spectra()
        loss = float(self.model.loss(self._labels, spectra))
        _check_finite(loss, step)
        scores = score_spectra(spectra, self._scenes, job.array)
        row = {
            "step": step,
            "training_loss_db": _decibels(logs["loss"]),
            "validation_loss_db": _decibels(loss),
            "detection_rate": float(np.nanmean(scores.detection_rate)),
            "samples_per_second": speed,
        }
        self._log(row, spectra)

        checkpoint.weights = self.model.get_weights()
        checkpoint.optimizer = [variable.numpy() for variable in self.model.optimizer.variables]
        earlier = (past["validation_loss_db"] for past in checkpoint.history)
        if job.recipe.patience and row["validation_loss_db"] < min(earlier, default=math.inf):
            checkpoint.best_weights = checkpoint.weights
        checkpoint.history.append(row)
        checkpoint.save()
        self.model.stop_training = checkpoint.finished

    def _spectra(self) -> np.ndarray:
        """By the kernel where it can, which spares XLA a second compilation."""
        job = self._checkpoint.job
        y, size = self._scenes.snapshots, job.recipe.batch_size
        if KINDS[job.kind].is_circulant:
            with suppress(InputError):
                return Estimator.from_network(self.model, "kernel").spectrum(y)
        size += -size % self.model.distribute_strategy.num_replicas_in_sync
        return self.model.predict(padded(y, size), size, verbose=0)[: len(y)]

    @writing("TensorBoard's logs")
    def _log(self, row: dict[str, float], spectra: np.ndarray) -> None:
        step = int(row["step"])
        with self._train.as_default(step):
            tf.summary.scalar("loss_db", row["training_loss_db"])
            tf.summary.scalar("samples_per_second", row["samples_per_second"])
            for number, layer in enumerate(self.model.layers, 1):
                tf.summary.scalar(f"beta/layer_{number:02}", layer.beta)
                if hasattr(layer, "rho"):
                    tf.summary.scalar(f"rho/layer_{number:02}", layer.rho)
        sample = int(self._scenes.present[:8].sum(-1).argmax())
        with self._validation.as_default(step):
            tf.summary.scalar("loss_db", row["validation_loss_db"])
            tf.summary.scalar("detection_rate", row["detection_rate"])
            tf.summary.image("spectrum", spectrum_image(spectra[sample], self._truth[sample])[None])
        self._train.flush()
        self._validation.flush()


def _check_finite(loss: float, step: int) -> None:
    if not math.isfinite(loss):
        raise TrainingError(
            f"the loss turned {loss} at step {step}, so nothing was published. "
            "Try a lower --learning-rate."
        )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))
