"""A whole run: fit, score, and publish a new version of the model folder."""

import functools
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm._files import check_writable
from keras_cadmm.evaluation.metrics import score_spectra
from keras_cadmm.evaluation.scenes import TEST_SEED, simulate
from keras_cadmm.inference.estimator import Estimator, with_method
from keras_cadmm.inference.folder import OtherGeometry, check_geometry
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.recipes import Job, digest

SNRS_DB = (0, 5, 15, 25, 35)

Scores = dict[str, list[float]]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """The published version, and the paper scores of the model and of a classical method."""

    version: Path
    scores: dict[str, Scores]


def train(job: Job, out: Path | None, logdir: Path) -> Outcome:
    """Run the job, or what is left of it. Its checkpoint is removed once the model is published.

    Without `out` it is published under the job's name, or if another geometry has that, under a
    name of this geometry's own.
    """
    folder = out or Path("saved_models") / job.name
    own = Path(f"{folder}-{digest(repr(job.array).encode())[:6]}")
    if out is not None:
        check_geometry(out, job.array)
    check_writable(folder)
    check_writable(logdir)
    checkpoint = Checkpoint.open(job, folder / "checkpoints")
    job = checkpoint.job

    # TensorFlow takes seconds to import, so it comes after every check.
    from keras_cadmm.export.saved_model import Rehearsal, publish_model
    from keras_cadmm.training.fit import fit, initial_network

    with ThreadPoolExecutor(1) as pool:
        rehearse = functools.cache(
            lambda: pool.submit(
                lambda: Rehearsal(InferenceModel(job.array, initial_network(job).freeze()))
            )
        )
        network, begun = fit(checkpoint, logdir, when_traced=rehearse), rehearse()
    # What made a rehearsal fail is reported by the export itself, if it still does.
    rehearsal = None if begun.exception() else begun.result()
    _log_cost(checkpoint)
    estimator = Estimator.from_network(network)
    label, method = ("plain ADMM", "admm") if job.array.axes == 1 else ("FFT", "fft")
    scores = {
        job.kind + "-net": _paper_scores(estimator, job),
        label: _paper_scores(with_method(estimator, method, job.bins), job),
    }
    notes = {"training": job.settings(), "scores": scores, "history": checkpoint.history}
    model = InferenceModel(job.array, network.freeze())
    try:
        version = publish_model(folder, model, notes, network.save, rehearsal=rehearsal)
    except OtherGeometry:
        if out is not None:
            raise
        version = publish_model(own, model, notes, network.save, rehearsal=rehearsal)
    checkpoint.remove()
    return Outcome(version, scores)


def _log_cost(checkpoint: Checkpoint) -> None:
    speed = np.median([row["samples_per_second"] for row in checkpoint.history])
    memory = ""
    if sys.platform == "linux":
        import resource

        memory = f", in at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"
    logger.info("Trained at %.0f samples a second%s. Scoring and exporting.", speed, memory)


def _paper_scores(estimator: Estimator, job: Job) -> Scores:
    rows = []
    for snr_db in SNRS_DB:
        scenes = simulate(job.array, 1000, snr_db, TEST_SEED)
        scores = score_spectra(estimator.spectrum(scenes.snapshots), scenes, job.array)
        nmse_db = 10 * np.log10(scores.nmse.mean())
        rows.append((snr_db, scores.detection_rate.mean(), nmse_db, scores.false_peaks.mean()))
    names = ("snr_db", "detection_rate", "nmse_db", "false_peaks")
    return dict(zip(names, np.round(rows, 3).T.tolist(), strict=True))
