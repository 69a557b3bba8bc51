"""The frames and the strong cells that an inspection rests on."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace

import numpy as np

from keras_cadmm.radar.captures.frames import FrameFile
from keras_cadmm.radar.inspection.frame_faults import Baseline, verdict_on
from keras_cadmm.radar.processing.clipping import are_no_harmonics
from keras_cadmm.radar.processing.cube import NotFinite
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import CellSearch, FrameCells

# An inspection takes so many frames, and more while it has too few cells. With 16 cells of eight
# channels, the array error has a standard deviation of a tenth of its value.
USUAL_FRAMES = 8
MOST_FRAMES = 64
ENOUGH_CELLS = 16
_CELLS_A_FRAME = 64  # which bounds the time that a crowded frame takes
_PROFILE_BINS = 4  # on either side of a cell, which is more than any board's beat offsets


def spread_over(file: FrameFile, numbers: range) -> Iterator[np.ndarray]:
    """Up to `MOST_FRAMES` of these frames. The first `USUAL_FRAMES` already cover them evenly."""
    last = len(numbers) - 1
    places = np.concatenate([np.linspace(0, last, USUAL_FRAMES), np.linspace(0, last, MOST_FRAMES)])
    return (file[numbers[place]] for place in dict.fromkeys(places.astype(int).tolist()))


def baseline_of(frames: Iterable[np.ndarray], search: CellSearch) -> Baseline:
    """What the channels are like in most of the first few of these frames."""
    baseline, votes = Baseline(), []
    for frame in itertools.islice(frames, USUAL_FRAMES):
        verdict = verdict_on(_searched(frame, search), baseline, is_examined=True)
        baseline = baseline.widened(verdict)
        if verdict.has_vote:
            votes.append(verdict.faults)
    return baseline.voted(votes, len(votes))


def strong_cells_of(
    frames: Iterable[np.ndarray], search: CellSearch, gate: RangeGate, baseline: Baseline | None
) -> Echoes:
    """The strong cells of as many of these frames as it takes, of which there is at least one.

    A frame with a fault that the `baseline` does not have gives no cells.
    """
    parts: list[Echoes] = []
    for frame in frames:
        cells = _searched(frame, search)
        strong = strong_cells(cells, gate)
        if baseline and not verdict_on(cells, baseline).faults.keys() <= baseline.faults.keys():
            strong = strong[:0]
        parts.append(strong)
        if is_enough(parts):
            break
    return Echoes.joined(parts)


def strong_cells(cells: FrameCells, gate: RangeGate) -> Echoes:
    """The strong cells of one frame that say something about the array, with their profiles.

    A cell that a stronger echo hides does not, and neither does a harmonic of clipping.
    """
    echoes, rd_map = cells.echoes, cells.rd_map
    strong = echoes.strongest(_CELLS_A_FRAME, rd_map.are_peaks(echoes) & echoes.inside(gate))
    strong = strong[are_no_harmonics(strong.power, rd_map.frame)]
    bins = strong.range_bin[:, None] + np.arange(-_PROFILE_BINS, _PROFILE_BINS + 1)
    around = rd_map.at(rd_map.rows_of(strong)[:, None], bins % rd_map.samples)
    return replace(strong, profiles=np.abs(around))


def is_enough(parts: Iterable[Sized]) -> bool:
    """Whether these frames' strong cells are enough for an inspection."""
    counts = [len(part) for part in parts]
    return len(counts) >= USUAL_FRAMES and sum(counts) >= ENOUGH_CELLS


def without_far_limit(gate: RangeGate) -> RangeGate:
    """The gate for an inspection, so that a farthest range changes nothing about nearer points."""
    return replace(gate, last_bin=math.inf, farthest_m=math.inf)


class StrongestSnapshots:
    """Keeps the `most` strongest snapshots of those that pass. None is zero, NaN or Inf."""

    def __init__(self, most: int, channels: int) -> None:
        self._most, self._y = most, np.zeros((0, channels), np.complex64)

    def add(self, y: np.ndarray) -> None:
        """Let these snapshots `[B, M]` pass."""
        y = np.concatenate([self._y, y])
        size = np.nan_to_num(np.abs(y).mean(-1, dtype=float), posinf=0)
        order = np.argsort(-size, kind="stable")[: self._most]
        self._y = y[order[size[order] > 0]]

    def cells(self) -> Echoes:
        """Those that were kept, the strongest first."""
        return Echoes.of_snapshots(self._y.astype(complex))


def _searched(frame: np.ndarray, search: CellSearch) -> FrameCells:
    """The frame's cells. One that cannot be transformed has none."""
    try:
        return search(frame)
    except NotFinite:
        return search(np.zeros_like(frame))
