"""The small errors of an uncalibrated board's gains, measured in passing on cells of any kind.

Two steps alternate: the fit of each cell's waves, and the gains that bring the cells nearest to
them. No cell need hold a lone target. Two halves of the ranges get gains of their own, and the
result counts only if each half's gains make the other half fit better.
"""

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.plane_waves import fitter, lone_fit, pair_residual

_MOST_CELLS, _FEWEST_IN_A_HALF = 96, 3
_STRIPE_BINS = 8  # the halves take turns in stripes, since neighbouring cells share their echoes
# The share of a cell that each round's fit leaves to the array's errors.
_ALLOWED_ERRORS = (0.08, 0.04, 0.02, 0.01, 0.005, 0.003)
_SMALLEST_LEFT = 1e-3  # errors below this do no harm
_LEAST_GAIN_NATS = 0.3
FAR_FROM_EQUAL = 0.3  # the share of the gains' power that no phase ramp explains


def measure_gain_errors(echoes: Echoes, array: Array) -> np.ndarray | None:
    """`[M]` factors by which strong, prepared cells are off, or None if they show none for sure.

    A phase ramp across the array looks like other directions, so none is in the result.
    """
    echoes = _spread_out(echoes)
    half = echoes.range_bin // _STRIPE_BINS % 2
    if array.max_targets <= 2 or np.bincount(half, minlength=2).min() < _FEWEST_IN_A_HALF:
        return None
    y, thermal = echoes.aligned / np.sqrt(echoes.power)[:, None], echoes.noise / echoes.power
    gains, members = np.ones((2, array.size), complex), half == np.arange(2)[:, None]
    for allowed in _ALLOWED_ERRORS:
        waves, left = _fitted(y / gains[half], thermal, allowed, array)
        weights = members / (left + np.median(left) + _SMALLEST_LEFT) ** 2
        gains = weights @ (y * waves.conj()) / (weights @ np.square(np.abs(waves)))
        ripple, ramp = lone_fit(gains, array)
        if not (ripple < FAR_FROM_EQUAL).all() or not gains.all():
            return None
        gains *= array.steering(ramp).conj()
        gains /= np.exp(np.log(np.abs(gains)).mean(1) + 1j * np.angle(gains.sum(1)))[:, None]
    # Pairs of targets that happen to be alike imitate an error. But two waves fit them as they are.
    before, after = np.log(
        pair_residual(np.stack([y, y / gains[1 - half]]), array) + thermal + _SMALLEST_LEFT
    )
    is_better = members @ (before - after) > _LEAST_GAIN_NATS * members.sum(1)
    return gains.mean(0).astype(np.complex64) if is_better.all() else None


def _spread_out(echoes: Echoes) -> Echoes:
    """What stands still repeats in each frame, so each place counts once."""
    places = echoes.range_bin + 1j * echoes.doppler_bin
    first = np.unique(places, return_index=True)[1]
    return echoes[first[:: len(first) // _MOST_CELLS + 1]]


def _fitted(
    y: np.ndarray, thermal: np.ndarray, allowed: float, array: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each cell's waves, and the share of the cell that they leave."""
    fit = fitter(array)
    found = fit.estimate(
        y, min_count=1, noise_variance=thermal.clip(1e-9), array_error=allowed, effort=0
    )
    cell, slot = np.nonzero(np.isfinite(found.angle_deg))
    frequency = fit.array.frequency(*(angle[cell, slot] for angle in angles_of(found)))
    waves = np.zeros(y.shape, complex)
    np.add.at(waves, cell, found.amplitude[cell, slot, None] * array.steering(frequency))
    return waves, found.unexplained
