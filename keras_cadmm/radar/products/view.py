"""Which targets are listed as points, and in whose coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm._values import numbers
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, option


@dataclass(frozen=True)
class View:
    """The default lists every target, in the radar's own coordinates.

    Attributes:
        field_of_view: The largest azimuth and elevation to list, to either side, in degrees.
        mount: The radar's x, y and z in metres, and its yaw, pitch and roll in degrees.
    """

    field_of_view: tuple[float, float] | None = None
    mount: tuple[float, ...] | None = None

    def shows(self, angle_deg: np.ndarray, elevation_deg: np.ndarray | None) -> np.ndarray:
        """Which of these directions are inside the field of view. An elevation of NaN is."""
        azimuth, elevation = self.field_of_view or (90, 90)
        beside = np.abs(angle_deg) > azimuth
        return ~beside if elevation_deg is None else ~beside & ~(np.abs(elevation_deg) > elevation)

    def placed(self, own: list[np.ndarray]) -> list[np.ndarray]:
        """The coordinates of points whose x, y and perhaps z are given as the radar sees them.

        With a mount, the result always has a z.
        """
        if self.mount is None:
            return own
        turned = _rotated(own if len(own) == 3 else [*own, 0 * own[0]], self.mount[3:])
        return [value + shift for value, shift in zip(turned, self.mount[:3], strict=True)]

    def vehicle_axes(self, has_elevation: bool) -> np.ndarray:
        """`[3, 3]`: the vehicle's axes as rows, in those of the radar's directions.

        A linear array gives its targets no elevation. Most lie level with the vehicle, and not with
        the radar, so its pitch does not count.
        """
        yaw, pitch, roll = self.mount[3:] if self.mount else (0, 0, 0)
        return np.array(_rotated(list(np.eye(3)), (yaw, pitch * has_elevation, roll)))


def view_for(radar: Radar, field_of_view: Any, mount: Any) -> View:
    """The view that these options of `points` and `images` describe."""
    limits = None if field_of_view is None else _checked_limits(field_of_view)
    place = None if mount is None else _checked_mount(mount, radar)
    return View(limits, place)


def _checked_limits(field_of_view: Any) -> tuple[float, float]:
    limits = numbers("field_of_view", field_of_view)
    if len(limits) > 2 or not 0 < min(limits) <= max(limits) <= 90:
        raise InputError(
            f"{option('field_of_view')}: expected AZ or AZ,EL: the degrees to either side, "
            f"above 0 and up to 90, got {field_of_view!r}"
        )
    return limits[0], limits[1] if len(limits) == 2 else 90


def _checked_mount(mount: Any, radar: Radar) -> tuple[float, ...]:
    place = numbers("mount", mount)
    if len(place) != 6 or not np.abs(place).max() < 1e9:
        raise InputError(
            f"{option('mount')}: expected X,Y,Z,YAW,PITCH,ROLL in metres and degrees, got {mount!r}"
        )
    if radar.chirp is None:
        raise InputError(
            f"{option('mount')}: would have no effect without {option('chirp')}, which gives "
            "the points in metres"
        )
    return tuple(place)


def _rotated(xyz: list[np.ndarray], angles_deg: Sequence[float]) -> list[np.ndarray]:
    """From the radar's axes to the vehicle's, for this yaw, pitch and roll."""
    x, y, z = xyz
    yaw, pitch, roll = np.radians(angles_deg)
    # The turn that is named last is the one about the radar's own axis, so it comes first.
    z, x = _turned(z, x, roll)
    y, z = _turned(y, z, pitch)
    y, x = _turned(y, x, yaw)
    return [x, y, z]


def _turned(a: np.ndarray, b: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Two coordinates, turned so that the first axis moves towards the second."""
    return a * np.cos(angle) - b * np.sin(angle), a * np.sin(angle) + b * np.cos(angle)
