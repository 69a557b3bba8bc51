"""ADMM's best penalty and threshold for one array, found on scenes that no table scores."""

import itertools

import numpy as np

from keras_cadmm.evaluation.metrics import score_spectra
from keras_cadmm.evaluation.scenes import Scenes, simulate
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.estimator import Estimator, from_weights
from keras_cadmm.studies.report import paper_columns
from keras_cadmm.weights import FrozenWeights

_SEED = 500
_SNRS_DB = (5, 15, 25)
_RHOS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # below 0.1 the scores hardly change
_BETAS = (0.1, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
_TIE_DB = 0.1


def tuned_admm(array: LinearArray, count: int) -> Estimator:
    """The setting that detects most, of those with about the lowest NMSE on `count` scenes an SNR.

    NMSE alone is flat along a ridge of settings whose detection rates differ by a factor of two.
    """
    scenes = [simulate(array, count, snr_db, _SEED + snr_db) for snr_db in _SNRS_DB]
    candidates = [
        from_weights(FrozenWeights.untrained(array, rho=rho, beta=beta))
        for rho, beta in itertools.product(_RHOS, _BETAS)
    ]
    scores = [[_score(candidate, part) for part in scenes] for candidate in candidates]
    detection, nmse_db = np.mean(scores, 1).T
    return candidates[np.where(nmse_db <= nmse_db.min() + _TIE_DB, detection, -1).argmax()]


def _score(estimator: Estimator, scenes: Scenes) -> tuple[float, float]:
    scores = score_spectra(estimator.spectrum(scenes.snapshots), scenes, estimator.array)
    columns = paper_columns(scores)
    return columns["paper_detection"], columns["paper_nmse_db"]
