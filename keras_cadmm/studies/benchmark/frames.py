"""Whole frames with many moving targets, from raw samples to points."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft

from keras_cadmm.geometry.array import Array, LinearArray
from keras_cadmm.geometry.planar import PlanarArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.radar import Capture, detect, simulate_frame
from keras_cadmm.radar.captures.words import arranged
from keras_cadmm.studies.benchmark import peers
from keras_cadmm.studies.benchmark.division import division_table
from keras_cadmm.studies.benchmark.timing import Setup, Table, median_and_spread, time_in_turns

_TARGETS, _REACH_DEG = 50, 2
_CHIRP = (
    "carrier_hz = 77e9\nslope_hz_per_s = 30e12\nsample_rate_hz = 10e6\nchirp_period_s = 60e-6\n"
)
_REFERENCE = "scipy.fft.fft2 alone, 1 thread"


class _Case(NamedTuple):
    array: Array
    transmitters: int
    chirps: int
    samples: int

    def scene(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A frame, and its targets as `simulate_frame` takes them."""
        speed, columns = 0.4 * self.chirps, 3 + self.array.axes
        low, high = [5, -speed, -60, 0.2, -15], [self.samples - 5, speed, 60, 1, 15]
        truth = np.random.default_rng(seed).uniform(
            low[:columns], high[:columns], (_TARGETS, columns)
        )
        shape = self.chirps, self.samples, self.transmitters
        return simulate_frame(self.array, truth, *shape, noise_variance=1, seed=seed), truth


def frames(setup: Setup) -> list[Table]:
    """A target is found if a point is within a bin and a half of it, and 2 degrees in azimuth."""
    small = _Case(LinearArray.named("ula8"), 2, 128, 256)
    rows = _rows(small, setup) + _rows(_Case(PlanarArray.named("cascade"), 12, 64, 256), setup)
    header = ["", "ms a frame", "over fft2", "found of 50", "other points"]
    return [Table("Frames of chirps x channels x samples", header, rows), division_table(setup)]


def _rows(case: _Case, setup: Setup) -> list[list[str]]:
    (frame, truth), is_linear = case.scene(0), case.array.axes == 1
    estimator = Estimator.for_array(case.array)
    finders: dict[str, peers.Finder] = {"detect": partial(_detect, estimator, case.transmitters)}
    if is_linear:
        finders["detect, 1 thread"] = partial(
            _detect, Estimator.for_array(case.array, threads=1), case.transmitters
        )
        finders |= _peers(case)
    works = {_REFERENCE: partial(scipy.fft.fft2, frame, axes=(0, 2))}
    works |= {name: partial(find, frame) for name, find in finders.items()}
    times = time_in_turns(works, setup.rounds, calls=20 if is_linear else 3)
    if is_linear:
        times["points, from int16 on disk to CSV"] = _points(frame, case, setup)
    return [
        [
            f"{' x '.join(map(str, frame.shape))}: {name}",
            median_and_spread(taken / 1e3),
            f"{np.median(taken) / np.median(times[_REFERENCE]):.2f}",
            *(map(str, _score(finders[name](frame), truth)) if name in finders else ("", "")),
        ]
        for name, taken in times.items()
    ]


def _detect(estimator: Estimator, transmitters: int, frame: np.ndarray) -> np.ndarray:
    cells = detect(frame, estimator, transmitters)
    cell, slot = np.nonzero(np.isfinite(angles := cells.targets.angle_deg))
    return np.array([cells.range_bin[cell], cells.doppler_bin[cell], angles[cell, slot]]).T


def _peers(case: _Case) -> dict[str, peers.Finder]:
    """Each at the threshold that is best for it on another scene."""
    (frame, truth), found = case.scene(1), {}
    for name, make in (("xwr", peers.xwr), ("openradar", peers.openradar)):
        if not peers.is_installed(name):
            continue
        choices = [make(threshold_db) for threshold_db in range(3, 21)]
        found[name] = max(choices, key=lambda find: np.subtract(*_score(find(frame), truth)))
    return found


def _score(points: np.ndarray, truth: np.ndarray) -> tuple[int, int]:
    near = (np.abs(points[:, None] - truth[:, :3]) <= [1.5, 1.5, _REACH_DEG]).all(-1)
    return int(near.any(0).sum()), len(points) - int(near.any(0).sum())


def _points(frame: np.ndarray, case: _Case, setup: Setup) -> np.ndarray:
    """The command's time on a long capture less that on a short one, for each further frame."""
    capture = Capture(case.samples, case.chirps, transmitters=case.transmitters)
    words, counts = np.zeros(2 * frame.size, "<i2"), {"short": 8, "long": 8 + setup.batch // 4}
    places = arranged(np.arange(len(words)), capture)
    words[places] = np.rint(30 * frame).view(np.float32).reshape(places.shape)
    with tempfile.TemporaryDirectory() as folder:
        settings, works = Path(folder, "radar.toml"), {}
        shape = (
            f"{key} = {getattr(capture, key)}\n" for key in ("samples", "chirps", "transmitters")
        )
        settings.write_text(f"[chirp]\n{_CHIRP}[capture]\n{''.join(shape)}")
        for name, count in counts.items():
            with (path := Path(folder, f"{name}.bin")).open("wb") as file:
                file.writelines([words.tobytes()] * count)
            command = [sys.executable, "-m", "keras_cadmm", "points", path, "--chirp", settings]
            command += ["--array", case.array.name, "--format", "csv"]
            works[name] = partial(subprocess.run, command, capture_output=True, check=True)
        times = time_in_turns(works, setup.rounds)
    return (times["long"] - times["short"]) / max(counts["long"] - counts["short"], 1)
