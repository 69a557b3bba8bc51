"""Complex tables in text, as programs, people and spreadsheets write them."""

import codecs
import csv
import logging
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LABEL_COLUMNS = re.compile(r"|#|unnamed.*|index|idx|id|row|snapshot|frame|time.*|channel|element")
_POLAR_COLUMNS = re.compile(r"mag|abs|amp|phase|arg", re.I)
# A spreadsheet's #DIV/0! or #N/A in the first column is a damaged value, not a comment.
_COMMENT = re.compile(r"^\s*(?!#+[,;\t]|#N/A|#[A-Z/0]+[!?])[#%]+ *")
_PARTS = {"re": 0, "real": 0, "i": 0, "im": 1, "imag": 1, "imaginary": 1, "q": 1}

logger = logging.getLogger(__name__)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path, width: int | None) -> np.ndarray:
    """The table `[rows, columns]`, complex. `width` is the number of channels, if that is known."""
    header, rows = _table(path, decode(path))
    keep = _sample_columns(header, rows) or list(range(len(rows[0].cells)))
    values = np.array([[_value(path, row, column) for column in keep] for row in rows])
    if any(re.search(r"[ij]\W*$", row.cells[column], re.I) for row in rows for column in keep):
        return values

    columns = values.real
    if header:
        parts = [_part_named(header[column]) for column in keep]
        real, imaginary = ([i for i, part in enumerate(parts) if part == p] for p in (0, 1))
        if real and len(real) == len(imaginary):
            return _joined(columns[:, real], columns[:, imaginary])
        if polar := next(filter(_POLAR_COLUMNS.match, header), None):
            raise InputError(
                f"{path}: expected real and imaginary parts, got magnitude and phase: {polar!r}"
            )
    if len(keep) == 2 or (len(keep) % 2 == 0 and width != len(keep)):
        if len(keep) > 2:
            logger.warning("Reading the columns as pairs: real, imaginary, real, ...")
        return _joined(columns[:, 0::2], columns[:, 1::2])
    raise InputError(
        f"{path}: expected complex samples, as 1+2j or in pairs of columns, got real-only data in "
        f"{len(keep)} columns. Real data cannot tell left from right."
    )


def read_numbers(path: Path) -> np.ndarray:
    """Every cell of the table as it stands, with NaN for what is no number."""
    rows = _table(path, decode(path))[1]
    return np.array([[_number(cell) for cell in row.cells] for row in rows], complex)


def _joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = real.astype(complex)
    values.imag = imaginary
    return values


def decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 3 * raw[:512].count(0) > len(raw[:512]):
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Only labels can be outside ASCII, so a legacy code page does no harm.
    text = raw.decode(encoding or "utf-8", errors="replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise InputError(
            f"{path}: expected .npy, .npz, MATLAB, HDF5 or text, got unknown bytes {raw[:12]!r}"
        )
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def _table(path: Path, text: str) -> tuple[list[str], list[_Row]]:
    """The header, which may be empty, and the rows of numbers."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;"')]
    delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)][-20:])
    rows = [_Row(n, _cells(_COMMENT.sub("", line), delimiter)) for n, line in lines]
    comments = {n for n, line in lines if _COMMENT.match(line)}
    first = next((i for i, r in enumerate(rows) if r.line not in comments and _is_data(r)), None)
    if first is None:
        start = lines[0][1][:40] if lines else ""
        raise InputError(f"{path}: expected rows of numbers, got none; it begins {start!r}")
    body = [row for row in rows[first:] if row.line not in comments]
    count = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    header = rows[first - 1].cells if first and len(rows[first - 1].cells) == count else []
    if len(body) > 1 and _numbers_the_columns(body[0].cells):
        header = body.pop(0).cells
    for row in body:
        if len(row.cells) != count:
            raise InputError(
                f"{path}, line {row.line}: expected {count} values, got {len(row.cells)}"
            )
    return header, body


def _delimiter(lines: list[str]) -> str:
    """The one that most lines have. A comma comes last, since it may be a decimal comma."""
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            return delimiter
    return " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+([+-])\s+", r"\1", line).split()
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    if re.fullmatch(r"\([\d.,]+\)", cell):  # a spreadsheet's negative number, or Python's positive
        return None
    spelled = (
        re.sub(r"\s*([+-])\s*", r"\1", cell.strip("\"' ")).replace(",", ".").replace("+-", "-")
    )
    try:
        return complex(re.sub(r"(?<=[\d.fn])\*?i(\)?)$", r"j\1", spelled.lower()))
    except ValueError:
        return None


def _is_data(row: _Row) -> bool:
    """A damaged first row is still data, so that it is reported and not skipped as a title."""
    numbers = sum(cell.lower() != "j" and _number(cell) is not None for cell in row.cells)
    return 2 * numbers > len(row.cells)


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header like pandas' own: 0, 1, 2, ..."""
    labels = cells[1:] if not cells[0] else cells
    runs = ([str(start + i) for i in range(len(labels))] for start in (0, 1))
    return len(labels) > 2 and labels in runs


def _sample_columns(header: list[str], rows: list[_Row]) -> list[int]:
    """The columns that are not labels or remarks, in the order of the numbers in their names."""
    keep = [
        column
        for column, name in enumerate(header)
        if not _LABEL_COLUMNS.fullmatch(name.lower())
        and any(_number(row.cells[column]) is not None for row in rows)
    ]
    digits = [re.findall(r"\d+", header[column]) for column in keep]
    if any(len(found) != 1 for found in digits):
        return keep
    numbers = [int(found[0]) for found in digits]
    if list(dict.fromkeys(numbers)) != sorted(set(numbers)):
        logger.warning("Taking the columns in the order of the numbers in their names.")
    return [column for _, column in sorted(zip(numbers, keep, strict=True))]


def _part_named(label: str) -> int | None:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())
    return next((_PARTS[word] for word in words if word in _PARTS), None)


def _value(path: Path, row: _Row, column: int) -> complex:
    if (value := _number(row.cells[column])) is None:
        raise InputError(
            f"{path}, line {row.line}, column {column + 1}: expected a number such as 1.5-2j, "
            f"got {row.cells[column][:40]!r}"
        )
    return value
