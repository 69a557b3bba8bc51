"""The array's error, measured on a recording's own strong cells.

The error is what the fitted waves leave of the cleanest cells, beyond their thermal noise. But a
few more waves can fit a board's errors too, and then do so in every cell alike. So the cells that
surely hold a single target set a lower limit.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.request import LARGEST_ARRAY_ERROR, usable_noise
from keras_cadmm.inference.targets import Targets
from keras_cadmm.radar.inspection.single_targets import single_targets
from keras_cadmm.radar.inspection.steps import Steps, finished
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import CLUTTER_RESIDUAL, fitter
from keras_cadmm.radar.processing.range_gate import RangeGate

# The first fit must find the pairs of an uncalibrated board, so it allows this many false targets.
FIRST_FALSE_ALARM = 0.05
_CLEAN_SPREAD = 4.0  # times the lower quartile; the residuals of single targets stay within that
_MOST_ROUNDS = 3  # each can halve the error
_SETTLED = 0.8  # the share of the last round's error that ends the rounds
_COLLAPSED = 0.7  # a result below this share of a lower limit is replaced by that limit
_MOST_SPLIT = 0.05  # of the single targets, which is five times the usual rate of false ones
_FALSE_OVER_ERROR = 4  # a stronger second target is no part of the error
_RAISE = 1.3  # the factor by which an error that splits more of them is raised
_MOST_RAISES = 5  # after which even an error that lies wholly in one direction is covered
_CELLS_OF_A_FRAME = 64  # which bounds the time that a crowded frame takes


class _Level(NamedTuple):
    """The error by one fit, and whether it gave one wave to each of the cells that count."""

    error: float | None
    is_of_single_waves: bool


def array_error_in_frame(corrected: Echoes, gate: RangeGate, array: AnyArray) -> float:
    """The array error by the strong cells of one frame alone, or 0 if none shows it."""
    strong = corrected.strongest(_CELLS_OF_A_FRAME, corrected.inside(gate))
    return measure_array_error(strong, array) or 0.0


def measure_array_error(cells: Echoes, array: AnyArray) -> float | None:
    """The share of a single echo that is left beyond the noise, or None if no cell shows it."""
    return finished(measuring_array_error(cells, array))


def measuring_array_error(cells: Echoes, array: AnyArray) -> Steps[float | None]:
    """The same in steps."""
    if not len(cells):
        return None
    error, is_of_single_waves = yield from _by_fits(cells, array)
    if is_of_single_waves:
        return error
    yield
    singles = single_targets(cells, array)
    if singles is None:
        return error
    if (error or 0.0) < _COLLAPSED * singles.error:
        error = singles.error
    if not error:
        return error
    error = yield from _keeping_whole(singles.cells, error, array)
    return min(error, LARGEST_ARRAY_ERROR)


def _keeping_whole(singles: Echoes, error: float, array: AnyArray) -> Steps[float]:
    """The error, raised until the fit no longer splits these cells of single targets.

    The fit expects an error to be spread over all directions. But that of one antenna repeats in
    several channels, and so can lie mostly in the direction of one false target.
    """
    noise = usable_noise(singles.noise) if singles.noise.all() else None
    for _ in range(_MOST_RAISES):
        yield
        allowed = min(error, LARGEST_ARRAY_ERROR)
        targets = fitter(array).estimate(
            singles.aligned, min_count=1, noise_variance=noise, array_error=allowed, effort=0
        )
        power = np.square(np.abs(np.nan_to_num(targets.amplitude)))
        second_share = power[:, 1:].sum(1) / power[:, 0]
        is_split = (second_share > 0) & (second_share < _FALSE_OVER_ERROR * error)
        if is_split.mean() <= _MOST_SPLIT:
            break
        error *= _RAISE
    return error


def _by_fits(cells: Echoes, array: AnyArray) -> Steps[_Level]:
    """The cells are first fitted with the noise unknown, which takes a weak target for error.

    So they are fitted again with half the error found, at which the fit adds few false ones.
    """
    estimator, y = fitter(array), cells.aligned
    level = _level(estimator.estimate(y, FIRST_FALSE_ALARM, min_count=1, effort=0), cells, array)
    noise = usable_noise(cells.noise) if cells.noise.all() else None
    for _ in range(_MOST_ROUNDS):
        if not level.error:
            break
        yield
        targets = estimator.estimate(
            y, min_count=1, noise_variance=noise, array_error=level.error / 2, effort=0
        )
        refitted = _level(targets, cells, array)
        if refitted.error is None:
            break
        has_settled = refitted.error > _SETTLED * level.error
        level = refitted
        if has_settled:
            break
    return level


def _level(targets: Targets, cells: Echoes, array: AnyArray) -> _Level:
    # Each residual is scaled to the degrees of freedom that one wave leaves.
    freedom = noise_samples(array, 1)
    residual = targets.unexplained * freedom / noise_samples(array, targets.count)
    is_usable = (residual < CLUTTER_RESIDUAL) & ~targets.saturated
    if not is_usable.any():
        return _Level(None, False)
    ordered = np.sort(residual[is_usable])
    quartile = np.interp((len(ordered) - 1) / 4, np.arange(len(ordered)), ordered)
    is_clean = is_usable & (residual <= _CLEAN_SPREAD * quartile)
    residual = residual[is_clean].astype(float)
    noise = cells.noise_share[is_clean] * freedom / array.size
    error = _beyond_noise(residual, noise, np.ones(len(noise)), freedom)
    # The noise of weak cells can hide an error that the strong ones show, and that splits them.
    by_strong_cells = _beyond_noise(residual, noise, (noise + error + 1e-9) ** -2, freedom)
    if error < _COLLAPSED * by_strong_cells:
        error = by_strong_cells
    return _Level(error, bool(targets.count[is_clean].max() == 1))


def _beyond_noise(
    residual: np.ndarray, noise: np.ndarray, weights: np.ndarray, freedom: float
) -> float:
    """The weighted mean residual, less the noise and two standard errors of that noise."""
    weights = weights / weights.sum()
    standard_error = (weights @ weights / freedom) ** 0.5
    return max(float(weights @ (residual - noise * (1 + 2 * standard_error))), 0.0)
