"""The header and the cells of a table in text, as programs, people and spreadsheets write it."""

import csv
import itertools
import logging
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.records import Records
from keras_cadmm.files.thousands import Thousands, split_at_thousands
from keras_cadmm.files.units import is_length_unit

# A spreadsheet's #DIV/0! or #N/A in the first column is a damaged value, not a comment.
_ERROR = r"#+(?:[,;\t]|$)|#N/A|#[A-Z/0]+[!?]"
_COMMENT = re.compile(rf"^\s*+(?!{_ERROR})[#%]+ *")
_LIKE_A_NUMBER = re.compile(rf"\W{{0,4}}\d|.{{0,20}}\d[.,]\d|{_ERROR}|n/?a$|null$|none$", re.I)
_UNIT = re.compile(
    r"[\[(].*[\])]|\W*|units?:?|[kmnu\N{MICRO SIGN}]?(v|volts?|w|s|sec|m|m/s)|[kmg]?hz|db\w{0,2}"
    r"|deg(rees?)?|rad(ians?)?|a\.? ?u\.?|arb\.?( units?)?|(adc )?(counts?|codes?|units?)|adu|lsb",
    re.I,
)
# A name keeps the unit that follows it in brackets.
_BETWEEN_SPACES = re.compile(r"[^\W\d]\w* [\[(][^\d\])]*[\])](?!\S)|\S+")
_FIRST_LINES, _LONGEST_CELL = 200, 200
_NOT_PLAIN = re.compile(r"\([\d.,]+\)")  # a spreadsheet's negative number, or Python's positive

