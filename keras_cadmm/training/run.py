"""A whole run: fit, score, and publish a new version of the model folder."""

import functools
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm._files import check_writable
from keras_cadmm.inference.estimator import Estimator, model_of
from keras_cadmm.inference.folder import OtherGeometry, check_geometry
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.training.checkpoint import Checkpoint
from keras_cadmm.training.recipes import Job, digest
from keras_cadmm.training.scoring import (
    MEASURES,
    SNRS_DB,
    classical_method,
    scores_on,
    scores_over_snr,
)

_FINAL_SNRS_DB = (5, 25)  # at which TensorBoard's HParams tab has the scores

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """The published version, and its paper scores.

    Attributes:
        scores: Of the model and of a classical method, on simulated scenes over the SNR.
        held_out: On the held-out part of the user's snapshots, "before" and "after" the training.
            It is empty if the scenes were simulated.
    """

    version: Path
    scores: dict[str, dict[str, list[float]]]
    held_out: dict[str, dict[str, float]]


def train(job: Job, out: Path | None, logdir: Path, profile: bool = False) -> Outcome:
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
    from keras_cadmm.training.dashboard import write_final_scores
    from keras_cadmm.training.data import validation_scenes
    from keras_cadmm.training.fit import fit, initial_network

    with ThreadPoolExecutor(1) as pool:
        rehearse = functools.cache(
            lambda: pool.submit(
                lambda: Rehearsal(InferenceModel(job.array, initial_network(job).freeze()))
            )
        )
        # A trace should show the training alone, so with one the rehearsal waits for the end.
        when_traced = (lambda: None) if profile else rehearse
        network = fit(checkpoint, logdir, when_traced=when_traced, profile=profile)
        begun = rehearse()
    _log_cost(checkpoint)
    estimator = Estimator.from_network(network)
    classical_name, classical = classical_method(job)
    own_scores = scores_over_snr(estimator)
    scores = {f"{job.kind}-net": own_scores, classical_name: scores_over_snr(classical)}
    notes = {"training": job.settings(), "scores": scores, "history": checkpoint.history}
    if job.labelled is None:
        held_out = {}
        final = {
            f"{name}_at_{snr_db}_db": own_scores[name][SNRS_DB.index(snr_db)]
            for name in MEASURES
            for snr_db in _FINAL_SNRS_DB
        }
    else:
        scenes, before = validation_scenes(job), Estimator.from_network(initial_network(job))
        held_out = {"before": scores_on(before, scenes), "after": scores_on(estimator, scenes)}
        final = {f"held_out_{name}": value for name, value in held_out["after"].items()}
        notes["held_out_scores"] = held_out
    write_final_scores(logdir / checkpoint.run_name, checkpoint.step, final)

    model = model_of(estimator)
    # The rehearsal is of frozen weights. What made it fail, the export itself will report.
    rehearsal = None if model.is_own or begun.exception() else begun.result()
    try:
        version = publish_model(folder, model, notes, network.save, rehearsal=rehearsal)
    except OtherGeometry:
        if out is not None:
            raise
        version = publish_model(own, model, notes, network.save, rehearsal=rehearsal)
    checkpoint.remove()
    return Outcome(version, scores, held_out)


def _log_cost(checkpoint: Checkpoint) -> None:
    speed = np.median([row["samples_per_second"] for row in checkpoint.history])
    memory = ""
    if sys.platform == "linux":
        import resource

        memory = f", in at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB"
    logger.info("Trained at %.0f samples a second%s. Scoring and exporting.", speed, memory)
