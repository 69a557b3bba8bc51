"""What a job shows in TensorBoard."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_cadmm._tensorflow import tf
from keras_cadmm.errors import InputError
from keras_cadmm.inference.estimator import from_weights
from keras_cadmm.networks.tensorboard import TensorBoard, writing_logs
from keras_cadmm.training.data import labels, validation_scenes
from keras_cadmm.training.recipes import Job
from keras_cadmm.training.replicas import padded
from keras_cadmm.training.run_settings import flat_settings
from keras_cadmm.training.scoring import classical_method
from keras_cadmm.weights import KINDS

_PROFILED_CALL = 2  # of the training function; the first one compiles it


class Dashboard(TensorBoard):
    """Validates on the job's own scenes and labels, beside a classical method."""

    def __init__(self, job: Job, folder: Path, profile: bool = False) -> None:
        scenes = validation_scenes(job)
        name, classical = classical_method(job)
        super().__init__(
            folder,
            scenes=scenes,
            baselines={name: classical.spectrum(scenes.snapshots)},
            settings=flat_settings(job),
            profile_batch=_PROFILED_CALL if profile else 0,
        )
        self._job = job
        frequency = tf.constant(scenes.frequency, tf.float32)
        self._job_labels = labels(job, frequency, tf.constant(scenes.amplitude, tf.complex64))

    def _labels(self, spectra: np.ndarray) -> tf.Tensor:
        return self._job_labels

    def _spectra(self, snapshots: np.ndarray) -> np.ndarray:
        """By the kernel where it can, which spares XLA a second compilation."""
        if self.model.is_plain and KINDS[self._job.kind].is_circulant:
            with suppress(InputError):
                return from_weights(self.model.freeze(), "kernel").spectrum(snapshots)
        size = self._job.recipe.batch_size
        return self._predicted(padded(snapshots, size).numpy(), size)[: len(snapshots)]


@writing_logs
def write_final_scores(folder: Path, step: int, scores: Mapping[str, float]) -> None:
    """They go into the run that has the settings, so that the HParams tab has both in one row."""
    writer = tf.summary.create_file_writer(str(folder / "validation"))
    with writer.as_default(step):
        for name, value in scores.items():
            tf.summary.scalar(f"5_final/{name}", value)
    writer.close()
