"""Drives along a street, from the delay of each path. They share no code with the package."""

from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.radar import Chirp, Recording
from tests.hardware import HARDWARE, LIGHT

SLOPE, RATE, SAMPLES = 21e12, 4e6, 128
BIN_M = LIGHT * RATE / SAMPLES / SLOPE / 2


@dataclass(frozen=True)
class Scene:
    """Paths `[K]` in the middle of the frame: out towards `places`, and back from `back`.

    The velocities are over the ground. `car` is 0 for what stands still, and else a car's number.
    """

    places: np.ndarray
    velocities: np.ndarray
    amplitudes: np.ndarray
    car: np.ndarray
    back: np.ndarray

    def __add__(self, other):
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Scene(*(np.concatenate(pair) for pair in pairs))

    def __getitem__(self, chosen):
        return Scene(*(values[chosen] for values in vars(self).values()))

    def truth(self, own):
        """Each scatterer's range, sines along x and z, and radial speed."""
        ranges = np.linalg.norm(self.places, axis=-1)
        towards = self.places / ranges[:, None]
        return np.c_[ranges, towards[:, ::2], ((self.velocities - own) * towards).sum(-1)]


def body(rng, places, level=1.0, velocity=(0, 0, 0), car=0, is_rough=True):
    """Scatterers whose amplitude is `level` at 25 m, and grows as one over the range."""
    places = np.array(places, float).reshape(len(places), -1)
    places = np.pad(places, [(0, 0), (0, 3 - places.shape[1])])
    amplitudes = rng.normal(0, 0.5**0.5, (len(places), 2)) @ [1, 1j]
    amplitudes = amplitudes if is_rough else amplitudes / np.abs(amplitudes)
    amplitudes = amplitudes * level * 25 / np.linalg.norm(places, axis=-1)
    velocities = np.tile(np.array(velocity, float), (len(places), 1))
    return Scene(places, velocities, amplitudes, np.full(len(places), car), places)


def line(start, end):
    return np.linspace(start, end, int(np.linalg.norm(np.subtract(end, start)) / 0.15) + 1)


def vehicle(rng, x, y, speed, car, z=0.0, size=(1.8, 4.4), level=1.5):
    """Its rear and its nearer side."""
    half = np.copysign(size[0] / 2, x)
    outline = np.r_[
        line((x + half, y, z), (x - half, y, z)),
        line((x - half, y + 0.15, z), (x - half, y + size[1], z)),
    ]
    return body(rng, outline, level, (0, speed, 0), car)


def poles(rng, left=-6, right=6, heights=(0, 0), count=6):
    places = rng.uniform([left + 0.5, 3, heights[0]], [right - 0.5, 24, heights[1]], (count, 3))
    return body(rng, places, 3, is_rough=False)


def street(rng, car_speeds=(), heights=(0, 0)):
    """Two walls, six poles, and a car for each of up to two speeds over the ground."""
    left, right = rng.uniform(3.5, 8, 2) * [-1, 1]
    scene = poles(rng, left, right, heights)
    for x in (left, right):
        z = rng.uniform(*heights)
        scene += body(rng, line((x, rng.uniform(1.5, 4), z), (x, 25, z)))
    lanes = rng.uniform([left + 1.2, 1], [-1, right - 1.2])
    for car, (x, speed) in enumerate(zip(lanes, car_speeds, strict=False), 1):
        scene += vehicle(rng, x, rng.uniform(5, 19), speed, car, rng.uniform(*heights))
    return scene


def bounced(direct, other, share):
    """The two paths of one scatterer that leave towards its place and return from `other`."""
    other = np.array([[*other, 0][:3]], float)
    there = replace(direct, amplitudes=direct.amplitudes * share, back=other)
    return there + replace(there, places=other, back=direct.places)


def beside_a_rail(rng, speed=0.0):
    """A car's four paths: the direct one, two over the rail once, and one over it twice."""
    rail = rng.uniform(2, 5)
    x, y, share = rng.uniform(-3, rail - 1.5), rng.uniform(6, 22), rng.uniform(0.3, 0.8)
    car = body(rng, [(x, y)], 1, (0, speed + rng.uniform(-5, 5), 0), car=1, is_rough=False)
    mirror = np.array([[2 * rail - x, y, 0]])
    twice = replace(car, places=mirror, back=mirror, amplitudes=car.amplitudes * share**2)
    return car + bounced(car, mirror[0], -share) + twice


