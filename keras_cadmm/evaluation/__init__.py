"""Simulated scenes, their scoring, and the bound that limits it."""

from keras_cadmm.evaluation.bound import cramer_rao_bound
from keras_cadmm.evaluation.metrics import score_spectra, score_targets
from keras_cadmm.evaluation.scenes import ArrayErrors, Scenes, simulate

__all__ = [
    "ArrayErrors",
    "Scenes",
    "cramer_rao_bound",
    "score_spectra",
    "score_targets",
    "simulate",
]
