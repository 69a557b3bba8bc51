"""Cells as the estimator sees them."""

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.near_field import flattened
from keras_cadmm.radar.cells.unfolding import unfolded


def prepared(
    echoes: Echoes, array: Array, gains: np.ndarray | None, detector: Detector, chirps: int
) -> Echoes:
    """The cells calibrated, flattened, and perhaps unfolded."""
    flat = flattened(echoes.calibrated(gains), array, detector.antennas)
    return unfolded(flat, array, detector.folds, chirps)
