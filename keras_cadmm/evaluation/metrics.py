"""Paper scoring of spectra and strict scoring of target lists. Each gives one value a scene."""

from dataclasses import dataclass

import numpy as np

from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import LinearArray, grid, wrap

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


def peak_mask(magnitude: np.ndarray) -> np.ndarray:
    """The local maxima of a spectrum that wraps around. Of a flat top, the first bin."""
    return (magnitude > np.roll(magnitude, 1, -1)) & (magnitude >= np.roll(magnitude, -1, -1))


def score_spectra(spectrum: np.ndarray, scenes: Scenes, array: LinearArray) -> PaperScores:
    """The paper's detection rate, angle error and NMSE of spectra `[B, N]`, and their false peaks.

    A target is detected by a peak within 2 bins that has 0.6 of its amplitude. A false peak is over
    a tenth of the largest and has no target within 2 bins.
    """
    size = spectrum.shape[-1]
    magnitude = np.abs(spectrum)
    peaks = np.where(peak_mask(magnitude), magnitude, 0)
    present, bins = np.isfinite(scenes.frequency), scenes.bins(size)
    rows = np.arange(len(spectrum))[:, None, None]

    offsets = np.array(sorted(range(-BIN_TOLERANCE, BIN_TOLERANCE + 1), key=abs))
    near = (bins[..., None] + offsets) % size  # [B, K, 5], nearest first
    hits = peaks[rows, near] >= AMPLITUDE_SHARE * np.abs(scenes.amplitude)[..., None]
    detected = hits.any(-1)
    nearest = grid(size)[bins] + offsets[hits.argmax(-1)] / size
    error = angle_error_deg(array, grid(size)[bins], nearest)

    covered = np.zeros(spectrum.shape, int)
    np.add.at(covered, (rows, near), present[..., None])
    false = (peaks > FALSE_PEAK_LEVEL * magnitude.max(-1, keepdims=True)) & (covered == 0)

    truth = scenes.spectrum(size)
    return PaperScores(
        _ratio(detected.sum(-1), present.sum(-1)),
        _ratio(np.where(detected, error**2, 0).sum(-1), detected.sum(-1)),
        _ratio(np.sum(np.abs(spectrum - truth) ** 2, -1), np.sum(np.abs(truth) ** 2, -1)),
        false.sum(-1),
    )


def score_targets(
    angle_deg: np.ndarray, amplitude: np.ndarray, scenes: Scenes, array: LinearArray
) -> StrictScores:
    """Score estimates `[B, E]`, NaN if unused, against the truth.

    Estimates and targets are matched one to one, closest pair first, within `strict_reach`. A
    target is detected if its match has 0.6 of its amplitude. Every unmatched estimate is false.
    """
    frequency = array.frequency(angle_deg.astype(float))
    offset = wrap(frequency[:, None, :] - scenes.frequency[:, :, None])  # [B, K, E]
    match = _match(np.abs(offset), strict_reach(array))

    matched = match >= 0
    strength = np.take_along_axis(np.abs(amplitude), match, -1)
    detected = matched & (strength >= AMPLITUDE_SHARE * np.abs(scenes.amplitude))
    nearest = scenes.frequency + np.take_along_axis(offset, match[..., None], -1)[..., 0]
    error = angle_error_deg(array, scenes.frequency, nearest)
    return StrictScores(
        _ratio(detected.sum(-1), np.isfinite(scenes.frequency).sum(-1)),
        _ratio(np.where(detected, error**2, 0).sum(-1), detected.sum(-1)),
        np.isfinite(frequency).sum(-1) - matched.sum(-1),
        detected,
    )


def exact_scenes(angle_deg: np.ndarray, scenes: Scenes, array: LinearArray) -> np.ndarray:
    """`[B]`: every target is matched within half a beamwidth, and nothing else is reported."""
    frequency = array.frequency(angle_deg.astype(float))
    distance = np.abs(wrap(frequency[:, None, :] - scenes.frequency[:, :, None]))
    matched = (_match(distance, 0.5 / array.span) >= 0).sum(-1)
    counts = (np.isfinite(values).sum(-1) for values in (frequency, scenes.frequency))
    return np.all([matched == count for count in counts], 0)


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


def strict_reach(array: LinearArray) -> float:
    """In f: two bins of the array's default grid, which follows its beamwidth."""
    return BIN_TOLERANCE / array.grid_size


def angle_error_deg(array: LinearArray, true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """An estimate just across the grid's wrap counts as endfire, not as 180 degrees off."""
    edge = array.spacing
    return array.angle_deg(estimate.clip(-edge, edge)) - array.angle_deg(true.clip(-edge, edge))


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)
