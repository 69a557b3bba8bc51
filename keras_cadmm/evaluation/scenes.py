"""Simulated scenes with their truth, in NumPy, for scoring and for `simulate`."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from keras_cadmm.errors import (
    InputError,
    as_list,
    check_integer,
    check_positive,
    check_real,
    check_type,
)
from keras_cadmm.geometry.array import Array, GridSize, LinearArray, check_array, wrap
from keras_cadmm.geometry.grid import shape_of

# The published scores use this seed. Nothing was tuned on it.
TEST_SEED = 2502
_LARGEST_SNR_DB = 200  # of either sign; float32 holds such noise with room to spare


@dataclass(frozen=True)
class Scenes:
    """B snapshots with their true targets, up to K in each. `scenes[rows]` selects some.

    Attributes:
        snapshots: Complex `[B, M]`.
        frequency: `[B, K]`, the targets' spatial frequencies in cycles per position, or `[B, K, 2]`
            on a planar array. Unused slots hold NaN.
        amplitude: Complex `[B, K]`, in the unit of the snapshots. Unused slots hold NaN.
        noise_variance: `[B]`, the noise variance of one channel, or None if it is not known.
    """

    snapshots: np.ndarray
    frequency: np.ndarray
    amplitude: np.ndarray
    noise_variance: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray | slice) -> Scenes:
        noise = None if self.noise_variance is None else self.noise_variance[rows]
        return Scenes(self.snapshots[rows], self.frequency[rows], self.amplitude[rows], noise)

    @property
    def present(self) -> np.ndarray:
        """`[B, K]`: which slots hold a target."""
        return np.isfinite(np.atleast_3d(self.frequency)[..., 0])

    def bins(self, grid_size: GridSize) -> np.ndarray:
        """The nearest bin of each target, in the shape of `frequency`. Unused slots hold any bin.

        Args:
            grid_size: The number of bins N, or (Nx, Nz) on a planar array.
        """
        return np.round((np.nan_to_num(self.frequency) + 0.5) * grid_size).astype(int) % grid_size

    def spectrum(self, grid_size: GridSize) -> np.ndarray:
        """The true spectra, complex `[B, N]` or `[B, Nx, Nz]`: each amplitude in its nearest bin.

        Args:
            grid_size: The number of bins N, or (Nx, Nz) on a planar array.
        """
        if len(shape := shape_of(grid_size)) != self.frequency.ndim - 1:
            raise InputError(f"grid_size: expected N, or on a plane (Nx, Nz), got {grid_size!r}")
        for length in shape:
            check_integer("grid_size", length, 1)
        spectrum = np.zeros((len(self.snapshots), *shape_of(grid_size)), complex)
        rows, bins = np.arange(len(spectrum))[:, None], np.atleast_3d(self.bins(grid_size))
        np.add.at(spectrum, (rows, *np.moveaxis(bins, -1, 0)), np.nan_to_num(self.amplitude))
        return spectrum


@dataclass(frozen=True)
class ArrayErrors:
    """Random errors of the channels, which are drawn anew for each scene.

    Attributes:
        gain_db: The standard deviation of a channel's gain, in dB.
        phase_deg: The standard deviation of a channel's phase, in degrees.
    """

    gain_db: float = 0.0
    phase_deg: float = 0.0

    def __post_init__(self) -> None:
        check_positive("gain error", self.gain_db, or_zero=True)
        check_positive("phase error", self.phase_deg, or_zero=True)

    @property
    def log_gain_std(self) -> tuple[float, float]:
        """The same errors, as those of the real and imaginary part of a gain's logarithm."""
        return self.gain_db * float(np.log(10)) / 20, float(np.radians(self.phase_deg))


@dataclass(frozen=True)
class SceneLaw:
    """How scenes for training are drawn. `networks.scene_dataset` describes the fields.

    Attributes:
        errors_vary: Each scene's channels get a random share of `errors`, mostly a small one.
    """

    array: Array
    snr_db: tuple[float, float]
    most_targets: int
    gap: float
    errors: ArrayErrors = field(default_factory=ArrayErrors)
    errors_vary: bool = False
    weakest: float = 0.0
    snr_skew: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0, 2**31 - 1)
        check_integer("most targets", self.most_targets, 1, self.array.max_targets)
        check_positive("snr_skew", self.snr_skew)
        if check_positive("weakest", self.weakest, or_zero=True) > 1:
            raise InputError(f"weakest: expected an amplitude from 0 to 1, got {self.weakest:g}")
        limits = as_list("snr_db", self.snr_db)
        if len(limits) != 2:
            raise InputError(f"snr_db: expected a number or (low, high), got {self.snr_db!r}")
        low, high = (check_real("snr_db", limit) for limit in limits)
        if not -_LARGEST_SNR_DB <= low <= high <= _LARGEST_SNR_DB:
            raise InputError(
                f"SNR: expected LOW and HIGH in rising order, from -{_LARGEST_SNR_DB} to "
                f"{_LARGEST_SNR_DB} dB, got {low:g} and {high:g}"
            )
        widest_gap = self.array.distinct / self.most_targets
        if check_positive("gap", self.gap, or_zero=True) > widest_gap and self.array.axes == 1:
            raise InputError(
                f"gap: expected at most {widest_gap:g}, so that {self.most_targets} targets "
                f"fit in a scene, got {self.gap:g}. Fewer targets allow a wider gap."
            )


