"""A quick range-Doppler map of a frame whose layout is in doubt, and whose front end may be."""

import math
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.cube import cube_of
from keras_cadmm.radar.processing.interference import probe
from keras_cadmm.radar.processing.windows import hann

_SPIKE = 3  # times the size that nine in ten values stay under: five deviations of noise
_UNEVEN = 2  # channels whose noise differs by more are weighed by it
_IDLE = 1e-6  # of the loudest channel's noise; a channel with less is a lane that nothing drives
_NOISE_CELLS = 512  # which give each channel's noise to within 10%


class WeighedMap(NamedTuple):
    """The mean of the channels' maps, in which noisy ones count less.

    Attributes:
        independent: The effective number of channels in its `noise`.
        is_hit: Some chirps have far more noise than the others.
    """

    power: np.ndarray
    noise: float
    independent: int
    is_hit: bool


def spike_limit(values: np.ndarray) -> float:
    """The size beyond which one of these values is a spike."""
    some = np.sort(np.abs(values[:: len(values) // 2048 | 1]))
    return _SPIKE * float(some[int(0.9 * len(some))]) or math.inf


def tidied(frame: np.ndarray) -> np.ndarray:
    """A copy without the receivers' offsets and without spikes.

    The offsets are measured under the map's window. Otherwise a still target would leak into
    them, and taking them out would add echoes.
    """
    centred = np.ascontiguousarray(frame - frame.mean((0, 2), keepdims=True))
    parts = centred.view(centred.real.dtype).ravel()
    parts[np.abs(parts) > spike_limit(parts)] = 0
    centred -= (centred.mean(0) @ hann(frame.shape[-1]))[:, None]
    return centred


def weighed_map(frame: np.ndarray) -> WeighedMap:
    """The map of a tidied frame. Its noise is 0 if the frame holds nothing."""
    channels = frame.shape[1]
    cube = cube_of(frame, range(channels), channels)
    noise, is_hit = cube.noise(_NOISE_CELLS), probe(cube, frame.dtype.kind != "c").is_hit
    is_live = noise > _IDLE * noise.max()
    if not is_live.any():
        return WeighedMap(cube.power, 0.0, 1, False)
    if noise.max() < _UNEVEN * noise.min():
        return WeighedMap(cube.power / channels, float(noise.mean()), channels, is_hit)
    usual = np.quantile(noise[is_live], 0.5, method="lower")
    weights = is_live / np.maximum(noise, usual)
    weights *= is_live.mean() / weights.sum()
    power = cube_of(frame, range(channels), channels, np.sqrt(weights)[:, None]).power
    shares = weights * noise
    independent = round(shares.sum() ** 2 / np.square(shares).sum())
    return WeighedMap(power, float(shares.sum()), independent, is_hit)
