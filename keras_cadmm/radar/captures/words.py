"""From the 16-bit words of one chip's capture to its samples (TI's report SWRA581).

Chirp follows chirp. On two lanes, each receiver's samples follow the last one's, as I0 I1 Q0 Q1,
I2 I3 Q2 Q3, ... On four lanes, each sample is the four lanes' I, then their Q.
"""

import functools
from collections.abc import Sequence

import numpy as np

from keras_cadmm.inference.kernel.frames import arrange_words
from keras_cadmm.radar.instrument.chirp import Capture

_LANES = 4


def words_a_chirp(capture: Capture) -> int:
    return capture.samples * _columns(capture) * (1 if capture.real else 2)


def decode(chips: Sequence[np.ndarray], capture: Capture) -> np.ndarray:
    """`[chirps, receivers, samples]` of complex64 or float32, from each chip's whole chirps."""
    length, orders = words_a_chirp(capture), [_order(words, capture) for words in chips]
    values = np.empty((len(chips[0]) // length, len(chips), len(orders[0])), np.float32)
    for chip, (words, order) in enumerate(zip(chips, orders, strict=True)):
        arrange_words(_values(words, capture).reshape(-1, length), order, values[:, chip])
    values = values if capture.real else values.view(np.complex64)
    return values.reshape(len(values), -1, capture.samples)


def _order(words: np.ndarray, capture: Capture) -> np.ndarray:
    """Where each value of a chirp is among its words."""
    places = _places(capture)
    if len(places) > (receivers := min(capture.receivers, _LANES)):
        # A lane that is off is filled with zeros, and the receivers keep their order on the others.
        filled = np.bitwise_or.reduce(words.reshape(-1, places.size))
        used = np.flatnonzero(filled[places].any((1, 2)))
        places = places[used] if len(used) == receivers else places[:receivers]
    return places.ravel()


@functools.lru_cache(maxsize=8)
def _places(capture: Capture) -> np.ndarray:
    return np.array(arranged(np.arange(words_a_chirp(capture)), capture)[0], np.int32)


def arranged(words: np.ndarray, capture: Capture) -> np.ndarray:
    """`[chirps, receivers or lanes, samples, parts]`, with I before Q."""
    group = _LANES if _is_wide(capture) else 2
    is_reordered = capture.reordered or capture.chips > 1
    if capture.real and is_reordered:
        words = words.reshape(-1, group, 2).swapaxes(1, 2)
    elif not capture.real and not is_reordered:
        words = words.reshape(-1, 2, group).swapaxes(1, 2)
    parts = 1 if capture.real else 2
    if _is_wide(capture) or capture.interleaved:
        words = words.reshape(-1, capture.samples, _columns(capture), parts).swapaxes(1, 2)
    else:
        words = words.reshape(-1, _columns(capture), capture.samples, parts)
    return words[..., ::-1] if capture.q_first else words


def _values(words: np.ndarray, capture: Capture) -> np.ndarray:
    spare = 4 if capture.swizzled else 16 - capture.bits
    if capture.swizzled:
        words = _unswizzled(words)
    if spare:
        words = words << spare
    if capture.offset_binary:
        words = words ^ np.int16(-32768)
    return words >> spare if spare else words


def _unswizzled(words: np.ndarray) -> np.ndarray:
    """Bit 4b + w of sample s is bit 9 - 3s + b of word w."""
    blocks = words.reshape(-1, 4)
    samples = np.zeros_like(blocks)
    for word in range(4):
        for bit in range(3):
            shifts = np.array([9, 6, 3, 0], np.int16) + np.int16(bit)
            samples |= (blocks[:, word, None] >> shifts & 1) << (4 * bit + word)
    return samples.ravel()


def _is_wide(capture: Capture) -> bool:
    return capture.lanes == _LANES or capture.chips > 1


def _columns(capture: Capture) -> int:
    return _LANES if _is_wide(capture) else capture.receivers
