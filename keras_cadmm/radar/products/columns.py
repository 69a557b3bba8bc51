"""The table of a frame's points."""

from typing import NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.inference.targets import ELEVATION_COLUMNS
from keras_cadmm.radar.processing.windows import centre_phase
from keras_cadmm.radar.products.coordinates import coordinates
from keras_cadmm.radar.products.view import View

Columns = dict[str, np.ndarray]


class Listed(NamedTuple):
    """The points of a frame in the map's own units. Each array has one value for each.

    Attributes:
        targets: The figures of the fit, as `target_columns` gives them. The amplitudes are the
            targets' own, and not what their cells hold of them.
        range_bin, doppler_bin, snr_db, is_bounce: Those of each point's cell.
        doppler: The target's own, in cycles a loop.
        doppler_std, range_std: The standard deviations, in bins.
        shape: The loops and the range bins of the map.
    """

    targets: Columns
    range_bin: np.ndarray
    doppler_bin: np.ndarray
    snr_db: np.ndarray
    is_bounce: np.ndarray
    fine_range_bin: np.ndarray
    doppler: np.ndarray
    target_snr_db: np.ndarray
    doppler_std: np.ndarray
    range_std: np.ndarray
    shape: tuple[int, ...]


def columns_of(number: int, listed: Listed, radar: Radar, view: View) -> Columns:
    """The table of a frame. Its columns do not change if faulty channels leave no elevation."""
    targets, count, chirp = listed.targets, len(listed.range_bin), radar.chirp
    columns = {
        "frame": np.full(count, number),
        "range_bin": listed.range_bin,
        "doppler_bin": listed.doppler_bin,
        "angle_deg": targets["angle_deg"],
        "amplitude": targets["amplitude"],
        "phase_deg": _phase_deg(listed, radar.conjugate),
        "angle_std_deg": targets["angle_std_deg"],
        "unexplained": targets["unexplained"],
        "snr_db": listed.snr_db,
    }
    (chirps, samples), place = listed.shape, []
    if chirp is not None:
        speed = listed.doppler * chirp.cycle_m_per_s(radar.transmitters)
        range_m = chirp.true_range_m(listed.fine_range_bin, samples, speed)
        place = view.placed(
            coordinates(range_m, targets["angle_deg"], targets.get("elevation_deg"))
        )
        columns["range_m"], columns["speed_m_per_s"] = range_m, speed
        columns["x_m"], columns["y_m"] = place[:2]
    columns["saturated"] = targets["saturated"]
    if radar.array.axes == 2:
        for name in ELEVATION_COLUMNS:
            columns[name] = targets[name] if name in targets else np.full(count, np.nan)
    if len(place) == 3:
        columns["z_m"] = place[2]
    elif place and radar.array.axes == 2:
        columns["z_m"] = np.full(count, np.nan)
    time_s = None if chirp is None else chirp.time_s(number)
    if time_s is not None:
        columns["time_s"] = np.full(count, time_s)

    columns["multipath"], columns["target_snr_db"] = listed.is_bounce, listed.target_snr_db
    if chirp is not None:
        speed_bin = chirp.cycle_m_per_s(radar.transmitters) / chirps
        columns["range_std_m"] = listed.range_std * chirp.range_m(1, samples)
        columns["speed_std_m_per_s"] = listed.doppler_std * speed_bin
    return columns


def ego_columns(ground_speed: np.ndarray, velocity: np.ndarray) -> Columns:
    """The further columns of a moving radar, from speeds in metres a second."""
    return {
        "ground_speed_m_per_s": ground_speed,
        "ego_x_m_per_s": np.full(len(ground_speed), velocity[0]),
        "ego_y_m_per_s": np.full(len(ground_speed), velocity[1]),
    }


def _phase_deg(listed: Listed, conjugate: bool) -> np.ndarray:
    """Each target's phase in the middle of the frame, without its bin's own phase."""
    chirps, samples = listed.shape
    lag = centre_phase(listed.range_bin, samples) + centre_phase(listed.doppler_bin, chirps)
    phase_deg = listed.targets["phase_deg"] + (-360 if conjugate else 360) * lag
    return 180 - (180 - phase_deg) % 360
