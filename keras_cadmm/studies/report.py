"""An estimator's scores over SNR, with 95% confidence intervals, and their CSV form."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import atomic_file
from keras_cadmm.errors import InputError, cause
from keras_cadmm.evaluation.bound import frequency_bound
from keras_cadmm.evaluation.metrics import (
    PaperScores,
    in_reaches,
    score_spectra,
    score_targets,
)
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import offsets_within
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.targets import angles_of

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
        strict = score_targets(
            targets.angle_deg, targets.amplitude, scenes, array, *angles_of(targets)[1:]
        )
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
            writer.writerow({name: _as_text(value) for name, value in row.items()})


def read_csv(path: Path) -> list[Row]:
    with path.open(newline="") as stream:
        try:
            return [
                {key: value if key == "method" else float(value) for key, value in row.items()}
                for row in csv.DictReader(stream)
            ]
        except (TypeError, ValueError) as error:
            raise InputError(f"{path} is no table of results: {cause(error)}.") from None


def _as_text(value: Any) -> str:
    """An apostrophe keeps a spreadsheet from running a name, such as =1+1, as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _columns(name: str, value: float, margin: float) -> Row:
    return {name: value, f"{name}_ci95": margin}


def _mean(name: str, values: np.ndarray) -> Row:
    return _columns(name, *mean_with_margin(values))


def _root(name: str, squares: np.ndarray) -> Row:
    mean, margin = mean_with_margin(squares)
    return _columns(name, math.sqrt(mean), margin / (2 * math.sqrt(mean)) if mean else 0.0)


def _bound_deg(array: Array, scenes: Scenes, detected: np.ndarray) -> float:
    """The RMSE of the detected targets, were their errors Gaussian with the bound's variance.

    Those errors are scored as real ones are: one beyond the reach is no detection, and one past
    endfire ends there. The bound itself has neither limit, and a few targets would decide its mean.
    """
    if scenes.noise_variance is None or not detected.any():
        return math.nan
    true = np.where(detected[..., None], array.vectors(scenes.frequency), np.nan)
    covariance = frequency_bound(
        array, array.from_vectors(true), scenes.amplitude, scenes.noise_variance
    )
    variances, ways = np.linalg.eigh(covariance[detected])
    # Along each principal axis, four deviations or the reach, whichever is less.
    reach = 1e-6 / in_reaches(array, array.from_vectors(1e-6 * ways.swapaxes(1, 2)))
    deviations = np.sqrt(np.maximum(variances, 1e-60))
    steps = offsets_within(24 // array.axes**2, array.axes) / (24 // array.axes**2 + 0.5)
    along = steps * np.minimum(4 * deviations, reach)[:, None]
    offset = array.from_vectors(along @ ways.swapaxes(1, 2))
    weight = np.exp(-0.5 * np.square(along / deviations[:, None]).sum(-1))
    centre = scenes.frequency[detected][:, None]
    squares = array.separation_deg(centre, centre + offset) ** 2
    mean = np.full(detected.shape, np.nan)
    mean[detected] = np.average(squares, -1, weight * (in_reaches(array, offset) <= 1))
    return math.sqrt(np.nanmean(mean[detected.any(-1)], -1).mean())
