"""An array's element positions, or its measured response, from a file."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile, file_and_variable
from keras_cadmm.files.samples import Arrays, find_samples, named_variables
from keras_cadmm.files.table import Table, number
from keras_cadmm.files.text import read_keyed

_POSITIONS = r"xyz|xy|pos|positions?|coord(inate)?s?|locations?|geometry"
_ANGLES = r"ang|angles?|az|azi|azimuths?|theta|bearings?|doas?|aoas?"
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}

logger = logging.getLogger(__name__)


class Coordinates(NamedTuple):
    """`[M]`, `[M, 2]` or `[M, 3]`. If their names give a length unit, they are in metres."""

    values: np.ndarray
    in_metres: bool


def read_coordinates(source: str) -> Coordinates:
    """`source` is a file, or FILE:VARIABLE."""
    path, variable = file_and_variable(source)
    if (variables := (file := DataFile(path)).variables) is None:
        arrays: Arrays = _numeric_columns(Table(file.path))
        names = list(arrays)
    else:
        outlines = named_variables(path, variables, variable) if variable else variables.outlines
        arrays, names = variables, [name for name, v in outlines.items() if v.dtype.kind != "c"]
    if by_axis := _by_axis(path, names):
        names, columns = (
            list(by_axis.values()),
            {axis: arrays[name].ravel() for axis, name in by_axis.items()},
        )
        if len(lengths := {len(column) for column in columns.values()}) > 1:
            raise InputError(
                f"{path}: expected {', '.join(names)} of one length, got {sorted(lengths)}"
            )
        zeros = np.zeros(min(lengths))
        values = np.stack([columns.get(axis, zeros) for axis in "xyz" if axis <= max(columns)], -1)
    elif variables is None:
        values = np.array([arrays[name] for name in names]).T
    else:
        names = [name for name in names if outlines[name].size > 1]
        names = [name for name in names if _has_word(name, _POSITIONS)] or names
        if len(names) != 1:
            raise InputError(
                f"{path}: expected one real variable of positions, got {variables.listing()}. "
                f"Name one as {path}:NAME."
            )
        values = variables[names[0]]
    shape, values = values.shape, np.squeeze(np.array(values, float))
    if values.ndim == 2 and values.shape[1] > 3 >= len(values):
        values = values.T
    if not by_axis and values.ndim == 2 and len(values) > 3 and (np.diff(values[:, 0]) == 1).all():
        logger.warning(
            "The first column of %s counts up by 1. It is taken for x. If it numbers the elements, "
            "remove it, or name the columns.",
            path.name,
        )
    if values.ndim not in (1, 2) or values.shape[1:] > (3,):
        raise InputError(
            f"{path}: expected x, or x and y, or x, y and z for each element, got the shape {shape}"
        )
    scale = next(
        (_METRES[word] for name in names for word in _words(name)[1:] if word in _METRES), None
    )
    return Coordinates(values * (scale or 1), scale is not None)


def read_response(source: str) -> tuple[np.ndarray, np.ndarray]:
    """The angles `[A]` in degrees, and complex `[A, M]`, from a file or FILE:ANGLES,RESPONSE."""
    path, variable = file_and_variable(source)
    if (variables := (file := DataFile(path)).variables) is None:
        header = (table := Table(file.path)).header
        key = next((column for column, name in enumerate(header) if _has_word(name, _ANGLES)), 0)
        angles, rows = read_keyed(table, key)
        return _in_degrees(header[key] if header else "", angles), rows
    named = named_variables(path, variables, variable) if variable else {}
    lists = [
        name
        for name, v in variables.outlines.items()
        if v.dtype.kind != "c" and np.squeeze(v).ndim == 1
    ]
    if len(variables) == 1:
        return _with_first_column(path, variables[next(iter(variables))])
    samples = find_samples(
        file,
        ",".join(name for name in named if name not in lists) or None,
        lambda found: sum(length > 1 for length in found.shape) == 2,
        naming=lambda name: f"{path}:{name}",
    )
    if (rows := np.squeeze(samples.read())).ndim != 2:
        raise InputError(
            f"{path}: expected a response of angles by channels, got {samples.name} of shape "
            f"{samples.shape}. Of a table with several elevations or frequencies, save one."
        )
    lists = [name for name in lists if variables.outlines[name].size in rows.shape]
    lists = [n for n in lists if n in named] or [n for n in lists if _has_word(n, _ANGLES)] or lists
    if len(lists) != 1:
        raise InputError(
            f"{path}: expected one list of angles for {samples.name}, got {variables.listing()}. "
            f"Name both as {path}:ANGLES,RESPONSE."
        )
    angles = variables[lists[0]].ravel()
    if len(rows) == rows.shape[1]:
        logger.warning("%s is square. Assuming that each row belongs to one angle.", samples.name)
    return _in_degrees(lists[0], angles), rows if len(rows) == len(angles) else rows.T


def _with_first_column(path: Path, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a lone matrix: the angles, and then complex columns, or pairs of real ones."""
    if matrix.ndim == 2 and matrix.shape[1] > 2:
        if matrix.dtype.kind != "c" and matrix.shape[1] % 2:
            logger.warning("Reading the columns as the angle, and then pairs: real, imaginary, ...")
            return matrix[:, 0], matrix[:, 1::2] + 1j * matrix[:, 2::2]
        # A table that is relative to its first channel has real numbers there too, but all
        # positive.
        if (
            matrix.dtype.kind == "c"
            and not matrix[:, 0].imag.any()
            and _is_monotonic(matrix[:, 0].real)
        ):
            return matrix[:, 0].real, matrix[:, 1:]
    raise InputError(
        f"{path}: expected the angles beside the response, got one matrix of shape {matrix.shape}. "
        "Save both, as in np.savez(FILE, angle_deg=..., response=...), or put the angles, in "
        "order, in a first column."
    )


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _numeric_columns(table: Table) -> dict[str, np.ndarray]:
    """By name. Labels are left out, and so is a column whose name says that it counts the rows."""
    names = table.header or [""] * table.width

    def is_wanted(column: int, name: str) -> bool:
        if _has_word(name, "[xyz]"):
            return True
        numbers = sum(number(row.cells[column]) is not None for row in table.rows)
        is_counter = table.header and table.width > 1 < len(table.rows) and _is_counter(name)
        return 2 * numbers >= len(table.rows) and not is_counter

    kept = [column for column, name in enumerate(names) if is_wanted(column, name)]
    values = np.concatenate(list(table.blocks(kept, float))) if kept else np.zeros((0, 0))
    if values.imag.any():
        raise InputError(f"{table.path}: expected real positions, got complex numbers")
    return {f"{column} {names[column]}": values[:, i].real for i, column in enumerate(kept)}


def _is_counter(name: str) -> bool:
    counters = r"unnamed|index|idx|id|n|no|nr|ch|channel|element|antenna|mic|microphone|sensor"
    return not name.isdigit() and all(re.fullmatch(counters, word) for word in _words(name))


def _by_axis(path: Path, names: list[str]) -> dict[str, str]:
    """Those that are named like x, pos_y or z (mm), by their axis."""
    pairs = [(word, name) for name in names for word in _words(name) if word in ("x", "y", "z")]
    if len(dict(pairs)) < len(pairs):
        raise InputError(
            f"{path}: expected each of x, y and z once, got {', '.join(n for _, n in pairs)}"
        )
    return dict(pairs)


def _words(name: str) -> list[str]:
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


def _in_degrees(name: str, angles: np.ndarray) -> np.ndarray:
    return np.degrees(angles) if _has_word(name, "rad|radians?") else angles
