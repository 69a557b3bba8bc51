"""The channels' gains from an ordinary recording, with no reflector at a known angle.

Each single echo is g a(f) for one g and its own f. So two steps alternate: each cell's frequency,
then the principal vector of the cells with their steering removed. A phase ramp across the array is
the same as a shift of every frequency, and cannot be found. An array that sees all around has no
such ramp, but needs echoes from several sides.
"""

import logging

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.manifold import unit, vector_of
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.inspection.gains.reflector import normalised
from keras_cadmm.radar.inspection.gains.small_errors import FAR_FROM_EQUAL
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import (
    fitter,
    pair_residual,
    residual_and_wave,
    single_residual,
)

# So many cells must agree on the gains. Three can agree by chance, and in a real room hardly more
# than a fifth of the strong cells hold a single target.
_FEWEST_CELLS = 4
_SINGLE_SHARE = 0.2
_AGREEMENT = 0.06  # the most that they may leave beyond their noise; a real board leaves 1 to 4%
_STARTS = 32  # cells whose phases are tried as gains, which includes several single targets
_TURNED_STARTS = 4  # of those on a round array, where each is tried in so many directions:
_AZIMUTHS = 49
_REFINED_STARTS = 3  # the best of those
# In each round, cells count fully up to this many times what the agreeing cells leave. It widens,
# or the gains would fit a few neighbouring directions and no other.
_REACHES = [2] * 6 + [10] * 8
_SINGLE_REACH = 20  # and in the end, a cell holds one target up to this many times that
# Waves that share more of their power are within a quarter of a beamwidth. They are in one
# direction, where any pattern passes for gains.
_SAME_DIRECTION = 0.81
# An array that sees all around needs three waves that share less than this, and the gains' mirror
# image must leave so many times the residual. Without either, a few in 100 recordings with few
# directions gave angles that were over 90 degrees off.
_OTHER_SIDE = 0.3
_CLEARLY_WORSE = 2
_WORSE_NATS = 0.1  # the mean residual of two waves may rise by a tenth, as by chance

logger = logging.getLogger(__name__)


def self_calibrate(cells: Echoes, array: AnyArray) -> tuple[np.ndarray, float]:
    """The gains `[M]` nearest to equal ones that fit these strong cells, and the error left."""
    if array.distinct < 3:
        raise _undecided(f"at least 3 different positions, but the array has {array.distinct}")
    if len(cells) < _FEWEST_CELLS:
        raise _undecided(f"at least {_FEWEST_CELLS} strong cells, but found {len(cells)}")
    y = cells.aligned / np.sqrt(cells.power)[:, None]
    needed = max(_FEWEST_CELLS, round(_SINGLE_SHARE * len(y)))
    gains = _best_gains(y, array, needed)

    residual, waves = residual_and_wave(y / gains, array)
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
    _check_directions(y[is_single] / gains, waves[is_single], array)
    # Pairs that happen to be alike agree too, but their pattern spoils all the other cells.
    before, after = (np.log(pair_residual(rows, array) + 1e-3).mean() for rows in (y, y / gains))
    if after > before + _WORSE_NATS:
        raise _undecided(
            "cells with a single target, but these hold several targets that only look alike"
        )

    if not array.manifold.is_round:
        ripple, ramp = residual_and_wave(gains, array)
        gains = gains * ramp.conj()
        if ripple > FAR_FROM_EQUAL:
            logger.warning(
                "The gains are far from equal, so the pointing offset may be of any size."
            )
    # The gains were fitted to these cells, and leave more of others.
    singles = is_single.sum()
    error = max(beyond_noise[is_single].mean(), 0) * (singles + 1) / max(singles - 1, 1)
    return normalised(gains), float(error)


def _check_directions(y: np.ndarray, waves: np.ndarray, array: AnyArray) -> None:
    """Refuse calibrated single echoes, with their fitted waves, that do not decide the gains."""
    patterns = unit(waves)
    shared = np.square(np.abs(patterns @ patterns.conj().T))
    if shared.min(-1).max() > _SAME_DIRECTION:
        raise _undecided("single targets in different directions, but all are in one direction")
    if array.manifold.is_round:
        are_apart = (shared < _OTHER_SIDE).astype(float)
        has_three_sides = (are_apart @ are_apart * are_apart).any()
        if not has_three_sides or _mirror_image_fits(y, array):
            raise _undecided("single targets on more sides of this array")


def _mirror_image_fits(y: np.ndarray, array: AnyArray) -> bool:
    """Whether other gains would explain these calibrated single echoes nearly as well.

    Directions that lie in one plane, as those of a narrow sector nearly do, can be moved along its
    normal to the other side of the array. That changes every echo by the same phases.
    """
    targets = fitter(array).estimate(y, count=1, effort=0)
    azimuth, *elevation = (np.radians(angle[:, 0]) for angle in angles_of(targets))
    vectors = vector_of(azimuth, elevation[0] if elevation else 0 * azimuth)[:, : array.axes + 1]
    vectors = np.nan_to_num(vectors)
    normal = np.linalg.eigh(np.cov(vectors.T))[1][:, 0]
    shift = -2 * np.mean(vectors @ normal) * normal
    phases = np.exp(2j * np.pi * array.manifold.places[:, : len(shift)] @ shift)
    if np.abs(phases.mean()) ** 2 > _SAME_DIRECTION:
        return False
    mirrored = single_residual(y * phases, array)
    return bool(mirrored.mean() < _CLEARLY_WORSE * targets.unexplained.mean() + 1e-6)


def _best_gains(y: np.ndarray, array: AnyArray, needed: int) -> np.ndarray:
    """The gains that the `needed` cleanest of the snapshots fit best."""

    def disagreement(gains: np.ndarray) -> np.ndarray:
        return _nth_least(single_residual(y / gains[..., None, :], array), needed)

    # Any single echo's own phases are a start, however large the errors are.
    starts = np.exp(1j * np.angle([np.ones(array.size), *y[:: len(y) // _STARTS + 1]]))
    if array.manifold.is_round:  # where no direction has equal phases, so each must be tried
        azimuths = np.degrees(np.linspace(*array.manifold.span, _AZIMUTHS))
        turned = (
            starts[1 :: _STARTS // _TURNED_STARTS, None] * unit(array.response(azimuths)).conj()
        )
        starts = np.vstack([starts[:1], *np.exp(1j * np.angle(turned))])
    best_starts = starts[np.argsort(disagreement(starts))[:_REFINED_STARTS]]
    refined = np.array([_refined(start, y, array, needed) for start in best_starts])
    return refined[disagreement(refined).argmin()]


def _refined(gains: np.ndarray, y: np.ndarray, array: AnyArray, needed: int) -> np.ndarray:
    for reach in _REACHES:
        residual, waves = residual_and_wave(y / gains, array)
        limit = min(reach * _nth_least(residual, needed) + 1e-9, _AGREEMENT)
        weight = 1 / np.maximum(residual / limit, 1) ** 3
        # A measured response differs in magnitude between the channels too.
        size = np.sqrt(np.average(np.square(np.abs(waves)), 0, weight))
        unsteered = y * waves.conj() / size
        gains = np.linalg.eigh((weight * unsteered.T) @ unsteered.conj())[1][:, -1] / size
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
