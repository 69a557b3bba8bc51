"""The channels' gains and delays, as a calibration found them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_OF_EACH_CHANNEL = ("gains", "beat_offsets", "echo")


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibration found. Its arrays are read-only.

    Attributes:
        gains: Complex, one for each channel. The data are divided by them.
        angle_deg, elevation_deg: The reflector on which they were measured, if there was one.
        beat_offsets: How much higher each channel's beat frequency is, in cycles a sample.
        samples, sweep_hz_a_sample: The length of the chirp that those were measured with, and its
            slope over its sample rate.
        transmitters: The number of rows, if the gains came as a matrix.
        echo: Off a lattice, what ideal channels were taken to record of that reflector.
        is_placeholder: They are TI's default coefficients, and were not measured.
    """

    gains: np.ndarray
    angle_deg: float | None = None
    beat_offsets: np.ndarray | None = None
    samples: float | None = None
    sweep_hz_a_sample: float | None = None
    transmitters: int | None = None
    elevation_deg: float = 0.0
    is_placeholder: bool = False
    echo: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in _OF_EACH_CHANNEL:
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def take(self, order: Sequence[int]) -> Calibration:
        """The calibration of the channels at these places in its own list."""
        known = (name for name in _OF_EACH_CHANNEL if getattr(self, name) is not None)
        return replace(self, **{name: getattr(self, name)[list(order)] for name in known})


def are_signs(gains: np.ndarray) -> bool:
    """Whether these gains only say which channels are inverted."""
    return bool(np.isin(gains, (-1, 1)).all())


def read_only(values: np.ndarray | None) -> np.ndarray | None:
    """A copy that cannot be changed, for a field of a frozen class."""
    if values is None:
        return None
    copy = np.array(values)
    copy.flags.writeable = False
    return copy
