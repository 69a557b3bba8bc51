"""A made-up street: two walls, four poles and two cars, of about 380 scatterers."""

from typing import NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.processing.windows import noise_bandwidth
from keras_cadmm.radar.simulation.paths import echoes_of_many

_LENGTH_M = 25.0  # about the range of the example's chirp
_APART_M = 0.15  # between scatterers; under a range bin, so that a wall has no gaps
_CAR_M = (1.8, 4.4)  # a car's width and length
# The radar's speed and the cars' highest. Together they stay below where the Doppler folds.
_RADAR_M_PER_S = 3.0
_CAR_M_PER_S = 3.0
# The amplitudes of a pole and of a car's scatterer, over that of a wall's.
_POLE_LEVEL = 3.0
_CAR_LEVEL = 1.5
_WALL_SNR = 100  # of a scatterer at the street's end, in one channel of its cell


class Street(NamedTuple):
    """Scatterers `[K]`, as the radar sees them.

    Attributes:
        places, velocities: `[K, 3]`, x to the right, y ahead and z up.
        amplitudes: Complex, at the street's end. Nearer, they grow as one over the range.
    """

    places: np.ndarray
    velocities: np.ndarray
    amplitudes: np.ndarray
    length_m: float

    def after(self, seconds: float) -> "Street":
        """The street some time later, without what the radar has passed or what has left."""
        places = self.places + seconds * self.velocities
        kept = (places[:, 1] > self.length_m / 50) & (places[:, 1] <= self.length_m)
        return Street(places[kept], self.velocities[kept], self.amplitudes[kept], self.length_m)

    def echoes(self, radar: Radar) -> np.ndarray:
        """A frame, for noise of variance 1 in each complex sample."""
        assert radar.capture is not None
        sizes = radar.capture.chirps, radar.capture.samples
        level = np.sqrt(_WALL_SNR * np.prod([noise_bandwidth(n) / n for n in sizes]))
        levels = level * self.amplitudes * self.length_m / np.linalg.norm(self.places, axis=-1)
        return echoes_of_many(radar, self.places, self.velocities, levels)


def street(rng: np.random.Generator, radar: Radar, is_driving: bool) -> Street:
    """A random street, made smaller and slower if this radar's ranges or speeds would fold."""
    assert radar.chirp is not None and radar.capture is not None
    farthest_m = radar.chirp.range_m(0.5 if radar.capture.real else 1, 1)
    top_speed = float(radar.chirp.speed_m_per_s(np.array(0.5), 1, radar.capture.transmitters))
    length_m = min(_LENGTH_M, 0.9 * farthest_m)
    pace = min(1, 0.9 * top_speed / (_RADAR_M_PER_S + _CAR_M_PER_S))
    left, right = rng.uniform(3, 8, 2) * [-1, 1]
    parts = [(_line((x, rng.uniform(1.5, 4)), (x, _LENGTH_M)), 0.0, 1.0) for x in (left, right)]
    parts.append((rng.uniform([left + 0.5, 4], [right - 0.5, 24], (4, 2)), 0.0, _POLE_LEVEL))
    for x, y in rng.uniform([[left + 1.2, 5], [1, 5]], [[-1, 19], [right - 1.2, 19]]):
        half = np.copysign(_CAR_M[0] / 2, x)  # only its rear and its nearer side are seen
        rear = _line((x + half, y), (x - half, y))
        side = _line((x - half, y + _APART_M), (x - half, y + _CAR_M[1]))
        parts.append((np.r_[rear, side], rng.uniform(-1, 1) * _CAR_M_PER_S, _CAR_LEVEL))
    heights = rng.uniform(-0.5, 1.5, len(parts))
    if radar.array.axes == 1:
        heights[:] = 0
    each = [
        (*xy, z, *rest) for (points, *rest), z in zip(parts, heights, strict=True) for xy in points
    ]
    places, speeds, levels = np.split(np.array(each), [3, 4], 1)
    own_speed = _RADAR_M_PER_S if is_driving else 0.0
    velocities = (speeds - own_speed) * [0, pace, 0]
    amplitudes = levels[:, 0] * (rng.normal(0, 0.5**0.5, (len(places), 2)) @ [1, 1j])
    return Street(places * length_m / _LENGTH_M, velocities, amplitudes, length_m)


def _line(start: tuple[float, float], end: tuple[float, float]) -> np.ndarray:
    return np.linspace(start, end, int(np.hypot(*np.subtract(end, start)) / _APART_M) + 1)
