"""A fast target's true Doppler, from the phase between the transmitters.

Doppler is sampled once a loop, so it is known only up to whole cycles a loop. With T transmitters,
each of T such folds leaves other phase steps between them, and only the true one a plane wave.
"""

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import pair_residual, single_residual

# A fold is taken for a single target if all three of these hold.
_MOST_SINGLE_RESIDUAL = 0.25  # the share that an uncalibrated board and noise can leave
_LEAST_SINGLE_GAIN = 2.5  # how many times less it must leave than no fold does
_PAIR_MARGIN = 1.2  # two slow targets can imitate a step, so it must do about as well as they do
# Two fast targets have more freedom, so they must leave less, and gain more over no fold.
_MOST_PAIR_RESIDUAL = 0.05
_LEAST_PAIR_GAIN = 10.0
_ROUNDING = 1e-6  # float32 cannot tell smaller shares apart


def best_folds(echoes: Echoes, array: AnyArray, transmitters: int) -> np.ndarray:
    """`[C]`: the cycles a loop to add to each cell's Doppler, for the slowest speed that fits."""
    # [folds, C]. Of the shifts with the same phase steps, each is the one nearest to zero speed.
    shifts = np.arange(transmitters)[:, None]
    wraps = np.floor((echoes.doppler + shifts) / transmitters + 0.5).astype(int)
    shifts = shifts - transmitters * wraps
    y = echoes.aligned * np.exp(-2j * np.pi * shifts[..., None] * echoes.turn)
    single, pair = single_residual(y, array), pair_residual(y, array)

    best_single = single.min(0) + _ROUNDING
    is_fast_single = (
        (best_single < _MOST_SINGLE_RESIDUAL)
        & (_LEAST_SINGLE_GAIN * best_single < single[0])
        & (best_single < _PAIR_MARGIN * pair[0])
    )
    best_pair = np.maximum(pair.min(0), echoes.noise_share / 2) + _ROUNDING
    is_fast_pair = (
        (best_pair < _MOST_PAIR_RESIDUAL)
        & (_LEAST_PAIR_GAIN * best_pair < pair[0])
        & (echoes.doppler_bin != 0)  # where still clutter is by far the likelier cause
    )
    fold = np.where(is_fast_single, single.argmin(0), np.where(is_fast_pair, pair.argmin(0), 0))
    return shifts[fold, np.arange(len(fold))]


def unfolded(echoes: Echoes, array: AnyArray, transmitters: int) -> Echoes:
    """The cells with their true Doppler. They must be calibrated, as far as that is possible."""
    if transmitters == 1:
        return echoes
    return echoes.unfolded_to(echoes.doppler + best_folds(echoes, array, transmitters))
