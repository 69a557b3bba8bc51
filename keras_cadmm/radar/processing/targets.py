"""From corrected cells to their targets."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.estimator import Estimator, estimate_rows
from keras_cadmm.inference.request import (
    LARGEST_ARRAY_ERROR,
    Policy,
    Request,
    repeated,
    usable_noise,
)
from keras_cadmm.inference.targets import Targets, angles_of
from keras_cadmm.inference.thresholds import thresholds
from keras_cadmm.radar.processing.dense import gather_skirts
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.bounces import Bounces
from keras_cadmm.radar.processing.kernel.imaging import Waves
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.skirts import drop_skirts, sources_of_skirts

_SMALLEST_ERROR = 1e-5  # other cells' sidelobes reach this share, even on an ideal array
_DOPPLER_SPREAD_BINS = 0.25  # about the standard deviation of speeds that share one bin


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


@dataclass(frozen=True)
class FitSettings:
    """How the targets of a cell are found. The estimator must not apply any gains itself.

    Attributes:
        sweep_share: As that of `Correction`.
    """

    estimator: Estimator
    policy: Policy
    array_error: float
    sweep_share: float = 0.0


class FittedCells(NamedTuple):
    """Rows of targets.

    Attributes:
        echoes: The cell of each row.
        index: That cell's index among those that were given.
        is_bounce: Its echo left and came back in different directions, which are its targets.
    """

    targets: Targets
    echoes: Echoes
    index: np.ndarray  # type: ignore[assignment]
    is_bounce: np.ndarray

    def inside(self, is_inside: np.ndarray) -> "FittedCells":
        """Only these rows."""
        if is_inside.all():
            return self
        return FittedCells(
            self.targets[is_inside],
            self.echoes[is_inside],
            self.index[is_inside],
            self.is_bounce[is_inside],
        )

    def as_cells(self, snr_db: np.ndarray, power: np.ndarray, array_error: float) -> Cells:
        """The public form. `snr_db` is that of the cells that were given, and `power` their map."""
        return Cells(
            range_bin=self.echoes.range_bin,
            doppler_bin=self.echoes.doppler_bin,
            snr_db=snr_db[self.index],
            targets=self.targets,
            power=power,
            array_error=array_error,
            fine_range_bin=self.echoes.fine_range_bin,
            fine_doppler_bin=self.echoes.doppler * self.echoes.chirps,
        )


def targets_of_peaks(
    echoes: Echoes, settings: FitSettings, gate: RangeGate, bounces: Bounces | None = None
) -> FittedCells:
    """One row for each peak inside the gate, without the skirts of the other peaks' targets."""
    echoes, is_bounce = _with_bounces(echoes, bounces)
    is_inside, index = echoes.inside(gate), np.arange(len(echoes))
    if not is_inside.all():
        # A cell beyond the gate is fitted too if one inside may hold its skirt.
        is_source = sources_of_skirts(echoes, is_inside, gate.samples)
        index = np.flatnonzero(is_inside | is_bounce | is_source)
        echoes, is_bounce, is_inside = echoes[index], is_bounce[index], is_inside[index]
    targets = fit_cells(echoes, settings, bounces, is_bounce)
    drop_skirts(targets, echoes, gate.samples, lattice_like(settings.estimator.array), is_bounce)
    return FittedCells(targets, echoes, index, is_bounce).inside(is_inside)


def targets_of_dense_cells(
    echoes: Echoes, settings: FitSettings, gate: RangeGate, bounces: Bounces | None = None
) -> FittedCells:
    """One row for each target inside the gate that is no skirt, at the target's own range."""
    lattice = lattice_like(settings.estimator.array)
    echoes, is_bounce = _with_bounces(echoes, bounces)
    targets = fit_cells(echoes, settings, bounces, is_bounce)
    waves, slot = waves_of(targets, lattice)
    ranges = gather_skirts(waves, echoes, gate.samples, lattice, settings.sweep_share, is_bounce)
    is_kept = waves.power > 0
    cell, slot = waves.cell[is_kept], slot[is_kept]

    placed = echoes[cell].but(fine_range_bin=ranges[is_kept].astype(float))
    singles = _one_a_row(targets, cell, slot)
    return FittedCells(singles, placed, cell, is_bounce[cell]).inside(placed.inside(gate))


