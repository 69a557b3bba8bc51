"""A vehicle's velocity in each frame of a recording, from a file."""

import re
from collections.abc import Sequence

import numpy as np

from keras_cadmm._reading import blaming
from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile, file_and_variable
from keras_cadmm.files.table import Row, Table
from keras_cadmm.files.units import has_word, m_per_s_in_unit, words
from keras_cadmm.files.variables import Variables

_AXES = ("v?x|right", "v?y|ahead|forward", "v?z|up")
_VELOCITY = "ego|v|vel|velocity|velocities|v[xyz]"
_NO_VALUE = re.compile(r"|n/?a|#n/a|null|none", re.I)  # as programs write a NaN


def read_velocities(source: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows `[N, 2]` or `[N, 3]` in metres a second, and their frames if the file numbers them.

    `source` is a file, or FILE:VARIABLE. A value that is left empty is NaN.
    """
    path, variable = file_and_variable(source)
    file = DataFile(path)
    with blaming(path):
        if file.variables is not None:
            return _in_variables(file.variables, variable)
        if variable is not None:
            raise InputError(f"expected a variable named {variable!r}, got text, with none")
        return _in_table(Table(file.path))


def _in_variables(variables: Variables, chosen: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Vectors that are named like the axes, or else one matrix."""

    def scaled(name: str) -> np.ndarray:
        unit = variables.note(name, "units?") or "".join(variables.shared_units()[:1])
        return variables[name] * m_per_s_in_unit(f"{name} ({unit})" if unit else name)

    outlines = variables.named(chosen) if chosen else variables.outlines
    real = [name for name, outline in outlines.items() if outline.dtype.kind in "iuf"]
    vectors = [name for name in real if np.squeeze(outlines[name]).ndim <= 1]
    frames = next((variables[name].ravel() for name in vectors if _is_frame(name)), None)
    matrices = [name for name in real if outlines[name].ndim == 2 and name not in vectors]
    matrices = [name for name in matrices if has_word(name, _VELOCITY)] or matrices
    axes = _axes_among(vectors)
    if axes:
        columns = [scaled(name).ravel() for name in axes]
        if len({len(column) for column in columns}) > 1:
            raise InputError(f"expected {', '.join(axes)} of one length")
        return np.transpose(columns), frames
    if len(matrices) == 1 or len(real) == 1:
        rows = np.atleast_2d(scaled((matrices or real)[0]))
        return rows.T if rows.ndim == 2 and rows.shape[1] > 3 else rows, frames
    raise InputError(
        f"expected one real variable of velocities, got {variables.listing()}. Name one as "
        "FILE:NAME."
    )


def _in_table(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    rows = list(table.all_rows())

    def value(row: Row, column: int) -> float:
        if _NO_VALUE.fullmatch(row.cells[column]):
            return np.nan
        found = table.value(row, column)
        if found.imag:
            raise InputError(f"line {row.line}: expected real velocities, got {found}")
        return found.real

    def values(column: int) -> np.ndarray:
        return np.array([value(row, column) for row in rows])

    titles = table.titles
    if not any(map(words, table.header)):
        # pandas numbers its columns, and writes its index first, under no name.
        names = table.header or rows[0].cells
        has_decimals = not all(cell.isdigit() for row in rows[1:] for cell in row.cells)
        if not table.header and (names == ["", "0", "1"] or (names == ["0", "1"] and has_decimals)):
            rows.pop(0)
        first = int(names[:2] == ["", "0"] and names[-1] == str(table.width - 2))
        return np.transpose([values(column) for column in range(first, table.width)]), None
    axes = _axes_among(titles)
    if not axes:
        raise InputError(
            f"expected the columns right, ahead and perhaps up, got {', '.join(titles)}"
        )
    columns = [values(titles.index(name)) * m_per_s_in_unit(name) for name in axes]
    frames = next((values(column) for column, name in enumerate(titles) if _is_frame(name)), None)
    return np.transpose(columns), frames


def _axes_among(names: Sequence[str]) -> list[str]:
    """The names of the parts to the right, ahead and perhaps up; or none if one of two lacks."""
    found = [[name for name in names if has_word(name, axis)] for axis in _AXES]
    if any(has_word(name, _VELOCITY) for name in found[1]):  # and not a position beside it
        found = [[name for name in each if has_word(name, _VELOCITY)] for each in found]
    for each in found:
        if len(each) > 1:
            raise InputError(f"expected each axis once, got {', '.join(each)}")
    return [each[0] for each in found if each] if found[0] and found[1] else []


def _is_frame(name: str) -> bool:
    return bool(re.fullmatch("frames?( (index|idx|id|no|nr|num|number))?", " ".join(words(name))))
