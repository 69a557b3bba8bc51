"""An estimator's scores over SNR, with 95% confidence intervals, and their CSV form."""

from __future__ import annotations

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import atomic_file
from keras_cadmm.errors import InputError
from keras_cadmm.evaluation.bound import cramer_rao_bound
from keras_cadmm.evaluation.metrics import PaperScores, score_spectra, score_targets
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.inference.estimator import Estimator

FALSE_ALARM = 0.05
METRICS = {
    "paper_detection": "detection rate",
    "paper_rmse_deg": "RMSE (degrees)",
    "paper_nmse_db": "NMSE (dB)",
    "false_peaks": "false peaks a snapshot",
    "strict_detection": "detection rate",
    "strict_rmse_deg": "RMSE (degrees)",
    "false_targets": "false targets a snapshot",
}

Row = dict[str, Any]


def score(
    label: str, estimator: Estimator, by_snr: dict[float, Scenes], false_alarm: float = FALSE_ALARM
) -> list[Row]:
    """One row for each SNR."""
    rows, array = [], estimator.array
    for snr_db, scenes in by_snr.items():
        targets = estimator.estimate(scenes.snapshots, false_alarm)
        paper = score_spectra(estimator.spectrum(scenes.snapshots), scenes, array)
        strict = score_targets(targets.angle_deg, targets.amplitude, scenes, array)
        rows.append(
            {"method": label, "snr_db": snr_db, "scenes": len(scenes.snapshots)}
            | paper_columns(paper)
            | _mean("strict_detection", strict.detection_rate)
            | _root("strict_rmse_deg", strict.squared_error_deg2)
            | _mean("false_targets", strict.false_targets)
            | {"bound_deg": _bound_deg(array, scenes, strict.detected)}
        )
    return rows


def paper_columns(scores: PaperScores) -> Row:
    nmse, margin = mean_with_margin(scores.nmse)
    nmse = max(nmse, 1e-30)
    return (
        _mean("paper_detection", scores.detection_rate)
        | _root("paper_rmse_deg", scores.squared_error_deg2)
        | _columns("paper_nmse_db", 10 * math.log10(nmse), 10 / math.log(10) * margin / nmse)
        | _mean("false_peaks", scores.false_peaks)
    )


def mean_with_margin(values: np.ndarray) -> tuple[float, float]:
    """The mean over the scenes that have a value, and half its 95% confidence interval."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return float(values[0]) if len(values) else math.nan, math.nan
    return float(values.mean()), 1.96 * float(values.std(ddof=1)) / math.sqrt(len(values))


def write_csv(path: Path, rows: list[Row]) -> None:
    with atomic_file(path) as partial, partial.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in row.items()})


def read_csv(path: Path) -> list[Row]:
    with path.open(newline="") as stream:
        try:
            return [
                {key: value if key == "method" else float(value) for key, value in row.items()}
                for row in csv.DictReader(stream)
            ]
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}: expected a table of results, got: {error}") from None


def _columns(name: str, value: float, margin: float) -> Row:
    return {name: value, f"{name}_ci95": margin}


def _mean(name: str, values: np.ndarray) -> Row:
    return _columns(name, *mean_with_margin(values))


def _root(name: str, squares: np.ndarray) -> Row:
    mean, margin = mean_with_margin(squares)
    return _columns(name, math.sqrt(mean), margin / (2 * math.sqrt(mean)) if mean else 0.0)


def _bound_deg(array: LinearArray, scenes: Scenes, detected: np.ndarray) -> float:
    """The bound for the detected targets, as if there were no others, averaged as the RMSE is.

    Near endfire the bound grows without limit while an angle's error cannot. So each target's
    deviation in frequency is mapped through the arcsine.
    """
    if scenes.noise_variance is None or not detected.any():
        return math.nan
    angle_deg = np.where(detected, array.angle_deg(scenes.frequency), np.nan)
    variance = cramer_rao_bound(array, angle_deg, scenes.amplitude, scenes.noise_variance)
    sine = np.sin(np.radians(angle_deg))
    deviation = np.radians(np.sqrt(variance)) * np.cos(np.radians(angle_deg))
    width = np.arcsin((sine + deviation).clip(-1, 1)) - np.arcsin((sine - deviation).clip(-1, 1))
    squares = np.where(detected, np.degrees(width / 2) ** 2, 0).sum(-1)
    hit = detected.any(-1)
    return math.sqrt(np.mean(squares[hit] / detected[hit].sum(-1)))
