"""Simulated scenes with their truth, in NumPy, for scoring and for `simulate`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_positive
from keras_cadmm.geometry.array import LinearArray, wrap

# The published scores use this seed. Nothing was tuned on it.
TEST_SEED = 2502


@dataclass(frozen=True)
class Scenes:
    """Snapshots `[B, M]` with the true `frequency` and `amplitude` `[B, K]`, NaN if unused."""

    snapshots: np.ndarray
    frequency: np.ndarray
    amplitude: np.ndarray
    noise_variance: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray | slice) -> Scenes:
        noise = None if self.noise_variance is None else self.noise_variance[rows]
        return Scenes(self.snapshots[rows], self.frequency[rows], self.amplitude[rows], noise)

    def bins(self, grid_size: int) -> np.ndarray:
        """The nearest bin `[B, K]` of each target. Unused slots hold an arbitrary bin."""
        return np.round((np.nan_to_num(self.frequency) + 0.5) * grid_size).astype(int) % grid_size

    def spectrum(self, grid_size: int) -> np.ndarray:
        """The true spectrum `[B, N]`: each target's amplitude in its nearest bin."""
        spectrum = np.zeros((len(self.snapshots), grid_size), complex)
        rows = np.arange(len(spectrum))[:, None]
        np.add.at(spectrum, (rows, self.bins(grid_size)), np.nan_to_num(self.amplitude))
        return spectrum


@dataclass(frozen=True)
class ArrayErrors:
    """Standard deviations of the channels' gain and phase errors, drawn anew for each scene."""

    gain_db: float = 0.0
    phase_deg: float = 0.0

    def __post_init__(self) -> None:
        check_positive("gain error", self.gain_db, or_zero=True)
        check_positive("phase error", self.phase_deg, or_zero=True)

    @property
    def log_gain_std(self) -> tuple[float, float]:
        """The same errors, as those of the real and imaginary part of a gain's logarithm."""
        return self.gain_db * float(np.log(10)) / 20, float(np.radians(self.phase_deg))


def most_targets(array: LinearArray) -> int:
    """The most targets in a scene: the paper's 8, or fewer on a small array."""
    return min(8, (array.distinct + 1) // 3)


def simulate(
    array: LinearArray,
    count: int,
    snr_db: float,
    seed: int = 0,
    *,
    targets: tuple[int, int] | None = None,
    errors: ArrayErrors | None = None,
) -> Scenes:
    """The paper's test scenes: off-grid targets at least 1/(3M) apart, amplitudes U(0, 1).

    `targets` is the least and the most targets in a scene. One seed gives the same targets at every
    SNR. Training draws from TensorFlow's generator, so it never sees these scenes.
    """
    return _draw(array, count, snr_db, seed, targets, errors, 1 / (3 * array.distinct), 0)


def simulate_crowded(array: LinearArray, count: int, targets: int, seed: int) -> Scenes:
    """Exactly so many targets, of amplitudes U(0.3, 1) and half a beamwidth apart, at 20 dB."""
    return _draw(array, count, 20, seed, (targets, targets), None, 0.5 / array.span, 0.3)


def _draw(
    array: LinearArray,
    count: int,
    snr_db: float,
    seed: int,
    targets: tuple[int, int] | None,
    errors: ArrayErrors | None,
    gap: float,
    weakest: float,
) -> Scenes:
    check_integer("number of scenes", count, 1)
    if not snr_db > -200:
        raise InputError(f"snr_db: expected a number above -200, got {snr_db}")
    fewest, most = targets or (1, most_targets(array))
    check_integer("targets in a scene", most, 1, array.distinct)
    check_integer("targets in a scene", fewest, 1, most)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    slots = np.arange(most)
    present = slots < rng.integers(fewest, most + 1, (count, 1))

    # Points on a circle that is shorter by the gaps are uniform again once the gaps are put back.
    room = 1 - gap * present.sum(-1, keepdims=True)
    ordered = np.sort(np.where(present, rng.random(present.shape), 1))
    frequency = wrap(room * ordered + gap * slots + rng.random((count, 1)))
    frequency *= array.visible_band
    amplitude = weakest + (1 - weakest) * rng.random(present.shape)
    amplitude = amplitude * np.exp(2j * np.pi * rng.random(present.shape))

    signal = np.zeros((count, array.size), complex)
    for slot in slots:
        signal += (present * amplitude)[:, slot, None] * array.steering(frequency[:, slot])
    noise = rng.standard_normal((*signal.shape, 2)) @ np.array([1, 1j])
    if errors is not None:
        gain, phase = errors.log_gain_std
        signal *= np.exp(rng.standard_normal((*signal.shape, 2)) @ np.array([gain, 1j * phase]))
    variance = np.mean(np.abs(signal) ** 2, -1) * 10 ** (-snr_db / 10)
    return Scenes(
        (signal + np.sqrt(variance / 2)[:, None] * noise).astype(np.complex64),
        np.where(present, frequency, np.nan),
        np.where(present, amplitude, np.nan),
        variance,
    )
