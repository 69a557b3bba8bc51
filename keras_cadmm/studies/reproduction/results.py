"""The tables of the reproduction: `<out>/<array>/<method>.csv`, `-history.csv` and `-sample.csv`.

A method whose scores are there is skipped, and a network half trained resumes from its checkpoint.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED, Scenes, simulate
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.classical.beamformers import music
from keras_cadmm.inference.estimator import Estimator, from_weights
from keras_cadmm.studies import report
from keras_cadmm.studies.reproduction import admm_search
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.recipes import RECIPES, Job
from keras_cadmm.weights import KINDS, PAPER_KINDS, FrozenWeights

ARRAYS = ("sla30", "ula30")
SNRS_DB = range(0, 40, 5)
NETWORKS = {name: KINDS[name].label for name in PAPER_KINDS}
OTHERS = {
    "default-recipe": "CADMM-Net, default recipe",
    "default": "CADMM-Net, shipped",
    "untrained-admm": "ADMM, the networks' start",
    "tuned-admm": "ADMM, tuned",
    "tuned-ista": "ISTA, tuned",
    "iaa": "IAA",
    "nomp": "NOMP",
}
LABELS = NETWORKS | OTHERS
RELEASED_NAMES = {"untrained-admm": "plain-admm"}  # which --methods takes too, and tables keep
MUSIC_SUBARRAY = 10  # the paper's

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reproduction:
    """`out` takes the tables, and `work` the checkpoints and logs. `quick` shrinks everything."""

    out: Path
    work: Path
    quick: bool = False

    def table(self, array: str, method: str, part: str = "") -> Path:
        return self.out / array / f"{RELEASED_NAMES.get(method, method)}{part}.csv"

    def job(self, kind: str, array: LinearArray, recipe: str = "paper") -> Job:
        if not self.quick:
            return Job(kind, array, RECIPES[recipe])
        sizes: dict[str, Any] = {"batch_size": 16, "fixed_scenes": 32, "validation_scenes": 16}
        return Job(kind, array, replace(RECIPES[recipe], steps=4, steps_per_epoch=2, **sizes), 2)

    def run(self, array_name: str, method: str) -> None:
        """Make one method's tables, unless they are there."""
        if self.table(array_name, method).exists():
            return
        logger.info("%s on %s", LABELS[method], array_name)
        array = LinearArray.named(array_name)
        count = 20 if self.quick else 1000
        if method in NETWORKS:
            estimator = self._trained(method, self.job(method, array))
            spectrum = np.abs(estimator.spectrum(sample_scene(array).snapshots[0]))
            rows = [{"magnitude": float(value)} for value in spectrum]
            report.write_csv(self.table(array_name, method, "-sample"), rows)
        elif method == "default-recipe":
            estimator = self._trained(method, self.job("cadmm", array, "default"))
        else:
            estimator = _other(method, array, count)
        by_snr = {float(snr_db): simulate(array, count, snr_db, TEST_SEED) for snr_db in SNRS_DB}
        report.write_csv(
            self.table(array_name, method), report.score(LABELS[method], estimator, by_snr)
        )

    def _trained(self, method: str, job: Job) -> Estimator:
        from keras_cadmm.training.fit import fit

        checkpoint = Checkpoint.open(job, self.work / "models" / job.name / "checkpoints")
        network = fit(checkpoint, self.work / "logs")
        keys = ("step", "training_loss_db", "validation_loss_db", "detection_rate")
        history = [{key: row[key] for key in keys} for row in checkpoint.history]
        report.write_csv(self.table(job.array.name, method, "-history"), history)
        return Estimator.from_network(network)


def sample_scene(array: LinearArray) -> Scenes:
    """The scene of the sample spectra: five targets at 10 dB."""
    return simulate(array, 1, 10, TEST_SEED, targets=(5, 5))


def sample_music(array: LinearArray) -> np.ndarray:
    """MUSIC on that scene, told the number of targets."""
    return music(sample_scene(array).snapshots, array, array.grid_size, 5, MUSIC_SUBARRAY)[0]


def _other(method: str, array: LinearArray, count: int) -> Estimator:
    if method == "default":
        return Estimator.for_array(array)
    if method == "untrained-admm":
        return from_weights(FrozenWeights.untrained(array, rho=1.0, beta=0.1, normalize=False))
    if method == "tuned-admm":
        return admm_search.tuned_admm(array, count)
    return Estimator.for_array(array, method=method.removeprefix("tuned-"))
