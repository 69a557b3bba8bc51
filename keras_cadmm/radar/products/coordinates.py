"""From ranges and angles to Cartesian coordinates."""

import numpy as np


def coordinates(
    distance: np.ndarray, angle_deg: np.ndarray, elevation_deg: np.ndarray | None
) -> list[np.ndarray]:
    """x, y and, where there are elevations, z."""
    azimuth = np.radians(angle_deg)
    if elevation_deg is None:
        return [distance * np.sin(azimuth), distance * np.cos(azimuth)]
    elevation = np.radians(elevation_deg)
    level = distance * np.cos(elevation)
    return [level * np.sin(azimuth), level * np.cos(azimuth), distance * np.sin(elevation)]
