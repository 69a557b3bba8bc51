"""The offsets of Doppler division (DDMA), as users write them and as messages show them.

All transmitters send every chirp, and each turns its phase by its own *offset* from one chirp to
the next. Offsets are in cycles a chirp. In the Doppler spectrum, a target then has one *line* for
each transmitter, at its own Doppler frequency plus that transmitter's offset.
"""

import logging
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError

_SHIFTER_STEPS = 64  # in a cycle, as in TI's 6-bit shifters. Finer offsets are shown as decimals.
# The phase shifters leak into each other's lines. That adds an error which changes with the angle,
# and looks much like a second target. This array error covers it for TI's steps of 5.6 degrees.
LEAK_ERROR = 0.002
_SAME_OFFSET = 1e-3  # so that 0.333 counts as a third

logger = logging.getLogger(__name__)


def check_offsets(name: str, value: Any) -> tuple[float, ...]:
    """The offsets in a list or in text such as 0,1/6,2/6. Each is brought into one cycle from 0."""
    try:
        parts = value.split(",") if isinstance(value, str) else list(value)
        offsets = [float(Fraction(part) if isinstance(part, str) else part) for part in parts]
    except (ValueError, TypeError, ArithmeticError):
        offsets = []
    if len(offsets) < 2 or not all(abs(offset) < 1 for offset in offsets):
        raise InputError(
            "expected the phase steps of two or more transmitters, in cycles a chirp between -1 "
            f"and 1, such as 0,1/6,2/6,3/6, got {repr(value)[:80]}",
            argument=name,
        )
    apart = _apart(np.subtract.outer(offsets, offsets))
    if np.count_nonzero(apart < _SAME_OFFSET) > len(offsets):
        raise InputError(
            f"expected another step for each transmitter, got {offsets_as_text(offsets)}",
            argument=name,
        )
    return tuple(offset % 1 for offset in offsets)


def as_shifted(cycles: np.ndarray) -> np.ndarray:
    """These phases at the nearest steps that a phase shifter can set."""
    return np.rint(cycles * _SHIFTER_STEPS) / _SHIFTER_STEPS


def band_count(offsets: Sequence[float]) -> int | None:
    """The fewest equal bands of the Doppler axis that have each offset at a start, if any do."""
    for bands in range(1, _SHIFTER_STEPS + 1):
        if _apart(np.multiply(offsets, bands)).max() < _SAME_OFFSET:
            return bands
    return None


def offsets_as_text(offsets: Sequence[float]) -> str:
    """The offsets as the option takes them."""
    bands = band_count(offsets)
    if bands is None:
        return ",".join(f"{offset:.4g}" for offset in offsets)
    starts = [round(offset * bands) % bands for offset in offsets]
    return ",".join(f"{start}/{bands}" if start else "0" for start in starts)


def alike_speeds(offsets: Sequence[float]) -> int:
    """How many speeds on the Doppler axis give the same lines. It is 1 if a speed is unique."""
    values = np.array(offsets)
    shifted = values[:, None] + (values - values[0])  # [line, shift]
    has_partner = (_apart(shifted[..., None] - values) < _SAME_OFFSET).any(-1)
    return int(has_partner.all(0).sum())


def say_if_speeds_are_alike(offsets: Sequence[float] | None) -> None:
    """Warn if the offsets leave a target's speed open."""
    if offsets and alike_speeds(offsets) > 1:
        logger.warning(
            "The Doppler offsets %s are ambiguous: %d speeds give the same lines. Each target gets "
            "the speed whose angle fits best, and the slowest where they fit alike. That needs "
            "calibrated channels, and can fail near straight ahead. An empty band avoids it.",
            offsets_as_text(offsets),
            alike_speeds(offsets),
        )


def _apart(cycles: np.ndarray) -> np.ndarray:
    """The distance from the nearest whole cycle."""
    return np.abs(cycles - np.rint(cycles))
