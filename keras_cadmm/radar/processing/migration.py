"""What a target's own motion within a frame does to its cells.

A fast target crosses range bins, which is called range migration. That stretches its peak along
both axes of the map, and lowers it. A near target that the radar passes also changes its direction.

The skirts are widened for that. The frame is not resampled, because the still world and the traffic
would each need another resampling.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.still_world import beamwidths_of
from keras_cadmm.radar.processing.windows import hann

# Of a peak's width, for each range bin that its target crosses. It is 2 pi times the variance of
# the time under the Hann window, and holds as far as that window is like a Gaussian.
STRETCH_A_BIN = 2 * np.pi * (1 / 12 - 1 / (2 * np.pi**2))
_MOST_CROSSED_BINS = 40  # which is 100 km/h in a frame of 50 ms, with bins of 4 cm
# What a turn of one beamwidth blurs lies in one direction, so it takes this share of the target's
# power for each channel, as noise, to cover it. It was set on poles that a cascade board passes.
_BLUR = 0.0025
_HARMLESS_BLUR = 0.002  # which is about what a good calibration leaves


def stretch_of(doppler_bins: np.ndarray, sweep_share: float) -> np.ndarray:
    """How many times wider the peaks of targets at these unfolded speeds are."""
    return np.hypot(1, STRETCH_A_BIN * sweep_share * doppler_bins)


def height_of(doppler_bins: np.ndarray, sweep_share: float) -> np.ndarray:
    """The share of their amplitude that is left at the top of those peaks."""
    return np.interp(np.abs(sweep_share * doppler_bins), *_heights())


@functools.cache
def _heights() -> tuple[np.ndarray, np.ndarray]:
    """Numbers of range bins that a target crosses, and the share that the windows keep of it."""
    crossed_bins, window = np.linspace(0, _MOST_CROSSED_BINS**0.5, 40) ** 2, hann(64)
    times = np.linspace(-0.5, 0.5, len(window), endpoint=False)
    phases = 2 * np.pi * crossed_bins[:, None, None] * np.outer(times, times)
    return crossed_bins, np.cos(phases) @ window @ window


def turns_beamwidths(echoes: Echoes, array: AnyArray, sweep_share: float) -> np.ndarray:
    """`[C]`: how far the directions in a frame's cells may turn while the radar passes, up to 1."""
    speed = math.hypot(*echoes.motion[0, :3].tolist()) if len(echoes) else 0.0
    if not speed > 0:
        return np.zeros(len(echoes))
    # The sine of a direction changes most at 35 degrees, by 0.4 times the way over the range.
    way_bins = speed * echoes.chirps * sweep_share
    return np.minimum(0.4 * way_bins / beamwidths_of(array)[0] / (echoes.range_bin + 1), 1)


def with_blur(echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The corrected cells of a frame, with what the radar's motion blurs of them as extra noise.

    A target whose direction turns has another Doppler at each antenna, so its amplitude varies
    across the array. A long array would take that for a second target.
    """
    if math.isnan(rd_map.motion[0]):
        return echoes
    turns = turns_beamwidths(echoes, correction.array, correction.sweep_share)
    blur = _BLUR * correction.array.size * np.square(turns)
    if blur.max(initial=0) < _HARMLESS_BLUR:
        return echoes
    around = rd_map.power[rd_map.cross(rd_map.rows_of(echoes), echoes.range_bin)]
    strongest = echoes.power * around.max((0, 1)) / np.maximum(around[1, 0], 1e-300)
    return replace(echoes, extra_noise=echoes.extra_noise + blur * strongest)
