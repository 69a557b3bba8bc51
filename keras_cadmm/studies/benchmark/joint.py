"""Several snapshots and arbitrary arrays, beside the subspace methods of `doa_py` and the bound."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure, save
from keras_cadmm.evaluation.bound import cramer_rao_bound
from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM
from keras_cadmm.studies.benchmark.joint_scenes import (
    Antenna,
    Case,
    antennas,
    cases,
    covariances,
    noise,
)
from keras_cadmm.studies.benchmark.peers import is_installed
from keras_cadmm.studies.benchmark.timing import Setup, Table, Work, time_in_turns

_OURS, _BOUND, _SMOOTHED = "keras-cadmm", "bound", "smoothed MUSIC"
_COLUMNS = (_OURS, "MUSIC", "root-MUSIC", "ESPRIT", _SMOOTHED, _BOUND)
_SNRS_DB = np.arange(-15, 26, 5)
_SHOWN_SNR_DB = 10
_TIMES = (1, 10, 100, 10_000)
_STEP_DEG, _ANY_HZ = 0.1, 3e8

Method = Callable[[np.ndarray], np.ndarray]  # from blocks [B, T, M] to angles [B, K]
Row = tuple[str, dict[str, str]]


def joint(setup: Setup) -> Table:
    """A quarter of the batch is the number of blocks in each scene. `plot` draws RMSE over SNR."""
    blocks, rng, ula8 = (
        max(setup.batch // 4, 2),
        np.random.default_rng(TEST_SEED),
        antennas()["ula8"],
    )
    has_rivals, rows = is_installed("doa_py"), list[Row]()
    for case in cases():
        angle_deg, _, y = case.draw(blocks, rng)
        shares: dict[str, float] = {}
        for name, method in _methods(case, has_rivals):
            shares[name] = max(case.exact(method(y), angle_deg), shares.get(name, 0))
        rows.append((f"exact: {case.title}", {name: f"{s:.3f}" for name, s in shares.items()}))
    drawn = [Case(ula8, 1, 10, 100, 0), Case(ula8, 2, 7, 100, 0), Case(ula8, 2, 7, 100, 0, True)]
    curves = {}
    for case in drawn:
        levels = _SNRS_DB.tolist() if setup.plot else [_SHOWN_SNR_DB]
        at = {
            db: _rmse_deg(case._replace(snr_db=db), blocks // 2, rng, has_rivals) for db in levels
        }
        curves[case.title.removesuffix(", 0 dB")] = list(at.values())
        title = case._replace(snr_db=_SHOWN_SNR_DB).title
        rows.append((f"RMSE: {title}", {name: f"{e:.3g}" for name, e in at[_SHOWN_SNR_DB].items()}))
    if setup.plot is not None:
        save(_figure(curves), setup.plot)
    rows += _times_us(Case(ula8, 2, 10, 100, 10), setup, rng, has_rivals)
    for antenna in (ula8, antennas()["ring"]):
        rows += _statistics(antenna, 4 * blocks, rng)
    table = [[title, *(cells.get(name, "") for name in _COLUMNS)] for title, cells in rows]
    return Table(
        "Several snapshots. Only keras-cadmm is not told the count.", ["", *_COLUMNS], table
    )


@cache
def _estimator(array: AnyArray) -> Estimator:
    return Estimator.for_array(array, threads=1)


def _methods(case: Case, has_rivals: bool) -> Iterator[tuple[str, Method]]:
    """Smoothed MUSIC comes with each size of its subarray, and counts with the best."""
    estimator = _estimator(array := case.antenna.array)
    yield _OURS, lambda y: estimator.estimate(y, joint=True).angle_deg
    if not has_rivals or case.snapshots == 1:  # doa_py's covariance needs two snapshots
        return
    from doa_py import algorithm, arrays

    goes_round = case.antenna.reach_deg == 180
    grid = np.arange(-90, 90, _STEP_DEG / (1 + goes_round)) * (1 + goes_round)
    if not array.is_lattice:
        theirs = SimpleNamespace(steering_vector=lambda _, deg, unit: array.response(deg).T.conj())
    else:
        theirs = arrays.UniformLinearArray(array.size, 0.5)

    def each(function: Callable[..., np.ndarray], *more: object) -> Method:
        def method(y: np.ndarray) -> np.ndarray:
            found = np.array(
                [function(block.T.conj(), case.sources, theirs, _ANY_HZ, *more) for block in y]
            )
            if not more:
                return found
            is_peak = (found > np.roll(found, 1, -1)) & (found >= np.roll(found, -1, -1))
            top = np.argpartition(-found * is_peak, case.sources)[:, : case.sources]
            return np.where(np.take_along_axis(is_peak, top, -1), grid[top], np.nan)

        return method

    yield "MUSIC", each(algorithm.music, grid)
    if array.is_lattice:
        yield "root-MUSIC", each(algorithm.root_music)
        yield "ESPRIT", each(algorithm.esprit)
        for size in range(max(case.sources, 4) + 1, array.size):
            yield _SMOOTHED, each(algorithm.smoothed_music, grid, size)


def _rmse_deg(
    case: Case, blocks: int, rng: np.random.Generator, has_rivals: bool
) -> dict[str, float]:
    """A source counts with the nearest estimate, and a lost one with 20 degrees at most."""
    angle_deg, amplitude, y = case.draw(blocks, rng)
    errors: dict[str, float] = {}
    for name, method in _methods(case, has_rivals):
        squares = np.square(case.errors_deg(method(y), angle_deg).clip(max=20))
        errors[name] = min(np.sqrt(squares.mean()), errors.get(name, np.inf))
    more = {"snapshots": case.snapshots, "coherence": int(case.is_coherent)}
    bound = cramer_rao_bound(
        case.antenna.array, angle_deg, amplitude, 10 ** (-case.snr_db / 10), None, **more
    )
    return errors | {_BOUND: np.sqrt(bound.mean())}


def _times_us(case: Case, setup: Setup, rng: np.random.Generator, has_rivals: bool) -> list[Row]:
    y = case.draw(setup.batch, rng)[2]
    parts = {name: y if name == _OURS else y[:200] for name in _COLUMNS}
    works: dict[str, Work] = {
        name: partial(method, parts[name]) for name, method in _methods(case, has_rivals)
    }
    times = time_in_turns(works, setup.rounds)
    rows = [
        (
            f"us a block, one thread: {case.title}",
            {n: f"{np.median(t) / len(parts[n]):.1f}" for n, t in times.items()},
        )
    ]
    estimator, mixing = (
        _estimator(case.antenna.array),
        _mixing(case, len(y), rng)[1],
    )
    works = {
        str(t): partial(estimator.estimate_covariance, covariances(mixing, t, rng), t)
        for t in _TIMES[1:]
    }
    medians = (f"{np.median(t) / len(y):.0f}" for t in time_in_turns(works, setup.rounds).values())
    return [*rows, (f"us a covariance, T = {', '.join(works)}", {_OURS: ", ".join(medians)})]


def _mixing(case: Case, blocks: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The angles, and what turns white noise into Gaussian sources in noise of variance 1."""
    angle_deg, size = case._replace(snapshots=1).draw(blocks, rng)[0], case.antenna.array.size
    waves = 10 ** (case.snr_db / 20) * case.antenna.response(angle_deg).swapaxes(1, 2)
    return angle_deg, np.concatenate([waves, np.tile(np.eye(size), (blocks, 1, 1))], -1)


