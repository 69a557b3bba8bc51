"""From cells as they were recorded to snapshots that are sums of plane waves."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import FoldWaves, fold_waves, period_of
from keras_cadmm.radar.processing.near_field import Antennas, flattened
from keras_cadmm.radar.processing.still_world import (
    SpeedPrior,
    likeliest_speeds,
    speed_spread,
)
from keras_cadmm.radar.processing.unfolding import unfolded

Flatten = Callable[[Echoes, AnyArray, Antennas | None], Echoes]

_USUAL_CYCLE_M_PER_S = 16.0  # without the chirp's settings; that of 2 x 60 microseconds at 77 GHz


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """Calibrates cells, flattens their wavefronts, and unfolds their speeds.

    The `aligned` snapshots of the result are what the estimator takes.

    Attributes:
        array: The array of the cells' channels.
        gains: `[M]`, the gains to divide by, if any are known.
        antennas: Where the antennas are, if near targets are to be flattened.
        folds: How many speeds a cell's Doppler may stand for where the radar's own motion is not
            known. 1 unfolds nothing.
        conjugate: The cells have the opposite sign convention.
        cycle_m_per_s: The speed of one cycle a loop.
        sweep_share: The sampled sweep over the carrier frequency, or 0 if that is not known. A
            target crosses so many range bins in a frame for each of its Doppler bins.
    """

    array: AnyArray
    gains: np.ndarray | None = None
    antennas: Antennas | None = None
    folds: int = 1
    conjugate: bool = False
    cycle_m_per_s: float = _USUAL_CYCLE_M_PER_S
    sweep_share: float = 0.0

    def __call__(self, echoes: Echoes, flatten: Flatten = flattened) -> Echoes:
        """The corrected cells. Either all of them have a motion, or none has."""
        echoes = echoes.calibrated(self.gains)
        if not len(echoes) or math.isnan(echoes.motion[0, 0]):
            return unfolded(flatten(echoes, self.array, self.antennas), self.array, self.folds)
        # The motion tells even a bent wave's fold, and flattening needs that for its direction.
        speeds = likeliest_speeds(echoes, self.waves(echoes), self.speed_prior(echoes))
        return flatten(echoes.unfolded_to(speeds), self.array, self.antennas)

    def waves(self, echoes: Echoes) -> FoldWaves:
        """The strongest wave of each of these calibrated cells, under each fold from its own."""
        return fold_waves(echoes.snapshots, echoes.doppler, echoes.turn, self.array, self.conjugate)

    def speed_prior(self, echoes: Echoes) -> SpeedPrior:
        """Which speeds the waves of such cells are likely to have."""
        period = period_of(tuple(echoes.turn.tolist()))
        return SpeedPrior(speed_spread(self.array, echoes.chirps), period, self.cycle_m_per_s)
