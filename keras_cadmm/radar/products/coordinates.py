"""From bins and angles to metres."""

import numpy as np

from keras_cadmm.radar.cells.detection import Cells
from keras_cadmm.radar.instrument.chirp import Chirp


def ranges_and_speeds(
    cells: Cells, chirp: Chirp, transmitters: int
) -> tuple[np.ndarray, np.ndarray]:
    """In metres, and metres a second."""
    chirps, samples = cells.power.shape
    speed = chirp.speed_m_per_s(cells.fine_doppler_bin, chirps, transmitters)
    return chirp.true_range_m(cells.fine_range_bin, samples, speed), speed


def coordinates(
    distance: np.ndarray, angle_deg: np.ndarray, elevation_deg: np.ndarray | None
) -> list[np.ndarray]:
    """x, y and, where there are elevations, z."""
    azimuth = np.radians(angle_deg)
    if elevation_deg is None:
        return [distance * np.sin(azimuth), distance * np.cos(azimuth)]
    level = distance * np.cos(elevation := np.radians(elevation_deg))
    return [level * np.sin(azimuth), level * np.cos(azimuth), distance * np.sin(elevation)]