def most_targets(array: Array) -> int:
    """The most targets in a scene: the paper's 8, or fewer on a small array."""
    return min(8, max((array.distinct + 1) // (2 * array.axes + 1), 1))


def simulate(
    array: Array,
    count: int,
    snr_db: float,
    seed: int = 0,
    *,
    targets: tuple[int, int] | None = None,
    errors: ArrayErrors | None = None,
) -> Scenes:
    """The paper's test scenes: targets at any angle, with amplitudes uniform from 0 to 1.

    The targets are at least 1/(3M) apart in spatial frequency. On a planar array they are a third
    of a beamwidth apart, anywhere in the field of view. Training draws from TensorFlow's generator,
    so it never sees these scenes.

    Args:
        array: A `LinearArray` or a `PlanarArray`.
        count: The number of scenes, B.
        snr_db: The SNR of one channel, in dB.
        seed: The seed of the random numbers. One seed gives the same targets at every SNR.
        targets: The smallest and the largest number of targets in a scene. By default 1 to 8, or
            fewer on a small array.
        errors: Random errors of the channels.
    """
    gap = 1 / (3 * array.distinct) if check_array(array).axes == 1 else 1 / 3
    return _draw(array, count, snr_db, seed, targets, errors, gap, 0)


def simulate_crowded(array: LinearArray, count: int, targets: int, seed: int) -> Scenes:
    """Exactly so many targets, of amplitudes U(0.3, 1) and half a beamwidth apart, at 20 dB."""
    return _draw(array, count, 20, seed, (targets, targets), None, 0.5 / array.spans[0], 0.3)


def _draw(
    array: Array,
    count: int,
    snr_db: float,
    seed: int,
    targets: tuple[int, int] | None,
    errors: ArrayErrors | None,
    gap: float,
    weakest: float,
) -> Scenes:
    check_integer("number of scenes", count, 1)
    if not check_real("snr_db", snr_db) > -200:
        raise InputError(f"snr_db: expected a number above -200, got {snr_db}")
    limits = (1, most_targets(array)) if targets is None else as_list("targets", targets)
    if len(limits) != 2:
        raise InputError(f"targets: expected (fewest, most), got {targets!r}")
    fewest, most = limits
    check_integer("targets in a scene", most, 1, array.distinct)
    check_integer("targets in a scene", fewest, 1, most)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    slots = np.arange(most)
    present = slots < rng.integers(fewest, most + 1, (count, 1))

    frequency = (_on_a_circle if array.axes == 1 else _on_a_disc)(array, present, gap, rng)
    amplitude = weakest + (1 - weakest) * rng.random(present.shape)
    amplitude = amplitude * np.exp(2j * np.pi * rng.random(present.shape))

    signal = np.zeros((count, array.size), complex)
    for slot in slots:
        signal += (present * amplitude)[:, slot, None] * array.steering(frequency[:, slot])
    noise = rng.standard_normal((*signal.shape, 2)) @ np.array([1, 1j])
    if errors is not None:
        gain, phase = check_type("errors", errors, ArrayErrors).log_gain_std
        signal *= np.exp(rng.standard_normal((*signal.shape, 2)) @ np.array([gain, 1j * phase]))
    variance = np.mean(np.abs(signal) ** 2, -1) * 10 ** (-snr_db / 10)
    return Scenes(
        (signal + np.sqrt(variance / 2)[:, None] * noise).astype(np.complex64),
        array.from_vectors(np.where(present[..., None], array.vectors(frequency), np.nan)),
        np.where(present, amplitude, np.nan),
        variance,
    )


def _on_a_circle(
    array: Array, present: np.ndarray, gap: float, rng: np.random.Generator
) -> np.ndarray:
    """Points on a circle that is shorter by the gaps are uniform again once those are put back."""
    room = 1 - gap * present.sum(-1, keepdims=True)
    ordered = np.sort(np.where(present, rng.random(present.shape), 1))
    turns = room * ordered + gap * np.arange(present.shape[1]) + rng.random((len(present), 1))
    return wrap(turns) * array.visible_band


def _on_a_disc(
    array: Array, present: np.ndarray, gap: float, rng: np.random.Generator
) -> np.ndarray:
    """A target within `gap` beamwidths of an earlier one is drawn again."""
    frequency, again = np.zeros((*present.shape, 2)), np.ones_like(present)
    for _ in range(1000):
        radius = np.sin(np.radians(array.field_of_view_deg)) * np.sqrt(rng.random(again.sum()))
        sines = radius * np.exp(2j * np.pi * rng.random(again.sum()))
        frequency[again] = np.stack([sines.real, sines.imag], -1) * array.spacing
        close = array.beamwidths(frequency[:, :, None] - frequency[:, None]) < gap
        if not (again := present & np.tril(close, -1).any(-1)).any():
            return frequency
    raise InputError(
        f"{present.shape[1]} targets in a scene do not fit on this array with the required gap "
        "between them. Ask for fewer."
    )
