"""From a frame to its detected cells."""

import numpy as np

from keras_cadmm.radar.cells.dense import dense_echoes
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.mirrors import without_mirror_images
from keras_cadmm.radar.cells.neighbours import peaks_and_neighbours
from keras_cadmm.radar.cells.ridges import without_ridges
from keras_cadmm.radar.cells.slow_movers import without_still_remains


def find_echoes(frame: np.ndarray, detector: Detector) -> tuple[Echoes, Map]:
    """The cells by range and then speed, and their map. The range gate is not applied."""
    found = Map(frame, detector)
    if detector.is_dense:
        echoes = dense_echoes(found)
    else:
        echoes = peaks_and_neighbours(found) if detector.cleans else found.echoes(*found.peaks())
    if detector.cleans:
        for step in (without_ridges, without_mirror_images, without_still_remains):
            echoes = step(echoes, found)
    if found.is_real or detector.has_image_band:
        half = (found.power.shape[1] + 1) // 2
        echoes = echoes[(echoes.range_bin >= found.is_real) & (echoes.range_bin < half)]
    return echoes, found
