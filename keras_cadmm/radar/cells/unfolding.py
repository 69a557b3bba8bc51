"""A fast target's true Doppler, from the phase between the transmitters.

Doppler is sampled once a loop, so it is known only up to whole cycles a loop. With T transmitters,
each of T such folds leaves other phase steps between them, and only the true one a plane wave.
"""

from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.plane_waves import lone_residual, pair_residual

# A fold is taken for a lone target if it leaves at most _LEFT, and _GAIN times less than none.
# Two slow targets can imitate a step, so it must also do about as well as they do.
_LEFT, _GAIN, _PAIR_MARGIN = 0.25, 2.5, 1.2
# Two fast targets have more freedom, and must gain more.
_PAIR_LEFT, _PAIR_GAIN = 0.05, 10.0


def folds(echoes: Echoes, array: Array, transmitters: int) -> np.ndarray:
    """The cycles a loop to add to each cell's Doppler, for the slowest speed that fits."""
    shifts = np.arange(transmitters)[:, None]
    shifts = shifts - transmitters * np.floor(
        (echoes.doppler + shifts) / transmitters + 0.5
    ).astype(int)
    y = echoes.aligned * np.exp(-2j * np.pi * shifts[..., None] * echoes.turn)
    lone, pair = lone_residual(y, array), pair_residual(y, array)
    rounding = 1e-6
    least, thermal = lone.min(0) + rounding, echoes.noise / echoes.power
    is_lone = (least < _LEFT) & (_GAIN * least < lone[0]) & (least < _PAIR_MARGIN * pair[0])
    least = np.maximum(pair.min(0), thermal / 2) + rounding
    is_pair = (least < _PAIR_LEFT) & (_PAIR_GAIN * least < pair[0]) & (echoes.doppler_bin != 0)
    shift = np.where(is_lone, lone.argmin(0), np.where(is_pair, pair.argmin(0), 0))
    return shifts[shift, np.arange(len(shift))]


def unfolded(echoes: Echoes, array: Array, transmitters: int, chirps: int) -> Echoes:
    """The cells with their true Doppler. They must be calibrated, as far as that is possible."""
    if transmitters == 1:
        return echoes
    doppler = echoes.doppler + folds(echoes, array, transmitters)
    shift = np.rint(doppler - echoes.doppler_bin / chirps).astype(int)
    return replace(echoes, doppler=doppler, doppler_bin=echoes.doppler_bin + chirps * shift)
