"""An array's element positions from a file, in the order of its channels."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm._reading import blaming
from keras_cadmm.errors import InputError
from keras_cadmm.files.columns import Counted, counted_by
from keras_cadmm.files.containers import DataFile, file_and_variable
from keras_cadmm.files.numbering import Numbering, channel_order, numbering_of, numberings_in
from keras_cadmm.files.table import Row, Table, number
from keras_cadmm.files.units import Unit, has_word, length_unit, length_units_in, words
from keras_cadmm.files.variables import Variables

_POSITIONS = r"xyz|xy|pos|positions?|coord(inate)?s?|locations?|geometry"
_AXES = {"x": "x", "y": "y", "z": "z"}
_OTHER_AXES = {"x": "right|east(ing)?", "y": "ahead|forward|north(ing)?", "z": "up|height"}
_NOT_CARTESIAN = r"r|rho|radius|ang|angle|az|azimuth|bearing|theta|phi|(lat|long?)(itude)?"

_Places = list[tuple[Row, int]]  # cells, each by its row and its column

logger = logging.getLogger(__name__)


class Coordinates(NamedTuple):
    """The positions `values` are `[M]`, `[M, 2]` or `[M, 3]`.

    Attributes:
        unit: `METRES` or `WAVELENGTHS` if the file states its unit, and else None.
        names_channels: The file says which of a recording's channels each element is.
    """

    path: Path
    values: np.ndarray
    unit: str | None
    names_channels: bool


class _Column(NamedTuple):
    """One number for each element, under a name that may state its unit."""

    name: str
    values: np.ndarray


class _Content(NamedTuple):
    """The columns by their axis, the elements' numbers, and texts that may state a unit."""

    axes: dict[str, _Column]
    numberings: list[Numbering]
    remarks: Sequence[str]


def read_coordinates(source: str) -> Coordinates:
    """`source` is a file, or FILE:VARIABLE."""
    path, variable = file_and_variable(source)
    file = DataFile(path)
    with blaming(path):
        if file.variables is not None:
            axes, numberings, remarks = _in_variables(path, file.variables, variable)
        elif variable is None:
            axes, numberings, remarks = _in_table(path, Table(file.path))
        else:
            raise InputError(f"expected a variable named {variable!r}, got text, with none")
        units = _units(path, axes, remarks)

    values = np.zeros((len(axes[min(axes)].values), "xyz".index(max(axes)) + 1))
    with np.errstate(all="ignore"):  # the array refuses what is not finite
        for axis, column in axes.items():
            values[:, "xyz".index(axis)] = column.values
            values[:, "xyz".index(axis)] *= units[axis][0] if units else 1
    order = channel_order(path, numberings)
    values = values if order is None else values[order]
    return Coordinates(
        path,
        values[:, 0] if max(axes) == "x" else values,
        units[min(axes)][1] if units else None,
        order is not None or any(one.counted == Counted.CHANNELS for one in numberings),
    )


def _in_variables(path: Path, variables: Variables, chosen: str | None) -> _Content:
    """Variables that are named like x, y and z, or else one matrix."""

    def titled(name: str) -> str:
        unit = variables.note(name, "units?")
        return f"{name} ({unit})" if unit else name

    outlines = variables.named(chosen) if chosen else variables.outlines
    real = [name for name, v in outlines.items() if v.dtype.kind != "c" and v.size > 1]
    numberings = [one for one in numberings_in(variables) if [one.name] != real]
    real = [name for name in real if all(name != one.name for one in numberings)]
    named = _by_axis([name for name in real if np.squeeze(outlines[name]).ndim == 1])
    matrices = [name for name in real if has_word(name, _POSITIONS)] or real
    if named:
        axes = {k: _Column(titled(name), variables[name].ravel()) for k, name in named.items()}
    elif len(matrices) == 1:
        axes = _of_matrix(path, variables[matrices[0]], titled(matrices[0]))
    else:
        raise InputError(
            f"expected one real variable of positions, got {variables.listing()}. Name one as "
            f"{path}:NAME."
        )
    lengths = sorted({len(column.values) for column in axes.values()})
    if len(lengths) > 1:
        raise InputError(f"expected {', '.join(named.values())} of one length, got {lengths}")
    remarks = [f"units: {text}" for text in variables.shared_units()]
    return _Content(axes, [one for one in numberings if len(one.numbers) == lengths[0]], remarks)


def _in_table(path: Path, table: Table) -> _Content:
    titles, lines, numberings = _quantities(path, table)
    remarks = list(table.remarks)
    columns = []
    for title, places in zip(titles, lines, strict=True):
        cells = [row.cells[column] for row, column in places]
        has_numbers = 2 * sum(number(cell) is not None for cell in cells) >= len(cells)
        numbering = numbering_of(title, cells)
        is_counter = len(titles) > 1 and any(titles) and numbering is not None
        if has_word(title, "[xyz]") or (has_numbers and not is_counter):
            values = np.array([table.value(row, column) for row, column in places], complex)
            if values.imag.any():
                raise InputError("expected real positions, got complex numbers")
            columns.append(_Column(title, values.real))
        elif has_word(title, "units?"):
            remarks += [f"units: {cell}" for cell in cells]
        elif numbering is not None:
            numberings.append(numbering)
    return _Content(_of_columns(path, columns), numberings, remarks)