logger = logging.getLogger(__name__)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """Its form is found from its first lines, and the rest is read a piece at a time.

    Attributes:
        header: The columns' names, or none.
        titles: Each column's name, followed by its unit in brackets if a row of units gives one.
        remarks: The lines above the first row, such as a title, comments and the header.
        rows: The first rows.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._records = path, Records(path)
        lines = self._first_lines()
        self._delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)][-20:])
        self._thousands = Thousands(path, self._delimiter)
        self._settle_thousands(lines)
        rows = [Row(n, self._cells(_COMMENT.sub("", line))) for n, line in lines]
        comments = {n for n, line in lines if _COMMENT.match(line)}
        plain = [row for row in rows if row.line not in comments]
        full = [row for row in plain if _is_data(row)]
        # A table may have more labels than numbers.
        full = full or [row for row in plain[1:] if any(number(c) is not None for c in row.cells)]
        if not full:
            start = lines[0][1][:40] if lines else ""
            raise InputError(f"{path} has no rows of numbers. It begins with {start!r}.")
        self.width = Counter(len(row.cells) for row in full).most_common(1)[0][0]
        # A damaged first row is still data, so that it is reported and not skipped as a title.
        first = next(r for r in plain if r is full[0] or _is_damaged(r, self.width)).line
        first = _first_under_header([row for row in plain if row.line < first], full[0]) or first
        self.rows = [row for row in plain if row.line >= first]
        self.remarks = [line for line_number, line in lines if line_number < first]
        before = [row for row in rows if row.line < first]
        while self._delimiter != " " and len(before) > 1 and _is_remark(before[-1], self.width):
            before.pop()
        above, units = _names_in(before, self.width)
        texts = (text.rstrip(' "') for _, text in lines if self._cells(text) == above)
        if len(above) > 1 and next(texts, "").endswith(self._delimiter):  # a column without a name
            above += [""] * (self.width - len(above))
        is_named = len(above) == self.width > 1 and self._delimiter != " "
        if len(self.rows) > 1 and not is_named and _numbers_the_columns(self.rows[0].cells):
            above = self.rows.pop(0).cells
            logger.info("Reading line %d as the numbers of the columns.", first)
        elif _is_data(Row(0, above)) and not _numbers_the_columns(above):
            above = []
        numbered = sum(bool(re.fullmatch(r"\D+\d+\D*", name)) for name in above)
        if numbered > 1 and len(above) == self.width - 1:  # R gives its row names no heading
            above = ["", *above]
        if numbered > 2 and self._is_split_at_thousands(self.rows[0], len(above)):
            self.width = len(above)
        if numbered > 1 or self._delimiter != " ":  # the last columns may be empty remarks
            self.width = max(self.width, len(above))
        self.header = above if len(above) == self.width else []
        pairs = itertools.zip_longest(self.header or [""] * self.width, units, fillvalue="")
        self.titles = [f"{name} ({unit})" if unit else name for name, unit in pairs][: self.width]
        self.rows = [self._checked(row) for row in self.rows]

    def all_rows(self) -> Iterator[Row]:
        """Every row with its cells as text, for a table that is small."""
        for line_number, line in _numbered("".join(self._records), 1):
            if line_number >= self.rows[0].line and _is_row(line):
                yield self._checked(Row(line_number, self._cells(line)))

    def blocks(
        self,
        columns: Sequence[int],
        dtype: type,
        value: Callable[[Row, int], complex] | None = None,
    ) -> Iterator[np.ndarray]:
        """These columns of all rows, as float or complex. `value` reads what NumPy cannot."""
        start, read = 1, value or self.value
        for text in self._records:
            count, skipped = text.count("\n"), max(self.rows[0].line - start, 0)
            if skipped <= count:
                text = text.split("\n", skipped)[-1]
                if not self._thousands.is_settled and self._may_group(text):
                    self._settle_thousands(
                        [*self._first_lines(), *_numbered(text, start + skipped)]
                    )
                values = self._read_plain(text, columns, dtype)
                if values is None:
                    lines = _numbered(text, start + skipped)
                    rows = (Row(n, self._cells(line)) for n, line in lines if _is_row(line))
                    cells = [[read(r, c) for c in columns] for r in map(self._checked, rows)]
                    values = np.array(cells, complex).reshape(-1, len(columns))
                yield values
            start += count

    def _read_plain(self, text: str, columns: Sequence[int], dtype: type) -> np.ndarray | None:
        """NumPy's parser, for rows that all have the same number of plain cells."""
        delimiter = None if self._delimiter == " " else self._delimiter
        if "#" in text or "%" in text or ("(" in text and _NOT_PLAIN.search(text)):
            return None
        if self._thousands.could_be_misread(text):
            return None
        text = text if delimiter == "," else text.replace(",", ".")
        text = text.replace("i", "j") if dtype is complex else text
        wanted = set(columns)
        kinds = [(f"c{c}", dtype if c in wanted else "U1") for c in range(self.width)]
        try:
            with warnings.catch_warnings(action="ignore"):  # of a piece with no rows
                table = np.loadtxt(text.split("\n"), kinds, None, delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        return np.stack([table[f"c{column}"] for column in columns], -1)

    def _first_lines(self) -> list[tuple[int, str]]:
        found, start, rows = [], 1, 0
        for text in self._records:
            for line_number, line in enumerate(text.split("\n"), start):
                if line.strip(' \t,;"'):
                    found.append((line_number, line))
                    rows += _is_row(line)
                if rows >= _FIRST_LINES or (rows > 40 and len(found) * len(line) > 2**14):
                    return found
            start += text.count("\n")
        return found

    def _may_group(self, text: str) -> bool:
        """Between commas, a separator of either kind needs quotes."""
        return ("." in text or "," in text) and (self._delimiter != "," or '"' in text)

    def _settle_thousands(self, lines: Iterable[tuple[int, str]]) -> None:
        self._thousands.settle([(n, self._split(line)) for n, line in lines if _is_row(line)])

    def _is_split_at_thousands(self, row: Row, width: int) -> bool:
        return self._delimiter == "," and 0 < len(row.cells) - width <= split_at_thousands(
            row.cells
        )

    def _cells(self, line: str) -> list[str]:
        return [self._thousands.removed(cell) for cell in self._split(line)]

    def _split(self, line: str) -> list[str]:
        if self._delimiter == " ":
            return _BETWEEN_SPACES.findall(re.sub(r" ([+-]) ", r"\1", " ".join(line.split())))
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=self._delimiter))]
        except csv.Error:
            return [line]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def _checked(self, row: Row) -> Row:
        missing = self.width - len(row.cells)
        if missing < 0 or (missing and (not self.header or self._delimiter == " ")):
            hint = ". Are some of its commas thousands separators? Save the table without them."
            raise InputError(
                f"{self.path}, line {row.line}: expected {self.width} values, got {len(row.cells)}"
                + hint * self._is_split_at_thousands(row, self.width)
            )
        return Row(row.line, row.cells + [""] * missing)

    def value(self, row: Row, column: int) -> complex:
        """The number in a cell. An error names its line."""
        if (value := number(row.cells[column])) is None:
            raise InputError(
                f"{self.path}, line {row.line}, column {column + 1}: expected a number such as "
                f"1.5-2j, got {row.cells[column][:40]!r}"
            )
        return value


