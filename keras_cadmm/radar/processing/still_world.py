"""What a radar's own velocity says about its cells.

A radar that moves with the velocity v sees whatever stands still in the direction d at the radial
speed -v . d. That tells the fold of such a cell, however fast the radar is. Speeds are in cycles a
loop here, as Doppler is.

A *motion* is four numbers: the velocity to the right, ahead and up in the radar's own axes, and
the standard deviation of the speeds that it predicts. All are NaN if the velocity is not known.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import FoldWaves

# These were set on drives like those of `benchmark --parts driving`, with other seeds.
_DOPPLER_SPREAD_BINS = 0.25  # about the standard deviation of speeds that share one bin
_POINTING_BEAMWIDTHS = 0.05  # by which an uncalibrated board misses a direction
_LEAST_AHEAD = 0.25  # the cosine beyond which a direction's error is taken to grow no further
_STILL_DEVIATIONS = 3  # within so many, a wave's speed is that of the still world
# A wave's misfit is this many times the logarithm of its residual. It is less than the channels'
# degrees of freedom, since a second target leaves far more than noise would.
_FIT_NATS = 5
_RESIDUAL_FLOOR = 0.05  # below it, two waves fit equally well on an uncalibrated board
_USUAL_HEIGHT = 0.2  # the sine of elevation; on some boards a fold looks like another elevation
_TRAFFIC_M_PER_S = 8.0  # a mover is e times less likely for each such step from the usual speed


class SpeedSpread(NamedTuple):
    """The standard deviations that make a still wave miss its speed.

    Attributes:
        doppler: Of a cell's Doppler.
        across, up: Of the sines of its direction.
    """

    doppler: float
    across: float
    up: float


@functools.lru_cache(maxsize=16)
def beamwidths_of(array: AnyArray) -> tuple[float, float]:
    """In the sines across and up. The second is 0 if the array measures no elevation."""
    lattice = lattice_like(array)
    across, *up = (1 / (np.array(lattice.spans) * lattice.spacing)).tolist()
    return across, up[0] if up else 0.0


def speed_spread(array: AnyArray, chirps: int) -> SpeedSpread:
    """Those of this array, in frames of so many loops."""
    across, up = (_POINTING_BEAMWIDTHS * width for width in beamwidths_of(array))
    return SpeedSpread(_DOPPLER_SPREAD_BINS / chirps, across, up)


def is_at_rest(motion: np.ndarray, chirps: int) -> bool:
    """Whether the still world lies in the row of zero speed, in frames of so many loops."""
    return math.hypot(*motion[:3].tolist()) * chirps < _DOPPLER_SPREAD_BINS


def is_fast(motion: np.ndarray) -> bool:
    """Whether some of the still world lies beyond the Doppler axis."""
    return math.hypot(*motion[:3].tolist()) > 0.5


def still_speed(motion: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The radial speed of what stands still. The parts of both are along their first axes."""
    return -(motion[0] * direction[0] + motion[1] * direction[1] + motion[2] * direction[2])


def still_variance(motion: np.ndarray, direction: np.ndarray, spread: SpeedSpread) -> np.ndarray:
    """The variance of a still wave's measured speed around `still_speed`."""
    slope = motion[1] / np.maximum(direction[1], _LEAST_AHEAD)
    variance = np.square(spread.across * (motion[0] - slope * direction[0]))
    if spread.up:
        variance += np.square(spread.up * (motion[2] - slope * direction[2]))
    return variance + (np.square(motion[3]) + spread.doppler**2)


def stand_still(
    motion: np.ndarray, direction: np.ndarray, speed: np.ndarray, spread: SpeedSpread
) -> np.ndarray:
    """Which waves of these directions `[3, W]` and unfolded speeds `[W]` stand on the ground."""
    miss = speed - still_speed(motion, direction)
    return np.square(miss) < _STILL_DEVIATIONS**2 * still_variance(motion, direction, spread)


def misfit_nats(
    direction: np.ndarray, residual: np.ndarray, floor: np.ndarray | float = _RESIDUAL_FLOOR
) -> np.ndarray:
    """What speaks against each fit, whatever its speed. Residuals under the floor are alike."""
    return _FIT_NATS * np.log(residual + floor) + height_nats(direction)


def height_nats(direction: np.ndarray) -> np.ndarray:
    """What speaks against each of these directions `[3, ...]` for being far from level."""
    return np.square(direction[2]) / (2 * _USUAL_HEIGHT**2)


class SpeedPrior(NamedTuple):
    """Which speeds a wave is likely to have. Either it stands still, or it moves.

    Attributes:
        period: The phases between the channels tell a fold only up to a multiple of this.
        cycle_m_per_s: The speed of one cycle a loop.
    """

    spread: SpeedSpread
    period: int
    cycle_m_per_s: float

    def likeliest(
        self, motion: np.ndarray, direction: np.ndarray, speed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest alias of each wave's speed, and what speaks against it in nats.

        A mover takes the alias nearest to the usual speed of traffic. That lies between the still
        world's speed and 0, which is the speed of a car that keeps its distance.
        """
        period = self.period

        def alias_near(wanted: np.ndarray) -> np.ndarray:
            return speed + period * np.rint((wanted - speed) / period)

        expected = still_speed(motion, direction)
        as_still = alias_near(expected)
        variance = still_variance(motion, direction, self.spread)
        still_nats = np.square(as_still - expected) / (2 * variance)

        # At least a quarter of the period is left for cars that draw away.
        usual = np.minimum(np.maximum(expected / 2, -period / 4), period / 4)
        as_mover = alias_near(usual)
        mover_nats = np.abs(as_mover - usual) * (self.cycle_m_per_s / _TRAFFIC_M_PER_S)
        mover_nats += _STILL_DEVIATIONS**2 / 2
        is_still = still_nats < mover_nats
        return np.where(is_still, as_still, as_mover), np.minimum(still_nats, mover_nats)


def likeliest_speeds(echoes: Echoes, waves: FoldWaves, prior: SpeedPrior) -> np.ndarray:
    """`[C]`: the unfolded Doppler of each cell's strongest wave. The cells must have a motion."""
    folded = echoes.doppler + np.arange(prior.period)[:, None]
    speeds, speed_nats = prior.likeliest(echoes.motion.T, waves.direction, folded)
    fold = (misfit_nats(*waves) + speed_nats).argmin(0)
    return speeds[fold, np.arange(len(fold))]
