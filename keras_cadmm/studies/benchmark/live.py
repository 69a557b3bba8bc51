"""A `Recording` whose frames arrive one by one, on one thread: what a running radar must wait."""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from keras_cadmm._blas import BlasLimit
from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.radar import Recording
from keras_cadmm.radar.inspection.advice.trials import quietly
from keras_cadmm.studies.benchmark import peers
from keras_cadmm.studies.benchmark.streets import StreetRadar
from keras_cadmm.studies.benchmark.timing import Setup, Table

_BOARDS = StreetRadar("awr1642boost", 64, 60e-6), StreetRadar("awr1843boost", 64, 40e-6)
# At a batch of 4,096. The frames span the inspection of a live source, its rest and its renewal.
_STREETS, _FRAMES = 12, 300
_REFERENCE = "scipy.fft.fft2"

Opener = Callable[[Iterable[np.ndarray]], Recording]
# From endless frames to one result for each.
Way = Callable[[Iterator[np.ndarray]], Iterator[object]]


class _Timing(NamedTuple):
    median_s: float
    slowest_s: float  # of the frames after the first
    points: float


def live(setup: Setup) -> Table:
    rows, streets = [], max(_STREETS * setup.batch // 4096, 1)
    with BlasLimit(1), quietly():
        if setup.frame is not None:
            ways = _our_ways(partial(Recording, array="ula8", transmitters=2))
            ways |= _peers_ways(setup.frame, ways)
            rows += _rows("the given frame", [setup.frame], ways, setup)
        for board in _BOARDS:
            frames = [board.scene((TEST_SEED, street)).frames[1] for street in range(streets)]
            rows += _rows(f"streets, {board.name}", frames, _our_ways(board.recording), setup)
    header = ["", "ms a frame", "over fft2", "slowest over median", "points"]
    return Table("Live frames of uncalibrated boards, on one thread", header, rows)


def _our_ways(recording: Opener) -> dict[str, Way]:
    return {
        _REFERENCE: partial(map, partial(scipy.fft.fft2, axes=(0, 2))),
        "points": lambda frames: recording(frames).points(threads=1),
        "dense points": lambda frames: recording(frames).points(threads=1, dense=True),
        "images": lambda frames: recording(frames).images(threads=1),
    }


def _peers_ways(frame: np.ndarray, ours: dict[str, Way]) -> dict[str, Way]:
    """A real frame has no truth, so each gets the threshold that gives as many points as ours."""
    points, ways = _points_in(next(ours["points"](iter([frame])))), {}
    for name, make in (("xwr", peers.xwr), ("openradar", peers.openradar)):
        if peers.is_installed(name):
            finders = [make(threshold_db) for threshold_db in range(1, 21)]
            nearest = min(finders, key=lambda find: abs(len(find(frame)) - points))
            ways[f"{name}, points"] = partial(map, nearest)
    images = {f"{name} images": partial(map, draw) for name, draw in peers.heat_maps().items()}
    return {**ways, **images}


def _rows(
    title: str, frames: list[np.ndarray], ways: dict[str, Way], setup: Setup
) -> list[list[str]]:
    """Times are means over the frames, each of which is a recording of its own."""
    timings = [_time_in_turns(frame, ways, setup) for frame in frames]
    reference_s = np.mean([timing[_REFERENCE].median_s for timing in timings])
    rows = []
    for name in ways:
        median_s, slowest_s, points = np.transpose([timing[name] for timing in timings])
        figures = 1e3 * median_s.mean(), median_s.mean() / reference_s, max(slowest_s / median_s)
        count = f"{points.mean():.0f}" if name.endswith("points") else ""
        rows.append([f"{title}: {name}", *(f"{figure:.2f}" for figure in figures), count])
    return rows


def _time_in_turns(frame: np.ndarray, ways: dict[str, Way], setup: Setup) -> dict[str, _Timing]:
    """Each round starts a new recording. The n-th frame's time is its least in any round, so that
    a pause of the machine does not pass for a slow frame."""
    count = 1 + max(_FRAMES * setup.batch // 4096, 1)
    least_s = {name: np.full(count, np.inf) for name in ways}
    points = {}
    for _, (name, way) in itertools.product(range(setup.rounds), ways.items()):
        results = way(itertools.repeat(frame))
        for number in range(count):
            start = time.perf_counter()
            result = next(results)
            least_s[name][number] = min(least_s[name][number], time.perf_counter() - start)
        points[name] = _points_in(result)
    return {
        name: _Timing(float(np.median(taken[1:])), taken[1:].max(), points[name])
        for name, taken in least_s.items()
    }


def _points_in(result: object) -> float:
    return len(result) if isinstance(result, Sized) else np.nan
