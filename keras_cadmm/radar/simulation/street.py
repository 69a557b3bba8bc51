"""A made-up street: two walls, four poles and two cars, of about 380 scatterers."""

from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.signal.transforms import noise_bandwidth
from keras_cadmm.radar.simulation.paths import echoes_of_many

LENGTH_M, RADAR_M_PER_S = 25.0, 3.0
_APART_M, _CAR_M, _CAR_M_PER_S = 0.15, (1.8, 4.4), 3.0
_POLE_LEVEL, _CAR_LEVEL = 3.0, 1.5  # over a wall's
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
        """Without what the radar has passed, or what has left the street."""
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


def street(
    rng: np.random.Generator,
    is_driving: bool,
    has_heights: bool,
    length_m: float = LENGTH_M,
    radar_m_per_s: float = RADAR_M_PER_S,
) -> Street:
    """A shorter one is a model to scale, and so are the speeds under a slower radar."""
    left, right = rng.uniform(3, 8, 2) * [-1, 1]
    parts = [(_line((x, rng.uniform(1.5, 4)), (x, LENGTH_M)), 0.0, 1.0) for x in (left, right)]
    parts.append((rng.uniform([left + 0.5, 4], [right - 0.5, 24], (4, 2)), 0.0, _POLE_LEVEL))
    for x, y in rng.uniform([[left + 1.2, 5], [1, 5]], [[-1, 19], [right - 1.2, 19]]):
        half = np.copysign(_CAR_M[0] / 2, x)  # only its rear and its nearer side are seen
        rear = _line((x + half, y), (x - half, y))
        side = _line((x - half, y + _APART_M), (x - half, y + _CAR_M[1]))
        parts.append((np.r_[rear, side], rng.uniform(-1, 1) * _CAR_M_PER_S, _CAR_LEVEL))
    heights = rng.uniform(-0.5, 1.5, len(parts)) * has_heights
    each = [
        (*xy, z, *rest) for (points, *rest), z in zip(parts, heights, strict=True) for xy in points
    ]
    places, speeds, levels = np.split(np.array(each), [3, 4], 1)
    velocities = (speeds - RADAR_M_PER_S * is_driving) * [0, radar_m_per_s / RADAR_M_PER_S, 0]
    amplitudes = levels[:, 0] * (rng.normal(0, 0.5**0.5, (len(places), 2)) @ [1, 1j])
    return Street(places * length_m / LENGTH_M, velocities, amplitudes, length_m)


def _line(start: tuple[float, float], end: tuple[float, float]) -> np.ndarray:
    return np.linspace(start, end, int(np.hypot(*np.subtract(end, start)) / _APART_M) + 1)
