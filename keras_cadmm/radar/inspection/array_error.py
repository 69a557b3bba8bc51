"""The array's error, measured on a recording's own strong cells."""

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.inference.request import usable_noise
from keras_cadmm.inference.targets import Targets
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import fitter
from keras_cadmm.radar.processing.range_gate import RangeGate

CLUTTER_RESIDUAL = 0.2  # a fit that leaves more says nothing of the array
_SPREAD = 4.0  # cells that leave up to this many times the lower quartile count as clean
_ROUNDS = 3
_CELLS_OF_A_FRAME = 64


def array_error_in_frame(corrected: Echoes, gate: RangeGate, array: AnyArray) -> float:
    """The array error by the strong cells of one frame alone, or 0 if none shows it."""
    strong = corrected.strongest(_CELLS_OF_A_FRAME, corrected.inside(gate))
    return measure_array_error(strong, array) or 0.0


def measure_array_error(echoes: Echoes, array: AnyArray) -> float | None:
    if not len(noise := echoes.noise):
        return None
    y, thermal = echoes.aligned, noise / echoes.power
    error = _level(fitter(array).estimate(y, 0.05, min_count=1, effort=0), thermal, array)
    for _ in range(_ROUNDS):
        if not error:
            break
        known = usable_noise(noise) if noise.all() else None
        found = fitter(array).estimate(
            y, min_count=1, noise_variance=known, array_error=error / 2, effort=0
        )
        last, error = error, _level(found, thermal, array)
        if error is None or error > 0.8 * last:
            return last if error is None else error
    return error


def _level(found: Targets, thermal: np.ndarray, array: AnyArray) -> float | None:
    lone = noise_samples(array, 1)
    left = found.unexplained * lone / noise_samples(array, found.count)
    usable = (left < CLUTTER_RESIDUAL) & ~found.saturated
    if not usable.any():
        return None
    ordered = np.sort(left[usable])
    quartile = np.interp((len(ordered) - 1) / 4, np.arange(len(ordered)), ordered)
    count = np.count_nonzero(clean := usable & (left <= _SPREAD * quartile))
    # Less two standard errors, so that thermal noise alone gives no error.
    noise = (thermal @ clean) * lone / array.size * (1 + 2 / (count * lone) ** 0.5)
    return max(float(left[clean].sum() - noise) / int(count), 0.0)
