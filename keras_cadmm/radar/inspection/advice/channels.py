"""Whether a recording's strong cells fit the radar's description, and if not, which mend does."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, is_command_line, option
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.inspection.advice.evidence import Evidence, FittingMend
from keras_cadmm.radar.inspection.advice.mends import Mend, mends, timings
from keras_cadmm.radar.inspection.advice.trials import Trials, as_options
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.multiplexing import turns
from keras_cadmm.radar.processing.plane_waves import (
    MOST_BOARD_RESIDUAL,
    fitter,
    residual_with_common_gains,
    single_fit,
)
from keras_cadmm.radar.processing.search import correction_for
from keras_cadmm.radar.processing.unfolding import best_folds

_MOST_CELLS = 96  # which bounds the time
_SAME_ECHO = 0.95  # of the energy, for two cells in one place to count as one
_TIE_NATS = 4  # a second mend that fits within this of the best is named too
_FOLD_DOUBT_NATS = 6  # two targets in a cell imitate a fold more easily than any other mend
_STILL = 0.02  # cycles a loop, within which a target counts as standing still
_LOOPS_FOR_A_SPEED = 8  # with fewer, a cell's Doppler is too coarse to be unfolded
# A wrong timing is named if so many single targets leave so many times more than with another
# timing, and so much more.
_TIMING_CELLS = 5
_TIMING_RATIO = 1.5
_TIMING_MARGIN = 0.002
_CLEANEST = 0.15  # the share of the cells that must fit; in a real room more hold a single target


@dataclass(frozen=True)
class _Experiment:
    """Shows a recording's cells as they would reach the estimator under other descriptions."""

    cells: Echoes
    radar: Radar
    trials: Trials
    samples: int | None
    unfold_doppler: bool

    def seen_by(self, other: Radar) -> Echoes:
        cells = self.cells
        if self.samples is not None and other.transmitters != self.radar.transmitters:
            cells = replace(cells, turn=turns(other.channels, other.width, other.transmitters))
        return correction_for(other, self.samples, self.unfold_doppler)(cells)

    def radar_with(self, mend: Mend) -> Radar | None:
        """The radar with this mend and without the faulty channels, or None if that is refused."""
        other = self.trials.radar(mend.changes)
        if other is None:
            return None
        try:
            other = other.without(set(other.channels) - set(self.radar.channels))
        except InputError:
            return None
        return other if other.channels == self.radar.channels else None


