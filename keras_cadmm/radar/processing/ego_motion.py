"""The motion that a frame is processed with: measured on its map, or given and checked on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.odometry import MEASURED_DOUBT, Odometer, Peaks
from keras_cadmm.radar.processing.still_world import stand_still, still_speed

# These were set on drives like those of `benchmark --parts driving`, with other seeds.
# A board's errors tilt all directions by up to so many times `SpeedSpread.up`, times the root of
# the share that those errors leave unexplained.
_TILT_SPREADS = 40
_MOST_TILT = 0.3  # as a sine
_GIVEN_DOUBT = 0.015  # of the speed, where the frame cannot check it; about a wheel sensor's error
# The frame contradicts a given velocity if it shows one that differs by both of these.
_WRONG_SHARE = 0.15
_WRONG_M_PER_S = 1.0
# So it does if under this share of at least so many peaks stand still.
_LEAST_STILL_SHARE = 0.1
_TELLING_PEAKS = 16


class FrameMotion(NamedTuple):
    """What is known about the radar's motion in a frame.

    Attributes:
        motion: `[4]`, as in `still_world`. NaN if the velocity is not known.
        is_contradicted: The velocity was given, and the frame's echoes do not agree with it.
    """

    motion: np.ndarray
    is_contradicted: bool = False


@dataclass(frozen=True, eq=False)
class EgoMotion:
    """Where the radar's velocity comes from.

    Attributes:
        axes: `[3, 3]`, whose rows are the vehicle's axes in the radar's own: right, ahead and up.
        given: The velocity of the frame of a number, in metres a second along the vehicle's axes.
            None measures it.
    """

    axes: np.ndarray
    given: Callable[[int], np.ndarray] | None = None

    def __call__(self, number: int, rd_map: RangeDopplerMap, odometer: Odometer) -> FrameMotion:
        peaks = odometer.peaks(rd_map)
        measured = odometer.velocity(peaks)
        if measured is not None and peaks.spread.up:
            measured = _levelled(measured, self.axes[2], peaks)
        if self.given is None:
            return FrameMotion(motion_of(measured))
        cycle_m_per_s = odometer.correction.cycle_m_per_s
        given = self.given(number) @ self.axes / cycle_m_per_s
        if np.isnan(given).any():
            return FrameMotion(motion_of(None))
        speed = math.hypot(*given)
        unchecked = motion_of(given, _GIVEN_DOUBT * speed)
        if measured is None:
            return FrameMotion(unchecked, _hardly_any_stand_still(unchecked, peaks))
        if math.dist(given, measured) > max(_WRONG_SHARE * speed, _WRONG_M_PER_S / cycle_m_per_s):
            return FrameMotion(unchecked, True)
        # The still world is allowed to be off by as much as the frame shows it to be.
        return FrameMotion(motion_of(given, abs(speed - math.hypot(*measured))))

    def velocity(self, number: int, motion: np.ndarray, cycle_m_per_s: float) -> np.ndarray:
        """`[3]`: that frame's velocity in metres a second, along the vehicle's axes."""
        if self.given is None or np.isnan(motion[0]):
            return self.axes @ motion[:3] * cycle_m_per_s
        return self.given(number).copy()


def motion_of(velocity: np.ndarray | None, doubt: float = 0.0) -> np.ndarray:
    """The motion with this velocity. Its doubt is at least that of a measured one."""
    if velocity is None:
        return np.full(4, np.nan)
    parts = velocity.tolist()
    return np.array([*parts, max(doubt, MEASURED_DOUBT * math.hypot(*parts))])


def _levelled(velocity: np.ndarray, up: np.ndarray, peaks: Peaks) -> np.ndarray:
    """The velocity at the same speed, without a climb that the board's own errors explain.

    A board with few rows misses all elevations by some degrees, and a vehicle seldom climbs so.
    """
    board_error = np.sort(peaks.residual)[len(peaks.residual) // 4]
    tilt = _TILT_SPREADS * peaks.spread.up * math.sqrt(board_error)
    climb, speed = float(velocity @ up), math.hypot(*velocity)
    if abs(climb) >= min(tilt, _MOST_TILT) * speed:
        return velocity
    return (velocity - climb * up) * (speed / math.sqrt(speed**2 - climb**2))


def _hardly_any_stand_still(motion: np.ndarray, peaks: Peaks) -> bool:
    waves = peaks.waves[:, peaks.have_directions]
    direction, speed = waves[:3], waves[3]
    if len(speed) < _TELLING_PEAKS:
        return False
    periods = np.rint((still_speed(motion, direction) - speed) / peaks.period)
    is_still = stand_still(motion, direction, speed + peaks.period * periods, peaks.spread)
    return bool(is_still.mean() < _LEAST_STILL_SHARE)