def _statistics(antenna: Antenna, blocks: int, rng: np.random.Generator) -> list[Row]:
    """For each T. A board has errors of 0.7 dB and 15 degrees, in the noise's levels too."""
    estimator, size = _estimator(antenna.array), antenna.array.size
    figures = []
    for times in _TIMES:
        white = covariances(np.tile(np.eye(size), (5 * blocks, 1, 1)), times, rng)
        false = estimator.estimate_covariance(white, times).count.mean() / DEFAULT_FALSE_ALARM
        # Of the longest blocks, fewer are drawn.
        lone = Case(antenna, 1, 10, times, 20 - 8 * np.log10(times))
        parts = [
            lone.draw(min(blocks, 500_000 // times), rng)
            for _ in range(1 if times < 1000 else blocks // 200 + 1)
        ]
        found = [estimator.estimate(y, joint=True) for _, _, y in parts]
        angle_deg = np.concatenate([part[0] for part in parts])
        errors = lone.errors_deg(np.concatenate([f.angle_deg[:, :1] for f in found]), angle_deg)
        stated = np.nanmean(np.square(np.concatenate([f.angle_std_deg[:, 0] for f in found])))
        bound = cramer_rao_bound(
            antenna.array, angle_deg, 1, 10 ** (-lone.snr_db / 10), snapshots=times
        )
        gains = np.exp(noise(rng, blocks, size, 1).view(float) @ [[0.7 / 8.686], [0.262j]] * 2**0.5)
        board = covariances(gains * _mixing(lone._replace(snr_db=25), blocks, rng)[1], times, rng)
        alone = np.mean(estimator.estimate_covariance(board, times).count <= 1)
        square = np.square(errors).mean()
        figures.append([false, np.sqrt(square / bound.mean()), np.sqrt(stated / square), alone])
    titles = (
        "false sources / false_alarm",
        "lone RMSE / bound",
        "stated / real deviation",
        "not split on a board",
    )
    listed = ", ".join(map(str, _TIMES))
    return [
        (f"{title}: {antenna.title}, T = {listed}", {_OURS: ", ".join(f"{v:.2f}" for v in values)})
        for title, values in zip(titles, zip(*figures, strict=True), strict=True)
    ]


def _figure(curves: dict[str, list[dict[str, float]]]) -> Figure:
    figure = new_figure(12, 4)
    panels = figure.subplots(1, len(curves), sharey=True)
    styles: dict[str, dict[str, Any]] = {
        _OURS: {"color": "k", "marker": "o", "ms": 4, "lw": 2, "zorder": 3},
        _BOUND: {"color": "0.4", "ls": "--"},
    }
    for axes, (title, points) in zip(panels, curves.items(), strict=True):
        for name in points[0]:
            axes.semilogy(
                _SNRS_DB, [point[name] for point in points], label=name, **styles.get(name, {})
            )
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("SNR of one source on one channel (dB)")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("RMSE (degrees)")
    panels[0].legend()
    return figure
