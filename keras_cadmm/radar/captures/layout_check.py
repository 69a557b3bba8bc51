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
from keras_cadmm.description.trials import Changes
from keras_cadmm.errors import InputError
from keras_cadmm.radar.captures.layout_fit import VALUE_KEYS, fair_gain, fit_of, words_read
from keras_cadmm.radar.captures.stream import Stream
from keras_cadmm.radar.captures.words import chirps_a_block, drops_data, fault_of, frame_bytes

_ORDER_GAIN, _SHAPE_GAIN, _OVERWHELMING_GAIN, _TIE = 1.2, 1.4, 1.7, 1.2
_LOOPS = (16, 64, 256)  # the fewest of these are read that show a peak so far over the threshold:
_STRONG = 100
_ENOUGH_LOOPS = 16
_USUAL_SAMPLES = (32, 64, 96, 128, 192, 256, 384, 512, 1024)
_UNUSUAL_SAMPLES = 16  # so many more are tried, of those at which the file is whole


class Layout(NamedTuple):
    """Changes to the capture. No sound capture in the benchmark gains what `is_certain` takes."""

    changes: Changes
    is_certain: bool


class _Tried(NamedTuple):
    """`prior` is above 1 if the file is whole frames only with these changes."""

    changes: Changes
    capture: Capture
    gain: float
    prior: float

    def beats(self, earlier: "_Tried", words: np.ndarray) -> bool:
        """Of two that fit alike, the earlier wins, unless it has more channels."""
        odds = self.prior / earlier.prior
        ahead = fair_gain(words, self.capture, earlier.capture) * odds
        behind = fair_gain(words, earlier.capture, self.capture) / odds
        own, others = (t.capture.transmitters * t.capture.receivers for t in (self, earlier))
        return ahead > max(_TIE, behind) or (own < others and ahead * _TIE > max(behind, 1))


def better_layout(stream: Stream, offset: int, capture: Capture) -> Layout | None:
    """The fewest changes that fit clearly better, if there are any."""
    size, words = stream.size - offset, _first_words(stream, offset, capture)
    own_fit, chosen = functools.cache(lambda count: fit_of(words[:count], capture)), None
    for changes in _candidates(capture, size):
        if (other := _changed(capture, changes)) is None:
            continue
        some = words[: words_read(words_read(len(words), other), capture)]
        if (own := own_fit(len(some))) is None or not (count := words_read(len(some), other)):
            continue
        # The bits that the user's own settings leave out do not count against a change.
        blamed = other if changes.keys() & VALUE_KEYS else replace(other, bits=16, swizzled=False)
        if drops_data(some[:count], blamed) or (fit := fit_of(some, other)) is None:
            continue
        if not own.has_more_energy(fit) and (fit.has_more_energy(own) or fit.gain_over(own) < 1.1):
            continue
        # Whole frames speak for a shape.
        wholeness = (size % frame_bytes(other) == 0) - (size % frame_bytes(capture) == 0)
        needed = _needed_gain(changes, min(capture.chirps, 2 * own.loops, 4 * fit.loops), wholeness)
        if (gain := fair_gain(words, other, capture)) > needed:
            tried = _Tried(changes, other, gain, _TIE**wholeness)
            chosen = tried if chosen is None or tried.beats(chosen, words) else chosen
    return chosen and Layout(chosen.changes, chosen.gain > _OVERWHELMING_GAIN)


def _needed_gain(changes: Changes, loops: int, wholeness: int) -> float:
    """The more a change moves whole chirps, the more it can gain by chance.

    In few loops, chirps in other places hardly show, and targets merge.
    """
    is_short = loops < _ENOUGH_LOOPS
    if changes.keys() <= {"reordered", "lanes", *VALUE_KEYS}:
        return _ORDER_GAIN * (_TIE if is_short else 1)
    return _SHAPE_GAIN * _TIE**-wholeness * (3 if is_short and wholeness < 1 else 1)


def _first_words(stream: Stream, offset: int, capture: Capture) -> np.ndarray:
    for loops in _LOOPS:
        loops = min(math.lcm(loops, chirps_a_block(capture)), capture.chirps)
        raw = stream.read(offset, loops * frame_bytes(capture) // capture.chirps)
        fit = fit_of(words := np.frombuffer(raw, "<i2", len(raw) // 2), capture)
        if fit is None or loops == capture.chirps or (fit.cells > _STRONG * fit.threshold).any():
            break
    return words


def whole_shapes(capture: Capture, size: int) -> list[Changes]:
    """Other shapes at which so many bytes would be whole frames."""
    chirps = [{"chirps": n} for n in (16, 32, 64, 128, 255) if n != capture.chirps]
    others = [(changes, _changed(capture, changes)) for changes in (*_shapes(capture), *chirps)]
    return [changes for changes, other in others if other and size % frame_bytes(other) == 0]


def _candidates(capture: Capture, size: int) -> Iterator[Changes]:
    """The likeliest first. Q first fits just as well, so `iq_order` looks for that."""
    switches = ["reordered", *(key for key in SWITCHES if key not in ("q_first", "reordered"))]
    singles: list[Changes] = [{key: not getattr(capture, key)} for key in switches]
    singles += [
        {"lanes": 6 - capture.lanes},
        *({"bits": n} for n in (12, 14, 16) if n != capture.bits),
    ]
    yield from singles
    yield from (blocks := _blocks(capture))
    sample_bytes = frame_bytes(capture) // capture.samples
    whole = [n for n in range(32, 2049) if size % (sample_bytes * n) == 0]
    whole.sort(key=lambda n: abs(math.log(n / capture.samples)))
    unusual = [n for n in whole if n not in (*_USUAL_SAMPLES, capture.samples)]
    yield from _shapes(capture)
    yield from ({"samples": n} for n in unusual[:_UNUSUAL_SAMPLES])
    pairs = (one | other for one, other in itertools.combinations(singles, 2))
    yield from (pair for pair in pairs if "interleaved" not in pair or "swizzled" in pair)
    yield from (singles[0] | block for block in blocks)


def _blocks(capture: Capture) -> list[Changes]:
    """Only those of TI's demos, since many others differ just in the order of the channels."""
    if capture.interleaved or capture.lanes != 2 or capture.chips > 1:
        return []
    chirps = capture.chirps * capture.transmitters
    blocks = dict.fromkeys(
        [1, *demo_blocks(chirps, capture.receivers, capture.samples, capture.real)]
    )
    return [{"block_chirps": n} for n in blocks if n != capture.block_chirps]


def _shapes(capture: Capture) -> list[Changes]:
    nearest = sorted(_USUAL_SAMPLES, key=lambda n: abs(math.log(n / capture.samples) - 0.01))
    values = {"samples": nearest, "receivers": (1, 2, 3, 4), "transmitters": (1, 2, 3, 4)}
    keys = ["samples"] if capture.chips > 1 else list(values)
    return [{key: n} for key in keys for n in values[key] if n != getattr(capture, key)]


def _changed(capture: Capture, changes: Changes) -> Capture | None:
    try:
        other = replace(
            capture, sending_order=None, enabled_receivers=None, phase_codes=None, **changes
        )
    except InputError:
        return None
    return None if fault_of(other) else other
