"""The text of a table with one row in each line, and without a spreadsheet's closing totals."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

from keras_cadmm.files.decoding import pieces

# A quoted value that opens in one line and closes in a later one.
_QUOTED = re.compile(r'(?<![^,;\t|\n])"(?:[^"]|"")*+"(?![^,;\t|\n])')
_SUMMARY = re.compile(
    r'[ ,;\t|]*"?(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|min|max):?"? *'
    r"([,;\t|]| [-+(\d]|$)",
    re.I,
)
_HELD_LINES = 20  # the most that one quoted value, or the totals, may take

logger = logging.getLogger(__name__)


class Records:
    """Iterating gives pieces of whole lines. Each line keeps its number, and notices come once."""

    def __init__(self, path: Path) -> None:
        self._path, self._said = path, set[str]()

    def __iter__(self) -> Iterator[str]:
        held, line = "", 1
        for piece in pieces(self._path):
            text = self._unbroken(held + piece, line)
            ready = text.rsplit("\n", _HELD_LINES + 1)[0] + "\n"
            ready = ready if text.count("\n") > _HELD_LINES else ""
            held, line = text[len(ready) :], line + ready.count("\n")
            if ready:
                yield ready
        yield self._without_totals(held, line)

    def _unbroken(self, text: str, line: int) -> str:
        """A row's line breaks move from its quoted values to its end."""
        if '"' not in text or not any(one.count('"') % 2 for one in text.split("\n")):
            return text

        def marked(quoted: re.Match[str]) -> str:
            if not 0 < quoted[0].count("\n") < _HELD_LINES:
                return quoted[0]
            if "break" not in self._said:
                number = line + text.count("\n", 0, quoted.start())
                self._say("break", f"The quoted text in line {number} goes on in the next line.")
            return quoted[0].replace("\n", "\0")

        rows = _QUOTED.sub(marked, text).split("\n")
        return "\n".join(row.replace("\0", " ") + "\n" * row.count("\0") for row in rows)

    def _without_totals(self, text: str, line: int) -> str:
        """Rows are totals only if they end the table, after rows that are not named so."""
        lines = text.split("\n")
        filled = [index for index, one in enumerate(lines) if one.strip(' \t,;"')]
        totals = []
        while filled and _SUMMARY.match(lines[filled[-1]]):
            totals.append(filled.pop())
        if not totals or not filled or not re.search(r"(?<![\w.])\d", lines[filled[-1]]):
            return text
        for index in reversed(totals):
            name = re.findall(r"[a-z]+(?: [a-z]+)?", lines[index], re.I)[0]
            self._say(str(index), f"Leaving out line {line + index}, {name!r}, which sums up rows.")
        return "\n".join(lines[: totals[-1]])

    def _say(self, topic: str, notice: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            logger.warning("%s", notice)
