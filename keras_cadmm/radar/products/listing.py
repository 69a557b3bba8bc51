"""From a frame's cells to its points."""

import functools

import numpy as np

from keras_cadmm.description.models import estimator_without_faults
from keras_cadmm.description.radar import Radar
from keras_cadmm.inference.estimator import Estimator, model_of
from keras_cadmm.inference.request import Policy
from keras_cadmm.inference.targets import target_columns
from keras_cadmm.radar.inspection.array_error import array_error_in_frame
from keras_cadmm.radar.processing.dense import with_thermal_noise
from keras_cadmm.radar.processing.division.virtual_cube import VirtualCube
from keras_cadmm.radar.processing.fold_waves import directions_of
from keras_cadmm.radar.processing.interpolation import measures_of
from keras_cadmm.radar.processing.migration import height_of, with_blur
from keras_cadmm.radar.processing.multipath import without_bounces
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import KEPT_CHANNEL_SETS, SearchOptions
from keras_cadmm.radar.processing.still_world import still_speed
from keras_cadmm.radar.processing.targets import (
    FitSettings,
    FittedCells,
    targets_of_dense_cells,
    targets_of_peaks,
)
from keras_cadmm.radar.processing.untangling import untangled
from keras_cadmm.radar.products.columns import Listed, columns_of, ego_columns
from keras_cadmm.radar.products.points import Origin, Points
from keras_cadmm.radar.products.view import View
from keras_cadmm.radar.walk import InspectedFrame


