"""Which other layout or shape a capture's words fit clearly better than that of its settings."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import SWITCHES, Capture
from keras_cadmm.description.makers.ti_buffer import demo_blocks
from keras_cadmm.errors import InputError
from keras_cadmm.radar.captures.stream import ByteStream
from keras_cadmm.radar.captures.words import chirps_a_block, drops_data, fault_of, frame_bytes
from keras_cadmm.radar.inspection.advice.layout_score import (
    VALUE_KEYS,
    LayoutScore,
    fair_gain,
    score_of,
    words_read,
)
from keras_cadmm.radar.inspection.advice.trials import Changes

# A gain is how many times fewer cells of the map hold the echoes in another layout.
_PROMISING_GAIN = 1.1  # in a first look, before the slower, fair comparison is made
_ORDER_GAIN = 1.2  # to suggest another order of the words; a wrong one splits each target in two
_SHAPE_GAIN = 1.4  # to suggest another shape, which moves whole chirps and gains more by chance
_CERTAIN_GAIN = 1.7  # to apply a layout unasked; no sound capture of the benchmark gains this
_TIE = 1.2  # gains within this factor are alike, and a file of whole frames counts as much
_ENOUGH_LOOPS = 16  # in fewer, chirps in other places hardly show, and targets merge
_FEW_LOOPS_FACTOR = 3  # on the gain that a shape then needs, unless it makes the file whole

_LOOPS = (16, 64, 256)  # the fewest of these are read that show a strong cell
_STRONG = 100  # times the threshold, at which a split target's parts are above it too
# The numbers of samples and of loops that are tried. Most settings have one of these.
_USUAL_SAMPLES = (32, 64, 96, 128, 192, 256, 384, 512, 1024)
_USUAL_LOOPS = (16, 32, 64, 128, 255)
_UNUSUAL_SAMPLES = 16  # so many more are tried, of those at which the file is whole


class BetterLayout(NamedTuple):
    """Changes to the capture, and whether the evidence is enough to make them unasked."""

    changes: Changes
    is_certain: bool


class _Candidate(NamedTuple):
    """A layout that fits better. `prior` is above 1 if only it makes the file whole frames."""

    changes: Changes
    capture: Capture
    gain: float
    prior: float

    @property
    def channels(self) -> int:
        return self.capture.transmitters * self.capture.receivers

    def beats(self, earlier: "_Candidate", words: np.ndarray) -> bool:
        """Of two that fit alike, the earlier wins, unless it has more channels."""
        odds = self.prior / earlier.prior
        ahead = fair_gain(words, self.capture, earlier.capture) * odds
        behind = fair_gain(words, earlier.capture, self.capture) / odds
        if ahead > max(_TIE, behind):
            return True
        return self.channels < earlier.channels and ahead * _TIE > max(behind, 1)


def better_layout(stream: ByteStream, offset: int, capture: Capture) -> BetterLayout | None:
    """The fewest changes that fit the bytes from `offset` clearly better, if there are any."""
    size, words = stream.size - offset, _first_words(stream, offset, capture)

    @functools.cache
    def own_score(count: int) -> LayoutScore | None:
        return score_of(words[:count], capture)

    best = None
    for changes in _changes_to_try(capture, size):
        other = changed(capture, changes)
        if other is None:
            continue
        common = words[: words_read(words_read(len(words), other), capture)]
        own = own_score(len(common))
        score = own and _score_without_loss(common, other, changes)
        if own is None or score is None or not _is_promising(score, own):
            continue
        # 1 if only the other layout makes the file whole frames, and -1 if only the given one does.
        wholeness = (size % frame_bytes(other) == 0) - (size % frame_bytes(capture) == 0)
        loops = min(capture.chirps, 2 * own.loops, 4 * score.loops)
        gain = fair_gain(words, other, capture)
        if gain > _needed_gain(changes, loops, wholeness):
            candidate = _Candidate(changes, other, gain, _TIE**wholeness)
            if best is None or candidate.beats(best, words):
                best = candidate
    return best and BetterLayout(best.changes, best.gain > _CERTAIN_GAIN)


def whole_shapes(capture: Capture, size: int) -> Iterator[Changes]:
    """Other shapes at which so many bytes would be whole frames."""
    loops = [{"chirps": count} for count in _USUAL_LOOPS if count != capture.chirps]
    for changes in (*_shapes(capture), *loops):
        other = changed(capture, changes)
        if other and size % frame_bytes(other) == 0:
            yield changes


def _score_without_loss(words: np.ndarray, other: Capture, changes: Changes) -> LayoutScore | None:
    """The score of another layout, or None if it ignores bits or lanes that hold something."""
    count = words_read(len(words), other)
    # The bits that the user's own settings leave out do not count against a change.
    blamed = other if changes.keys() & VALUE_KEYS else replace(other, bits=16, swizzled=False)
    if not count or drops_data(words[:count], blamed):
        return None
    return score_of(words, other)


def _is_promising(score: LayoutScore, own: LayoutScore) -> bool:
    if own.has_more_energy(score):
        return True
    return not score.has_more_energy(own) and score.gain_over(own) >= _PROMISING_GAIN


def _needed_gain(changes: Changes, loops: int, wholeness: int) -> float:
    has_few_loops = loops < _ENOUGH_LOOPS
    if changes.keys() <= {"reordered", "lanes", *VALUE_KEYS}:
        return _ORDER_GAIN * _TIE if has_few_loops else _ORDER_GAIN
    gain = _SHAPE_GAIN * _TIE**-wholeness
    return gain * _FEW_LOOPS_FACTOR if has_few_loops and wholeness < 1 else gain


def _first_words(stream: ByteStream, offset: int, capture: Capture) -> np.ndarray:
    for loops in _LOOPS:
        loops = min(math.lcm(loops, chirps_a_block(capture)), capture.chirps)
        raw = stream.read(offset, loops * frame_bytes(capture) // capture.chirps)
        words = np.frombuffer(raw, "<i2", len(raw) // 2)
        score = score_of(words, capture)
        if score is None or loops == capture.chirps:
            break
        if (score.cells > _STRONG * score.threshold).any():
            break
    return words


def _changes_to_try(capture: Capture, size: int) -> Iterator[Changes]:
    """The likeliest first. Q first fits just as well, so `iq_order` looks for that."""
    reordering: Changes = {"reordered": not capture.reordered}
    switches = [key for key in SWITCHES if key not in ("q_first", "reordered")]
    singles = [reordering, *({key: not getattr(capture, key)} for key in switches)]
    singles.append({"lanes": 4 if capture.lanes == 2 else 2})
    singles += [{"bits": bits} for bits in (12, 14, 16) if bits != capture.bits]
    blocks = _blocks(capture)
    yield from singles
    yield from blocks
    yield from _shapes(capture)
    yield from ({"samples": samples} for samples in _unusual_samples(capture, size))
    for first, second in itertools.combinations(singles, 2):
        pair = first | second
        if "interleaved" not in pair or "swizzled" in pair:
            yield pair
    yield from (reordering | block for block in blocks)


def _unusual_samples(capture: Capture, size: int) -> list[int]:
    """The lengths of a chirp that make the file whole frames, the nearest to the given first."""
    bytes_a_sample = frame_bytes(capture) // capture.samples
    whole = [samples for samples in range(32, 2049) if size % (bytes_a_sample * samples) == 0]
    whole.sort(key=lambda samples: abs(math.log(samples / capture.samples)))
    return [n for n in whole if n not in (*_USUAL_SAMPLES, capture.samples)][:_UNUSUAL_SAMPLES]


def _blocks(capture: Capture) -> list[Changes]:
    """Only the blocks of TI's demos, since many others differ just in the order of the channels."""
    if capture.interleaved or capture.lanes != 2 or capture.chips > 1:
        return []
    chirps = capture.chirps * capture.transmitters
    blocks = [1, *demo_blocks(chirps, capture.receivers, capture.samples, capture.real)]
    return [{"block_chirps": n} for n in dict.fromkeys(blocks) if n != capture.block_chirps]


def _shapes(capture: Capture) -> list[Changes]:
    # The nearest length comes first, and twice the length before half of it.
    lengths = sorted(_USUAL_SAMPLES, key=lambda n: abs(math.log(n / capture.samples) - 0.01))
    values = {"samples": lengths}
    if capture.chips == 1:
        values |= {"receivers": [1, 2, 3, 4], "transmitters": [1, 2, 3, 4]}
    return [{key: n} for key in values for n in values[key] if n != getattr(capture, key)]


def changed(capture: Capture, changes: Changes) -> Capture | None:
    """The capture with these changes, or None if there can be no such capture."""
    try:
        other = replace(
            capture,
            sending_order=None,
            enabled_receivers=None,
            phase_codes=None,
            doppler_offsets=None,
            **changes,
        )
    except InputError:
        return None
    return None if fault_of(other) else other
