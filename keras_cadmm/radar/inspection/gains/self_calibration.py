"""The channels' gains from an ordinary recording, with no reflector at a known angle.

Each single echo is g a(f) for one g and its own f. So two steps alternate: each cell's frequency,
then the principal vector of the cells with their steering removed. A phase ramp across the array is
the same as a shift of every frequency, and cannot be found.
"""

import logging

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.radar.inspection.gains.reflector import normalised
from keras_cadmm.radar.inspection.gains.small_errors import FAR_FROM_EQUAL
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import pair_residual, single_fit

# So many cells must agree on the gains. Three can agree by chance, and in a real room hardly more
# than a fifth of the strong cells hold a single target.
_FEWEST_CELLS = 4
_SINGLE_SHARE = 0.2
_AGREEMENT = 0.06  # the most that they may leave beyond their noise; a real board leaves 1 to 4%
_STARTS = 32  # cells whose phases are tried as gains, which includes several single targets
_REFINED_STARTS = 3  # the best of those
# In each round, cells count fully up to this many times what the agreeing cells leave. It widens,
# or the gains would fit a few neighbouring directions and no other.
_REACHES = [2] * 6 + [10] * 8
_SINGLE_REACH = 20  # and in the end, a cell holds one target up to this many times that
_APART_BEAMWIDTHS = 0.25  # nearer targets are in one direction, where any pattern passes for gains
_WORSE_NATS = 0.1  # the mean residual of two waves may rise by a tenth, as by chance

logger = logging.getLogger(__name__)


def self_calibrate(cells: Echoes, array: Array) -> tuple[np.ndarray, float]:
    """The gains `[M]` nearest to equal ones that fit these strong cells, and the error left."""
    if array.distinct < 3:
        raise _undecided(f"at least 3 different positions, but the array has {array.distinct}")
    if len(cells) < _FEWEST_CELLS:
        raise _undecided(f"at least {_FEWEST_CELLS} strong cells, but found {len(cells)}")
    y = cells.aligned / np.sqrt(cells.power)[:, None]
    needed = max(_FEWEST_CELLS, round(_SINGLE_SHARE * len(y)))
    gains = _best_gains(y, array, needed)

    residual, frequency = single_fit(y / gains, array)
    disagreement = float(_nth_least(residual - cells.noise_share, needed))
    if disagreement > _AGREEMENT:
        raise _undecided(
            f"{needed} of the {len(y)} strong cells to hold one target each, but even the best of "
            f"them leave {disagreement:.0%} unexplained. Check the channel order and the "
            "transmitters"
        )
    beyond_noise = residual - cells.noise_share * noise_samples(array, 1) / array.size
    is_single = residual <= _SINGLE_REACH * _nth_least(residual, needed) + 1e-9
    is_single &= beyond_noise < 1.5 * _AGREEMENT
    directions = frequency[is_single]
    if array.beamwidths(directions[:, None] - directions).max(-1).min() < _APART_BEAMWIDTHS:
        raise _undecided("single targets in different directions, but all are in one direction")
    # Pairs that happen to be alike agree too, but their pattern spoils all the other cells.
    before, after = (np.log(pair_residual(rows, array) + 1e-3).mean() for rows in (y, y / gains))
    if after > before + _WORSE_NATS:
        raise _undecided(
            "cells with a single target, but these hold several targets that only look alike"
        )

    ripple, ramp = single_fit(gains, array)
    if ripple > FAR_FROM_EQUAL:
        logger.warning("The gains are far from equal, so the pointing offset may be of any size.")
    # The gains were fitted to these cells, and leave more of others.
    singles = is_single.sum()
    error = max(beyond_noise[is_single].mean(), 0) * (singles + 1) / max(singles - 1, 1)
    return normalised(gains * array.steering(ramp).conj()), float(error)


def _best_gains(y: np.ndarray, array: Array, needed: int) -> np.ndarray:
    """The gains that the `needed` cleanest of the snapshots fit best."""

    def disagreement(gains: np.ndarray) -> np.ndarray:
        return _nth_least(single_fit(y / gains[..., None, :], array).residual, needed)

    # Any single echo's own phases are a start, however large the errors are.
    starts = np.exp(1j * np.angle([np.ones(array.size), *y[:: len(y) // _STARTS + 1]]))
    best_starts = starts[np.argsort(disagreement(starts))[:_REFINED_STARTS]]
    refined = np.array([_refined(start, y, array, needed) for start in best_starts])
    return refined[disagreement(refined).argmin()]


def _refined(gains: np.ndarray, y: np.ndarray, array: Array, needed: int) -> np.ndarray:
    for reach in _REACHES:
        residual, frequency = single_fit(y / gains, array)
        limit = min(reach * _nth_least(residual, needed) + 1e-9, _AGREEMENT)
        weight = 1 / np.maximum(residual / limit, 1) ** 3
        unsteered = y * array.steering(frequency).conj()
        gains = np.linalg.eigh((weight * unsteered.T) @ unsteered.conj())[1][:, -1]
        gains = np.where(np.abs(gains) > 1e-9, gains, 1e-9)
    return gains


def _nth_least(values: np.ndarray, n: int) -> np.ndarray:
    return np.sort(values, -1)[..., n - 1]


def _undecided(expected: str) -> InputError:
    return InputError(
        "The gains cannot be measured on this recording, so nothing was written. "
        f"Self-calibration needs {expected}. A reflector at a known angle always works: give "
        f"{option('angle_deg')}."
    )
