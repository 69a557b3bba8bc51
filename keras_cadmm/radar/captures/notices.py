"""Notices about single frames, summed up so that a recording gives each once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_NAMED_FRAMES = 4
_REMEMBERED_FRAMES = 4096  # a survey reads some frames twice

logger = logging.getLogger(__name__)


class _Tally:
    def __init__(self) -> None:
        self.frames: set[int] = set()
        self.count = self.told = 0
        self.shares = 0.0


class FrameNotices:
    """A fault's first frame is reported at once, unless a sum of all is about to follow."""

    def __init__(self) -> None:
        self._tallies: dict[str, _Tally] = {}
        self._is_waiting = False

    def add(self, frame: int, text: str, share: float = 0.0) -> None:
        """`text` follows "Frame 3: ". A "{share}" in it becomes the mean of the frames' shares."""
        tally = self._tallies.setdefault(text, _Tally())
        if frame not in tally.frames:
            if len(tally.frames) < _REMEMBERED_FRAMES:
                tally.frames.add(frame)
            tally.count, tally.shares = tally.count + 1, tally.shares + share
        if not (self._is_waiting or tally.told):
            self._tell(text, tally)

    @contextmanager
    def summed(self, waiting: bool) -> Iterator[None]:
        """Gives the sums at the end. A live source may have no end, so it is not `waiting`."""
        self._is_waiting = waiting
        try:
            yield
        finally:
            self._is_waiting = False
            for text, tally in self._tallies.items():
                if tally.count > tally.told:
                    self._tell(text, tally)

    @contextmanager
    def held(self) -> Iterator[None]:
        """For a look at a frame that the user has not asked for yet."""
        self._is_waiting = True
        try:
            yield
        finally:
            self._is_waiting = False

    def _tell(self, text: str, tally: _Tally) -> None:
        named = ", ".join(map(str, sorted(tally.frames)[:_NAMED_FRAMES]))
        more = f" and {tally.count - _NAMED_FRAMES} more" * (tally.count > _NAMED_FRAMES)
        percent = 100 * tally.shares / tally.count
        share = np.format_float_positional(percent, 2, fractional=False, trim="-") + "%"
        frames = f"Frame{'s' * (tally.count > 1)} {named}{more}"
        logger.warning("%s: %s", frames, text.replace("{share}", share))
        tally.told = tally.count
