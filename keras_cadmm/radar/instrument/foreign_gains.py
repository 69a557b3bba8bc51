"""Gains as other tools and people write them: vectors, matrices, signs, and TI's coefficients."""

import logging
import re
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError, cause
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.decoding import decode
from keras_cadmm.files.samples import find_samples, named_variables
from keras_cadmm.files.text import read_numbers
from keras_cadmm.inference.model import are_gains, check_gains
from keras_cadmm.radar.instrument.description import Calibration

_TI_COMMAND = "compRangeBiasAndRxChanPhase"
_TI_RECEIVERS = 4

logger = logging.getLogger(__name__)


def read_foreign(source: str) -> Calibration:
    """`source` is a file, FILE:VARIABLE, or signs such as 1,-1,-1,1."""
    path, variable = Path(source), None
    if not path.is_file():
        if (signs := _signs_in(source)) is not None:
            return _arranged(source, signs)
        if Path(source.rpartition(":")[0]).is_file():
            name, _, variable = source.rpartition(":")
            path = Path(name)
    file = DataFile(path)
    if file.variables is None and variable is None:
        text = decode(path)
        if _TI_COMMAND in text:
            return _ti_coefficients(path, text)
        if (signs := _signs_in(text)) is not None:
            return _arranged(source, signs)
        if np.isin(table := read_numbers(path), (-1, 1)).all():
            return _arranged(source, table)
    elif file.variables is not None:
        chosen = named_variables(path, file.variables, variable) if variable else file.variables
        for values in (file.variables[name] for name in chosen if len(chosen) == 1):
            if values.dtype.kind != "c" and (np.abs(values) == 1).all():
                return _arranged(source, values)
    try:
        samples = find_samples(
            file, variable, lambda found: sum(n > 1 for n in found.shape) in (1, 2)
        )
    except InputError as error:
        raise InputError(
            str(error).replace("--variable ", f"{path}:").replace("--variable", f"{path}:NAME")
        ) from None
    return _arranged(source, samples.read())


def _arranged(source: str, values: np.ndarray) -> Calibration:
    values = np.squeeze(values)
    if values.ndim not in (1, 2):
        raise InputError(
            f"{source}: expected one gain a channel, or transmitters by receivers, "
            f"got shape {values.shape}"
        )
    check_gains(source, values)
    if values.ndim == 2:
        logger.info("Taking %s for %d transmitters by %d receivers.", source, *values.shape)
    rows = len(values) if values.ndim == 2 else None
    return Calibration(np.array(values, complex).ravel(), transmitters=rows)


def _signs_in(line: str) -> np.ndarray | None:
    """As +--+, or as a list of +, -, 1 and -1."""
    words = re.findall(r"[+-]?1(?:\.0*)?|[+-]|[^\s,;\[\]]", line)
    if len(words) < 2 or any(word[0] not in "+-1" for word in words) or "\n" in line.strip():
        return None
    return np.array([-1.0 if word[0] == "-" else 1.0 for word in words])


def _ti_coefficients(path: Path, text: str) -> Calibration:
    """TI's demo multiplies by them, and lists them by antenna, whatever the sending order."""

    def commands(name: str) -> list[list[float]]:
        lines = re.findall(rf"^[^%\n]*\b{name}\b([^%\n]*)", text, re.M)
        try:
            return [[float(word) for word in line.split()] for line in lines]
        except ValueError as error:
            raise InputError(
                f"{path}: expected numbers after {name}, got: {cause(error)}"
            ) from None

    bias, *numbers = (commands(_TI_COMMAND) or [[]])[-1] or [0.0]
    if len(numbers) < 4 or len(numbers) % 2:
        raise InputError(
            f"{path}: expected a range bias and pairs of numbers after {_TI_COMMAND}, "
            f"got {len(numbers)} numbers after the bias"
        )
    if bias:
        logger.warning("%s: the range bias of %g m is applied only through --chirp.", path, bias)
    factors = np.array(numbers).view(complex)
    chirps, frames, enabled = (commands(name) for name in ("chirpCfg", "frameCfg", "channelCfg"))
    if chirps and frames and enabled:
        try:
            sent = range(int(frames[-1][0]), int(frames[-1][1]) + 1)
            masks = [int([c for c in chirps if c[0] <= i <= c[1]][-1][7]) for i in sent]
            transmitters = [[1, 2, 4, 8].index(mask) for mask in masks]
            receivers = [r for r in range(_TI_RECEIVERS) if int(enabled[-1][0]) >> r & 1]
            factors = factors.reshape(-1, _TI_RECEIVERS)[np.ix_(transmitters, receivers)].ravel()
        except (IndexError, ValueError, OverflowError):
            raise InputError(
                f"{path}: expected one transmitter a chirp, each with {_TI_RECEIVERS} "
                "coefficients, got another profile. Give only their line, in the channels' order."
            ) from None
    else:
        logger.warning("%s gives no sending order: taking transmitter 1, then 2, and so on.", path)
    if not are_gains(factors).all():
        raise InputError(f"{path}: expected coefficients other than 0 for the channels in use")
    return Calibration(1 / factors)
