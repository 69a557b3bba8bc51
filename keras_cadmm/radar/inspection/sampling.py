"""The frames and the strong cells that an inspection rests on."""

import itertools
import math
from collections.abc import Iterable, Sized
from dataclasses import replace

import numpy as np

from keras_cadmm.inference.kernel.binding import library
from keras_cadmm.radar.captures.frames import FrameFile, Numbered
from keras_cadmm.radar.inspection.frame_faults import Baseline, verdict_on
from keras_cadmm.radar.processing.clipping import are_no_harmonics
from keras_cadmm.radar.processing.cube import NotFinite
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.ego_motion import motion_of
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.multipath import find_bounces
from keras_cadmm.radar.processing.odometry import Odometer
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import CellSearch, FrameCells
from keras_cadmm.radar.processing.still_world import is_fast

# An inspection takes so many frames, and more while it has too few cells. With 16 cells of eight
# channels, the array error has a standard deviation of a tenth of its value.
USUAL_FRAMES = 8
MOST_FRAMES = 64
ENOUGH_CELLS = 16
_CELLS_A_FRAME = 64  # which bounds the time that a crowded frame takes
_LOOPS_FOR_A_VELOCITY = 8  # with fewer, a cell's Doppler is too coarse to show one
_PROFILE_BINS = 4  # on either side of a cell, which is more than any board's beat offsets


def spread_over(file: FrameFile, numbers: range) -> Numbered:
    """Up to `MOST_FRAMES` of these frames. The first `USUAL_FRAMES` already cover them evenly."""
    last = len(numbers) - 1
    places = np.concatenate([np.linspace(0, last, USUAL_FRAMES), np.linspace(0, last, MOST_FRAMES)])
    chosen = (numbers[place] for place in dict.fromkeys(places.astype(int).tolist()))
    return ((number, file[number]) for number in chosen)


def baseline_of(frames: Numbered, search: CellSearch) -> Baseline:
    """What the channels are like in most of the first few of these frames."""
    baseline, votes = Baseline(), []
    for number, frame in itertools.islice(frames, USUAL_FRAMES):
        verdict = verdict_on(_searched(number, frame, search), baseline, is_examined=True)
        baseline = baseline.widened(verdict)
        if verdict.has_vote:
            votes.append(verdict.faults)
    return baseline.voted(votes, len(votes))


def strong_cells_of(
    frames: Numbered, search: CellSearch, gate: RangeGate, baseline: Baseline | None
) -> Echoes:
    """The strong cells of as many of these frames as it takes, of which there is at least one.

    A frame with a fault that the `baseline` does not have gives no cells.
    """
    parts: list[Echoes] = []
    for number, frame in frames:
        cells = _searched(number, frame, search)
        strong = strong_cells(cells, gate, search)
        if baseline and not verdict_on(cells, baseline).faults.keys() <= baseline.faults.keys():
            strong = strong[:0]
        parts.append(strong)
        if is_enough(parts):
            break
    return Echoes.joined(parts)


def strong_cells(cells: FrameCells, gate: RangeGate, search: CellSearch) -> Echoes:
    """The strong cells of one frame that say something about the array, with their profiles.

    A cell that a stronger echo hides does not, and neither does a harmonic of clipping or a bounce.
    The cells of a fast drive get its motion even if the user has not asked for that, since their
    folds would pass for faults of the channels.
    """
    echoes, rd_map = cells.echoes, cells.rd_map
    strong = echoes.strongest(_CELLS_A_FRAME, rd_map.are_peaks(echoes) & echoes.inside(gate))
    strong = strong[are_no_harmonics(strong.power, rd_map.frame)]
    if search.ego_motion is None and not search.radar.phase_codes:
        strong = _with_fast_motion(strong, rd_map, search.odometer)
    strong = _of_plane_waves(strong, cells)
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


def _with_fast_motion(strong: Echoes, rd_map: RangeDopplerMap, odometer: Odometer) -> Echoes:
    """The cells with the motion that their map shows, if the still world folds at that."""
    if library() is None or rd_map.chirps < _LOOPS_FOR_A_VELOCITY:
        return strong
    velocity = odometer.velocity(odometer.peaks(rd_map))
    if velocity is None or not is_fast(velocity):
        return strong
    return replace(strong, motion=np.tile(motion_of(velocity), (len(strong), 1)))


def _of_plane_waves(strong: Echoes, cells: FrameCells) -> Echoes:
    correction = cells.correction
    order = strong.range_bin.argsort(kind="stable")
    unfolded = replace(correction, antennas=None)(strong[order])
    bounces = find_bounces(unfolded, cells.rd_map, correction.array)
    return (
        strong
        if bounces is None
        else strong[np.delete(np.arange(len(strong)), order[bounces.cells])]
    )


def _searched(number: int, frame: np.ndarray, search: CellSearch) -> FrameCells:
    """The frame's cells. One that cannot be transformed has none."""
    try:
        return search(number, frame)
    except NotFinite:
        return search(number, np.zeros_like(frame))