@dataclass(frozen=True)
class Rig:
    """A board on a vehicle. The errors are those of each antenna, and follow from `seed`."""

    board: str = "awr1642boost"
    loops: int = 64
    period_s: float = 60e-6
    gain_db: float = 0.5
    phase_deg: float = 7
    seed: int = 0
    snr_db: float = 20  # of an amplitude of 1, in one channel of its cell

    @property
    def hardware(self):
        return HARDWARE[self.board]

    @property
    def transmitters(self):
        return len(self.hardware.x) // self.hardware.receivers

    @property
    def carrier(self):
        return 77.46e9 if self.hardware.design_hz > 70e9 else 61e9

    @property
    def chirp(self):
        return Chirp(self.carrier, SLOPE, RATE, self.period_s, frame_period_s=0.05)

    @property
    def speed_bin(self):
        return LIGHT / self.carrier / 2 / (self.loops * self.transmitters * self.period_s)

    def recording(self, frames, **keywords):
        order = range(1, self.transmitters + 1)
        return Recording(frames, board=self.board, chirp=self.chirp, tx_order=order, **keywords)

    def frame(self, scene, own, rng):
        """`[loops, channels, samples]`, at the velocity `own` of the radar."""
        count, receivers = self.transmitters, self.hardware.receivers
        errors = np.random.default_rng(self.seed).normal(size=(count + receivers, 2))
        gains = np.exp(errors @ [self.gain_db * np.log(10) / 20, 1j * np.radians(self.phase_deg)])
        signs = np.broadcast_to(self.hardware.signs, count * receivers).reshape(count, -1)
        frame = np.zeros((self.loops, count, receivers, SAMPLES), complex)
        for turn in range(count):
            loops = np.arange(self.loops) - self.loops / 2
            echoes = self._echoes(scene, own, turn, (loops * count + turn) * self.period_s)
            frame[:, turn] = echoes * (gains[turn] * gains[count:] * signs[turn])[:, None]
        deviation = (self.loops * SAMPLES / 1.5**2 / 10 ** (self.snr_db / 10) / 2) ** 0.5
        frame += rng.normal(0, deviation, (*frame.shape, 2)) @ [1, 1j]
        return frame.reshape(self.loops, -1, SAMPLES).astype(np.complex64)

    def _echoes(self, scene, own, turn, times):
        sent, heard = self.hardware.antennas(turn + 1)

        def cycles(sample):
            since = (sample - SAMPLES / 2) / RATE
            moved = (times + since)[:, None, None, None] * (scene.velocities - own)
            out = np.linalg.norm(scene.places + moved - sent, axis=-1)
            back = np.linalg.norm(scene.back + moved - heard[:, None], axis=-1)
            return (out + back) / LIGHT * (self.carrier + SLOPE * since)

        def tones(turns):
            angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            return np.cos(angle) + 1j * np.sin(angle)

        # Within a chirp each path is a tone, which is a coarse one times a fine one.
        middle = cycles(SAMPLES / 2)[:, :, None]
        step = (cycles(SAMPLES) - cycles(0))[:, :, None] / SAMPLES
        coarse = tones(middle + step * np.arange(-SAMPLES / 2, SAMPLES / 2, 16)[:, None])
        fine = tones(step * np.arange(16)[:, None])
        summed = (coarse * scene.amplitudes.astype("F")) @ fine.swapaxes(2, 3)
        return summed.reshape(len(times), len(heard), SAMPLES)


def sines_of(columns):
    azimuth = np.radians(columns["angle_deg"])
    elevation = np.radians(columns.get("elevation_deg", 0 * azimuth))
    return np.sin(azimuth) * np.cos(elevation), np.sin(elevation)


def scores(points, scene, own):
    """The shares of right points, covered scatterers, found cars, and still points that move."""
    columns, truth = points.columns, scene.truth(own)
    is_near = np.abs(columns["range_m"][:, None] - truth[:, 0]) < 0.3
    is_near &= np.abs(sines_of(columns)[0][:, None] - truth[:, 1]) < 0.05
    is_right = is_near & (np.abs(columns["speed_m_per_s"][:, None] - truth[:, 3]) < 0.6)
    found = [is_right[:, scene.car == car].any(0).mean() > 0.5 for car in set(scene.car) - {0}]
    near_a_car = np.abs(columns["range_m"][:, None] - truth[scene.car > 0, 0]) < 0.6
    near_a_car &= np.abs(sines_of(columns)[0][:, None] - truth[scene.car > 0, 1]) < 0.15
    ground_speed = columns.get("ground_speed_m_per_s", columns["speed_m_per_s"])
    moving = np.abs(ground_speed[~near_a_car.any(1)]) > 1.5
    return (
        is_right.any(1).mean(),
        is_right.any(0).mean(),
        np.mean(found or [1]),
        np.mean([*moving] or [0]),
    )
