"""Whether a recording's strong cells fit the radar's description, and if not, which mend does."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, is_command_line, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import Array, check_array
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.inspection.advice.evidence import Evidence, FittingMend
from keras_cadmm.radar.inspection.advice.mends import Mend, mends, timings
from keras_cadmm.radar.inspection.advice.trials import Trials, as_options
from keras_cadmm.radar.inspection.array_error import FIRST_FALSE_ALARM
from keras_cadmm.radar.inspection.single_targets import single_targets
from keras_cadmm.radar.inspection.steps import Steps
from keras_cadmm.radar.processing.complex_math import energy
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
_SAME_ECHO = 0.95  # of the energy, beyond their noise, for two cells to count as one
_MOST_BOUNCES = 3  # between a reflector and the radar; each more is some 20 dB weaker
_TIE_NATS = 4  # a second mend that fits within this of the best is named too
_FOLD_DOUBT_NATS = 6  # two targets in a cell imitate a fold more easily than any other mend
_STILL = 0.02  # cycles a loop, within which a target counts as standing still
_STILL_BY_CHANCE = 0.1  # of a fast drive's cells; on average, 0.04 fold to within that
_LOOPS_FOR_A_SPEED = 8  # with fewer, a cell's Doppler is too coarse to be unfolded
# A wrong timing is named if so many single targets leave so many times more than with another
# timing, and so much more.
_TIMING_CELLS = 5
_TIMING_RATIO = 1.5
_TIMING_MARGIN = 0.002
_CLEANEST = 0.15  # the share of the cells that must fit; in a real room more hold a single target
_FEWEST_CELLS = 3  # one or two that fit badly may well be clutter
_FEWEST_POSITIONS = 5  # on fewer, two targets look like one with errors of phase
_FEWEST_REPEATED_CHANNELS = 8  # fewer give too rough a measure of their errors
_MOST_CALIBRATED_RESIDUAL = 0.1  # which is more than a real board leaves with no calibration at all
_MOST_SIGNS = 32  # a board with more has several chips, whose channels differ by more than signs
_LONGEST_ADVICE = 200  # characters; after such advice, no second one is spelled out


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
) -> Steps[str | None]:
    """A warning, or None if nothing is wrong.

    Args:
        cells: Strong cells, as they were recorded.
        samples, unfold_doppler: As in `correction_for`.
    """
    cells = _distinct(cells[:: len(cells) // _MOST_CELLS + 1])
    if not len(cells) or radar.array.distinct < 3:
        return None
    experiment = _Experiment(cells, radar, trials, samples, unfold_doppler)
    yield
    own = experiment.seen_by(radar)
    if not radar.array.is_lattice:  # the mends are those of a lattice
        return _bad_fit(own, radar)
    evidence = Evidence(own, radar.array)
    fitting = (yield from _fitting_mends(experiment, evidence)) if evidence.can_gain else []
    yield
    folds = None
    if cells.chirps >= _LOOPS_FOR_A_SPEED and not unfold_doppler and not cells.has_motion.any():
        folds = _fitting_folds(fitting, own, radar, evidence)
    if fitting or folds:
        return _in_words(_likeliest(fitting, folds), evidence.residual)
    has_different_speeds = np.ptp(own.doppler) > _STILL
    warning = (yield from _wrong_timing(experiment, evidence)) if has_different_speeds else None
    yield
    return warning or _bad_fit(own, radar)


def _fitting_mends(experiment: _Experiment, evidence: Evidence) -> Steps[list[FittingMend]]:
    radar, found = experiment.radar, []
    candidates = mends(evidence.y, radar, experiment.trials.options)
    if experiment.samples is not None:
        candidates = itertools.chain(candidates, timings(radar))
    yield
    for mend in candidates:
        yield
        if mend.preview is not None and not evidence.weighed(mend, mend.preview, radar.array):
            continue
        other = experiment.radar_with(mend)
        if other is None:
            continue
        yield
        fitting = evidence.weighed(mend, experiment.seen_by(other).aligned, other.array)
        if fitting:
            found.append(fitting)
    return found


def _fitting_folds(
    others: list[FittingMend], cells: Echoes, radar: Radar, evidence: Evidence
) -> FittingMend | None:
    """Unfolding, if that fits. A fault that still targets share with the others is no fold."""
    is_still = np.abs(cells.doppler) < _STILL
    are_shared = (is_still[other.gained].mean() > _STILL_BY_CHANCE for other in others)
    if not np.ptp(cells.turn) or any(are_shared):
        return None
    shift = best_folds(cells, radar.array, radar.transmitters) * ~is_still
    if not shift.any():
        return None
    cause = "they move faster than the Doppler axis reaches"
    mend = Mend(cause, {"unfold_doppler": True}, doubt_nats=_FOLD_DOUBT_NATS)
    y = replace(cells, doppler=cells.doppler + shift).aligned
    fitting = evidence.weighed(mend, y, radar.array, is_shared=False)
    if fitting is None:
        return None
    # Each cell chooses its own fold, so folds fit more easily than one change for all.
    freedom_nats = np.log(radar.transmitters) * np.count_nonzero(shift)
    return fitting._replace(misfit_nats=fitting.misfit_nats - _FOLD_DOUBT_NATS + freedom_nats)


def _likeliest(fitting: list[FittingMend], folds: FittingMend | None) -> list[FittingMend]:
    """The one or two mends to name.

    All targets of a moving radar may fold alike, so folds that mend as many cells are always named.
    """
    ranked = sorted([*fitting, folds] if folds else fitting, key=lambda one: one.misfit_nats)
    best = ranked[0]
    if folds and folds is not best and folds.gained.sum() >= best.gained.sum():
        return [folds, best] if folds.gained.sum() > best.gained.sum() else [best, folds]
    return [one for one in ranked[:2] if one.misfit_nats < best.misfit_nats + _TIE_NATS]


def _in_words(named: list[FittingMend], residual: np.ndarray) -> str:
    best = named[0]
    pieces = list(dict.fromkeys(_as_advice(one.mend) for one in named))
    advice = "; or if ".join(pieces) if len(pieces[0]) <= _LONGEST_ADVICE else pieces[0]
    symptom = f"leave {np.median(residual[best.gained]):.0%} unexplained by one target"
    if best.is_turned:
        symptom = "lie at the very edge of the view"
    text = (
        f"{best.gained.sum()} of {len(residual)} strong cells {symptom}, and fit well if {advice}."
    )
    if any("unfold_doppler" in one.mend.changes for one in named):
        text += f" A radar that moves itself needs {option('ego_velocity')} instead."
    return text


def _as_advice(mend: Mend) -> str:
    """A mend's cause and its options. Signs for a long array are no substitute for its gains."""
    if len(mend.changes.get("calibration", ())) <= _MOST_SIGNS:
        return f"{mend.cause}: give {as_options(mend.changes)}"
    remedy = "`keras-cadmm calibrate --angle`" if is_command_line() else "`Recording.calibrate`"
    return f"some channels are inverted: calibrate the board on a reflector, with {remedy}"