def number(cell: str) -> complex | None:
    if len(cell) > _LONGEST_CELL or _NOT_PLAIN.fullmatch(cell) or "_" in cell:
        return None
    spelled = re.sub(r"\s*([+-])\s*", r"\1", cell.strip("\"' "))
    spelled = spelled.replace(",", ".").replace("+-", "-")
    try:
        return complex(re.sub(r"(?<=[\d.fn])\*?i(\)?)$", r"j\1", spelled.lower()))
    except ValueError:
        return None


def _numbered(text: str, first: int) -> Iterator[tuple[int, str]]:
    return enumerate(text.split("\n"), first)


def _first_under_header(before: list[Row], full: Row) -> int | None:
    """The line after the header, if rows that only lack some numbers lie between it and `full`."""
    columns = [column for column, cell in enumerate(full.cells) if number(cell) is not None]
    first = None
    for row in reversed(before):
        cells = [cell for column, cell in enumerate(row.cells) if column in columns and cell]
        if cells and all(number(cell) is None for cell in cells):
            return first if len(row.cells) >= len(full.cells) else None
        first = row.line
    return None


def _is_remark(row: Row, width: int) -> bool:
    """Whether a line above the data is too short for a header, and is no row of units."""
    return len(row.cells) == 1 < width and not _is_unit(row.cells[0])


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) or is_length_unit(cell)


def _names_in(before: list[Row], width: int) -> tuple[list[str], list[str]]:
    """The last of the rows before the data; or if that holds units, the one above it, and those."""
    *_, names, last = [Row(0, []), Row(0, []), *before]
    unknown = [cell for cell in last.cells if not _is_unit(cell)]
    # One other word is a unit too, if it stands in several columns or beside known units.
    has_company = sum(any(map(str.isalpha, cell)) for cell in last.cells) > 1
    are_units = not unknown or (
        len(set(unknown)) == 1 and has_company and len(names.cells) == width
    )
    if not are_units or not len(last.cells) <= len(names.cells) >= width - 1 or not last.cells:
        return last.cells, []
    logger.info("Reading line %d as the units of the columns.", last.line)
    return names.cells, [re.sub(r"(?i)^units?:?$", "", cell).strip("[]() -") for cell in last.cells]


def _delimiter(lines: list[str]) -> str:
    """The one that most lines have. A comma comes last, since it may be a decimal comma."""
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            return delimiter
    return " "


def _is_row(line: str) -> bool:
    return bool(line.strip(' \t,;"')) and not _COMMENT.match(line)


def _is_data(row: Row) -> bool:
    numbers = sum(cell.lower() != "j" and number(cell) is not None for cell in row.cells)
    is_complex = any(re.search(r"\d[ij]\)?$", c) and number(c) is not None for c in row.cells)
    return is_complex or 2 * numbers > len(row.cells) or 2 <= numbers == len(row.cells) / 2


def _is_damaged(row: Row, width: int) -> bool:
    if len(row.cells) == width:
        like = sum(bool(_LIKE_A_NUMBER.match(cell)) for cell in row.cells)
        return 2 * like >= width and not all(
            re.fullmatch(r"\d+\W?[a-z_]+", c, re.I) for c in row.cells
        )
    line = " ".join(row.cells)
    is_date = re.search(r"\d[-./:]\d\d?[-./:]\d\d", line) and len(line) < 30
    return (
        not is_date
        and not re.search(r"[a-z]{2}", line, re.I)
        and len(re.findall(r"\d+", line)) >= width
    )


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header like pandas' own: 0, 1, 2, ..., in any order."""
    labels = cells[1:] if cells[:1] == [""] else cells
    runs = ({str(start + i) for i in range(len(labels))} for start in (0, 1))
    return len(labels) > 2 and set(labels) in runs
