"""Whether a capture's words fit its settings, and if not, which other setting they fit.

Read rightly, a target is one cell of the range-Doppler map. Any wrong layout scatters it.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.radar.captures.stream import Stream
from keras_cadmm.radar.captures.words import (
    chirps_a_block,
    decode,
    fault_of,
    frame_bytes,
    words_a_chirp,
)
from keras_cadmm.radar.instrument.chirp import SWITCHES, Capture
from keras_cadmm.radar.instrument.makers.ti_buffer import demo_blocks
from keras_cadmm.radar.signal.cube import Cube, NotFinite
from keras_cadmm.radar.signal.thresholding import DEFAULT_CFAR_FALSE_ALARM, NoiseFloor
from keras_cadmm.radar.signal.transforms import hann

_LOOPS = 32  # of real samples, and half as many of complex ones, which gives as many cells
_GAIN, _TIE = 1.4, 1.15
_USUAL_SAMPLES = (32, 64, 96, 128, 192, 256, 384, 512, 1024)
_ABOVE_NOISE, _FEWER_ECHOES, _FEWEST_NATS = 3, 0.8, 3
_WORDS_A_GROUP = 4
_CLEAR = 5  # noise alone gathers at most twice as well as a flat map
_STRONG, _NEARLY_ALL = 30, 0.9

Changes = dict[str, Any]


class _Sharpness(NamedTuple):
    gathered: float  # 1 over the number of cells that hold the energy
    map_size: int
    energy: float  # for each byte
    highest: float
    peaks: int

    def gain_over(self, other: "_Sharpness") -> float:
        # A wrong layout can turn the receivers' offsets into a sharp tone, but that adds energy.
        if self.energy > _TIE * other.energy or self.gathered * self.map_size < _CLEAR:
            return 0.0
        # Fewer cells, or more, must not flatter it.
        gain = self.gathered / other.gathered * min(self.map_size / other.map_size, 1)
        # Near a quarter of the sample rate, a wrong order of the words leaves only weak images.
        if _GAIN * self.highest > other.highest and self.map_size == other.map_size and self.peaks:
            return max(gain, (other.peaks - 0.5) / self.peaks)
        return gain


def better_layout(stream: Stream, offset: int, capture: Capture) -> Changes:
    """The fewest changes that gather the energy clearly better, if there are any."""
    block = _better_block(stream, offset, capture)
    if block and not _better_words(stream, offset, replace(capture, **block)):
        return block
    words = _better_words(stream, offset, capture)
    other = _changed(capture, words) if words else None
    return words | _better_block(stream, offset, other) if other else block


def _better_block(stream: Stream, offset: int, capture: Capture) -> Changes:
    """A wrong block mixes the receivers from chirp to chirp, which repeats each echo along Doppler.

    The repeats can be weak, so the echoes are weighed in decibels, and not by their energy. Only
    the blocks of TI's demos are tried, since many others differ just in the order of the channels.
    """
    loops, chirps = min(capture.chirps, _LOOPS), capture.chirps * capture.transmitters
    if capture.interleaved or capture.lanes != 2 or capture.chips > 1 or loops < _LOOPS // 2:
        return {}
    blocks = demo_blocks(chirps, capture.receivers, capture.samples, capture.real)
    maps = {}
    for block in dict.fromkeys([capture.block_chirps, 1, *blocks]):
        frame = _first_loops(stream, offset, replace(capture, block_chirps=block), loops)
        if frame is not None:
            maps[block] = _power(frame)
    if capture.block_chirps not in maps or not (noise := min(map(np.median, maps.values()))):
        return {}
    echoes = {n: np.log(np.maximum(p / (_ABOVE_NOISE * noise), 1)).sum() for n, p in maps.items()}
    best = min(echoes, key=echoes.__getitem__)
    is_clear = echoes[best] + _FEWEST_NATS < _FEWER_ECHOES * echoes[capture.block_chirps]
    return {"block_chirps": best} if is_clear else {}


def _better_words(stream: Stream, offset: int, capture: Capture) -> Changes:
    own = _sharpness(stream, offset, capture)
    if own is None:
        return {}
    own_with_offsets = functools.cache(lambda: _sharpness(stream, offset, capture, 1))
    better, is_cut = [], (stream.size - offset) % frame_bytes(capture) > 0
    for changes in _candidates(capture, stream.size - offset):
        other = _changed(capture, changes)
        found = other and _sharpness(stream, offset, other)
        if not (other and found and found.gain_over(own) > (needed := _needed(changes, is_cut))):
            continue
        # A still target near a quarter of the sample rate is taken out with the offsets, so the
        # gain must also hold with it left in; unless a wrong order has made offsets into energy.
        after, before = _sharpness(stream, offset, other, 1), own_with_offsets()
        is_order = changes.keys() <= {"reordered", "lanes"} and _TIE * found.energy < own.energy
        if is_order or (after and before and after.gain_over(before) > needed):
            is_whole = (stream.size - offset) % frame_bytes(other) == 0
            likelier = is_whole + (changes.keys() == {"reordered"})
            better.append((found.gathered * _GAIN**likelier, changes))
    best = max((merit for merit, _ in better), default=0)
    return min((changes for merit, changes in better if merit * _TIE > best), key=len, default={})


def whole_shapes(capture: Capture, size: int) -> list[Changes]:
    """Other shapes at which so many bytes would be whole frames."""
    chirps = [{"chirps": n} for n in (16, 32, 64, 128, 255) if n != capture.chirps]
    others = [(changes, _changed(capture, changes)) for changes in (*_shapes(capture), *chirps)]
    return [changes for changes, other in others if other and size % frame_bytes(other) == 0]


def symmetry(frame: np.ndarray) -> str | None:
    """Whether a complex frame's echoes are "mirrored", or nearly all at "negative" ranges."""
    if frame.dtype.kind != "c" or frame.shape[-1] < 16 or not np.isfinite(frame).all():
        return None
    try:
        power = _power(frame)
    except NotFinite:  # beyond float32
        return None
    strong = np.where(power > _STRONG * np.median(power), power, 0)[:, 2:-1]
    opposite = np.roll(strong[::-1, ::-1], 1 - len(strong) % 2, 0)
    if np.minimum(strong, opposite).sum() > _NEARLY_ALL * strong.sum():
        return "mirrored"
    far = strong[:, strong.shape[1] // 2 + 1 :].sum()
    return "negative" if far > _NEARLY_ALL * strong.sum() else None


def as_text(changes: Changes) -> str:
    return ",".join(f"{key}={str(value).lower()}" for key, value in changes.items())


def _needed(changes: Changes, is_cut: bool) -> float:
    """Whole frames speak for the shape that was given."""
    return (
        _GAIN
        if is_cut or not changes.keys() & {"samples", "receivers", "transmitters"}
        else 2 * _GAIN
    )


def _candidates(capture: Capture, size: int) -> Iterator[Changes]:
    """Q first gathers the energy just as well, so only `symmetry` shows it."""
    singles: list[Changes] = [
        {key: not getattr(capture, key)} for key in SWITCHES if key != "q_first"
    ]
    singles += [
        {"lanes": 6 - capture.lanes},
        *({"bits": n} for n in (16, 14, 12) if n != capture.bits),
    ]
    yield from singles
    pairs = (one | other for one, other in itertools.combinations(singles, 2))
    yield from (pair for pair in pairs if "interleaved" not in pair or "swizzled" in pair)
    if capture.chirps < _LOOPS // 2 and not size % frame_bytes(capture):
        return  # too few loops to tell whole chirps apart that are merely in other places
    yield from _shapes(capture)
    if size % frame_bytes(capture):
        fitting = (
            n for n in range(16, 2049) if size % (frame_bytes(capture) // capture.samples * n) == 0
        )
        yield from ({"samples": n} for n in itertools.islice(fitting, 32))


def _shapes(capture: Capture) -> list[Changes]:
    values = {"samples": _USUAL_SAMPLES, "receivers": (1, 2, 3, 4), "transmitters": (1, 2, 3, 4)}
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


def _first_loops(stream: Stream, offset: int, capture: Capture, loops: int) -> np.ndarray | None:
    """Of one chip's first frame, as `[loops, channels, samples]`. None if they cannot be judged."""
    chirps = loops * capture.transmitters
    size = 2 * words_a_chirp(capture) * (chirps + -chirps % chirps_a_block(capture))
    raw = stream.read(offset, size)
    if len(raw) < size or size % 8 or capture.samples < 16 or fault_of(capture):
        return None
    return decode([np.frombuffer(raw, "<i2")], capture)[:chirps].reshape(loops, -1, capture.samples)


def _sharpness(
    stream: Stream, offset: int, capture: Capture, period: int = _WORDS_A_GROUP
) -> _Sharpness | None:
    loops = max(min(capture.chirps, _LOOPS) // (1 if capture.real else 2), 1)
    if (frame := _first_loops(stream, offset, capture, loops)) is None:
        return None
    count = frame_bytes(capture) // capture.chirps * loops
    energy = float(frame.var((0, 2)).mean()) * frame.size / count
    power = _power(frame, period)
    power = power[:, : math.ceil(capture.samples / 2)] if capture.real else power
    if not (total := power.sum()):
        return None
    gathered = float(np.square(power / total).sum())
    floor = NoiseFloor(power, frame.shape[1])
    rows, _ = floor.peaks(power, floor.above(power, DEFAULT_CFAR_FALSE_ALARM))
    return _Sharpness(gathered, power.size, energy, float(power.max() / total), len(rows))


def _power(frame: np.ndarray, period: int = 1) -> np.ndarray:
    """The map without the receivers' offsets, which a wrong layout may repeat with this period.

    The offsets are measured under the map's window. Otherwise a still target would leak into
    them, and taking them out would add peaks.
    """
    channels, centred, window = frame.shape[1], frame.copy(), hann(frame.shape[-1])
    for phase in range(period):
        part, weights = centred[..., phase::period], window[phase::period]
        part -= (part.mean(0) @ weights / weights.sum())[:, None]
    return Cube(centred, range(channels), channels, None, 1).power.astype(float)
