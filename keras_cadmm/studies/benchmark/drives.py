"""Simulated frames of a moving radar, and the scores of their points."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.radar import Points, Radar, Recording
from keras_cadmm.radar.processing.fold_waves import directions_of
from keras_cadmm.radar.simulation.paths import as_recorded
from keras_cadmm.radar.simulation.street import Street
from keras_cadmm.studies.benchmark.streets import StreetRadar, antenna_errors

# A point is right if a scatterer lies this near in range, in the sine across, and in speed.
REACH = np.array([0.3, 0.05, 0.6])
_BESIDE_A_CAR = np.array([0.6, 0.15])  # a point this near to a car may belong to it
_MOVING_M_PER_S = 1.5


class Vehicle(NamedTuple):
    """A board with its chirps, and the standard deviations of each antenna's gain and phase."""

    name: str
    loops: int
    period_s: float
    gain_db: float = 0.5
    phase_deg: float = 7.0
    offsets: tuple[float, ...] | None = None

    @property
    def board(self) -> StreetRadar:
        return StreetRadar(self.name, self.loops, self.period_s, self.offsets)

    def recording(self, frames: list[np.ndarray]) -> Recording:
        return self.board.recording(frames)

    def radar(self) -> Radar:
        return self.board.radar()

    def recorded(self, echoes: np.ndarray, radar: Radar, rng: np.random.Generator) -> np.ndarray:
        """The frame of these virtual channels, with errors of the antennas and unit noise."""
        gains = antenna_errors(rng, radar, self.gain_db, self.phase_deg)
        frame = as_recorded(gains[:, None] * echoes, radar)
        return (frame + rng.normal(0, 0.5**0.5, (*frame.shape, 2)) @ [1, 1j]).astype(np.complex64)


class Drive(NamedTuple):
    """A frame, and its K scatterers in the middle of that frame.

    Attributes:
        truth: `[K, 4]`: the range, the sine across, the radial speed, and the sine upwards.
        ground_speed: `[K]`, in the direction of the drive.
    """

    frame: np.ndarray
    truth: np.ndarray
    ground_speed: np.ndarray

    @classmethod
    def of(
        cls, street: Street, speed: float, vehicle: Vehicle, rng: np.random.Generator
    ) -> "Drive":
        radar, street = vehicle.radar(), street.after(0)
        half_frame_s = vehicle.loops * radar.transmitters * vehicle.period_s / 2
        places = street.places + half_frame_s * street.velocities
        range_m = np.linalg.norm(places, axis=-1)
        radial_speed = (places * street.velocities).sum(-1) / range_m
        truth = np.c_[range_m, places[:, 0] / range_m, radial_speed, places[:, 2] / range_m]
        frame = vehicle.recorded(street.echoes(replace(radar, doppler_offsets=None)), radar, rng)
        return cls(frame, truth, street.velocities[:, 1] + speed)

    def scores(self, points: Points) -> list[Any]:
        """The shares of right points, covered scatterers, found cars and still points that move.

        A car is found if over half of its scatterers are covered, which takes their true speed.
        """
        distances = np.abs(places_of(points)[:, None] - self.truth[:, :3])
        is_near = (distances < REACH).all(-1)
        is_covered, is_car = is_near.any(0), self.ground_speed != 0
        cars = np.unique(self.ground_speed[is_car])
        found = [is_covered[self.ground_speed == car].mean() > 0.5 for car in cars]
        is_still = ~(distances[:, is_car, :2] < _BESIDE_A_CAR).all(-1).any(1)
        ground_speed = points.columns.get("ground_speed_m_per_s", points.columns["speed_m_per_s"])
        moving = np.mean(np.abs(ground_speed[is_still]) > _MOVING_M_PER_S)
        return [is_near.any(1).mean(), is_covered.mean(), np.mean(found or np.nan), moving]


def places_of(points: Points) -> np.ndarray:
    """`[points, 3]`, as the first columns of `Drive.truth`."""
    columns = points.columns
    across = directions_of(columns["angle_deg"], columns.get("elevation_deg"))[0]
    return np.c_[columns["range_m"], across, columns["speed_m_per_s"]]
