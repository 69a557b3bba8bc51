"""What runs beside `model.fit`: the progress bar and the checkpoint."""

import math
import time

from keras_cadmm._progress import ProgressBar
from keras_cadmm._tensorflow import keras
from keras_cadmm.errors import TrainingError
from keras_cadmm.evaluation.metrics import decibels
from keras_cadmm.networks.tensorboard import Logs
from keras_cadmm.training.checkpoint import Checkpoint


class Progress(keras.callbacks.Callback):
    """Shows progress, and ends the run at its last step, or if the loss turns NaN."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self._steps = steps
        self._bar = ProgressBar(steps, "steps")

    def on_train_batch_end(self, batch: int, logs: Logs) -> None:
        step = int(self.model.optimizer.iterations.numpy())
        _check_finite(logs["loss"], step)
        self._bar.update(step, f"loss {decibels(logs['loss']):.2f} dB")
        if step >= self._steps:
            self.model.stop_training = True

    def on_train_end(self, logs: Logs) -> None:
        self._bar.close()


class Checkpointing(keras.callbacks.Callback):
    """Saves the run after each epoch, and may stop it early.

    It reads the validation's scores from the logs, so it must come after the `Dashboard`.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        super().__init__()
        self._checkpoint = checkpoint

    def on_epoch_begin(self, epoch: int, logs: Logs) -> None:
        self._began = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: Logs) -> None:
        self._seconds = time.perf_counter() - self._began

    def on_epoch_end(self, epoch: int, logs: Logs) -> None:
        checkpoint, recipe = self._checkpoint, self._checkpoint.job.recipe
        step = int(self.model.optimizer.iterations.numpy())
        _check_finite(logs["val_loss"], step)
        row = {
            "step": step,
            "training_loss_db": decibels(logs["loss"]),
            "validation_loss_db": decibels(logs["val_loss"]),
            "detection_rate": logs["val_detection_rate"],
            "samples_per_second": (step - checkpoint.step) * recipe.batch_size / self._seconds,
        }
        checkpoint.weights = self.model.get_weights()
        checkpoint.optimizer = [variable.numpy() for variable in self.model.optimizer.variables]
        earlier = (past["validation_loss_db"] for past in checkpoint.history)
        if recipe.patience and row["validation_loss_db"] < min(earlier, default=math.inf):
            checkpoint.best_weights = checkpoint.weights
        checkpoint.history.append(row)
        checkpoint.save()
        self.model.stop_training = checkpoint.finished


def _check_finite(loss: float, step: int) -> None:
    if not math.isfinite(loss):
        raise TrainingError(
            f"the loss turned {loss} by step {step}, so nothing was published. "
            "Try a lower --learning-rate."
        )
