"""The inspection of a live source, which is renewed as the frames arrive."""

import functools
from collections import deque
from dataclasses import replace

import numpy as np

from keras_cadmm.radar.inspection import sampling
from keras_cadmm.radar.inspection.faults import Faults
from keras_cadmm.radar.inspection.frame_faults import Baseline, on_working_channels
from keras_cadmm.radar.inspection.measuring import (
    ChangeTest,
    Inspection,
    InspectionSettings,
    inspect,
)
from keras_cadmm.radar.inspection.report import Report
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import (
    KEPT_CHANNEL_SETS,
    CellSearch,
    CellSearches,
    FrameCells,
)

_TEST_PERIOD_FRAMES = 16  # a test takes less than a frame's time, so this adds a few percent
# For a drift that is too slow for the test. It is 13 s at 20 frames a second.
_RENEWAL_PERIOD_FRAMES = 256


class LiveInspector:
    """Inspects each frame that passes, and says what it finds for the first time."""

    def __init__(
        self, searches: CellSearches, gate: RangeGate, settings: InspectionSettings
    ) -> None:
        self._searches, self._settings = searches, settings
        self._gate = sampling.without_far_limit(gate)
        self._report = Report(is_live=True)
        self._baseline, self._frames = Baseline(), 0
        self._votes: deque[Faults] = deque(maxlen=sampling.USUAL_FRAMES)
        # Each set of faults has an inspection of its own, on the channels that it leaves.
        self._renewal_for = functools.lru_cache(KEPT_CHANNEL_SETS)(self._new_renewal)

    def search(self, number: int, frame: np.ndarray) -> tuple[FrameCells, Faults]:
        """The frame's cells on the channels that work in it, and the faults of the others."""
        if self._searches.options.no_cleaning:
            return self._searches.whole(number, frame), {}
        is_early = self._frames < sampling.USUAL_FRAMES
        cells, verdict = on_working_channels(
            number, frame, self._searches, self._baseline, is_early
        )
        self._frames += 1
        if is_early:
            self._baseline = self._baseline.widened(verdict)
        if verdict.has_vote:
            self._votes.append(verdict.faults)
        if verdict.faults != self._baseline.faults:
            self._baseline = self._baseline.voted(self._votes, sampling.USUAL_FRAMES)
        return cells, verdict.faults

    def inspection(self, number: int, cells: FrameCells, faults: Faults) -> Inspection:
        """The inspection that holds for this frame, which it may have helped to renew."""
        inspection = self._renewal_for(tuple(faults.items())).after(cells, self._settings)
        self._report.say(inspection)
        if self._report.has_advised and self._settings.trials is not None:
            self._settings = replace(self._settings, trials=None)
        return inspection

    def _new_renewal(self, faults: tuple[tuple[int, str], ...]) -> "_Renewal":
        return _Renewal(self._searches.without(dict(faults)), dict(faults), self._gate)


class _Renewal:
    """Keeps the inspection of one set of channels up to date.

    It collects the strong cells of a few frames and inspects them. Then it rests, until a test
    shows a change or the time is up, and collects new ones. The very first frames cannot wait, so
    each of them renews the inspection.
    """

    def __init__(self, search: CellSearch, faults: Faults, gate: RangeGate) -> None:
        self._search, self._radar, self._faults, self._gate = search, search.radar, faults, gate
        self._inspection: Inspection | None = None
        self._collected: list[Echoes] = []
        self._test: ChangeTest | None = None  # of the last whole collection
        self._frames_at_rest = 0  # which is 0 while it collects
        self._renewals = 0

    def after(self, cells: FrameCells, settings: InspectionSettings) -> Inspection:
        """The inspection, once it has seen this frame."""
        if self._frames_at_rest:
            self._rest(cells, settings)
        if not self._frames_at_rest:
            self._collect(sampling.strong_cells(cells, self._gate, self._search), settings)
        assert self._inspection is not None
        return self._inspection

    def _rest(self, cells: FrameCells, settings: InspectionSettings) -> None:
        assert self._test is not None
        is_due = self._frames_at_rest >= _RENEWAL_PERIOD_FRAMES
        if self._frames_at_rest % _TEST_PERIOD_FRAMES == 0 and not settings.measures_nothing:
            strong = sampling.strong_cells(cells, self._gate, self._search)
            is_due |= self._test.shows_change(strong)
        self._frames_at_rest = 0 if is_due else self._frames_at_rest + 1

    def _collect(self, strong: Echoes, settings: InspectionSettings) -> None:
        if not len(strong):
            self._inspection = self._inspection or Inspection(
                faults=self._faults,
                radar=self._radar,
                cells=strong,
                array_error=settings.array_error,
            )
            return
        self._collected.append(strong)
        is_first, is_complete = self._test is None, sampling.is_enough(self._collected)
        if not is_first and not is_complete:
            return
        # Advice takes the time of many frames, so it is sought ever more rarely. The gains take
        # that of a few, which is too much only for each of the first frames.
        self._renewals += 1
        is_thorough = self._renewals.bit_count() == 1
        now = replace(
            settings,
            trials=settings.trials if is_thorough else None,
            measures_gains=settings.measures_gains and (is_thorough or is_complete),
        )
        cells = Echoes.joined(self._collected)
        self._inspection = inspect(cells, self._radar, self._faults, now, self._inspection)
        if is_complete:
            self._collected, self._frames_at_rest = [], 1
            self._test = ChangeTest(self._inspection, settings)
