"""From bins and angles to metres."""

import numpy as np

from keras_cadmm.description.chirp import Chirp
from keras_cadmm.inference.targets import target_columns
from keras_cadmm.radar.processing.targets import Cells
from keras_cadmm.radar.products.view import View


def ranges_and_speeds(
    cells: Cells, chirp: Chirp, transmitters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's range in metres, and its radial speed in metres a second."""
    chirps, samples = cells.power.shape
    speed = chirp.speed_m_per_s(cells.fine_doppler_bin, chirps, transmitters)
    return chirp.true_range_m(cells.fine_range_bin, samples, speed), speed


def shown_targets(cells: Cells, view: View) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """For each target inside the field of view, its cell and its columns."""
    cell, targets = target_columns(cells.targets)
    if view.field_of_view is None:
        return cell, targets
    shown = view.shows(targets["angle_deg"], targets.get("elevation_deg"))
    return cell[shown], {name: values[shown] for name, values in targets.items()}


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