def fit_cells(
    echoes: Echoes,
    settings: FitSettings,
    bounces: Bounces | None = None,
    is_bounce: np.ndarray | None = None,
) -> Targets:
    """The targets of each cell. Those of a bounce are its two directions."""
    estimator, policy, rows = settings.estimator, settings.policy, len(echoes)
    # One correction of the Doppler phase serves all of a cell's targets, and so leaves an error.
    radians_a_loop = 2 * np.pi * _DOPPLER_SPREAD_BINS / echoes.chirps
    least_error = _SMALLEST_ERROR + _variance(echoes.turn.tolist()) * radians_a_loop**2
    array_error = min(max(least_error, settings.array_error), LARGEST_ARRAY_ERROR)
    y, noise = echoes.aligned, echoes.noise + echoes.extra_noise
    counts, errors = repeated(-1, rows, np.int32), repeated(array_error, rows, np.float32)
    if bounces is not None:
        # The plane waves hold no noise, so all that the paths leave must count for the deviations.
        unexplained = bounces.unexplained * echoes.power[is_bounce]
        y, noise[is_bounce] = y.copy(), np.maximum(unexplained, echoes.noise[is_bounce])
        y[is_bounce], counts[is_bounce], errors[is_bounce] = bounces.uncrossed, 2, 0
    targets = _estimated(y, counts, usable_noise(noise), errors, settings)
    if bounces is not None:
        targets.unexplained[is_bounce] = bounces.unexplained

    # Clutter fills every slot. Of such a cell, only the targets that stand out are listed.
    is_full = targets.saturated & (targets.count == estimator.max_targets)
    if np.count_nonzero(is_full):
        clear = estimator.estimate(
            y[is_full], policy.false_alarm, min_count=policy.min_count, array_error=0, effort=0
        )
        clear.saturated[:] = True
        for name, values in vars(targets).items():
            kept = getattr(clear, name)
            if name.endswith("_std_deg"):  # their angles are no surer for that
                kept = np.maximum(kept, np.fmin.reduce(values[is_full], -1, keepdims=True))
            values[is_full] = kept
    return targets


def waves_of(targets: Targets, array: Array) -> tuple[Waves, np.ndarray]:
    """Each target as a wave, and its slot in its cell's list."""
    cell, slot = np.isfinite(targets.angle_deg).nonzero()
    values = np.zeros((len(cell), 3), np.float32)
    frequency = array.frequency(*(angle[cell, slot] for angle in angles_of(targets)))
    values[:, : array.axes] = array.vectors(frequency)
    values[:, 2] = np.square(np.abs(targets.amplitude[cell, slot]))
    return Waves(cell.astype(np.int32), values), slot


def _with_bounces(echoes: Echoes, bounces: Bounces | None) -> tuple[Echoes, np.ndarray]:
    """The cells with the bounces at their own speeds, and which of them are bounces.

    A bounce's skirt is no sum of plane waves either, so in another cell it counts as noise.
    """
    is_bounce = np.zeros(len(echoes), bool)
    if bounces is None:
        return echoes, is_bounce
    doppler = echoes.doppler.copy()
    is_bounce[bounces.cells], doppler[bounces.cells] = True, bounces.doppler
    noisier = echoes.but(extra_noise=echoes.extra_noise + bounces.skirts)
    return noisier.unfolded_to(doppler), is_bounce


def _estimated(
    y: np.ndarray, counts: np.ndarray, noise: np.ndarray, errors: np.ndarray, settings: FitSettings
) -> Targets:
    """The fit of rows with their own noise and array error. A count of -1 is not known."""
    estimator, policy = settings.estimator, settings.policy
    if estimator.array.is_lattice:
        request = Request(
            thresholds=thresholds(estimator.array, policy.false_alarm),
            known_count=counts,
            known_noise=noise.astype(np.float32),
            min_count=np.int32(policy.min_count) * (counts < 0),
            array_error=errors,
            effort=repeated(policy.effort, len(y), np.int32),
        )
        targets = estimate_rows(estimator, np.ascontiguousarray(y, np.complex64), request)
        if targets is not None:
            return targets
    targets = estimator.estimate(
        y,
        policy.false_alarm,
        min_count=policy.min_count,
        effort=policy.effort,
        noise_variance=noise,
        array_error=errors,
    )
    is_known = counts >= 0
    if is_known.any():
        known = estimator.estimate(
            y[is_known],
            count=counts[is_known],
            noise_variance=noise[is_known],
            array_error=errors[is_known],
        )
        for name, values in vars(targets).items():
            values[is_known] = getattr(known, name)
    return targets


def _one_a_row(targets: Targets, cell: np.ndarray, slot: np.ndarray) -> Targets:
    """The targets in these slots of these cells, each in a row with a single slot."""
    place = (cell * targets.angle_deg.shape[1] + slot)[:, None]
    rows = {name: v.take(cell if v.ndim == 1 else place) for name, v in vars(targets).items()}
    rows["count"].fill(1)
    return type(targets)(**rows)


def _variance(values: list[float]) -> float:
    """`np.var`, which takes five times as long for a few numbers."""
    mean = sum(values) / len(values)
    return sum((value - mean) ** 2 for value in values) / len(values)
