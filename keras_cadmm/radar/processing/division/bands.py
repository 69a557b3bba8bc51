"""Where the lines of a cell lie, and which other cells can have lines in the same places."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_cadmm.description.doppler_offsets import alike_speeds, as_shifted, offsets_as_text
from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.complex_math import phasors

_FEWEST_ROWS_APART = 2  # nearer lines merge under the Hann window
_MOST_TRANSMITTERS = 64  # the kernel has one bit for each
_DECIMALS = 2  # of a shift in rows; a hundredth of a row changes a line by under 1%
_SAME_DISTANCE_ROWS = 0.2  # between lines, which offsets that are written as 0.167 need
# A phase shifter also sends a little at these multiples of its offset: the low ones through its
# feedthrough, imbalance and distortion, and the other two through its 64 steps.
_LEAKING_HARMONICS = (-63, -3, -2, -1, 0, 2, 3, 65)
_LEAST_LEAK = 0.003  # 25 dB. TI's steps leak at 31 dB, and the shifters' own errors add to that.
_LEAK_MARGIN = 2  # for the noise on a leak


@dataclass(frozen=True, eq=False)
class Bands:
    """The offsets of T transmitters, on a Doppler axis of so many `chirps`."""

    offsets: tuple[float, ...]
    chirps: int

    def __post_init__(self) -> None:
        rows = np.sort(self.shifts)
        gaps = np.diff(rows, append=rows[0] + self.chirps)
        if gaps.min() < _FEWEST_ROWS_APART or len(rows) > _MOST_TRANSMITTERS:
            raise InputError(
                f"{option('doppler_offsets')}: expected up to {_MOST_TRANSMITTERS} offsets that "
                f"are at least {_FEWEST_ROWS_APART} Doppler bins apart, got "
                f"{offsets_as_text(self.offsets)} for frames of {self.chirps} chirps"
            )

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """`[T]`: the rows from a cell to each of its lines, with their fractions."""
        return np.round(np.multiply(self.offsets, self.chirps), _DECIMALS)

    @functools.cached_property
    def whole_shifts(self) -> np.ndarray:
        """`[T]`: those to the nearest rows, as int32."""
        return np.rint(self.shifts).astype(np.int32) % self.chirps

    @functools.cached_property
    def fractions(self) -> np.ndarray:
        """`[T]`: the rest, from each nearest row to the line."""
        return np.round(self.shifts - np.rint(self.shifts), _DECIMALS)

    @functools.cached_property
    def is_ambiguous(self) -> bool:
        """Whether targets of different speeds have the very same lines."""
        return alike_speeds(self.offsets) > 1

    @functools.cached_property
    def leak_shifts(self) -> np.ndarray:
        """The rows, as int32, from a cell to where its leaks may lie, apart from its own lines."""
        rows = _both_rows(np.outer(self.offsets, _LEAKING_HARMONICS) * self.chirps) % self.chirps
        return np.setdiff1d(rows, self.whole_shifts).astype(np.int32)

    @functools.cached_property
    def leak(self) -> float:
        """The most power of a leak, over that of a line. The steps' own leaks can add up."""
        turns = np.outer(self.offsets, np.arange(self.chirps))
        errors = phasors(as_shifted(turns)) - phasors(turns)
        sizes = np.abs(np.fft.fft(errors, 2 * self.chirps)).sum(0) / self.chirps
        return max(_LEAST_LEAK, _LEAK_MARGIN * float(sizes.max()) ** 2)

    @functools.cached_property
    def collisions(self) -> tuple[np.ndarray, np.ndarray]:
        """The S ways in which another cell can share lines with a cell.

        Returns:
            `[2, S]`, the rows to that other cell, rounded down and up. And `[S, T]`: which of its
            transmitters falls on each of the cell's own, or -1.
        """
        apart = np.subtract.outer(self.offsets, self.offsets) % 1 * self.chirps
        distances: list[float] = []
        for distance in np.sort(apart[apart > 0]).tolist():
            if not distances or distance > distances[-1] + _SAME_DISTANCE_ROWS:
                distances.append(distance)
        is_met = np.abs(apart - np.array(distances)[:, None, None]) <= _SAME_DISTANCE_ROWS
        return _both_rows(np.array(distances)), np.where(is_met.any(2), is_met.argmax(2), -1)

    @functools.cached_property
    def ridge_correlation(self) -> float:
        """How alike the phase noise of one echo can be in two lines of a cell, on average.

        Each of the echo's lines spreads the same noise over the Doppler axis. So two lines are as
        alike as the offsets are like themselves when they are shifted by that distance.
        """
        pairs, transmitters = (self.collisions[1] >= 0).sum(1), len(self.offsets)
        return float(np.square(pairs).sum() / transmitters**2 / (transmitters - 1))

    def rows_of_lines(self, rows: np.ndarray) -> np.ndarray:
        """`[C, T]`: the nearest rows to the lines of the cells in these rows."""
        return (rows[:, None] + self.whole_shifts) % self.chirps


@dataclass(frozen=True, eq=False, kw_only=True)
class Division:
    """What it takes to tell the transmitters of a frame apart.

    Attributes:
        array: The array of the virtual `channels`, which count transmitter by transmitter.
        gains: Those of the same channels, if any are known.
        silent: The transmitters that are known to be faulty, counted from 0.
    """

    bands: Bands
    array: AnyArray
    channels: Sequence[int]
    gains: np.ndarray | None = None
    silent: Sequence[int] = ()


def _both_rows(rows: np.ndarray) -> np.ndarray:
    """`[2, ...]`: the whole rows on either side, which are one if there is no fraction."""
    rounded = np.round(rows, _DECIMALS)
    return np.array([np.floor(rounded), np.ceil(rounded)], int)