def _quantities(path: Path, table: Table) -> tuple[list[str], list[_Places], list[Numbering]]:
    """The title and the cells of each quantity, and the elements' numbers if the header has them.

    Each row is an element, unless the first column names the axes, or the header names channels.
    """
    rows = list(table.all_rows())
    labels = [row.cells[0] for row in rows]
    has_labels = any(has_word(label, "[xyz]") for label in labels) and not _by_axis(table.titles)
    first = 1 if has_labels else 0
    across = numbering_of("", table.header[first:])
    # Up to three plain numbers in a header are pandas' names for x, y and z.
    names_channels = across is not None and (across.counted != Counted.ROWS or table.width > 3)
    if has_labels or names_channels:
        lines = [[(row, column) for column in range(first, table.width)] for row in rows]
        return labels if has_labels else [""] * len(rows), lines, [across] if across else []
    lines = [[(row, column) for row in rows] for column in range(table.width)]
    return table.titles if table.header else _titles_among_words(path, table), lines, []


def _titles_among_words(path: Path, table: Table) -> list[str]:
    """From a header that does not have one name for each column, as "channel y x in mm"."""
    tokens = re.findall(r"\w+", "".join(table.remarks[-1:]))
    axes = [token for token in tokens if has_word(token, "[xyz]")]
    names = [
        token
        for token in tokens
        if token in axes or (counted_by(token) is not None and words(token))
    ]
    is_numbered = numbering_of("", [row.cells[0] for row in table.rows]) is not None
    if len(axes) > 1 and table.width in (len(names), len(axes)):
        return names if len(names) == table.width else axes
    if len(axes) > 1 and len(names) == table.width - 1 and is_numbered:  # as R writes a table
        return ["", *names]
    if len(axes) > 1 and table.width <= 3:
        logger.warning(
            "%s has %d columns, so its names %s are not used.", path, table.width, ", ".join(axes)
        )
    return table.titles


def _of_columns(path: Path, columns: list[_Column]) -> dict[str, _Column]:
    """Those that are named as axes. If none is, the columns are x, y and z in their order."""
    names = [column.name for column in columns]
    named = _by_axis(names)
    if not named and all(has_word(name, "|".join(_OTHER_AXES.values())) for name in names):
        named = _by_axis(names, _OTHER_AXES)
    if named:
        unused = [name for name in names if name not in named.values()]
        if unused:
            logger.warning("Ignoring the columns %s of %s.", ", ".join(unused), path)
        return {axis: columns[names.index(name)] for axis, name in named.items()}
    if not columns or any(has_word(name, _NOT_CARTESIAN) for name in names):
        raise InputError(f"expected the columns x, y and z, got {', '.join(names) or 'no numbers'}")
    if not any(map(words, names)):
        return _of_matrix(path, np.transpose([column.values for column in columns]), "")
    if len(columns) > 3:
        raise InputError(f"expected the columns x, y and z, got {', '.join(names)}")
    logger.warning(
        "Reading %s of %s as %s.", ", ".join(names), path, "x, y, z"[: 3 * len(names) - 2]
    )
    return dict(zip("xyz", columns, strict=False))


def _of_matrix(path: Path, matrix: np.ndarray, name: str) -> dict[str, _Column]:
    """It has a row or a column for each element."""
    values = np.squeeze(matrix)
    if values.ndim == 2 and values.shape[1] > 3 >= len(values):
        values = values.T
    if values.ndim not in (1, 2) or values.shape[1:] > (3,):
        raise InputError(
            f"expected x, or x and y, or x, y and z for each element, got the shape {matrix.shape}"
        )
    if values.ndim == 2 and len(values) > 3:
        steps = np.sort(values[:, 0].astype(float)) - np.arange(len(values))
        if (steps == steps[0]).all():
            logger.warning(
                "The first column of %s counts up by 1. It is taken for x. If it numbers the "
                "elements, name the columns.",
                path.name,
            )
    columns = values.reshape(len(values), -1).T
    return {axis: _Column(name, column) for axis, column in zip("xyz", columns, strict=False)}


def _by_axis(names: list[str], patterns: dict[str, str] = _AXES) -> dict[str, str]:
    """Those that are named like x, pos_y or z (mm), by their axis."""
    pairs = [(k, name) for name in names for k in patterns if has_word(name, patterns[k])]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"expected each of x, y and z once, got {', '.join(n for _, n in pairs)}")
    # One name with several axes, such as a title, stands for none of them.
    return dict(pairs) if len({name for _, name in pairs}) == len(pairs) else {}


def _units(path: Path, axes: dict[str, _Column], remarks: Sequence[str]) -> dict[str, Unit]:
    """Each axis' own unit, or the one that holds for all. It is empty if none is stated."""
    own = {axis: length_unit(column.name) for axis, column in axes.items()}
    stated = {unit: axes[axis].name for axis, unit in own.items() if unit}
    if not stated:
        stated = length_units_in(remarks)
        for spelled in stated.values() if len(stated) == 1 else ():
            logger.info("Reading the positions of %s in %s, as it says.", path, spelled)
    if not stated:
        _say_if_a_unit_may_be_missed(path, axes)
        return {}
    if len({kind for _, kind in stated}) > 1 or (len(stated) > 1 and None in own.values()):
        raise InputError(
            f"expected one unit for all positions, or a length for each axis, got "
            f"{', '.join(stated.values())}"
        )
    return {axis: unit or next(iter(stated)) for axis, unit in own.items()}


def _say_if_a_unit_may_be_missed(path: Path, axes: dict[str, _Column]) -> None:
    for axis, column in axes.items():
        *before, last = ["", *words(column.name)]
        if before[-1:] == [axis] and not re.fullmatch(f"{_POSITIONS}|{_OTHER_AXES[axis]}", last):
            logger.warning("%s: %r in %s is not known as a unit.", path, last, column.name)
            return
