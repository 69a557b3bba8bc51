"""Timing things side by side."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED, Scenes, simulate
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.model import InferenceModel

Work = Callable[[], object]


@dataclass(frozen=True)
class Setup:
    """What every part times: a model, at a batch size, so many times over."""

    model: InferenceModel
    batch: int
    rounds: int
    plot: Path | None = None
    beside: tuple[Path, ...] = ()
    frame: np.ndarray | None = None

    def scenes(self, snr_db: float = 15) -> Scenes:
        return simulate(self.model.array, self.batch, snr_db, TEST_SEED)

    def estimator(self, threads: int | None = None) -> Estimator:
        return Estimator(self.model, "model", "kernel", threads)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def time_in_turns(
    works: Mapping[str, Work], rounds: int, calls: int = 1, rest_s: float = 0.1
) -> dict[str, np.ndarray]:
    """The microseconds of every call, after a warm-up.

    The works take turns, so that a change in the machine's speed falls on all of them alike.
    """
    times: dict[str, list[float]] = {name: [] for name in works}
    for work in works.values():
        work()
    for _ in range(rounds):
        for name, work in works.items():
            time.sleep(rest_s)  # lets the last work's thread pool stop spinning
            for _ in range(calls):
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return {name: 1e6 * np.array(values) for name, values in times.items()}


def time_each(run: Callable[[np.ndarray], object], y: np.ndarray) -> np.ndarray:
    """The microseconds of one call for each snapshot."""
    rows = iter([y[0], *y])  # the first is the warm-up
    return time_in_turns({"each": lambda: run(next(rows))}, 1, calls=len(y))["each"]


def median_and_spread(times: np.ndarray) -> str:
    """The median, and the quartiles in brackets."""
    low, median, high = np.percentile(times, [25, 50, 75])
    digits = 2 if median < 10 else 1 if median < 100 else 0
    return f"{median:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"
