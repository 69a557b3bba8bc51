"""A made-up street: two walls, some poles and two cars, of about 400 scatterers."""

from typing import NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.processing.windows import noise_bandwidth
from keras_cadmm.radar.simulation.paths import echoes_of_many

_LENGTH_M = 25.0  # about the range of the example's chirp
_APART_M = 0.15  # between scatterers; under a range bin, so that a wall has no gaps
_VIEW_DEG = 75
_CAR_M = (1.8, 4.4)  # a car's width and length
# The radar's speed and the cars' highest. Together they stay below where the Doppler folds.
_RADAR_M_PER_S = 3.0
_CAR_M_PER_S = 3.0
_OVERTAKING_M_PER_S = 6.0  # on a drive at any speed, the cars differ from it by up to this
# The amplitudes of a pole and of a car's scatterer, over that of a wall's.
_POLE_LEVEL = 3.0
_CAR_LEVEL = 1.5
_WALL_SNR = 100  # of a scatterer at the street's end, in one channel of its cell


class Street(NamedTuple):
    """Scatterers `[K]`, as the radar sees them.

    Attributes:
        places, velocities: `[K, 3]`, x to the right, y ahead and z up.
        amplitudes: Complex, at the street's end. Nearer, they grow as one over the range.
        is_endless: What leaves at one end comes in again at the other. The radar sees it until it
            is 75 degrees aside, as an antenna behind a bumper does.
    """

    places: np.ndarray
    velocities: np.ndarray
    amplitudes: np.ndarray
    length_m: float
    is_endless: bool = False

    def after(self, seconds: float) -> "Street":
        """The street some time later, without what the radar has passed or what has left."""
        places = self.places + seconds * self.velocities
        nearest_m = np.full(len(places), self.length_m / 50)
        if self.is_endless:
            places[:, 1] %= self.length_m
            nearest_m = np.abs(places[:, 0]) / np.tan(np.radians(_VIEW_DEG))
        kept = (places[:, 1] > nearest_m) & (places[:, 1] <= self.length_m)
        return self._replace(
            places=places[kept], velocities=self.velocities[kept], amplitudes=self.amplitudes[kept]
        )

    def echoes(self, radar: Radar) -> np.ndarray:
        """A frame, for noise of variance 1 in each complex sample."""
        assert radar.capture is not None
        sizes = radar.capture.chirps, radar.capture.samples
        level = np.sqrt(_WALL_SNR * np.prod([noise_bandwidth(n) / n for n in sizes]))
        levels = level * self.amplitudes * self.length_m / np.linalg.norm(self.places, axis=-1)
        return echoes_of_many(radar, self.places, self.velocities, levels)


class Part(NamedTuple):
    """A rigid thing: its scatterers `[K, 2]`, its speed ahead, and their mean amplitude."""

    outline: np.ndarray
    speed_m_per_s: float
    level: float


def street(rng: np.random.Generator, radar: Radar, is_driving: bool) -> Street:
    """A random street, made smaller and slower if this radar's ranges or speeds would fold."""
    assert radar.chirp is not None and radar.capture is not None
    top_speed = radar.chirp.cycle_m_per_s(radar.capture.transmitters) / 2
    pace = min(1, 0.9 * top_speed / (_RADAR_M_PER_S + _CAR_M_PER_S))
    left, right = rng.uniform(3, 8, 2) * [-1, 1]
    parts = [Part(line((x, rng.uniform(1.5, 4)), (x, _LENGTH_M)), 0, 1) for x in (left, right)]
    parts.append(Part(rng.uniform([left + 0.5, 4], [right - 0.5, 24], (4, 2)), 0, _POLE_LEVEL))
    for x, y in rng.uniform([[left + 1.2, 5], [1, 5]], [[-1, 19], [right - 1.2, 19]]):
        parts.append(vehicle(x, y, pace * rng.uniform(-1, 1) * _CAR_M_PER_S))
    return street_of(parts, rng, radar, pace * _RADAR_M_PER_S if is_driving else 0.0)


def drive(rng: np.random.Generator, radar: Radar, speed_m_per_s: float) -> Street:
    """An endless street at this speed, whether it folds or not. Two cars drive the same way."""
    scene = street_of(parts_of_a_drive(rng, speed_m_per_s), rng, radar, speed_m_per_s)
    return scene._replace(is_endless=True)


def parts_of_a_drive(rng: np.random.Generator, speed_m_per_s: float) -> list[Part]:
    """Two walls, six poles beside them, and a car in the lane on either side of the radar."""
    walls = rng.uniform(5, 8, 2) * [-1, 1]
    parts = [Part(line((x, _APART_M), (x, _LENGTH_M)), 0, 1) for x in walls]
    kerbs = np.repeat(walls, 3) * rng.uniform(0.8, 0.9, 6)
    parts.append(Part(np.c_[kerbs, rng.uniform(0, _LENGTH_M, 6)], 0, _POLE_LEVEL))
    for x, y in rng.uniform([[-3, 5], [2, 5]], [[-2, 19], [3, 19]]):
        parts.append(vehicle(x, y, speed_m_per_s + rng.uniform(-1, 1) * _OVERTAKING_M_PER_S))
    return parts


def vehicle(
    x: float,
    y: float,
    speed_m_per_s: float,
    size_m: tuple[float, float] = _CAR_M,
    level: float = _CAR_LEVEL,
) -> Part:
    """One whose rear has its middle at this place. Only that and its nearer side are seen."""
    half = np.copysign(size_m[0] / 2, x)
    rear = line((x + half, y), (x - half, y))
    side = line((x - half, y + _APART_M), (x - half, y + size_m[1]))
    return Part(np.r_[rear, side], speed_m_per_s, level)


def street_of(
    parts: list[Part], rng: np.random.Generator, radar: Radar, speed_m_per_s: float
) -> Street:
    """The parts at random heights, as a radar of this speed sees them, and within its range."""
    assert radar.chirp is not None and radar.capture is not None
    length_m = min(_LENGTH_M, 0.9 * radar.chirp.range_m(0.5 if radar.capture.real else 1, 1))
    heights = rng.uniform(-0.5, 1.5, len(parts))
    if radar.array.axes == 1:
        heights[:] = 0
    each = [
        (*xy, z, *rest) for (points, *rest), z in zip(parts, heights, strict=True) for xy in points
    ]
    places, speeds, levels = np.split(np.array(each), [3, 4], 1)
    velocities = (speeds - speed_m_per_s) * [0, 1, 0]
    amplitudes = levels[:, 0] * (rng.normal(0, 0.5**0.5, (len(places), 2)) @ [1, 1j])
    return Street(places * length_m / _LENGTH_M, velocities, amplitudes, length_m)


def line(start: tuple[float, float], end: tuple[float, float]) -> np.ndarray:
    """The scatterers of a straight edge."""
    return np.linspace(start, end, int(np.hypot(*np.subtract(end, start)) / _APART_M) + 1)
