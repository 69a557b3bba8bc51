"""Notices about single frames, summed up so that a recording gives each once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

_NAMED_FRAMES = 4  # the others are only counted, which keeps a notice to one line
# An inspection reads some frames twice, and they must count once. A live source must not fill the
# memory with their numbers.
_REMEMBERED_FRAMES = 4096

logger = logging.getLogger(__name__)


@dataclass
class _Tally:
    """The frames that have one fault: some of their numbers, how many, and how many were told."""

    frames: set[int] = field(default_factory=set)
    count: int = 0
    told: int = 0
    shares: float = 0.0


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
        """Give the sums at the end. A live source may have no end, so it is not `waiting`."""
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
        """Hold the notices back, during a look at a frame that the user has not asked for yet."""
        self._is_waiting = True
        try:
            yield
        finally:
            self._is_waiting = False

    def _tell(self, text: str, tally: _Tally) -> None:
        named = ", ".join(map(str, sorted(tally.frames)[:_NAMED_FRAMES]))
        if tally.count > _NAMED_FRAMES:
            named += f" and {tally.count - _NAMED_FRAMES} more"
        percent = 100 * tally.shares / tally.count
        share = np.format_float_positional(percent, 2, fractional=False, trim="-") + "%"
        frames = f"Frames {named}" if tally.count > 1 else f"Frame {named}"
        logger.warning("%s: %s", frames, text.replace("{share}", share))
        tally.told = tally.count
