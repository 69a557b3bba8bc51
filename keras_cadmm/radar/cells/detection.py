"""From a raw FMCW frame `[chirps, channels, samples]` to its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.chirp import Chirp, check_codes
from keras_cadmm.errors import InputError, check_integer, check_positive, check_type
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.estimator import Estimator, model_of, threads_of
from keras_cadmm.inference.request import (
    DEFAULT_EFFORT,
    LARGEST_ARRAY_ERROR,
    Policy,
    check_array_error,
    usable_noise,
)
from keras_cadmm.inference.targets import Targets
from keras_cadmm.inference.thresholds import DEFAULT_FALSE_ALARM
from keras_cadmm.radar.cells.array_error import measure_array_error
from keras_cadmm.radar.cells.dense import dense_targets
from keras_cadmm.radar.cells.detector import Detector, RangeGate
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.finding import find_echoes
from keras_cadmm.radar.cells.preparing import prepared
from keras_cadmm.radar.cells.skirts import drop_skirts, sources_of_skirts
from keras_cadmm.radar.signal.thresholding import DEFAULT_CFAR_FALSE_ALARM, check_cfar_false_alarm

_MEASURED_CELLS = 64
_SMALLEST_ERROR = 1e-5  # other cells' sidelobes reach this, even on an ideal array
_DOPPLER_SPREAD = 0.25  # bins between the speeds of one cell's targets


@dataclass(frozen=True, eq=False)
class Cells:
    """The C detected range-Doppler cells of a frame, each with its own targets, from `detect`.

    Attributes:
        range_bin: `[C]`, the range bin of each cell.
        doppler_bin: `[C]`, its signed Doppler bin. If it was unfolded, it may lie beyond the map.
        snr_db: `[C]`, its power over that of the cells around it, in dB.
        targets: The `Targets` of the C cells.
        power: The range-Doppler map `[chirps, samples]`, linear, with its rows in the order of
            `doppler_bins`.
        array_error: The array error that was given, or else measured.
        fine_range_bin: `[C]`, the range interpolated between the bins.
        fine_doppler_bin: `[C]`, the Doppler frequency interpolated between the bins.
    """

    range_bin: np.ndarray
    doppler_bin: np.ndarray
    snr_db: np.ndarray
    targets: Targets
    power: np.ndarray
    array_error: float = 0.0
    fine_range_bin: np.ndarray = None  # type: ignore[assignment]
    fine_doppler_bin: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name in ("range_bin", "doppler_bin"):
            if getattr(self, f"fine_{name}") is None:
                object.__setattr__(self, f"fine_{name}", getattr(self, name))


def detect(
    frame: np.ndarray,
    estimator: Estimator,
    transmitters: int = 1,
    *,
    channels: Sequence[int] | None = None,
    false_alarm: float = DEFAULT_FALSE_ALARM,
    cfar_false_alarm: float = DEFAULT_CFAR_FALSE_ALARM,
    array_error: float | None = None,
    unfold_doppler: bool = False,
    remove_static: bool = False,
    min_range_bin: int = 0,
    effort: int = DEFAULT_EFFORT,
    chirp: Chirp | None = None,
    phase_codes: Sequence[Sequence[int]] | None = None,
) -> Cells:
    """Find the cells and their targets in one frame, for an array without a board.

    For a board, use `Recording`. It also applies the board's inverted channels, its spacing at the
    chirp's frequency and its near-field correction. Without those, the angles of some boards are
    wrong. `Recording` also gives metres, repairs interference, and removes ghosts and faulty
    channels.

    Args:
        frame: ADC samples `[chirps, channels, samples]`.
        estimator: The `Estimator` for the array. Each cell's noise is taken from the cells around
            it.
        transmitters: The number of time-multiplexed (TDM) transmitters.
        channels: The frame's channels that the estimator takes, counted from 0. By default all.
        false_alarm: The expected number of false targets in a detected cell. By default 0.01.
        cfar_false_alarm: The probability that a cell of pure noise is detected.
            By default 1e-6.
        array_error: As in `Estimator.estimate`. By default it is measured on this frame's strong
            cells.
        unfold_doppler: Find the true speed of a fast target, up to `transmitters` times the map's
            limit.
        remove_static: Remove everything that does not move.
        min_range_bin: Leave out nearer cells, such as the leakage from TX to RX.
        effort: How widely to search where the first fit is poor, from 0 to 32.
        chirp: The `Chirp`. It is needed only if the transmitters send at uneven times.
        phase_codes: The phase codes of the `Capture`, if it has any.
    """
    check_type("estimator", estimator, Estimator)
    check_integer("transmitters", transmitters, 1)
    gate = RangeGate(check_positive("min_range_bin", min_range_bin, or_zero=True))
    detector = Detector(
        transmitters,
        channels,
        check_cfar_false_alarm("cfar_false_alarm", cfar_false_alarm),
        remove_static,
        unfold_doppler,
        gate,
        turn_starts=None
        if chirp is None
        else check_type("chirp", chirp, Chirp).turns(transmitters),
        phase_codes=None if phase_codes is None else check_codes(phase_codes, transmitters),
        threads=threads_of(estimator),
    )
    policy = Policy(false_alarm, min_count=1, effort=effort)
    array_error = None if array_error is None else check_array_error(array_error)
    echoes, found = find_echoes(frame, detector)
    return cells_of(echoes, found.power, estimator, detector, policy, array_error)


def cells_of(
    echoes: Echoes,
    power: np.ndarray,
    estimator: Estimator,
    detector: Detector,
    policy: Policy,
    array_error: float | None,
) -> Cells:
    """The targets of what `find_echoes` found. An array error of None is measured on them."""
    if len(echoes.turn) != estimator.array.size:
        raise InputError(f"frame: expected {estimator.array.size} channels, got {len(echoes.turn)}")
    chirps, samples = power.shape
    correction = model_of(estimator).correction
    gains = None if correction is None else 1 / correction
    clean = prepared(echoes, estimator.array, gains, detector, chirps)
    wanted = clean.inside(detector.gate, samples)
    if array_error is None:
        strong = clean.strongest_among(wanted, _MEASURED_CELLS)
        measured = measure_array_error(clean, estimator.array, strong)
        array_error = max(measured or 0.0, model_of(estimator).array_error)
    snr_db = echoes.snr_db
    if detector.is_dense:
        targets = targets_of(clean, estimator, policy, array_error, chirps)
        source, targets, clean = dense_targets(
            targets, clean, power.shape, lattice_like(estimator.array)
        )
        snr_db, wanted, is_gated = snr_db[source], clean.inside(detector.gate, samples), True
    else:
        if is_gated := not wanted.all():
            # A cell beyond the gate is fitted too if a wanted one may hold its skirt.
            needed = wanted | sources_of_skirts(clean, wanted, power.shape)
            clean, snr_db, wanted = clean[needed], snr_db[needed], wanted[needed]
        targets = targets_of(clean, estimator, policy, array_error, chirps)
        drop_skirts(targets, clean, power.shape, lattice_like(estimator.array))
    if is_gated:
        clean, snr_db, targets = clean[wanted], snr_db[wanted], targets[wanted]
    fine = clean.fine_range_bin, clean.doppler * chirps
    return Cells(clean.range_bin, clean.doppler_bin, snr_db, targets, power, array_error, *fine)


def targets_of(
    clean: Echoes, estimator: Estimator, policy: Policy, array_error: float, chirps: int
) -> Targets:
    # One correction of the Doppler phase serves all of a cell's targets.
    spread = _variance(clean.turn.tolist()) * (2 * np.pi * _DOPPLER_SPREAD / chirps) ** 2
    y = clean.calibrated(model_of(estimator).correction).aligned  # the estimator calibrates again
    targets = estimator.estimate(
        y,
        policy.false_alarm,
        min_count=policy.min_count,
        effort=policy.effort,
        noise_variance=usable_noise(clean.noise + clean.ridge),
        array_error=min(max(_SMALLEST_ERROR + spread, array_error), LARGEST_ARRAY_ERROR),
    )
    # Clutter fills every slot. Of such a cell, only the targets that stand out are listed.
    if np.count_nonzero(full := targets.saturated & (targets.count == estimator.max_targets)):
        few = estimator.estimate(
            y[full], policy.false_alarm, min_count=policy.min_count, array_error=0, effort=0
        )
        few.saturated[:] = True
        for name, values in vars(targets).items():
            kept = getattr(few, name)
            if name.endswith("_std_deg"):
                kept = np.maximum(kept, np.nanmin(values[full], -1, keepdims=True))
            values[full] = kept
    return targets


def _variance(values: list[float]) -> float:
    mean = sum(values) / len(values)
    return sum((value - mean) ** 2 for value in values) / len(values)
