"""Signs of swapped I and Q, and of samples that have no Q.

A swap mirrors the range-Doppler map, which fits just as well. Only the ranges can show it: echoes
are more often near than far, and the receiver's filter passes none at the end of the axis.
"""

import numpy as np

from keras_cadmm.radar.captures.rough_maps import tidied, weighed_map
from keras_cadmm.radar.signal.clipping import are_no_harmonics
from keras_cadmm.radar.signal.cube import NotFinite
from keras_cadmm.radar.signal.thresholding import NoiseFloor

MIRRORED, SWAPPED = "mirrored", "swapped"
_STRONG, _FAINT = 30, 10  # times the noise, for an echo to speak for a swap, and against one
_NEARLY_ALL = 0.9
_PASSBAND = 0.92  # of the range axis; TI specifies 0.9
# The odds of a swap, in nats: of any echo, of one beyond the passband, and enough for a notice.
_ECHO_NATS, _BEYOND_NATS, _ENOUGH_NATS = 0.75, 15, 2
_NEAR_WEIGHT = 3  # a few near echoes outweigh more far ones


def symmetry(frame: np.ndarray, has_image_band: bool) -> str | None:
    """MIRRORED if every echo of a complex frame has its image, SWAPPED if they lie too far."""
    chirps, _, samples = frame.shape
    if frame.dtype.kind != "c" or samples < 16 or not np.isfinite(frame).all():
        return None
    try:
        power, _, channels, is_hit = weighed_map(centred := tidied(frame))
    except NotFinite:  # beyond float32
        return None
    # The squares of real samples all point one way, and those of complex ones cancel. A target
    # at half the sample rate would look real, so it is filtered out.
    squares = np.square(
        centred[..., 2:] + 2 * centred[..., 1:-1] + centred[..., :-2], dtype=complex
    )
    sizes = np.abs(squares)  # a few spikes must not decide
    squares *= np.minimum(np.quantile(sizes, 0.75) / (sizes + 1e-300), 1)
    if np.abs(squares.sum((0, 2))).sum() > _NEARLY_ALL * np.abs(squares).sum():
        return MIRRORED
    floor = NoiseFloor(power, channels)
    rows, bins = floor.peaks(power, np.flatnonzero(power > _FAINT * floor.at(...)))
    # Leakage can peak just below zero range, and the harmonics of clipping lie anywhere.
    is_far = (2 * bins > samples + 2) & (bins < samples - 1)
    is_far &= power[rows, bins] > _STRONG * floor.at((rows, bins))
    is_telling = is_far & are_no_harmonics(power[rows, bins], frame)
    is_telling |= (bins > 0) & (2 * bins < samples - 2)
    rows, bins = rows[is_telling], bins[is_telling]
    own, opposite = power[rows, bins], power[(chirps // 2 * 2 - rows) % chirps, -bins]
    # One for each range, which a ridge along Doppler would otherwise fill with peaks.
    shares = np.unique(bins[(own > 2 * opposite) & (own == power[:, bins].max(0))]) / samples
    odds = np.abs(np.log(shares / (1 - shares))) + _ECHO_NATS
    odds[has_image_band | (np.maximum(shares, 1 - shares) > _PASSBAND)] = _BEYOND_NATS
    is_decisive = odds == _BEYOND_NATS
    against = np.where(is_decisive.any() & ~is_decisive, 1, _NEAR_WEIGHT)
    enough = _ENOUGH_NATS * (1 + is_hit)  # hits can hide the near echoes
    return SWAPPED if np.where(shares > 0.5, odds, -against * odds).sum() > enough else None
