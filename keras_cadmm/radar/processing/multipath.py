"""Which cells hold a *bounce*: an echo that left and came back in different directions.

Such a cell is no sum of plane waves, so a fit would scatter targets between the two directions. It
is a bounce if a crossed pair explains it, and plane waves clearly do not. But for some pairs of
directions the transmitters cannot tell the two models apart. There the cell is a bounce if a point
target lies just in front of it, in one of the two directions and at its speed.

The kernel does the work: crossed.c fits the pairs, and bounces.c applies these rules to them.
"""

import functools

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.estimator import model_of
from keras_cadmm.inference.kernel.binding import KernelBackend
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM, thresholds
from keras_cadmm.radar.processing.crossed_paths import (
    CrossedLimits,
    crossed_paths_of,
)
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.bounces import (
    BounceLimits,
    Bounces,
    PlaneWaveFit,
    bounces_among,
)
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.plane_waves import MOST_BOARD_RESIDUAL, fitter

# These were set on scenes like those of `benchmark --parts driving`, with other seeds.
_LIMITS = CrossedLimits(
    least_single=0.06,  # which an uncalibrated board seldom leaves of one target
    least_coherence=0.4,  # a pair of equal paths has 0.67
    most_residual=0.2,  # beyond it, clutter fits as well
    least_balance=0.4,  # the antennas' patterns and noise make the paths differ by less than 8 dB
    least_apart=0.7,  # two nearer directions are those of one extended target
    of_two_waves=0.55,
    least_balance_behind=0.7,
    least_outwards=0.1,  # which the two walls of a street seldom are
    source_share=0.8,
    source_bins=32,
    source_doppler_bins=6,
    empty=0.05,
)
_BOUNCE_LIMITS = BounceLimits(
    # A crossed pair may leave so many times what noise and the board's error do, and a share more,
    # since real reflectors are no points. Behind a point target it has less proof, and must fit
    # better.
    most_excess=3,
    roughness=0.08,
    most_excess_behind=2,
    # Without such a target it must also beat plane waves. Three targets that imitate a crossed pair
    # leave less than a third of what it does.
    of_two_waves=_LIMITS.of_two_waves,
    of_three_waves=3,
    # The board's error is the median of what one wave leaves of the strongest single targets.
    least_error=0.003,
    most_error=0.05,
    most_single_residual=MOST_BOARD_RESIDUAL,
    # The windows spread a bounce over so many bins, in cells of which it leaves no more than this.
    skirt_bins=3,
    skirt_residual=0.25,
    least_balance=_LIMITS.least_balance,
)


def find_bounces(
    echoes: Echoes,
    rd_map: RangeDopplerMap,
    array: AnyArray,
    of_two_folds: np.ndarray | None = None,
) -> Bounces | None:
    """The bounces among calibrated cells of this map, or None if there are none.

    The cells must come by range. `of_two_folds` `[C]` is what two plane waves of different folds
    leave of each, or 1 where they were not fitted.
    """
    channels = rd_map.channels
    turn = tuple(echoes.turn.tolist())
    model = crossed_paths_of(array, tuple(channels.used), channels.receivers, turn)
    if model is None or not len(echoes):
        return None
    # A bounce can mislead the unfolding, so where that has been at work, every fold is tried.
    tries_folds = bool(2 * np.abs(echoes.doppler_bin).max() > echoes.chirps)
    fits = model.fits(echoes, rd_map.power, tries_folds, _LIMITS)
    if not len(fits):
        return None
    assert rd_map.for_kernel is not None
    return bounces_among(
        fits,
        model.sums,
        model.differences,
        echoes,
        rd_map.for_kernel,
        _fit_of(array),
        _BOUNCE_LIMITS,
        of_two_folds,
    )


def without_bounces(echoes: Echoes, bounces: Bounces | None) -> Echoes:
    """The other cells."""
    if bounces is None:
        return echoes
    is_other = np.ones(len(echoes), bool)
    is_other[bounces.cells] = False
    return echoes[is_other]


@functools.lru_cache(maxsize=8)
def _fit_of(array: AnyArray) -> PlaneWaveFit:
    model = model_of(fitter(array))
    return PlaneWaveFit(
        KernelBackend(model.for_targets(), 1), thresholds(model.array, DEFAULT_FALSE_ALARM)
    )
