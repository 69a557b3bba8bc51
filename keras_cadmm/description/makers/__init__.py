"""The settings files of the radars' makers. They are only ever parsed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.board import Board

TOML = "TOML"  # the kind of the project's own settings files


class Processing(NamedTuple):
    """A line that tells the maker's demo how to process, and the keywords of `points` for that."""

    line: str
    keywords: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Settings:
    """What a file says.

    Attributes:
        chirp, capture: Arguments of `Chirp` and `Capture`, or none.
        gains: One a channel, to divide the data by.
        coefficients: What gave them, which holds those of other antennas too.
        unstated: Keys of `Capture` that this kind of file cannot give, so the data may decide.
        kind: The kind of file, in words.
        origins: For each key of `chirp` and `capture`, and for "gains" and "board", what gave it.
        board: The antennas, if the file states them.
        states_steps: It also gives the distance between them.
        axes: The order of the axes in the cubes that the maker's tools write.
        usable_turns: The chirps of a loop whose channels can be used, if not all can.
        at_once: The numbers of the transmitters that share chirps, with no known code.
        remedy: What is done about those, as a sentence.
        subframe, subframes: The one that is read, if only one is, and the number that there are.
        unreadable: Why a .bin capture with these settings cannot be read. A cube still can.
    """

    chirp: dict[str, Any] | None
    capture: dict[str, Any] | None
    gains: np.ndarray | None = None
    coefficients: Any = None
    unstated: frozenset[str] = frozenset()
    kind: str = TOML
    origins: dict[str, str] = field(default_factory=dict)
    board: Board | None = None
    states_steps: bool = False
    axes: tuple[str, ...] | None = None
    usable_turns: tuple[int, ...] | None = None
    at_once: tuple[int, ...] = ()
    remedy: str = ""
    subframe: int | None = None
    subframes: int = 1
    unreadable: str | None = None
    processing: tuple[Processing, ...] = ()
    notices: tuple[str, ...] = ()

    @property
    def all_notices(self) -> tuple[str, ...]:
        """The notices, and one on the transmitters that send at once, if any do."""
        if not self.at_once:
            return self.notices
        senders = ", ".join(f"TX{number}" for number in self.at_once)
        notice = f"{senders} send at once, with no known code to tell them apart. {self.remedy}"
        return (*self.notices, notice)

    def changed(self, chirp: Any = (), capture: Any = (), **more: Any) -> Settings:
        """With more keys in `chirp` and `capture`."""
        return replace(
            self,
            chirp=(self.chirp or {}) | dict(chirp),
            capture=(self.capture or {}) | dict(capture),
            **more,
        )

    def noting(self, *notices: str) -> Settings:
        return replace(self, notices=(*self.notices, *notices))


class CannotFollow(Exception):
    """Settings that are whole, but that no point cloud can be made from."""
