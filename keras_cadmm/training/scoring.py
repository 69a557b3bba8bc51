"""The scores that end a run."""

import numpy as np

from keras_cadmm.evaluation.metrics import mean_scores, score_spectra
from keras_cadmm.evaluation.scenes import TEST_SEED, Scenes, simulate
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.training.recipes import Job

SNRS_DB = (0, 5, 15, 25, 35)
MEASURES = ("detection_rate", "nmse_db", "false_peaks")


def classical_method(job: Job) -> tuple[str, Estimator]:
    """The name and the estimator of the method that a job's network is compared with."""
    name, method = ("plain ADMM", "admm") if job.array.axes == 1 else ("FFT", "fft")
    return name, Estimator.for_array(job.array, method=method, grid_size=job.bins)


def scores_on(estimator: Estimator, scenes: Scenes) -> dict[str, float]:
    """Paper scoring of the estimator's spectra."""
    spectra = estimator.spectrum(scenes.snapshots)
    means = mean_scores(score_spectra(spectra, scenes, estimator.array))
    return {name: float(np.round(means[name], 3)) for name in MEASURES}


def scores_over_snr(estimator: Estimator) -> dict[str, list[float]]:
    """Each measure on 1,000 test scenes, at each of `SNRS_DB`."""
    rows = [
        scores_on(estimator, simulate(estimator.array, 1000, snr_db, TEST_SEED))
        for snr_db in SNRS_DB
    ]
    columns = {name: [row[name] for row in rows] for name in MEASURES}
    return {"snr_db": [float(snr_db) for snr_db in SNRS_DB], **columns}
