"""The small errors of an uncalibrated board's gains, measured in passing on cells of any kind.

Two steps alternate: the fit of each cell's waves, and the gains that bring the cells nearest to
them. No cell need hold a single target. Two halves of the ranges get gains of their own, and the
result counts only if each half's gains make the other half fit better.
"""

import numpy as np

from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.inspection.steps import Steps
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import fitter, pair_residual, single_fit

FAR_FROM_EQUAL = 0.3  # the share of the gains' power that no phase ramp explains; 35 degrees RMS
_MOST_CELLS = 96  # which bounds the time
_FEWEST_IN_A_HALF = 3  # fewer cells can be fitted by any gains
_STRIPE_BINS = 8  # the halves take turns in stripes, since neighbouring cells share their echoes
# The share of a cell that each round's fit leaves to the array's errors. It starts at what an
# uncalibrated board has, so that the errors are not fitted as targets.
_ALLOWED_ERRORS = (0.08, 0.04, 0.02, 0.01, 0.005, 0.003)
_HARMLESS_RESIDUAL = 1e-3  # errors below this share do no harm
_LEAST_GAIN_NATS = 0.3  # the mean residual of the other half must fall by a quarter


def measuring_gain_errors(cells: Echoes, correction: Correction) -> Steps[np.ndarray | None]:
    """`[M]` factors by which strong cells are off after this correction, or None if that is unsure.

    A phase ramp across the array looks like other directions, so none is in the result.
    """
    cells, array = correction(_each_place_once(cells)), check_array(correction.array)
    half = cells.range_bin // _STRIPE_BINS % 2
    if array.max_targets <= 2 or np.bincount(half, minlength=2).min() < _FEWEST_IN_A_HALF:
        return None
    y = cells.aligned / np.sqrt(cells.power)[:, None]
    is_in_half = half == np.arange(2)[:, None]
    gains = np.ones((2, array.size), complex)
    for allowed_error in _ALLOWED_ERRORS:
        yield
        waves, residual = _fitted(y / gains[half], cells.noise_share, allowed_error, array)
        weights = is_in_half / (residual + np.median(residual) + _HARMLESS_RESIDUAL) ** 2
        gains = weights @ (y * waves.conj()) / (weights @ np.square(np.abs(waves)))
        ripple, ramp = single_fit(gains, array)
        if not (ripple < FAR_FROM_EQUAL).all() or not gains.all():
            return None
        gains *= array.steering(ramp).conj()
        gains /= np.exp(np.log(np.abs(gains)).mean(1) + 1j * np.angle(gains.sum(1)))[:, None]
    yield
    # Pairs of targets that happen to be alike imitate an error. But two waves fit them as they are.
    residuals = pair_residual(np.stack([y, y / gains[1 - half]]), array)
    before, after = np.log(residuals + cells.noise_share + _HARMLESS_RESIDUAL)
    is_better = is_in_half @ (before - after) > _LEAST_GAIN_NATS * is_in_half.sum(1)
    return gains.mean(0).astype(np.complex64) if is_better.all() else None


def _each_place_once(cells: Echoes) -> Echoes:
    """What stands still repeats in each frame, so only the first cell at each place counts."""
    places = cells.range_bin + 1j * cells.doppler_bin
    first = np.unique(places, return_index=True)[1]
    return cells[first[:: len(first) // _MOST_CELLS + 1]]


def _fitted(
    y: np.ndarray, noise: np.ndarray, allowed_error: float, array: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each cell's waves, and the share of the cell that they leave."""
    estimator = fitter(array)
    targets = estimator.estimate(
        y, min_count=1, noise_variance=noise.clip(1e-9), array_error=allowed_error, effort=0
    )
    cell, slot = np.nonzero(np.isfinite(targets.angle_deg))
    frequency = estimator.array.frequency(*(angle[cell, slot] for angle in angles_of(targets)))
    waves = np.zeros(y.shape, complex)
    np.add.at(waves, cell, targets.amplitude[cell, slot, None] * array.steering(frequency))
    return waves, targets.unexplained
