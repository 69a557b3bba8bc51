"""Whether a recording's strong cells fit the radar's description, and if not, which mend does."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.description.trials import Trials, as_options
from keras_cadmm.errors import InputError, is_command_line, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.judging import Judge, Tried, unlikeness
from keras_cadmm.radar.cells.mends import Mend, mends, timings
from keras_cadmm.radar.cells.plane_waves import fitter, lone_fit
from keras_cadmm.radar.cells.shadows import MOST_LEFT
from keras_cadmm.radar.cells.unfolding import folds

Seen = Callable[[Echoes, Radar], Echoes]  # cells as a radar's estimator would get them

_CELLS = 96
_SAME_ECHO = 0.95  # of the energy, for two cells in one place to count as one
_TIE_NATS = 4
_FOLD_DOUBT = 6  # nats, since two targets in a cell imitate a fold most easily
_CLEANEST = 0.15  # the share of the cells that must fit
_STILL = 0.02  # cycles a loop


def diagnose(
    echoes: Echoes, radar: Radar, trials: Trials, seen: Seen, may_fold: bool = False
) -> str | None:
    """A warning, or None if nothing is wrong. `echoes` are strong, and as they were recorded."""
    echoes = _distinct(echoes[:: len(echoes) // _CELLS + 1])
    if not len(echoes) or radar.array.distinct < 3:
        return None
    own = seen(echoes, radar)
    if not radar.array.is_lattice:  # the mends are those of a lattice
        return _bad_fit(own, radar)
    judge = Judge(own, radar.array)

    def with_mend(mend: Mend) -> tuple[np.ndarray, Array] | None:
        other = _on_same_channels(trials.radar(mend.changes), radar)
        return (seen(echoes, other).aligned, other.array) if other else None

    def passing() -> Iterator[Tried | None]:
        for mend in mends(judge.y, radar, trials.options):
            is_likely = mend.preview is None or judge.tried(mend, mend.preview, radar.array)
            if is_likely and (result := with_mend(mend)):
                yield judge.tried(mend, *result)

    found = list(filter(None, passing())) if judge.can_gain else []
    if found := (_with_folds(found, own, radar, judge) if may_fold else found):
        return _in_words(sorted(found, key=lambda tried: tried.misfit), judge.lone)
    if np.ptp(own.doppler) > _STILL:
        results = [(mend, result[0]) for mend in timings(radar) if (result := with_mend(mend))]
        if warning := _uneven_timing(results, judge, radar.array):
            return warning
    return _bad_fit(own, radar)


def _in_words(ranked: list[Tried], lone: np.ndarray) -> str:
    gained, close = ranked[0].gained, [t for t in ranked if t.misfit < ranked[0].misfit + _TIE_NATS]
    advice = [f"{tried.mend.cause}: give {as_options(tried.mend.changes)}" for tried in close[:2]]
    share = np.median(lone[gained])
    symptom = f"leave {share:.0%} unexplained by one target"
    if ranked[0].is_turned:
        symptom = "lie at the very edge of the view"
    return (
        f"{gained.sum()} of {len(lone)} strong cells {symptom}, and fit well if "
        f"{'; or if '.join(advice)}."
    )


def _with_folds(found: list[Tried], echoes: Echoes, radar: Radar, judge: Judge) -> list[Tried]:
    """What stands still is not folded, so a fault that it shares has another cause."""
    still = np.abs(echoes.doppler) < _STILL
    if not np.ptp(echoes.turn) or any((tried.gained & still).any() for tried in found):
        return found
    shift = folds(echoes, radar.array, radar.transmitters) * ~still
    mend = Mend(
        "they move faster than the Doppler axis reaches",
        {"unfold_doppler": True},
        doubt=_FOLD_DOUBT,
    )
    y = replace(echoes, doppler=echoes.doppler + shift).aligned
    if not shift.any() or not (fast := judge.tried(mend, y, radar.array, is_shared=False)):
        return found
    # Each cell chooses its own fold, so folds fit more easily than one change for all.
    freedom = np.log(radar.transmitters) * np.count_nonzero(shift)
    return [*found, fast._replace(misfit=fast.misfit - _FOLD_DOUBT + freedom)]


def _uneven_timing(
    results: list[tuple[Mend, np.ndarray]], judge: Judge, array: Array
) -> str | None:
    """A board's own errors can hide a wrong timing in any one cell, but are the same in all."""
    fits = [(lone_fit(y, array)[0], mend, y) for mend, y in results]
    for left, mend, y in sorted(fits, key=lambda fit: fit[0].mean()):
        if (lonely := np.minimum(judge.lone, left) < MOST_LEFT).sum() >= 5:
            before, after = (
                np.median(unlikeness(rows, lone_fit(rows, array)[1], array))
                for rows in (judge.y[lonely], y[lonely])
            )
            if before > 1.5 * after + 0.002:
                return (
                    f"Single targets of different speeds leave {before:.1%} unexplained with any "
                    f"calibration, but only {after:.1%} if {mend.cause}: give "
                    f"{as_options(mend.changes)}."
                )
    return None


def _bad_fit(echoes: Echoes, radar: Radar) -> str | None:
    left = (
        fitter(array := radar.array)
        .estimate(echoes.aligned, 0.05, min_count=1, effort=0)
        .unexplained
    )
    share = np.quantile(left - echoes.noise / echoes.power, _CLEANEST, method="lower")
    if share < MOST_LEFT or len(left) < 3 or array.distinct <= 4:
        return None
    if not radar.array.is_lattice:
        return (
            f"Even the cleanest strong cells leave {share:.0%} unexplained. Unless they are noise "
            "or clutter, check the order of the channels, the unit of the positions, and "
            f"{option('conjugate')}. A measured response must be of this very array."
        )
    remedy = "`keras-cadmm calibrate --self`" if is_command_line() else "`Recording.calibrate()`"
    return (
        f"Even the cleanest strong cells leave {share:.0%} unexplained, and no other channel "
        "order, inverted channels or timing improves that. Unless they are noise or clutter, "
        f"check the positions, and calibrate: {remedy} needs no reflector."
    )


def _distinct(echoes: Echoes) -> Echoes:
    """A reflector that is in every frame is evidence only once."""
    y = unit(echoes.aligned)
    is_same = np.square(np.abs(y @ y.conj().T)) > _SAME_ECHO
    is_same &= np.abs(echoes.range_bin[:, None] - echoes.range_bin) <= 1
    return echoes[~np.tril(is_same & (echoes.noise > 0), -1).any(1)]


def _on_same_channels(other: Radar | None, radar: Radar) -> Radar | None:
    """Without those that were found to be faulty."""
    if other is None or other.channels == radar.channels:
        return other
    try:
        other = other.without({*(other.channels)} - {*(radar.channels)})
    except InputError:
        return None
    return other if other.channels == radar.channels else None
