"""Images and dense points of simulated streets: their scores, and the time of a frame."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.folder import write_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.model_folder import shipped_names
from keras_cadmm.studies.benchmark import peers
from keras_cadmm.studies.benchmark.front_end import notices
from keras_cadmm.studies.benchmark.streets import (
    TI_OFFSETS,
    Scene,
    StreetRadar,
    f_score,
    precision_and_coverage,
)
from keras_cadmm.studies.benchmark.timing import Setup, Table, Work, time_in_turns
from keras_cadmm.weights import FrozenWeights, default_beta, default_rho

# Each with its number of scenes at the default --batch, and of frames in a row that are timed.
BOARDS = {
    StreetRadar("awr1642boost", 64, 60e-6): (64, 40),
    StreetRadar("awr1843boost", 64, 40e-6): (32, 8),
    StreetRadar("cascade", 32, 40e-6): (4, 2),
    StreetRadar("awr2944evm", 192, 40e-6, TI_OFFSETS): (16, 4),
}
_TIMED_SCENES, _TUNING_SEED = 8, 1
_ADMM_ITERATIONS, _ADMM_FACTORS = 30, (0.25, 1, 4)


def images(setup: Setup) -> Table:
    rows, heat_maps = [], peers.heat_maps()
    with notices(), tempfile.TemporaryDirectory() as folder:
        for board, (count, frames) in BOARDS.items():
            seeds = range(max(count * setup.batch // 4096, 1))
            scenes = [board.scene((TEST_SEED, seed)) for seed in seeds]
            rows.append([f"{board.title}, {len(scenes)} scenes", "", "", "", ""])
            rows += _rows(board, scenes, _tuned_admm(board, Path(folder)), frames, setup.rounds)
            if board.name == "awr1642boost":
                rows += [
                    _peer_row(board, scenes, *peer, setup.rounds) for peer in heat_maps.items()
                ]
    header = ["", "calibrated", "uncalibrated", "ms a frame", "over fft2"]
    return Table("Streets: F-score of images; precision and coverage of points", header, rows)


def _rows(
    board: StreetRadar, scenes: list[Scene], admm: Path, frames: int, rounds: int
) -> list[list[str]]:
    array = board.recording(scenes[0].frames[0][None]).radar.array
    ways: dict[str, tuple[str, dict[str, Any]]] = {
        "the network": ("images", {}),
        "the network, 1 thread": ("images", {"threads": 1}),
        "the network, --no-cleaning": ("images", {"no_cleaning": True}),
        "the network of points": ("images", {"model": Estimator.for_array(array).name}),
        "untrained ADMM": ("images", {"model": admm}),
        **{method: ("images", {"method": method}) for method in ("iaa", "capon", "fft")},
        "points --dense": ("points", {"dense": True}),
        "points": ("points", {}),
    }
    if Estimator.for_array(array).name not in shipped_names():
        del ways["the network of points"]
    rows, timed = [], [scene.frames[0] for scene in scenes[:_TIMED_SCENES]]
    for name, (verb, keywords) in ways.items():
        scores = [np.mean([_score(board, s, i, verb, keywords) for s in scenes], 0) for i in (0, 1)]
        # On the cascade IAA takes ten seconds for a frame.
        count, times, some = (1, 1, timed[:2]) if name == "iaa" else (frames, rounds, timed)
        works = [_further_frames(board, f, verb, keywords, (count + 1) * times) for f in some]
        rows.append(_row(name, scores, works, some, count, times))
    return rows


def _peer_row(
    board: StreetRadar,
    scenes: list[Scene],
    name: str,
    make: Callable[[np.ndarray], np.ndarray],
    rounds: int,
) -> list[str]:
    timed = [scene.frames[0] for scene in scenes[:_TIMED_SCENES]]
    recording = board.recording(timed)
    u = peers.HEAT_MAP_FREQUENCIES / recording.radar.array.spacing
    axes = [next(recording.images()).range_m, u]
    each = [[f_score(make(s.frames[i]), axes, s.truth) for s in scenes] for i in (0, 1)]
    return _row(name, list(np.mean(each, 1)), [partial(make, f) for f in timed], timed, 2, rounds)


def _score(
    board: StreetRadar, scene: Scene, index: int, verb: str, keywords: dict[str, Any]
) -> Any:
    result = next(getattr(board.recording(scene.frames[index][None]), verb)(**keywords))
    if verb == "points":
        return precision_and_coverage(result, scene.truth)
    axes = [result.range_m, result.u, result.w][: result.power.ndim]
    return f_score(result.power, axes, scene.truth)


def _further_frames(
    board: StreetRadar, frame: np.ndarray, verb: str, keywords: dict[str, Any], count: int
) -> Work:
    """Each call gives the next result of a recording that repeats this frame."""
    return partial(next, getattr(board.recording([frame] * (count + 3)), verb)(**keywords))


def _row(
    name: str,
    scores: list[Any],
    works: list[Work],
    frames: list[np.ndarray],
    count: int,
    rounds: int,
) -> list[str]:
    """The time is the mean over the scenes of the median over the rounds."""

    for work in works:
        work()
    time.sleep(0.3)  # after the surveys, lets NumPy's thread pool stop spinning
    taken = []
    for work, frame in zip(works, frames, strict=True):
        both: dict[str, Work] = {"own": work, "fft2": partial(scipy.fft.fft2, frame, axes=(0, 2))}
        times = time_in_turns(both, rounds, calls=1 + count, rest_s=0).values()
        # A round's first image was made ahead, during the other's turn, so it does not count.
        taken.append([np.median(each.reshape(rounds, -1)[:, 1:].mean(1)) for each in times])
    own, reference = np.mean(taken, 0)
    shown = (", ".join(f"{value:.3f}" for value in np.ravel(score)) for score in scores)
    return [
        f"  {name}",
        *shown,
        *(f"{value:,.{2 * (value < 10)}f}" for value in (own / 1e3, own / reference)),
    ]


def _tuned_admm(board: StreetRadar, folder: Path) -> Path:
    """A model folder with the best penalty and threshold, on a scene of another seed."""
    scene = board.scene((_TUNING_SEED, 0))
    array, scores = board.recording(scene.frames[0][None]).radar.array, {}
    for a, b in product(_ADMM_FACTORS, repeat=2):
        rho, beta = a * default_rho(array), b * default_beta(array, array.grid_size)
        weights = FrozenWeights.untrained(array, None, _ADMM_ITERATIONS, rho=rho, beta=beta)
        (path := folder / f"{board.name}-{a}-{b}").mkdir()
        write_model(path, InferenceModel(array, weights), {})
        scores[path] = _score(board, scene, 0, "images", {"model": path})
    return max(scores, key=scores.__getitem__)
