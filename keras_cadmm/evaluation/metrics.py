"""Paper scoring of spectra and strict scoring of target lists. Each gives one value a scene."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, as_numbers, check_type
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import Array, check_array, wrap
from keras_cadmm.geometry.grid import flat_bins, offsets_within
from keras_cadmm.geometry.planar import frequency_of

BIN_TOLERANCE = 2
AMPLITUDE_SHARE = 0.6
FALSE_PEAK_LEVEL = 0.1


@dataclass(frozen=True)
class PaperScores:
    """Per scene `[B]`, NaN where a scene has no target, or for the error no detection."""

    detection_rate: np.ndarray
    squared_error_deg2: np.ndarray
    nmse: np.ndarray
    false_peaks: np.ndarray


@dataclass(frozen=True)
class StrictScores:
    """Per scene `[B]`, and `detected` `[B, K]` per true target."""

    detection_rate: np.ndarray
    squared_error_deg2: np.ndarray
    false_targets: np.ndarray
    detected: np.ndarray


def peak_mask(magnitude: np.ndarray, axes: int = 1) -> np.ndarray:
    """The local maxima of a spectrum that wraps around. Of a flat top, the first bin."""
    mask = np.ones(magnitude.shape, bool)
    for step in offsets_within(1, axes)[1:]:
        other = np.roll(magnitude, -step, range(-axes, 0))
        mask &= magnitude > other if tuple(step) < (0,) * axes else magnitude >= other
    return mask


def score_spectra(spectrum: np.ndarray, scenes: Scenes, array: Array) -> PaperScores:
    """Score spectra as the paper does, and count their false peaks.

    A target is detected by a peak within 2 bins that has 0.6 of its amplitude. A false peak is
    above a tenth of the largest peak, and has no target within 2 bins. On a planar array's coarser
    grid, both distances are 1 bin along each axis.

    Args:
        spectrum: Complex `[B, N]`, or `[B, Nx, Nz]` on a planar array.
        scenes: The B scenes that the spectra are of.
        array: The array of those scenes.

    Returns:
        An object with `detection_rate`, `squared_error_deg2` in square degrees, the linear `nmse`,
        and `false_peaks`. Each is `[B]`. A value is NaN if its scene has no target, and the error
        also if no target is detected.
    """
    spectrum = _per_scene("spectrum", spectrum, scenes, array, 1 + check_array(array).axes)
    shape, count = spectrum.shape[1:], len(spectrum)
    size: Any = shape[0] if array.axes == 1 else shape
    magnitude = np.abs(spectrum)
    peaks = np.where(peak_mask(magnitude, array.axes), magnitude, 0).reshape(count, -1)
    present, bins = scenes.present, array.vectors(scenes.bins(size))
    rows = np.arange(count)[:, None, None]

    offsets = offsets_within(BIN_TOLERANCE // array.axes, array.axes)
    near = flat_bins(bins[:, :, None] + offsets, shape)  # [B, K, P], nearest first
    hits = peaks[rows, near] >= AMPLITUDE_SHARE * np.abs(scenes.amplitude)[..., None]
    detected = hits.any(-1)
    true, nearest = bins / shape - 0.5, (bins + offsets[hits.argmax(-1)]) / shape - 0.5
    error = array.separation_deg(array.from_vectors(true), array.from_vectors(nearest))

    covered = np.zeros(peaks.shape, int)
    np.add.at(covered, (rows, near), present[..., None])
    largest = magnitude.reshape(count, -1).max(-1, keepdims=True)
    false = (peaks > FALSE_PEAK_LEVEL * largest) & (covered == 0)

    truth = scenes.spectrum(size)
    energies = (np.square(np.abs(x)).reshape(count, -1).sum(-1) for x in (spectrum - truth, truth))
    return PaperScores(
        _ratio(detected.sum(-1), present.sum(-1)),
        _ratio(np.where(detected, error**2, 0).sum(-1), detected.sum(-1)),
        _ratio(*energies),
        false.sum(-1),
    )


def decibels(ratio: float) -> float:
    """A ratio of energies in dB, such as an NMSE. NaN stays NaN."""
    return 10 * math.log10(max(ratio, 1e-30))


def mean_scores(scores: PaperScores) -> dict[str, float]:
    """The means over the scenes that have a value, with the NMSE in dB. NaN if none has."""

    def mean(values: np.ndarray) -> float:
        known = values[~np.isnan(values)]
        return float(known.mean()) if len(known) else np.nan

    return {
        "detection_rate": mean(scores.detection_rate),
        "nmse_db": decibels(mean(scores.nmse)),
        "rmse_deg": mean(scores.squared_error_deg2) ** 0.5,
        "false_peaks": mean(scores.false_peaks),
    }


def score_targets(
    angle_deg: np.ndarray,
    amplitude: np.ndarray,
    scenes: Scenes,
    array: Array,
    elevation_deg: np.ndarray | None = None,
) -> StrictScores:
    """Score lists of targets strictly: every estimate without a true target of its own is false.

    Estimates and targets are matched one to one, closest pair first. A match must lie within two
    bins of the array's default grid, or a quarter of a beamwidth on a planar array. A target is
    detected if its match has 0.6 of its amplitude.

    Args:
        angle_deg: `[B, E]`, the estimated azimuths in degrees. Unused slots hold NaN.
        amplitude: Complex `[B, E]`, the estimated amplitudes.
        scenes: The B scenes that the estimates are of.
        array: The array of those scenes.
        elevation_deg: `[B, E]` in degrees, on a planar array.

    Returns:
        An object with `detection_rate`, `squared_error_deg2` in square degrees and `false_targets`,
        each `[B]`; and `detected`, `[B, K]`, for each true target.
    """
    angle_deg = _per_scene("angle_deg", angle_deg, scenes, check_array(array), 2)
    if (amplitude := as_numbers("amplitude", amplitude)).shape != angle_deg.shape:
        raise InputError(f"amplitude: expected the shape {angle_deg.shape}, got {amplitude.shape}")
    frequency = frequency_of(array, angle_deg, elevation_deg)
    offset = wrap(frequency[:, None] - scenes.frequency[:, :, None])  # [B, K, E]
    match = _match(in_reaches(array, offset), 1)

    matched = match >= 0
    strength = np.take_along_axis(np.abs(amplitude), match, -1)
    detected = matched & (strength >= AMPLITUDE_SHARE * np.abs(scenes.amplitude))
    nearest = scenes.frequency + offset[(*np.indices(match.shape), match)]
    error = array.separation_deg(scenes.frequency, nearest)
    return StrictScores(
        _ratio(detected.sum(-1), scenes.present.sum(-1)),
        _ratio(np.where(detected, error**2, 0).sum(-1), detected.sum(-1)),
        np.isfinite(angle_deg).sum(-1) - matched.sum(-1),
        detected,
    )


def exact_scenes(angle_deg: np.ndarray, scenes: Scenes, array: Array) -> np.ndarray:
    """On a linear array: every target is matched within half a beamwidth, and nothing else is."""
    frequency = array.frequency(angle_deg.astype(float))
    distance = np.abs(wrap(frequency[:, None, :] - scenes.frequency[:, :, None]))
    matched = (_match(distance, 0.5 / array.spans[0]) >= 0).sum(-1)
    return (matched == scenes.present.sum(-1)) & (matched == np.isfinite(angle_deg).sum(-1))


def in_reaches(array: Array, difference: np.ndarray) -> np.ndarray:
    """A reach is two bins of a linear array's default grid, and a quarter beamwidth on a plane."""
    if array.axes == 2:
        return 4 * array.beamwidths(difference)
    return np.abs(difference) * array.grid_size / BIN_TOLERANCE


def _per_scene(name: str, given: object, scenes: Scenes, array: Array, axes: int) -> np.ndarray:
    rows, channels = check_type("scenes", scenes, Scenes).snapshots.shape
    if channels != array.size or scenes.frequency.ndim != 1 + array.axes:
        raise InputError(f"array: expected that of the scenes' {channels} channels, got {array}")
    if (values := as_numbers(name, given)).ndim != axes or len(values) != rows:
        raise InputError(
            f"{name}: expected {axes} axes and a row for each of {rows} scenes, got {values.shape}"
        )
    return values


def _match(distance: np.ndarray, reach: float) -> np.ndarray:
    """From `[B, K, E]`, each target's estimate or -1: one to one, and closest pair first."""
    distance = np.where(distance <= reach, distance, np.inf)
    match = np.full(distance.shape[:2], -1)
    for _ in range(min(distance.shape[1:])):
        flat = distance.reshape(len(distance), -1)
        (rows,) = np.nonzero(np.isfinite(flat.min(-1)))
        target, estimate = np.divmod(flat[rows].argmin(-1), distance.shape[2])
        match[rows, target] = estimate
        distance[rows, target, :] = distance[rows, :, estimate] = np.inf
    return match


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
