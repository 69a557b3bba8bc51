"""The inspection of stored frames.

The recording as a whole is inspected in advance. A long one is also cut into fixed stretches, and
a stretch that shows a change is inspected by itself. Nothing here depends on the frames that were
asked for before, so a frame gives the same result in any choice of frames.
"""

import functools
import itertools
import logging
import math
from dataclasses import replace

import numpy as np

from keras_cadmm.radar.captures.frames import FrameFile
from keras_cadmm.radar.inspection import sampling
from keras_cadmm.radar.inspection.faults import Faults
from keras_cadmm.radar.inspection.frame_faults import on_working_channels
from keras_cadmm.radar.inspection.measuring import (
    ChangeTest,
    Inspection,
    InspectionSettings,
    inspect,
)
from keras_cadmm.radar.inspection.report import Report
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import KEPT_CHANNEL_SETS, CellSearches, FrameCells

_STRETCH_FRAMES = 32  # one more frame is searched for each, which adds up to 3% to the time

_FaultKey = tuple[tuple[int, str], ...]

logger = logging.getLogger(__name__)


class StoredInspector:
    """Inspects a file at once, and says what it has found."""

    def __init__(
        self, file: FrameFile, searches: CellSearches, gate: RangeGate, settings: InspectionSettings
    ) -> None:
        self._file, self._searches, self._settings = file, searches, settings
        self._gate = sampling.without_far_limit(gate)
        self._stretches = math.ceil(len(file) / _STRETCH_FRAMES)
        # Each set of faults has inspections of its own, on the channels that it leaves.
        self._of_recording = functools.lru_cache(KEPT_CHANNEL_SETS)(self._inspect_recording)
        self._of_stretch = functools.lru_cache(KEPT_CHANNEL_SETS)(self._inspect_stretch)
        self._baseline = None
        if not searches.options.no_cleaning:
            frames = sampling.spread_over(file, range(len(file)))
            self._baseline = sampling.baseline_of(frames, searches.whole)

        usual_faults = self._baseline.faults if self._baseline else {}
        overall = self._of_recording(tuple(usual_faults.items())).inspection
        self._settings = replace(settings, trials=None)  # one piece of advice is enough
        Report().say(overall)
        if overall.array_error is None:
            logger.debug(
                "Too few strong echoes to measure the array error in advance. It will be measured "
                "in each frame."
            )

    def search(self, number: int, frame: np.ndarray) -> tuple[FrameCells, Faults]:
        """The frame's cells on the channels that work in it, and the faults of the others."""
        if self._baseline is None:
            return self._searches.whole(number, frame), {}
        cells, verdict = on_working_channels(number, frame, self._searches, self._baseline)
        return cells, verdict.faults

    def inspection(self, number: int, cells: FrameCells, faults: Faults) -> Inspection:
        """The inspection that holds for the frame of this number."""
        return self._of_stretch(number * self._stretches // len(self._file), tuple(faults.items()))

    def _inspect_recording(self, key: _FaultKey) -> ChangeTest:
        faults = dict(key)
        cells = self._strong_cells(range(len(self._file)), None, faults)
        radar = self._searches.without(faults).radar
        return ChangeTest(inspect(cells, radar, faults, self._settings), self._settings)

    def _inspect_stretch(self, stretch: int, key: _FaultKey) -> Inspection:
        test = self._of_recording(key)
        overall = test.inspection
        if self._stretches == 1 or self._settings.measures_nothing:
            return overall
        length = len(self._file) / self._stretches
        numbers = range(math.ceil(stretch * length), math.ceil((stretch + 1) * length))
        middle = numbers[len(numbers) // 2 :]
        if not test.shows_change(self._strong_cells(middle, 1, overall.faults)):
            return overall
        cells = self._strong_cells(numbers, sampling.USUAL_FRAMES, overall.faults)
        return inspect(cells, overall.radar, overall.faults, self._settings, overall)

    def _strong_cells(self, numbers: range, most_frames: int | None, faults: Faults) -> Echoes:
        frames = itertools.islice(sampling.spread_over(self._file, numbers), most_frames)
        baseline = self._baseline and replace(self._baseline, faults=faults)
        return sampling.strong_cells_of(
            frames, self._searches.without(faults), self._gate, baseline
        )
