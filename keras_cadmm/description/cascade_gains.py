"""The calibration file that TI's MATLAB examples write for the cascade board."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm.description.calibration import Calibration
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.errors import InputError
from keras_cadmm.files.variables import Variables
from keras_cadmm.inference.model import check_gains

PEAKS = "PeakValMat"
_PADDING = 5  # the length of its FFT, over the number of samples

logger = logging.getLogger(__name__)


def read_cascade_calibration(
    path: Path, variables: Variables, name: str, settings: PartialRadar, order: Sequence[int]
) -> Calibration:
    """It has a row for each transmitter by its number, and a column for each receiver.

    Each channel's peak is at a bin of its own, which gives that channel's delay. `name` is that of
    the peaks, usually calibResult.PeakValMat. The other fields lie beside them, and in `params`.
    """
    peaks, capture = variables[name], settings.capture
    result, root = name.removesuffix(PEAKS), name.removesuffix(PEAKS).removesuffix("calibResult.")
    bins_name, spectra_name = f"{result}RangeMat", f"{result}Rx_fft"
    slope_name, rate_name = f"{root}params.Slope_MHzperus", f"{root}params.Sampling_Rate_sps"
    if peaks.ndim != 2:
        raise InputError(f"{path}: expected {name} to be a matrix, got shape {peaks.shape}")
    if not order:
        logger.warning(
            "The order in which the transmitters sent is not given. Using the rows of %s in "
            "their own order.",
            path,
        )
    rows = np.array(order or range(1, len(peaks) + 1)) - 1
    columns = np.array((capture and capture.enabled_receivers) or range(1, peaks.shape[1] + 1)) - 1
    if rows.max() >= len(peaks) or columns.max() >= peaks.shape[1]:
        raise InputError(
            f"{path}: expected a value for transmitter {rows.max() + 1} and receiver "
            f"{columns.max() + 1}, got {name} of shape {peaks.shape}"
        )
    channels = np.ix_(rows, columns)
    gains = peaks[channels].astype(complex).ravel()
    check_gains(str(path), gains)
    gains /= np.abs(gains).mean()
    length = _PADDING * capture.samples if capture else None
    if spectra_name in variables.outlines:
        length = max(variables.outlines[spectra_name].shape, default=0)
    if bins_name not in variables or variables[bins_name].shape != peaks.shape or not length:
        logger.warning("%s does not give the channels' delays, so only its gains are used.", path)
        return Calibration(gains, transmitters=len(rows))
    bins = variables[bins_name][channels].real.astype(float).ravel()
    has_sweep = slope_name in variables and rate_name in variables
    with np.errstate(all="ignore"):
        sweep = (
            1e12 * _number(variables, slope_name) / _number(variables, rate_name)
            if has_sweep
            else None
        )
    if not np.isfinite(bins).all() or not (sweep is None or 0 < sweep < np.inf):
        raise InputError(f"{path}: expected finite bins, and a slope and a rate above zero")
    return Calibration(
        gains,
        beat_offsets=(bins - bins[0]) / length,
        samples=0,
        sweep_hz_a_sample=sweep,
        transmitters=len(rows),
    )


def _number(variables: Variables, name: str) -> float:
    return variables[name].real.astype(float).mean()
