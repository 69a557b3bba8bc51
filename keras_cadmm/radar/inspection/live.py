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
    advising,
    inspect,
    measuring,
)
from keras_cadmm.radar.inspection.report import Report
from keras_cadmm.radar.inspection.steps import Steps, after_a_step, finished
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
        self._renewal: _Renewal | None = None  # of the last frame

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
        self._renewal = self._renewal_for(tuple(faults.items()))
        return self._said(self._renewal.after(cells, self._settings))

    def finish(self) -> None:
        """Say what the last frames have shown, now that no more of them come."""
        if self._renewal is not None:
            self._said(self._renewal.at_the_end(self._settings))

    def _said(self, inspection: Inspection) -> Inspection:
        self._report.say(inspection)
        if self._report.has_advised and self._settings.trials is not None:
            self._settings = replace(self._settings, trials=None)
        return inspection

    def _new_renewal(self, faults: tuple[tuple[int, str], ...]) -> "_Renewal":
        return _Renewal(self._searches.without(dict(faults)), dict(faults), self._gate)


class _Renewal:
    """Keeps the inspection of one set of channels up to date.

    It collects the strong cells of a few frames, and inspects them in short steps, one in each
    frame. Then it rests, until a test shows a change or the time is up, and collects new ones. The
    first frame with strong cells cannot wait for that, and is also inspected by itself.
    """

    def __init__(self, search: CellSearch, faults: Faults, gate: RangeGate) -> None:
        self._search, self._radar, self._faults, self._gate = search, search.radar, faults, gate
        self._inspection: Inspection | None = None
        self._collected: list[Echoes] = []
        self._steps: Steps[Inspection] | None = None  # that are left of an inspection
        self._test: ChangeTest | None = None  # of the last whole collection
        self._frames_at_rest = 0  # which is 0 while it collects
        self._renewals = 0

    def after(self, cells: FrameCells, settings: InspectionSettings) -> Inspection:
        """The inspection, once it has seen this frame."""
        if self._frames_at_rest:
            self._rest(cells, settings)
        else:
            self._collect(sampling.strong_cells(cells, self._gate, self._search), settings)
        assert self._inspection is not None
        return self._inspection

    def at_the_end(self, settings: InspectionSettings) -> Inspection:
        """The inspection after all the steps that are left, also of a first collection's frames."""
        if self._test is None and len(self._collected) > 1:
            self._steps = self._renewing(Echoes.joined(self._collected), settings)
        if self._steps is not None:
            finished(self._steps)
        assert self._inspection is not None
        return self._inspection

    def _rest(self, cells: FrameCells, settings: InspectionSettings) -> None:
        self._frames_at_rest += 1
        if self._steps is not None:
            self._take_a_step(self._steps)
        elif self._frames_at_rest >= _RENEWAL_PERIOD_FRAMES:
            self._frames_at_rest = 0
        elif self._frames_at_rest % _TEST_PERIOD_FRAMES == 0 and not settings.measures_nothing:
            assert self._test is not None
            if self._test.shows_change(sampling.strong_cells(cells, self._gate, self._search)):
                self._frames_at_rest = 0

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
        if self._test is None and len(self._collected) == 1:
            self._inspection = inspect(strong, self._radar, self._faults, settings)
        if sampling.is_enough(self._collected):
            self._steps = self._renewing(Echoes.joined(self._collected), settings)
            self._collected, self._frames_at_rest = [], 1
        elif self._test is None and len(self._collected) >= sampling.USUAL_FRAMES:
            # Few echoes make a first collection slow, so what it has so far is measured meanwhile.
            self._steps = self._steps or self._measuring(Echoes.joined(self._collected), settings)
            self._take_a_step(self._steps)

    def _take_a_step(self, steps: Steps[Inspection]) -> None:
        if after_a_step(steps) is not None:
            self._steps = None

    def _measuring(self, cells: Echoes, settings: InspectionSettings) -> Steps[Inspection]:
        earlier = self._inspection
        self._inspection = yield from measuring(cells, self._radar, self._faults, settings, earlier)
        return self._inspection

    def _renewing(self, cells: Echoes, settings: InspectionSettings) -> Steps[Inspection]:
        measured = yield from self._measuring(cells, settings)
        self._test = ChangeTest(measured, settings)
        yield
        self._test.prepare()
        # Advice takes the steps of many frames, so it is sought ever more rarely.
        self._renewals += 1
        if self._renewals.bit_count() == 1:
            yield
            self._inspection = measured = yield from advising(measured, settings)
        return measured
