"""The Doppler offsets that a frame's echoes show, whether any were declared or not.

With Doppler division, every strong range has the same set of lines along its Doppler axis, and all
of them have about one pattern across the receivers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.doppler_offsets import alike_speeds, offsets_as_text
from keras_cadmm.errors import option
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.cube import Cube
from keras_cadmm.radar.processing.windows import peak_offset

_FEWEST_CHIRPS = 16  # in fewer, two lines are hardly apart
_MOST_RANGES = 16  # the strongest ones
_STRONG = 100  # times the median of its range bin, for a range's strongest line
_OVER_QUIET_RANGES = 20  # and times the strongest line of a quiet range
_LINE_BELOW_TOP = 20  # 13 dB; two targets in a cell make its lines differ
_SAME_DIRECTION = 0.5  # of the lines' energy has the strongest line's pattern, on average
_SAME_ROW = 0.35  # in bins, within which two lines count as one
# Offsets are rounded to so many bands at most. A narrower step is a vibration, or a second target.
_MOST_BANDS = 32
_AGREEING = 0.6  # of the strong ranges must have the same lines
# Two lines at a range may well be two targets. Three are also a fan, unless they are whole bands.
_RANGES_FOR_TWO_LINES = 3
_BANDS_OF_ONE_RANGE = 16


class SeenOffsets(NamedTuple):
    """Offsets in cycles a chirp, rising from the one that is taken for 0.

    Attributes:
        is_anchored: That one lies at zero speed in several ranges, or in the only one.
    """

    offsets: np.ndarray
    is_anchored: bool


def advice_on_offsets(cube: Cube, bins: int, given: Sequence[float] | None) -> str | None:
    """A warning if the lines in the first so many range bins do not suit the `given` offsets."""
    seen, chirps = _seen_offsets(cube, bins), len(cube.power)
    if seen is None:
        return None
    offsets = seen.offsets.tolist()
    remedy = option("doppler_offsets", offsets_as_text(offsets))
    if given is None:
        text = (
            f"Each strong echo appears at {len(offsets)} speeds, as with Doppler division, and "
            f"will be listed at all of them. If the transmitters send at once, give {remedy}, in "
            "the order of the transmitters."
        )
        if alike_speeds(offsets) == len(offsets):
            turns = option("transmitters", len(offsets))
            return f"{text} If they take turns along the chirps, give {turns} and their array."
        return text if seen.is_anchored else f"{text} Which of them is 0 is a guess."

    rows, given_rows = seen.offsets * chirps, np.multiply(given, chirps)
    if not _shifts_that_cover(rows, given_rows, chirps).size:
        return (
            f"The echoes' lines do not suit the Doppler offsets {offsets_as_text(given)}, so the "
            f"points will be wrong. They suit {remedy}, in the order of the transmitters."
        )
    if (
        seen.is_anchored
        and len(rows) == len(given_rows)
        and not _are_among(rows, given_rows, chirps)
    ):
        negated = np.negative(given) % 1
        if _are_among(rows, negated * chirps, chirps):
            remedy = option("doppler_offsets", offsets_as_text(negated.tolist()))
        return (
            "With these Doppler offsets, most strong echoes move at exactly the speed of one "
            f"offset. If they stand still, give {remedy}."
        )
    return None


def _seen_offsets(cube: Cube, bins: int) -> SeenOffsets | None:
    chirps = len(cube.power)
    ranges = _lines_of_strong_ranges(cube, bins) if chirps >= _FEWEST_CHIRPS else []
    candidates = [lines.rows for lines in ranges if lines.may_be_one_echo]
    if not candidates:
        return None

    def shifts_of(pattern: np.ndarray) -> list[np.ndarray]:
        found = (_shifts_that_cover(pattern, lines.rows, chirps) for lines in ranges)
        return [shifts for shifts in found if shifts.size]

    pattern = max(candidates, key=lambda rows: (len(rows) - 1) * len(shifts_of(rows)) ** 2)
    shifts = shifts_of(pattern)
    least = _RANGES_FOR_TWO_LINES if len(pattern) == 2 else 1
    if len(shifts) < max(least, _AGREEING * len(ranges)):
        return None

    # Offset 0 is the line that most ranges have at zero speed, or else that after the widest gap.
    are_still = [(_apart(pattern + one[:, None], chirps) < _SAME_ROW).any(0) for one in shifts]
    votes = np.sum(are_still, 0)
    is_anchored = bool(2 * votes.max() >= len(shifts))
    gaps = np.diff(pattern, prepend=pattern[-1] - chirps)
    first = np.lexsort((gaps, votes))[-1]
    rows = np.sort((pattern - pattern[first]) % chirps)
    most_bands = _MOST_BANDS if len(shifts) > 1 else _BANDS_OF_ONE_RANGE
    for bands in range(len(rows), most_bands + 1):
        rounded = np.rint(rows * bands / chirps) / bands
        if np.abs(rows - rounded * chirps).max() < _SAME_ROW / 2:
            return SeenOffsets(rounded, is_anchored)
    return SeenOffsets(rows / chirps, is_anchored) if len(shifts) > 1 else None


class _Lines(NamedTuple):
    """The peaks of one range bin along Doppler, as rising bins from zero speed."""

    rows: np.ndarray
    may_be_one_echo: bool


def _lines_of_strong_ranges(cube: Cube, bins: int) -> list[_Lines]:
    """The first range bins are left out, since a receiver's DC offset has only one line."""
    chirps, highest = len(cube.power), cube.highest[:bins]
    is_peak = (highest >= np.roll(highest, 1)) & (highest > np.roll(highest, -1))
    is_peak[:2] = is_peak[-1] = False
    strong = np.flatnonzero(is_peak & (highest > _STRONG * np.median(cube.power[:, :bins], 0)))
    # Interference that comes every few chirps has lines too, but they run through all ranges.
    strong = strong[highest[strong] > _OVER_QUIET_RANGES * np.quantile(highest, 0.25)]
    ranges = []
    for range_bin in strong[np.argsort(-highest[strong])[:_MOST_RANGES]]:
        sizes = np.sqrt(cube.power[:, range_bin])
        before, after = np.roll(sizes, 1), np.roll(sizes, -1)
        is_strong = _LINE_BELOW_TOP * np.square(sizes) > highest[range_bin]
        rows = np.flatnonzero((sizes >= before) & (sizes > after) & is_strong)
        if not rows.size:
            continue
        patterns = unit(cube.at(rows, range_bin))
        likeness = np.square(np.abs(patterns @ patterns[sizes[rows].argmax()].conj()))
        places = rows - chirps // 2 + peak_offset(before[rows], sizes[rows], after[rows])
        steps = np.diff(places, prepend=places[-1] - chirps)
        are_alike = len(rows) > 1 and (likeness.sum() - 1) > _SAME_DIRECTION * (len(rows) - 1)
        ranges.append(_Lines(places, are_alike and steps.min() > chirps / _MOST_BANDS - _SAME_ROW))
    return ranges


def _shifts_that_cover(rows: np.ndarray, others: np.ndarray, chirps: int) -> np.ndarray:
    """The shifts that put all of these lines onto some of the others."""
    shifts = others - rows[0]
    return shifts[[_are_among(rows + shift, others, chirps) for shift in shifts]]


def _are_among(rows: np.ndarray, others: np.ndarray, chirps: int) -> bool:
    return bool((_apart(rows[:, None] - others, chirps) < _SAME_ROW).any(1).all())


def _apart(rows: np.ndarray, chirps: int) -> np.ndarray:
    """The distance from 0, on an axis that wraps."""
    return np.abs((rows + chirps / 2) % chirps - chirps / 2)