def advice_on_channels(
    cells: Echoes, radar: Radar, trials: Trials, samples: int | None, unfold_doppler: bool
) -> str | None:
    """A warning, or None if nothing is wrong.

    Args:
        cells: Strong cells, as they were recorded.
        samples, unfold_doppler: As in `correction_for`.
    """
    cells = _distinct(cells[:: len(cells) // _MOST_CELLS + 1])
    if not len(cells) or radar.array.distinct < 3:
        return None
    experiment = _Experiment(cells, radar, trials, samples, unfold_doppler)
    own = experiment.seen_by(radar)
    if not radar.array.is_lattice:  # the mends are those of a lattice
        return _bad_fit(own, radar)
    evidence = Evidence(own, radar.array)
    fitting = list(_fitting_mends(experiment, evidence)) if evidence.can_gain else []
    if cells.chirps >= _LOOPS_FOR_A_SPEED and not unfold_doppler:
        fitting += _fitting_folds(fitting, own, radar, evidence)
    if fitting:
        return _in_words(fitting, evidence.residual)
    has_different_speeds = np.ptp(own.doppler) > _STILL
    warning = _wrong_timing(experiment, evidence) if has_different_speeds else None
    return warning or _bad_fit(own, radar)


def _fitting_mends(experiment: _Experiment, evidence: Evidence) -> Iterator[FittingMend]:
    radar = experiment.radar
    candidates = list(mends(evidence.y, radar, experiment.trials.options))
    if experiment.samples is not None:
        candidates += timings(radar)
    for mend in candidates:
        if mend.preview is not None and not evidence.weighed(mend, mend.preview, radar.array):
            continue
        other = experiment.radar_with(mend)
        fitting = other and evidence.weighed(mend, experiment.seen_by(other).aligned, other.array)
        if fitting:
            yield fitting


def _fitting_folds(
    others: list[FittingMend], cells: Echoes, radar: Radar, evidence: Evidence
) -> list[FittingMend]:
    """Unfolding, if that fits. A fault that still targets share with the others is no fold."""
    is_still = np.abs(cells.doppler) < _STILL
    if not np.ptp(cells.turn) or any((other.gained & is_still).any() for other in others):
        return []
    shift = best_folds(cells, radar.array, radar.transmitters) * ~is_still
    if not shift.any():
        return []
    cause = "they move faster than the Doppler axis reaches"
    mend = Mend(cause, {"unfold_doppler": True}, doubt_nats=_FOLD_DOUBT_NATS)
    y = replace(cells, doppler=cells.doppler + shift).aligned
    fitting = evidence.weighed(mend, y, radar.array, is_shared=False)
    if fitting is None:
        return []
    # Each cell chooses its own fold, so folds fit more easily than one change for all.
    freedom_nats = np.log(radar.transmitters) * np.count_nonzero(shift)
    return [fitting._replace(misfit_nats=fitting.misfit_nats - _FOLD_DOUBT_NATS + freedom_nats)]


def _in_words(fitting: list[FittingMend], residual: np.ndarray) -> str:
    ranked = sorted(fitting, key=lambda one: one.misfit_nats)
    best = ranked[0]
    named = [one.mend for one in ranked[:2] if one.misfit_nats < best.misfit_nats + _TIE_NATS]
    advice = "; or if ".join(f"{mend.cause}: give {as_options(mend.changes)}" for mend in named)
    symptom = f"leave {np.median(residual[best.gained]):.0%} unexplained by one target"
    if best.is_turned:
        symptom = "lie at the very edge of the view"
    return (
        f"{best.gained.sum()} of {len(residual)} strong cells {symptom}, and fit well if {advice}."
    )


def _wrong_timing(experiment: _Experiment, evidence: Evidence) -> str | None:
    """A board's own errors can hide a wrong timing in any one cell, but are the same in all."""
    array, results = experiment.radar.array, []
    for mend in timings(experiment.radar):
        other = experiment.radar_with(mend)
        if other is not None:
            y = experiment.seen_by(other).aligned
            results.append((single_fit(y, array).residual, mend, y))

    def with_any_calibration(y: np.ndarray) -> float:
        return float(
            np.median(residual_with_common_gains(y, single_fit(y, array).frequency, array))
        )

    for residual, mend, y in sorted(results, key=lambda result: result[0].mean()):
        is_single = np.minimum(evidence.residual, residual) < MOST_BOARD_RESIDUAL
        if is_single.sum() < _TIMING_CELLS:
            continue
        before = with_any_calibration(evidence.y[is_single])
        after = with_any_calibration(y[is_single])
        if before > _TIMING_RATIO * after + _TIMING_MARGIN:
            return (
                f"Single targets of different speeds leave {before:.1%} unexplained with any "
                f"calibration, but only {after:.1%} if {mend.cause}: give "
                f"{as_options(mend.changes)}."
            )
    return None


def _bad_fit(cells: Echoes, radar: Radar) -> str | None:
    """A warning if not even the cleanest of these corrected cells are sums of a few plane waves."""
    array = radar.array
    if len(cells) < 3 or array.distinct <= 4:
        return None
    targets = fitter(array).estimate(cells.aligned, 0.05, min_count=1, effort=0)
    residual = np.quantile(targets.unexplained - cells.noise_share, _CLEANEST, method="lower")
    if residual < MOST_BOARD_RESIDUAL:
        return None
    if not array.is_lattice:
        return (
            f"Even the cleanest strong cells leave {residual:.0%} unexplained. Unless they are "
            "noise or clutter, check the order of the channels, the unit of the positions, and "
            f"{option('conjugate')}. A measured response must be of this very array."
        )
    remedy = "`keras-cadmm calibrate --self`" if is_command_line() else "`Recording.calibrate()`"
    return (
        f"Even the cleanest strong cells leave {residual:.0%} unexplained, and no other channel "
        "order, inverted channels or timing improves that. Unless they are noise or clutter, "
        f"check the positions, and calibrate: {remedy} needs no reflector."
    )


def _distinct(cells: Echoes) -> Echoes:
    """The cells without repetitions, since a reflector that is in every frame is evidence once."""
    y = unit(cells.aligned)
    is_same = np.square(np.abs(y @ y.conj().T)) > _SAME_ECHO
    is_same &= np.abs(cells.range_bin[:, None] - cells.range_bin) <= 1
    is_same &= cells.noise > 0  # snapshots from a file have no place
    return cells[~np.tril(is_same, -1).any(1)]
