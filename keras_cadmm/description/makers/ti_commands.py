"""The lines of a .cfg file of TI's demos."""

import re

import numpy as np

from keras_cadmm.description.makers import CannotFollow

COEFFICIENTS = "compRangeBiasAndRxChanPhase"
DDM_COEFFICIENTS = "antennaCalibParams"
DDM_ORDER = "ddmPhaseShiftAntOrder"
# Lines are often pasted from a terminal: after a prompt or a time stamp, and with its replies.
_PROMPT = re.compile(rf"^\s*(?:\w+:/>|[\w\[>].*?\b(?={COEFFICIENTS}\s+[-+.\d]))")
_COMMAND = re.compile(r"(?!(?:Done|Skipped)$)[A-Za-z]\w*")


class Commands:
    """A file's commands. Of several with one name, the last counts."""

    def __init__(self, text: str) -> None:
        lines = (
            _PROMPT.sub("", re.split("[%#]|//", line)[0]).split() for line in text.splitlines()
        )
        self._lines = [words for words in lines if words and _COMMAND.fullmatch(words[0])]
        self.names = [words[0] for words in self._lines]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def words(self, name: str) -> list[list[str]]:
        return [words[1:] for words in self._lines if words[0] == name]

    def lines(self, name: str) -> list[list[float]]:
        """Their numbers. A line that has anything else is empty."""
        return [_numbers(words) for words in self.words(name)]

    def each(self, name: str, fewest: int) -> list[list[float]]:
        found = []
        for words in self.words(name):
            if len(numbers := _numbers(words)) < fewest:
                line = " ".join([name, *words])
                raise CannotFollow(f"{line!r}, where {name} needs {fewest} numbers")
            found.append(numbers)
        return found

    def last(self, name: str, fewest: int) -> list[float]:
        if name not in self:
            raise CannotFollow(f"a profile without {name}")
        return self.each(name, fewest)[-1]

    def ranking(self) -> list[int]:
        """The transmitters by rising phase step, counted from 1. Empty without Doppler division."""
        return [int(number) + 1 for number in self.last(DDM_ORDER, 2)] if DDM_ORDER in self else []

    def in_subframe(self, name: str, count: int, subframe: int) -> list[list[float]]:
        """The values of each such line that has `count` of them and applies to this subframe.

        Most demos put the subframe's number before them, or -1 for all.
        """
        return [
            line[-count:]
            for line in self.lines(name)
            if len(line) >= count and line[:-count] in ([], [-1], [subframe])
        ]


def _numbers(words: list[str]) -> list[float]:
    """Empty unless all are finite numbers."""
    try:
        numbers = [int(w, 16) if w[:2].lower() == "0x" else float(w) for w in words]
        return numbers if np.isfinite(np.array(numbers, float)).all() else []
    except (ValueError, OverflowError):
        return []
