"""The channels' gains from an ordinary recording, with no reflector at a known angle.

Each lone echo is g a(f) for one g and its own f. So two steps alternate: each cell's frequency,
then the principal vector of the cells with their steering removed. A phase ramp across the array is
the same as a shift of every frequency, and cannot be found.
"""

import logging

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.radar.calibration.reflector import normalised
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.gain_errors import FAR_FROM_EQUAL
from keras_cadmm.radar.cells.plane_waves import lone_fit, pair_residual

_FEWEST_CELLS, _LONE_SHARE = 4, 0.2  # so many cells must agree on the gains
_AGREEMENT = 0.06  # and leave no more than this beyond their noise
_STARTS, _REFINED = 32, 3
# In each round, cells count fully up to this many times what those cells leave. It widens, or the
# gains would fit a few neighbouring directions and no other.
_REACHES = [2] * 6 + [10] * 8
_LONE = 20  # and in the end, a cell holds one target up to this many times that

logger = logging.getLogger(__name__)


def self_calibrate(echoes: Echoes, array: Array) -> tuple[np.ndarray, float]:
    """The gains `[M]` nearest to equal ones that fit strong `echoes`, and the error left."""
    if array.distinct < 3:
        raise _undecided(f"at least 3 different positions, but the array has {array.distinct}")
    if len(echoes) < _FEWEST_CELLS:
        raise _undecided(f"at least {_FEWEST_CELLS} strong cells, but found {len(echoes)}")
    y = echoes.aligned / np.sqrt(echoes.power)[:, None]
    needed = max(_FEWEST_CELLS, round(_LONE_SHARE * len(y)))

    def level(residual: np.ndarray) -> np.ndarray:
        return np.sort(residual, -1)[..., needed - 1]

    # Any lone echo's own phases are a start, however large the errors are.
    starts = np.exp(1j * np.angle([np.ones(array.size), *y[:: len(y) // _STARTS + 1]]))
    best = np.argsort(level(lone_fit(y / starts[:, None], array)[0]))[:_REFINED]
    results = []
    for gains in starts[best]:
        for reach in _REACHES:
            residual, frequency = lone_fit(y / gains, array)
            weight = (
                1 / np.maximum(residual / min(reach * level(residual) + 1e-9, _AGREEMENT), 1) ** 3
            )
            flat = y * array.steering(frequency).conj()
            gains = np.linalg.eigh((weight * flat.T) @ flat.conj())[1][:, -1]
            gains = np.where(np.abs(gains) > 1e-9, gains, 1e-9)
        results.append(gains)
    gains = min(results, key=lambda gains: float(level(lone_fit(y / gains, array)[0])))

    residual, frequency = lone_fit(y / gains, array)
    left = float(level(residual - echoes.noise / echoes.power))
    if left > _AGREEMENT:
        raise _undecided(
            f"{needed} of the {len(y)} strong cells to hold one target each, but even the best of "
            f"them leave {left:.0%} unexplained. Check the channel order and the transmitters"
        )
    beyond_noise = residual - echoes.noise / echoes.power * noise_samples(array, 1) / array.size
    lone = (residual <= _LONE * level(residual) + 1e-9) & (beyond_noise < 1.5 * _AGREEMENT)
    agreeing = frequency[lone]
    if array.beamwidths(agreeing[:, None] - agreeing).max(-1).min() < 0.25:
        raise _undecided("single targets in different directions, but all are in one direction")
    # Pairs that happen to be alike agree too, but their pattern spoils all the other cells.
    before, after = (np.log(pair_residual(rows, array) + 1e-3).mean() for rows in (y, y / gains))
    if after > before + 0.1:
        raise _undecided(
            "cells with a single target, but these hold several targets that only look alike"
        )

    ripple, ramp = lone_fit(gains, array)
    if ripple > FAR_FROM_EQUAL:
        logger.warning("The gains are far from equal, so the pointing offset may be of any size.")
    # The gains were fitted to these cells, and leave more of others.
    error = max(beyond_noise[lone].mean(), 0) * (lone.sum() + 1) / max(lone.sum() - 1, 1)
    return normalised(gains * array.steering(ramp).conj()), float(error)


def _undecided(expected: str) -> InputError:
    return InputError(
        "The gains cannot be measured on this recording, so nothing was written. "
        f"Self-calibration needs {expected}. A reflector at a known angle always works: give "
        f"{option('angle_deg')}."
    )
