"""Signs of swapped I and Q, and of samples that have no Q.

A swap mirrors the range-Doppler map, which fits just as well. Only the ranges can show it: echoes
are more often near than far, and the receiver's filter passes none at the end of the axis.
"""

import numpy as np

from keras_cadmm.radar.inspection.advice.rough_maps import WeighedMap, tidied, weighed_map
from keras_cadmm.radar.processing.cfar import NoiseFloor, peaks_of
from keras_cadmm.radar.processing.clipping import are_no_harmonics
from keras_cadmm.radar.processing.cube import NotFinite

MIRRORED = "mirrored"
SWAPPED = "swapped"

_FEWEST_SAMPLES = 16  # a shorter chirp has no near and far half to speak of
_NEARLY_ALL = 0.9  # of the samples' power must lie on one axis, for them to be real
_STRONG = 30  # times the noise, for a far echo to speak for a swap
_FAINT = 10  # times the noise, for a near echo to speak against one
_PASSBAND = 0.92  # of the range axis; TI specifies 0.9
# The logarithms of the odds of a swap.
_ECHO_NATS = 0.75  # of any far echo
_BEYOND_NATS = 15  # of one beyond the passband, where there can be none
_ENOUGH_NATS = 2  # for a notice
_NEAR_WEIGHT = 3  # a few near echoes outweigh more far ones


def symmetry(frame: np.ndarray, has_image_band: bool) -> str | None:
    """MIRRORED if every echo of a complex frame has its image, and SWAPPED if they lie too far."""
    if frame.dtype.kind != "c" or frame.shape[-1] < _FEWEST_SAMPLES or not np.isfinite(frame).all():
        return None
    centred = tidied(frame)
    try:
        rough_map = weighed_map(centred)
    except NotFinite:  # beyond float32
        return None
    if _are_real(centred):
        return MIRRORED
    ranges = _telling_ranges(rough_map, frame)
    nats = np.abs(np.log(ranges / (1 - ranges))) + _ECHO_NATS
    is_decisive = has_image_band | (np.maximum(ranges, 1 - ranges) > _PASSBAND)
    nats[is_decisive] = _BEYOND_NATS
    near_weight = np.where(is_decisive.any() & ~is_decisive, 1, _NEAR_WEIGHT)
    enough = 2 * _ENOUGH_NATS if rough_map.is_hit else _ENOUGH_NATS  # hits can hide near echoes
    return SWAPPED if np.where(ranges > 0.5, nats, -near_weight * nats).sum() > enough else None


def _are_real(centred: np.ndarray) -> bool:
    """The squares of real samples all point one way, and those of complex ones cancel."""
    # A target at half the sample rate would look real, so it is filtered out.
    filtered = centred[..., 2:] + 2 * centred[..., 1:-1] + centred[..., :-2]
    squares = np.square(filtered, dtype=complex)
    sizes = np.abs(squares)
    usual = np.quantile(sizes, 0.75)
    squares *= usual / (np.maximum(sizes, usual) + 1e-300)  # no spike may decide
    return bool(np.abs(squares.sum((0, 2))).sum() > _NEARLY_ALL * np.abs(squares).sum())


def _telling_ranges(rough_map: WeighedMap, frame: np.ndarray) -> np.ndarray:
    """The ranges of the echoes that speak for a swap or against it, as shares of the axis."""
    power = rough_map.power
    chirps, samples = power.shape
    floor = NoiseFloor(power, rough_map.independent)
    rows, bins = peaks_of(power, np.flatnonzero(power > _FAINT * floor.at(...)))
    own = power[rows, bins]
    # Leakage can peak just below zero range, and the harmonics of clipping lie anywhere.
    is_near = (bins > 0) & (2 * bins < samples - 2)
    is_far = (2 * bins > samples + 2) & (bins < samples - 1)
    is_far &= (own > _STRONG * floor.at((rows, bins))) & are_no_harmonics(own, frame)
    is_no_image = own > 2 * power[(chirps // 2 * 2 - rows) % chirps, -bins]
    # Each range counts once, or a ridge along Doppler would fill it with peaks.
    is_highest_of_range = own == power.max(0)[bins]
    return np.unique(bins[(is_near | is_far) & is_no_image & is_highest_of_range]) / samples
