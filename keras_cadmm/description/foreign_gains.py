"""Gains as other tools and people write them: vectors, matrices, signs, and TI's coefficients."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm.description.calibration import Calibration, are_signs
from keras_cadmm.description.cascade_gains import (
    PEAKS,
    read_cascade_calibration,
)
from keras_cadmm.description.makers import ti_profiles
from keras_cadmm.description.makers.ti_coefficients import AntennaNumbers, read_coefficients
from keras_cadmm.description.makers.ti_commands import COEFFICIENTS, DDM_COEFFICIENTS, Commands
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.settings import refusing_damage
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import DataFile, file_and_variable
from keras_cadmm.files.decoding import decode
from keras_cadmm.files.samples import find_samples
from keras_cadmm.files.text import read_numbers
from keras_cadmm.inference.model import check_gains

logger = logging.getLogger(__name__)


class NoCoefficients(InputError):
    """A profile of TI's that holds no calibration."""


def read_foreign(source: str, settings: PartialRadar, order: Sequence[int]) -> Calibration:
    """`source` is a file, FILE:VARIABLE, or signs such as 1,-1,-1,1.

    `settings` and the `order` of sending are those of the recording that the gains are for.
    """
    signs = None if Path(source).is_file() else _signs_in(source)
    if signs is not None:
        return calibration_of(source, signs)
    path, variable = file_and_variable(source)
    file = DataFile(path)
    if file.variables is None and variable is None:
        text = decode(path)
        if COEFFICIENTS in text or DDM_COEFFICIENTS in text or ti_profiles.is_profile(text):
            return _ti_coefficients(path, text, settings, order)
        signs = _signs_in(text)
        if signs is not None:
            return calibration_of(source, signs)
        table = read_numbers(path)
        if are_signs(table):
            return calibration_of(source, table)
    elif file.variables is not None:
        chosen = file.variables.named(variable) if variable else file.variables.outlines
        peaks = [name for name in chosen if name.rpartition(".")[2] == PEAKS]
        if len(peaks) == 1:
            return read_cascade_calibration(path, file.variables, peaks[0], settings, order)
        lists = [name for name, outline in chosen.items() if outline.size > 1]
        if len(lists) == 1:
            values = file.variables[lists[0]]
            if values.dtype.kind != "c" and (np.abs(values) == 1).all():
                return calibration_of(source, values)
    samples = find_samples(
        file,
        variable,
        lambda found: sum(n > 1 for n in found.shape) in (1, 2),
        naming=lambda name: f"{path}:{name}",
    )
    return calibration_of(source, samples.read())


def calibration_of(source: str, values: np.ndarray) -> Calibration:
    """A calibration from one gain for each channel, or a matrix of transmitters by receivers."""
    values = np.squeeze(values)
    if values.ndim not in (1, 2):
        raise InputError(
            f"{source}: expected one gain a channel, or transmitters by receivers, "
            f"got shape {values.shape}"
        )
    check_gains(source, values)
    if values.ndim == 2:
        logger.info("Reading %s as %d transmitters by %d receivers.", source, *values.shape)
    rows = len(values) if values.ndim == 2 else None
    return Calibration(np.array(values, complex).ravel(), transmitters=rows)


def _signs_in(line: str) -> np.ndarray | None:
    """The signs in a line such as +--+ or 1,-1,-1,1. None if it holds anything else."""
    words = re.findall(r"[+-]?1(?:\.0*)?|[+-]|[^\s,;\[\]]", line)
    if len(words) < 2 or any(word[0] not in "+-1" for word in words) or "\n" in line.strip():
        return None
    return np.array([-1.0 if word[0] == "-" else 1.0 for word in words])


def _ti_coefficients(
    path: Path, text: str, settings: PartialRadar, order: Sequence[int]
) -> Calibration:
    """They are listed by antenna, so the recording's order of sending counts, if it is known."""
    with refusing_damage(path):
        found = read_coefficients(Commands(text))
    if found is None:
        raise NoCoefficients(f"{path} has no {COEFFICIENTS} line, or only in a comment")
    count = found.count_of_numbers
    if count < 4 or count % 2:
        raise InputError(
            f"{path}: expected a range bias and pairs of numbers after {COEFFICIENTS}, "
            f"got {count} numbers after the bias"
        )
    if found.bias_m not in (0, settings.chirp and settings.chirp.range_bias_m):
        logger.warning(
            "%s: the range bias of %g m is applied only through %s.",
            path,
            found.bias_m,
            option("chirp"),
        )
    with refusing_damage(path):
        antennas, capture = ti_profiles.read_antennas(text), settings.capture
        if antennas:
            antennas = AntennaNumbers(
                order or antennas.transmitters,
                (capture and capture.enabled_receivers) or antennas.receivers,
            )
        if antennas is None and not found.is_placeholder:
            logger.warning(
                "%s gives no sending order. Assuming transmitter 1, then 2, and so on.", path
            )
        return Calibration(found.gains(antennas), is_placeholder=found.is_placeholder)
