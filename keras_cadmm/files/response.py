"""An array's measured response from a file."""

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from keras_cadmm._reading import blaming
from keras_cadmm.errors import InputError
from keras_cadmm.files.columns import ColumnName, Counted, counted_by
from keras_cadmm.files.containers import DataFile, file_and_variable
from keras_cadmm.files.samples import find_samples
from keras_cadmm.files.table import Table, number
from keras_cadmm.files.text import read_keyed
from keras_cadmm.files.units import degrees_in_unit, has_word, words
from keras_cadmm.files.variables import Variables

_ANGLES = r"ang|angles?|az|azi|azimuths?|theta|phi|bearings?|doas?|aoas?"
_ELEVATIONS = r"el|elev|elevations?"
_WHOLE_TURN = (360, 361)  # so many rows that count from 0 are degrees, and no row numbers

logger = logging.getLogger(__name__)


def read_response(source: str) -> tuple[np.ndarray, np.ndarray]:
    """The angles `[A]` in degrees, and complex `[A, M]`.

    `source` is a file, FILE:ANGLES,RESPONSE, or for a table in text FILE:ANGLES.
    """
    path, chosen = file_and_variable(source)
    file = DataFile(path)
    with blaming(path), np.errstate(all="ignore"):  # the array refuses what is not finite
        if file.variables is None:
            table = Table(file.path)
            key = _angle_column(path, table, chosen)
            name, (angles, rows) = table.titles[key], read_keyed(table, key)
        elif len(file.variables) == 1:
            name, (angles, rows) = "", _with_first_column(next(iter(file.variables.values())))
        else:
            name, angles, rows = _in_variables(path, file, file.variables, chosen)
        degrees = degrees_in_unit(name)
        angles = angles * np.float64(degrees or 1)
    if degrees is None and len(angles) > 1 and np.abs(angles).max() <= 2 * np.pi + 0.01:
        logger.warning(
            "The angles of %s are read as degrees, and all lie within %.2g of 0. If they are "
            "radians, put `rad` in their name.",
            *(path, np.abs(angles).max()),
        )
    return angles, rows


def _angle_column(path: Path, table: Table, chosen: str | None) -> int:
    """The one that is named like an angle, or else the only one that could hold the angles."""
    if chosen is not None:
        if chosen not in table.header:
            raise InputError(f"expected a column named {chosen!r}, got {', '.join(table.header)}")
        return table.header.index(chosen)
    if not table.header:
        return 0
    candidates = _could_hold_angles(table)
    if not any(map(words, table.header)):  # no column has a name, so none is passed over
        return candidates[0] if candidates else 0
    named = [c for c in candidates if has_word(table.header[c], f"{_ANGLES}|{_ELEVATIONS}")]
    candidates = named or candidates
    # The same angles may stand there in degrees and in radians.
    quantities = {re.sub("deg|rad", "", "".join(words(table.header[c]))) for c in candidates}
    if len(quantities) == 1:
        return candidates[0]
    listed = ", ".join(repr(table.header[column]) for column in candidates) or "none"
    raise InputError(
        f"expected one column of azimuths, got {listed}. Name it angle_deg, or give it as "
        f"{path}:NAME. Of a table with several elevations or frequencies, save one."
    )


def _could_hold_angles(table: Table) -> list[int]:
    """The columns of real numbers that vary, hold no samples, and do not number the rows."""
    rows, names = list(table.all_rows()), [ColumnName.of(text) for text in table.header]
    candidates = []
    for column, name in enumerate(names):
        if _is_of_samples(name, names):
            continue
        values = [number(row.cells[column]) for row in rows]
        numbers = {value for value in values if value is not None}
        counted = counted_by(name.text)
        is_row_number = values == list(range(len(rows))) and len(rows) not in _WHOLE_TURN
        is_counter = counted is not None and (counted != Counted.ROWS or is_row_number)
        is_complex = any(value.imag for value in numbers)
        if len(numbers) > 1 and not is_counter and not is_complex:
            candidates.append(column)
    return candidates


def _is_of_samples(name: ColumnName, names: list[ColumnName]) -> bool:
    """By its name: it is one of several such as ch2, or a part that has its partner."""
    if name.numbers:
        return bool(name.words) and sum(other.words == name.words for other in names) > 1
    parts = Counter(other.part for other in names)
    if name.part in ("magnitude", "phase"):  # as phi is, which may also be the azimuth
        return parts["phase"] == parts["magnitude"] or not has_word(name.text, _ANGLES)
    return name.part is not None


def _in_variables(
    path: Path, file: DataFile, variables: Variables, chosen: str | None
) -> tuple[str, np.ndarray, np.ndarray]:
    """The name of the angles with their unit, the angles, and the response."""
    named = variables.named(chosen) if chosen else {}
    lists = [
        name
        for name, v in variables.outlines.items()
        if v.dtype.kind != "c" and np.squeeze(v).ndim == 1
    ]
    samples = find_samples(
        file,
        ",".join(name for name in named if name not in lists) or None,
        lambda found: sum(length > 1 for length in found.shape) == 2,
        naming=lambda name: f"{path}:{name}",
    )
    rows = np.squeeze(samples.read())
    if rows.ndim != 2:
        raise InputError(
            f"expected a response of angles by channels, got {samples.name} of shape "
            f"{samples.shape}. Of a table with several elevations or frequencies, save one."
        )
    lists = [name for name in lists if variables.outlines[name].size in rows.shape]
    others = [name for name in lists if counted_by(name.rpartition(".")[2]) is None]
    like_angles = [name for name in others if has_word(name, _ANGLES)]
    lists = [name for name in lists if name in named] or like_angles or others
    if len(lists) != 1:
        raise InputError(
            f"expected one list of angles for {samples.name}, got {variables.listing()}. Name both "
            f"as {path}:ANGLES,RESPONSE."
        )
    angles = variables[lists[0]].ravel()
    if len(rows) == rows.shape[1]:
        logger.warning("%s is square. Assuming that each row belongs to one angle.", samples.name)
    stated = [text for text in variables.shared_units() if has_word(text, "(deg|rad).*")]
    unit = variables.note(lists[0], "units?") or " ".join(stated)
    name = f"{lists[0]} ({unit})" if unit else lists[0]
    return name, angles, rows if len(rows) == len(angles) else rows.T


def _with_first_column(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        f"expected the angles beside the response, got one matrix of shape {matrix.shape}. Save "
        "both, as in np.savez(FILE, angle_deg=..., response=...), or put the angles, in order, in "
        "a first column."
    )


def _is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))
