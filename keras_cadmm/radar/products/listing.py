"""From a frame's cells to its points."""

import functools

import numpy as np

from keras_cadmm.description.models import estimator_without_faults
from keras_cadmm.description.radar import Radar
from keras_cadmm.inference.estimator import Estimator, model_of
from keras_cadmm.inference.request import Policy
from keras_cadmm.inference.targets import ELEVATION_COLUMNS
from keras_cadmm.radar.inspection.array_error import array_error_in_frame
from keras_cadmm.radar.processing.dense import with_thermal_noise
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import KEPT_CHANNEL_SETS
from keras_cadmm.radar.processing.targets import (
    Cells,
    FitSettings,
    targets_of_dense_cells,
    targets_of_peaks,
)
from keras_cadmm.radar.processing.windows import centre_phase
from keras_cadmm.radar.products.coordinates import coordinates, ranges_and_speeds, shown_targets
from keras_cadmm.radar.products.points import Origin, Points
from keras_cadmm.radar.products.view import View
from keras_cadmm.radar.walk import InspectedFrame


class PointLister:
    """Makes the points of a radar's frames.

    Args:
        estimator: For the radar's array and sign, without its gains.
        dense: The frames' cells are dense ones, and not peaks.
    """

    def __init__(
        self,
        radar: Radar,
        estimator: Estimator,
        policy: Policy,
        gate: RangeGate,
        view: View,
        dense: bool,
    ) -> None:
        self._radar, self._estimator, self._policy = radar, estimator, policy
        self._gate, self._view, self._dense = gate, view, dense
        self._fit_without_faults = functools.lru_cache(KEPT_CHANNEL_SETS)(self._new_fit)

    def __call__(self, frame: InspectedFrame) -> Points:
        cells = self._cells(frame)
        shown_bins = self._gate.bins_to_show(frame.cells.rd_map.usable_bins)
        columns = _columns(frame.number, cells, self._radar, self._view)
        origin = Origin(cells, self._radar, shown_bins, self._view)
        return Points(frame.number, columns, cells.array_error, origin)

    def _cells(self, frame: InspectedFrame) -> Cells:
        inspection, (echoes, rd_map, correction) = frame.inspection, frame.cells
        estimator, policy = self._estimator, self._policy
        if inspection.radar is not self._radar:
            estimator, policy = self._fit_without_faults(inspection.radar)
        find_targets = targets_of_peaks
        if self._dense:
            echoes = with_thermal_noise(echoes, rd_map).calibrated(inspection.gain_errors)
            find_targets = targets_of_dense_cells
        corrected = correction(echoes)
        array_error = inspection.array_error
        if array_error is None:
            measured = array_error_in_frame(corrected, self._gate, estimator.array)
            array_error = max(measured, model_of(estimator).array_error)
        fitted = find_targets(corrected, FitSettings(estimator, policy, array_error), self._gate)
        return fitted.as_cells(echoes.snr_db, rd_map.power, array_error)

    def _new_fit(self, working: Radar) -> tuple[Estimator, Policy]:
        policy = self._policy
        min_count = min(policy.min_count, working.array.max_targets)
        estimator = estimator_without_faults(self._estimator, self._radar, working)
        return estimator, Policy(policy.false_alarm, min_count, policy.effort)


def _columns(number: int, cells: Cells, radar: Radar, view: View) -> dict[str, np.ndarray]:
    """The table of a frame. Its columns do not change if faulty channels leave no elevation."""
    cell, targets = shown_targets(cells, view)
    lag_deg = _phase_lag_deg(cells)[cell]
    phase_deg = targets["phase_deg"]
    columns = {
        "frame": np.full(len(cell), number),
        "range_bin": cells.range_bin[cell],
        "doppler_bin": cells.doppler_bin[cell],
        "angle_deg": targets["angle_deg"],
        "amplitude": targets["amplitude"],
        "phase_deg": 180 - (180 - phase_deg - (-lag_deg if radar.conjugate else lag_deg)) % 360,
        "angle_std_deg": targets["angle_std_deg"],
        "unexplained": targets["unexplained"],
        "snr_db": cells.snr_db[cell],
    }
    place = []
    if radar.chirp is not None:
        range_m, speed = ranges_and_speeds(cells, radar.chirp, radar.transmitters)
        own = coordinates(range_m[cell], targets["angle_deg"], targets.get("elevation_deg"))
        place = view.placed(own)
        columns["range_m"], columns["speed_m_per_s"] = range_m[cell], speed[cell]
        columns["x_m"], columns["y_m"] = place[:2]
    columns["saturated"] = targets["saturated"]
    if radar.array.axes == 2:
        for name in ELEVATION_COLUMNS:
            columns[name] = targets[name] if name in targets else np.full(len(cell), np.nan)
    if len(place) == 3:
        columns["z_m"] = place[2]
    elif place and radar.array.axes == 2:
        columns["z_m"] = np.full(len(cell), np.nan)
    time_s = None if radar.chirp is None else radar.chirp.time_s(number)
    if time_s is not None:
        columns["time_s"] = np.full(len(cell), time_s)
    return columns


def _phase_lag_deg(cells: Cells) -> np.ndarray:
    """Each bin's own phase. Without it, a target's phase is that in the middle of the frame."""
    chirps, samples = cells.power.shape
    return 360 * (centre_phase(cells.range_bin, samples) + centre_phase(cells.doppler_bin, chirps))
