"""From cells as they were recorded to snapshots that are sums of plane waves."""

from dataclasses import dataclass

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.near_field import Antennas, flattened
from keras_cadmm.radar.processing.unfolding import unfolded


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """Calibrates cells, flattens their wavefronts, and unfolds their speeds.

    The `aligned` snapshots of the result are what the estimator takes.

    Attributes:
        array: The array of the cells' channels.
        gains: `[M]`, the gains to divide by, if any are known.
        antennas: Where the antennas are, if near targets are to be flattened.
        folds: How many speeds a cell's Doppler may stand for. 1 unfolds nothing.
    """

    array: AnyArray
    gains: np.ndarray | None = None
    antennas: Antennas | None = None
    folds: int = 1

    def __call__(self, echoes: Echoes) -> Echoes:
        flat = flattened(echoes.calibrated(self.gains), self.array, self.antennas)
        return unfolded(flat, self.array, self.folds)
