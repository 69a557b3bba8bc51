"""Crowded scenes on sparse arrays: exact scenes against time, from the network and from nothing."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure, save
from keras_cadmm.evaluation.metrics import exact_scenes
from keras_cadmm.evaluation.scenes import TEST_SEED, Scenes, simulate_crowded
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.request import DEFAULT_EFFORT
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_each, time_in_turns
from keras_cadmm.studies.report import FALSE_ALARM

# The array, its targets, and the share of exact scenes to reach with the noise known and unknown.
_CASES = (
    ("mra8", 3, 0.92, 0.70),
    ("mimo12", 4, 0.94, 0.92),
    ("mimo12", 5, 0.85, 0.30),
    ("mimo16", 6, 0.90, 0.82),
    ("sla30", 12, 0.80, 0.65),
)
_EFFORTS = (0, 1, 2, 3, 4, 6, DEFAULT_EFFORT, 16, 32)


class _Curve(NamedTuple):
    """One point for each effort."""

    exact: np.ndarray
    time_us: np.ndarray

    def time_to(self, goal: float) -> float:
        """Between the two efforts on either side of it."""
        rising = np.maximum.accumulate(self.exact)
        return float(np.interp(goal, rising, self.time_us, right=np.nan))


def crowded(setup: Setup) -> Table:
    """On one thread, and the best of all rounds. With `plot`, the curves are drawn too."""
    rows, panels = [], {}
    for noise in ("known", "unknown"):
        for name, targets, *goals in _CASES:
            network = Estimator.load(f"radmm-{name}", threads=1)
            nomp = Estimator.for_array(network.array, threads=1, method="nomp")
            scenes = simulate_crowded(LinearArray.named(name), setup.batch, targets, TEST_SEED)
            known = scenes.noise_variance if noise == "known" else None
            curves = _curves({"RADMM-Net": network, "NOMP": nomp}, scenes, known, setup.rounds)
            title, goal = f"{name}, {targets} targets, noise {noise}", goals[noise == "unknown"]
            panels[title] = (curves, goal)
            calls = _single_calls(network, scenes.snapshots, known)
            ours, theirs = curves.values()
            default = _EFFORTS.index(DEFAULT_EFFORT)
            shares = (theirs.exact[0], ours.exact[0], ours.exact[default])
            times = (ours.time_us[default], np.percentile(calls, 99), calls.max())
            race = (ours.time_to(goal), theirs.time_to(goal))
            rows.append(
                [
                    title,
                    *(f"{share:.3f}" for share in shares),
                    *(f"{time:.0f}" for time in times),
                    f"{goal:.2f}",
                    *(f"{time:.1f}" for time in race),
                    f"{race[0] / race[1]:.2f}",
                ]
            )
    if setup.plot is not None:
        save(_figure(panels), setup.plot)
    header = [
        "",
        "NOMP, effort 0",
        "network, effort 0",
        "default effort",
        "mean us",
        "99%",
        "worst",
    ]
    header += ["goal", "us to it", "NOMP's", "ratio"]
    return Table("Exact crowded scenes at 20 dB", header, rows)


def _single_calls(estimator: Estimator, y: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
    """Each snapshot counts with its best of three calls, which leaves out interrupts."""

    def call(row: np.ndarray) -> None:
        estimator.estimate(
            y[row], FALSE_ALARM, noise_variance=None if noise is None else noise[row]
        )

    return np.min([time_each(call, np.arange(len(y))) for _ in range(3)], axis=0)


def _curves(
    estimators: dict[str, Estimator], scenes: Scenes, noise: np.ndarray | None, rounds: int
) -> dict[str, _Curve]:
    array, y = next(iter(estimators.values())).array, scenes.snapshots
    works = {
        f"{name} {effort}": partial(e.estimate, y, FALSE_ALARM, noise_variance=noise, effort=effort)
        for name, e in estimators.items()
        for effort in _EFFORTS
    }
    exact = [exact_scenes(work().angle_deg, scenes, array).mean() for work in works.values()]
    times = [t.min() / len(y) for t in time_in_turns(works, rounds, rest_s=0).values()]
    rows = np.reshape([exact, times], (2, len(estimators), -1))
    return {name: _Curve(*rows[:, i]) for i, name in enumerate(estimators)}


def _figure(panels: dict[str, tuple[dict[str, _Curve], float]]) -> Figure:
    figure = new_figure(14, 5.6)
    grid = figure.subplots(2, len(_CASES))
    for axes, (title, (curves, goal)) in zip(grid.flat, panels.items(), strict=True):
        for name, curve in curves.items():
            axes.semilogx(curve.time_us, curve.exact, "o-", ms=4, label=name)
        axes.axhline(goal, color="0.5", ls=":", label="goal")
        axes.set_title(title, fontsize=10)
        low, high = axes.get_xlim()
        ticks = [t for t in (2, 5, 10, 20, 50, 100, 200, 500) if low <= t <= high]
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.supxlabel(f"mean time (microseconds), at efforts {', '.join(map(str, _EFFORTS))}")
    figure.supylabel("exact scenes")
    grid[0, 0].legend()
    return figure
