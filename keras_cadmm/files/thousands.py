"""Thousands separators in a table. 1,234 may be either number, so its other numbers decide."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from keras_cadmm.errors import InputError

_ALWAYS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NARROW NO-BREAK SPACE}"  # never a decimal mark
_NUMERIC = re.compile(rf"[-+(]*[\d.,][-+)\d.,eEij{_ALWAYS}]*")
_DIGITS = re.compile(r"[\d.,]+")
_OTHER = {".": ",", ",": "."}

logger = logging.getLogger(__name__)


class Thousands:
    """Finds a table's separator, and takes it out of its numbers.

    Attributes:
        mark: The one of "." and "," that is no decimal mark, or "" if there is none.
        is_settled: Some number with a mark has been seen.
    """

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self.mark, self.is_settled, self._has_said = "", False, False

    def settle(self, rows: Sequence[tuple[int, list[str]]]) -> None:
        """From these lines' numbers and values."""
        found = [
            (line, column, digits)
            for line, values in rows
            for column, value in enumerate(values)
            if _NUMERIC.fullmatch(value)
            for digits in _DIGITS.findall(value)
        ]
        doubtful = [one for one in found if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", one[2])]
        certain = {digits for *_, digits in found} - {digits for *_, digits in doubtful}
        decimal = {mark for mark in ".," if any(_is_decimal(mark, digits) for digits in certain)}
        self.is_settled = bool(decimal or doubtful)
        if len(decimal) == 1:
            self.mark = _OTHER[decimal.pop()]
        elif doubtful and not decimal:
            self._doubt(doubtful, {c for _, c, digits in found if re.fullmatch(r"\d{3}", digits)})

    def could_be_misread(self, text: str) -> bool:
        """Whether a parser that knows no separators could take one here for a decimal mark."""
        if self.mark in ("", self._delimiter) or self.mark not in text:
            return False
        if self._delimiter == "," and '"' not in text:
            return False
        return bool(re.search(rf"{re.escape(self.mark)}\d{{3}}(?!\d)", text))

    def removed(self, value: str) -> str:
        if not _NUMERIC.fullmatch(value):
            return value
        marks = re.escape(_ALWAYS + self.mark)
        grouped = rf"(?<![\d.,])[1-9]\d{{0,2}}([{marks}])\d{{3}}(?:\1\d{{3}})*(?!\d)"
        plain = re.sub(grouped, lambda found: found[0].replace(found[1], ""), value)
        if plain != value and not self._has_said:
            self._has_said = True
            logger.info("The numbers have thousands separators: reading %s as %s.", value, plain)
        return plain

    def _doubt(self, doubtful: list[tuple[int, int, str]], of_hundreds: set[int]) -> None:
        """`of_hundreds` are the columns with a whole number of three digits."""
        line, _, digits = doubtful[0]
        mark = digits[-4]
        if mark == "." and self._delimiter == ",":
            return
        if mark == self._delimiter or of_hundreds & {column for _, column, _ in doubtful}:
            raise InputError(
                f"{self._path}, line {line}: {digits} may have a thousands separator or a decimal "
                "mark, and no other number shows which. Save the table without thousands "
                "separators, or with more decimals."
            )
        if of_hundreds:
            logger.warning(
                "Reading the mark in %s as a decimal mark, and not as a thousands separator.",
                digits,
            )


def split_at_thousands(values: Sequence[str]) -> int:
    """How many of a row's commas could be thousands separators that were not put in quotes."""
    return len(re.findall(r"(?<![^,])-?\d{1,3},(?=\d{3}(?:\.\d+)?(?:,|$))", ",".join(values)))


def _is_decimal(mark: str, digits: str) -> bool:
    """Whether these digits show that `mark` is the decimal mark, or that the other is not."""
    own, other = re.escape(mark), re.escape(_OTHER[mark])
    return bool(re.fullmatch(rf"\d*{own}\d+|\d{{1,3}}({other}\d{{3}})+({own}\d*)?", digits))
