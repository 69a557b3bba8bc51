"""From a recording's strong cells to the one result of an inspection."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.inspection.advice.channels import advice_on_channels
from keras_cadmm.radar.inspection.advice.drives import advice_on_drive
from keras_cadmm.radar.inspection.advice.trials import Trials
from keras_cadmm.radar.inspection.array_error import measuring_array_error
from keras_cadmm.radar.inspection.faults import Faults
from keras_cadmm.radar.inspection.gains.small_errors import measuring_gain_errors
from keras_cadmm.radar.inspection.steps import Steps, finished
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import CLUTTER_RESIDUAL, single_residual
from keras_cadmm.radar.processing.range_gate import LEAKAGE_BINS
from keras_cadmm.radar.processing.search import correction_for

# The radar has changed if the residual of its cleanest cells rises or falls by this factor. The fit
# stands an array error that is twice as large as it was told, but not much more.
_CHANGE_FACTOR = 3
_HARMLESS_RESIDUAL = 0.001  # a change by less than this splits no target that matters


@dataclass(frozen=True, kw_only=True)
class InspectionSettings:
    """What to measure.

    Attributes:
        samples: The length of the frames' chirps. None for snapshots.
        unfold_doppler: The cells are unfolded, as they will be for their targets.
        has_ego_velocity: The user has asked for the radar's own velocity to be used.
        array_error: The array error, if it is given or not needed. None measures it.
        measures_gains: Measure the gain errors. The array must be a lattice.
        trials: The user's description, to advise on. None gives no advice.
        is_misread: Whether a notice has said by now that the frames are read wrongly. Then no
            advice is given, since the channels cannot fit any description.
    """

    samples: int | None = None
    unfold_doppler: bool = False
    has_ego_velocity: bool = False
    array_error: float | None = 0.0
    measures_gains: bool = False
    trials: Trials | None = None
    is_misread: Callable[[], bool] = bool

    @property
    def measures_nothing(self) -> bool:
        """Whether the result is the same for any cells, apart from its advice."""
        return self.array_error is not None and not self.measures_gains


@dataclass(frozen=True, eq=False, kw_only=True)
class Inspection:
    """What the data say about the radar.

    Attributes:
        faults: The channels that are dead or noisy.
        radar: The radar on the channels that are used. It keeps the faulty ones only if too few
            others work, or for a calibration.
        cells: The strong cells that the rest was measured on, as they were recorded.
        gain_errors: `[M]`, what the channels are off by beyond the radar's gains, if that is sure.
        measured_error: The array error after all those gains, if it could be measured.
        array_error: The array error to allow for. None leaves it to each frame.
        advice: A warning, if the radar's description does not fit.
        advice_on_drive: A warning, if the radar moves too fast for the options.
    """

    faults: Faults
    radar: Radar
    cells: Echoes
    gain_errors: np.ndarray | None = None
    measured_error: float | None = None
    array_error: float | None = None
    advice: str | None = None
    advice_on_drive: str | None = None


def inspect(
    cells: Echoes,
    radar: Radar,
    faults: Faults,
    settings: InspectionSettings,
    earlier: Inspection | None = None,
) -> Inspection:
    """Measure what the settings ask for, on strong cells of the channels of `radar`.

    Where these cells show nothing, the values of an `earlier` inspection stay.
    """
    measured = finished(measuring(cells, radar, faults, settings, earlier))
    return finished(advising(measured, settings))


def measuring(
    cells: Echoes,
    radar: Radar,
    faults: Faults,
    settings: InspectionSettings,
    earlier: Inspection | None,
) -> Steps[Inspection]:
    """All of `inspect` but the advice on the channels."""
    correction = correction_for(radar, settings.samples, settings.unfold_doppler)
    cells = cells.with_trusted_folds()
    targets, drive = _without_leakage(cells, settings), None
    if not settings.has_ego_velocity and not settings.is_misread():
        drive = advice_on_drive(cells, radar, correction.folds)

    gain_errors = None
    if settings.measures_gains:
        # Fast targets would pass the phases of their folds off as errors of the transmitters.
        unfolding = correction_for(radar, settings.samples, unfold_doppler=True)
        gain_errors = yield from measuring_gain_errors(targets, unfolding)
    if gain_errors is None and earlier is not None and earlier.gain_errors is not None:
        yield
        with_them = _cleanest_residual(targets.calibrated(earlier.gain_errors), correction)
        yield
        if with_them <= _cleanest_residual(targets, correction):
            gain_errors = earlier.gain_errors

    measured, array_error = None, settings.array_error
    if array_error is None:
        yield
        corrected = correction(cells.calibrated(gain_errors))
        measured = yield from measuring_array_error(corrected, radar.array)
        if measured is None and earlier is not None:
            measured = earlier.measured_error
    if measured is not None:
        # A reflector shows no error that changes with the angle, so the larger value counts.
        array_error = max(measured, radar.array_error or 0.0)
    return Inspection(
        faults=faults,
        radar=radar,
        cells=cells,
        gain_errors=gain_errors,
        measured_error=measured,
        array_error=array_error,
        advice_on_drive=drive,
    )


def advising(inspection: Inspection, settings: InspectionSettings) -> Steps[Inspection]:
    """The inspection with its advice on the channels, unless something else explains a bad fit."""
    radar = inspection.radar
    keeps_faults = not inspection.faults.keys().isdisjoint(radar.channels)
    is_explained = settings.is_misread() or inspection.advice_on_drive is not None or keeps_faults
    if settings.trials is None or is_explained:
        return inspection
    targets = _without_leakage(inspection.cells, settings)
    may_fold = settings.unfold_doppler or settings.has_ego_velocity
    advice = yield from advice_on_channels(
        targets, radar, settings.trials, settings.samples, may_fold
    )
    # While the steps were taken, a live source may have turned out to be misread.
    return inspection if settings.is_misread() else replace(inspection, advice=advice)


def _without_leakage(cells: Echoes, settings: InspectionSettings) -> Echoes:
    """Leakage comes from no direction, and can wrap to the last bin."""
    if settings.samples is None:
        return cells
    return cells[(cells.range_bin >= LEAKAGE_BINS) & (cells.range_bin < settings.samples - 1)]


@dataclass(frozen=True)
class ChangeTest:
    """A quick test of whether an inspection still holds for the strong cells of another frame."""

    inspection: Inspection
    settings: InspectionSettings

    def prepare(self) -> float:
        """Do now what the first test would have to do on top of its own work."""
        return self._usual_residual

    def shows_change(self, cells: Echoes) -> bool:
        """Whether they fit clearly worse or better. Clutter alone shows nothing."""
        if not len(cells):
            return False
        residual = self._residual(cells)
        if residual > CLUTTER_RESIDUAL:
            return False
        slack = _HARMLESS_RESIDUAL + float(np.median(cells.noise_share))
        low, high = sorted([residual, self._usual_residual])
        return high > _CHANGE_FACTOR * low + slack or not len(self.inspection.cells)

    @functools.cached_property
    def _usual_residual(self) -> float:
        return self._residual(self.inspection.cells)

    @functools.cached_property
    def _correction(self) -> Correction:
        """Flattening takes most of the test's time, so it is left out if no target needs it."""
        settings = self.settings
        full = correction_for(self.inspection.radar, settings.samples, settings.unfold_doppler)
        if full.antennas and full.antennas.farthest_bent_bin < LEAKAGE_BINS:
            return replace(full, antennas=None)
        return full

    def _residual(self, cells: Echoes) -> float:
        return _cleanest_residual(cells.calibrated(self.inspection.gain_errors), self._correction)


def _cleanest_residual(cells: Echoes, correction: Correction) -> float:
    """The lower quartile of what one wave leaves of these cells beyond their noise."""
    if not len(cells):
        return 0.0
    corrected = correction(cells)
    residuals = single_residual(corrected.aligned, correction.array) - corrected.noise_share
    return max(float(np.sort(residuals)[(len(residuals) - 1) // 4]), 0.0)
