"""The settings files of the radars' makers. They are only ever parsed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Settings:
    """What a file says.

    Attributes:
        chirp, capture: Arguments of `Chirp` and `Capture`, or none.
        gains: One a channel, to divide the data by.
        unstated: Keys of `Capture` that this kind of file cannot give, so the data may decide.
    """

    chirp: dict[str, Any] | None
    capture: dict[str, Any] | None
    gains: np.ndarray | None = None
    unstated: frozenset[str] = field(default_factory=frozenset)


class CannotFollow(Exception):
    """Settings that are whole, but that no point cloud can be made from."""
