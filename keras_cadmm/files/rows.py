"""Samples `[rows, width]` that are read a stretch at a time, from one file or from several."""

import bisect
import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError

VALUES_AT_ONCE = 2**19  # some megabytes, which bounds the memory

logger = logging.getLogger(__name__)


class Rows(ABC):
    """`len` is the number of rows. Each row has one sample of every channel.

    Attributes:
        path: The file that messages name.
        width: The number of channels.
        timing: What the file states of its sample rate and the like, which the receivers of one
            array must share.
        is_in_time: The rows are known to be a receiver's samples, one after the other.
    """

    path: Path
    width: int
    timing: Mapping[str, float] = {}
    is_in_time = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` up to `stop`, which is at most their number."""

    def blocks(self) -> Iterator[np.ndarray]:
        """All rows, some megabytes at a time."""
        size = self.rows_at_once()
        for start in range(0, len(self), size):
            yield self.read(start, min(start + size, len(self)))

    def rows_at_once(self) -> int:
        """The number of rows in a block."""
        return max(VALUES_AT_ONCE // self.width, 1)


class InSequence(Rows):
    """The rows of several parts of one file, one part after the other."""

    def __init__(self, parts: Sequence[Rows]) -> None:
        first = parts[0]
        self.path, self.width, self.is_in_time = first.path, first.width, first.is_in_time
        self._parts, self._starts = parts, [0, *itertools.accumulate(map(len, parts))]
        widths = sorted({part.width for part in parts})
        if len(widths) > 1:
            raise InputError(
                f"{self.path}: expected the same channels in all of its arrays, got {widths[0]} "
                f"in some and {widths[-1]} in others"
            )

    def __len__(self) -> int:
        return self._starts[-1]

    def rows_at_once(self) -> int:
        return self._parts[0].rows_at_once()

    def read(self, start: int, stop: int) -> np.ndarray:
        pieces = []
        while start < stop:
            index = bisect.bisect(self._starts, start) - 1
            first, end = self._starts[index], min(stop, self._starts[index + 1])
            pieces.append(self._parts[index].read(start - first, end - first))
            start = end
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class SideBySide(Rows):
    """The channels of several receivers, for as long as all of them have samples."""

    is_in_time = True

    def __init__(self, receivers: Sequence[Rows]) -> None:
        first, shortest = receivers[0], min(receivers, key=len)
        self._receivers, self._length = receivers, len(shortest)
        self.path, self.timing = first.path, first.timing
        self.width = sum(receiver.width for receiver in receivers)
        for other in receivers[1:]:
            for name, value in other.timing.items():
                if first.timing.get(name, value) != value:
                    raise InputError(
                        f"{other.path} has the {name} {value:.12g}, and {first.path} has "
                        f"{first.timing[name]:.12g}. The receivers of one array must agree on it."
                    )
        longest = max(receivers, key=len)
        if len(longest) > len(shortest):
            logger.warning(
                "%s has %d samples, and %s only %d. The later ones are not read. The angles are "
                "right only if all receivers began together and lost no samples.",
                *(longest.path, len(longest), shortest.path, len(shortest)),
            )

    def __len__(self) -> int:
        return self._length

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([receiver.read(start, stop) for receiver in self._receivers])