class PointLister:
    """Makes the points of a radar's frames.

    Args:
        estimator: For the radar's array and sign, without its gains.
        options: Those that the frames' cells were found with.
    """

    def __init__(
        self,
        radar: Radar,
        estimator: Estimator,
        policy: Policy,
        gate: RangeGate,
        view: View,
        options: SearchOptions,
    ) -> None:
        self._radar, self._estimator, self._policy = radar, estimator, policy
        self._gate, self._view, self._options = gate, view, options
        self._fit_without_faults = functools.lru_cache(KEPT_CHANNEL_SETS)(self._new_fit)

    def __call__(self, frame: InspectedFrame) -> Points:
        rd_map, radar = frame.cells.rd_map, self._radar
        fitted, snr_db, array_error = self._fitted(frame)
        row, listed = self._listed(fitted, snr_db, frame)
        is_shown = self._are_shown(listed, frame)
        if not is_shown.all():
            row, listed = row[is_shown], _only(listed, is_shown)

        columns = columns_of(frame.number, listed, radar, self._view)
        if self._options.ego_motion is not None:
            ground_speed = listed.doppler - still_speed(rd_map.motion, _directions(listed))
            cycle_m_per_s = frame.cells.correction.cycle_m_per_s
            columns |= ego_columns(cycle_m_per_s * ground_speed, frame.ego_velocity)
        origin = Origin(
            power=rd_map.power,
            detections=(fitted.echoes.doppler_bin, fitted.echoes.range_bin),
            distance=columns.get("range_m", listed.fine_range_bin),
            radar=radar,
            shown_bins=self._gate.bins_to_show(rd_map.usable_bins),
            view=self._view,
        )
        snapshots = _in_all_channels(fitted.echoes.aligned[row], frame.inspection.radar, radar)
        return Points(frame.number, columns, array_error, origin, frame.ego_velocity, snapshots)

    def _fitted(self, frame: InspectedFrame) -> tuple[FittedCells, np.ndarray, float]:
        """The frame's targets, the SNR of each of their cells, and the array error."""
        inspection, cells = frame.inspection, frame.cells
        echoes, rd_map, correction = cells.echoes, cells.rd_map, cells.correction
        estimator, policy = self._estimator, self._policy
        if inspection.radar is not self._radar:
            estimator, policy = self._fit_without_faults(inspection.radar)
        find_targets = targets_of_peaks
        if self._options.dense:
            echoes = with_thermal_noise(echoes, rd_map).calibrated(inspection.gain_errors)
            find_targets = targets_of_dense_cells
        corrected, index, bounces = untangled(correction(echoes), rd_map, correction)
        array_error = inspection.array_error
        if array_error is None:
            others = without_bounces(corrected, bounces)
            measured = array_error_in_frame(others, self._gate, estimator.array)
            array_error = max(measured, model_of(estimator).array_error)
        array_error = max(array_error, inspection.radar.least_error)
        settings = FitSettings(estimator, policy, array_error, correction.sweep_share)
        fitted = find_targets(
            with_blur(corrected, rd_map, correction), settings, self._gate, bounces
        )
        fitted = fitted._replace(index=index[fitted.index])
        if isinstance(rd_map.cube, VirtualCube):
            is_unsure = rd_map.cube.is_unsure(rd_map.rows_of(echoes), echoes.range_bin)
            fitted.targets.saturated[is_unsure[fitted.index]] = True
        return fitted, echoes.snr_db[fitted.index], array_error

    def _listed(
        self, fitted: FittedCells, snr_db: np.ndarray, frame: InspectedFrame
    ) -> tuple[np.ndarray, Listed]:
        """Each target's row among the fitted ones, and the target at its own place."""
        echoes, cells = fitted.echoes, frame.cells
        row, targets = target_columns(fitted.targets)
        measures = measures_of(
            fitted, cells.echoes, cells.rd_map, cells.correction, self._options.dense, len(row)
        )
        doppler_bin = echoes.doppler_bin[row]
        height = height_of(doppler_bin, cells.correction.sweep_share)
        targets["amplitude"] /= measures.kept_share * height
        return row, Listed(
            targets=targets,
            range_bin=echoes.range_bin[row],
            doppler_bin=doppler_bin,
            snr_db=snr_db[row],
            is_bounce=fitted.is_bounce[row],
            fine_range_bin=measures.fine_range_bin,
            doppler=measures.doppler,
            target_snr_db=10 * np.log10(measures.snr),
            doppler_std=measures.doppler_std,
            range_std=measures.range_std,
            shape=cells.rd_map.power.shape,
        )

    def _are_shown(self, listed: Listed, frame: InspectedFrame) -> np.ndarray:
        """Which of the targets the user has asked for."""
        targets, cells = listed.targets, frame.cells
        is_shown = self._gate.passes(listed.range_bin, listed.fine_range_bin, listed.doppler)
        if self._view.field_of_view is not None:
            is_shown &= self._view.shows(targets["angle_deg"], targets.get("elevation_deg"))
        if cells.drops_still_targets:
            is_shown &= ~cells.stand_still(_directions(listed), listed.doppler)
        return is_shown

    def _new_fit(self, working: Radar) -> tuple[Estimator, Policy]:
        policy = self._policy
        min_count = min(policy.min_count, working.array.max_targets)
        estimator = estimator_without_faults(self._estimator, self._radar, working)
        return estimator, Policy(policy.false_alarm, min_count, policy.effort)


def _directions(listed: Listed) -> np.ndarray:
    return directions_of(listed.targets["angle_deg"], listed.targets.get("elevation_deg"))


def _only(listed: Listed, is_kept: np.ndarray) -> Listed:
    targets, *arrays, shape = listed
    kept = {name: values[is_kept] for name, values in targets.items()}
    return Listed._make([kept, *(values[is_kept] for values in arrays), shape])


def _in_all_channels(y: np.ndarray, working: Radar, radar: Radar) -> np.ndarray:
    """The working channels' snapshots in the package's sign convention, and 0 for the others."""
    y = (y.conj() if radar.conjugate else y).astype(np.complex64, copy=False)
    if working is radar:
        return y
    snapshots = np.zeros((len(y), len(radar.channels)), np.complex64)
    snapshots[:, np.isin(radar.channels, working.channels)] = y
    return snapshots