def _wrong_timing(experiment: _Experiment, evidence: Evidence) -> Steps[str | None]:
    """A board's own errors can hide a wrong timing in any one cell, but are the same in all."""
    array, results = experiment.radar.array, []
    for mend in timings(experiment.radar):
        yield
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
        yield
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
    """A warning if even the cleanest of these corrected cells show large errors of the channels."""
    residual = _least_residual(cells, radar.array)
    if residual < (_MOST_CALIBRATED_RESIDUAL if radar.is_calibrated else MOST_BOARD_RESIDUAL):
        return None
    symptom = f"Even the cleanest strong cells leave {min(residual, 1):.0%} unexplained"
    if not radar.array.is_lattice:
        return (
            f"{symptom}. Unless they are noise or clutter, check the order of the channels, the "
            f"unit of the positions, and {option('conjugate')}. A measured response must be of "
            "this very array."
        )
    if radar.is_calibrated:
        return (
            f"{symptom} with the calibration, so the angles may be wrong. Unless they are noise or "
            "clutter, its gains are those of another board or of other settings. Calibrate again."
        )
    remedy = "`keras-cadmm calibrate --self`" if is_command_line() else "`Recording.calibrate()`"
    return (
        f"{symptom}, and no other channel order, inverted channels or timing improves that. Unless "
        f"they are noise or clutter, check the positions, and calibrate: {remedy} needs no "
        "reflector."
    )


def _least_residual(cells: Echoes, array: AnyArray) -> float:
    """The share of an echo that the channels' errors leave at least, by the best of three signs."""
    if array.distinct < _FEWEST_POSITIONS:
        return 0.0
    singles = single_targets(cells, array)
    residuals = [singles.error if singles else 0.0]
    if len(cells) >= _FEWEST_CELLS:
        targets = fitter(array).estimate(cells.aligned, FIRST_FALSE_ALARM, min_count=1, effort=0)
        residuals.append(_of_cleanest(targets.unexplained - cells.noise_share))
    if array.is_lattice and array.size - array.distinct >= _FEWEST_REPEATED_CHANNELS:
        residuals.append(_of_cleanest(_disagreement(cells, check_array(array)) - cells.noise_share))
    return max(residuals)


def _of_cleanest(residuals: np.ndarray) -> float:
    return float(np.quantile(residuals, _CLEANEST, method="lower"))


def _disagreement(cells: Echoes, array: Array) -> np.ndarray:
    """The share of each cell by which channels at one position differ. No scene causes that."""
    position = np.unique(array.lattice, axis=0, return_inverse=True)[1].ravel()
    is_same = position[:, None] == position
    deviations = cells.aligned - cells.aligned @ (is_same / is_same.sum(0))
    return energy(deviations) / (array.size - array.distinct) / cells.power


def _distinct(cells: Echoes) -> Echoes:
    """The cells without those that repeat an earlier one's pattern, at a multiple of its range.

    An echo is evidence only once, though it is in every frame, and again as its double bounce.
    """
    y = unit(cells.aligned)
    is_same = np.square(np.abs(y @ y.conj().T)) > _SAME_ECHO - cells.noise_share[:, None]
    near = np.minimum.outer(cells.range_bin, cells.range_bin)
    far = np.maximum.outer(cells.range_bin, cells.range_bin)
    is_repeated = np.zeros_like(is_same)
    for bounces in range(1, _MOST_BOUNCES + 1):
        is_repeated |= np.abs(far - bounces * near) <= bounces
    return cells[~np.tril(is_same & is_repeated, -1).any(1)]
