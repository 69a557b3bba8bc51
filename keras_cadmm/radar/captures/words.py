"""From the 16-bit words of one chip's capture to its samples (TI's report SWRA581).

Chirp follows chirp. On two lanes, each receiver's samples follow the last one's, as I0 I1 Q0 Q1,
I2 I3 Q2 Q3, ... A chip that buffers a block of chirps sends all of one receiver's before the next
receiver's. On four lanes, each sample is the four lanes' I, then their Q.
"""

import functools
from collections.abc import Sequence
from ctypes import c_size_t, c_void_p

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.inference.kernel.binding import address, library

_LANES = 4  # the LVDS lanes that the DCA1000 records
_IDLE_WORDS = (0, -1)  # what it records on a lane that nothing drives


def words_a_chirp(capture: Capture) -> int:
    """The 16-bit words of one chirp in one chip's capture, with those of idle lanes."""
    words = capture.samples * _columns(capture) * (1 if capture.real else 2)
    return 2 * words if _has_idle_lanes(capture) else words


def frame_bytes(capture: Capture) -> int:
    """The bytes of one frame in one chip's capture."""
    return 2 * capture.chirps * capture.transmitters * words_a_chirp(capture)


def chirps_a_block(capture: Capture) -> int:
    """How many chirps are stored together, and so must be decoded together."""
    return 1 if _is_wide(capture) or capture.interleaved else capture.block_chirps


def fault_of(capture: Capture) -> str | None:
    """Why no capture has such frames, if none has. A cube may still have them."""
    block, chirps = chirps_a_block(capture), capture.chirps * capture.transmitters
    if chirps % block:
        return f"frames of whole blocks of {block} chirps (block_chirps), got {chirps} chirps"
    in_fours = not capture.real and not capture.reordered and not _is_wide(capture)
    in_pairs = in_fours or (capture.real and _has_idle_lanes(capture))
    if in_pairs and capture.samples * capture.receivers * block % 2:
        return (
            "an even number of samples in a chirp, since two lanes send them in pairs, got "
            f"{capture.receivers} x {capture.samples}"
        )
    if frame_bytes(capture) % 8 and (capture.swizzled or (capture.real and capture.reordered)):
        return f"frames of whole 8-byte blocks, got {frame_bytes(capture)} bytes"
    return None


def shows_idle_lanes(head: bytes, capture: Capture) -> bool:
    """Whether, of each four words, the last two are those of lanes that nothing drives."""
    words = np.frombuffer(head, "<i2", len(head) // 8 * 4).reshape(-1, _LANES)
    if _is_wide(capture) or capture.swizzled or len(words) < 16:
        return False
    # Zeros are also what a four-lane chip with two receivers writes.
    idle = _IDLE_WORDS if capture.receivers > 2 else (-1,)
    return bool(np.isin(words[:, 2:], idle).all() and not np.isin(words[:, :2], _IDLE_WORDS).all())


def drops_data(words: np.ndarray, capture: Capture) -> bool:
    """Whether this layout ignores bits or lanes that hold something in these whole chirps."""
    bits = 12 if capture.swizzled else capture.bits
    if bits < 16 and (words >> bits).any():
        return True
    if not _is_wide(capture) or capture.receivers >= _LANES:
        return False
    rows = words.reshape(-1, words_a_chirp(capture))
    return not np.isin(np.delete(rows, _order(words, capture), 1), _IDLE_WORDS).all()


def decode(chips: Sequence[np.ndarray], capture: Capture) -> np.ndarray:
    """`[chirps, receivers, samples]` of complex64 or float32, from each chip's whole chirps."""
    block = chirps_a_block(capture)
    length = words_a_chirp(capture) * block
    orders = [_order(words, capture) for words in chips]
    values = np.empty((len(chips[0]) // length, len(chips), len(orders[0])), np.float32)
    for chip, (words, order) in enumerate(zip(chips, orders, strict=True)):
        _arrange(word_values(words, capture).reshape(-1, length), order, values[:, chip])
    values = values if capture.real else values.view(np.complex64)
    return values.reshape(len(values) * block, -1, capture.samples)


def word_numbers(words: np.ndarray, capture: Capture) -> np.ndarray:
    """Which of one chip's words gives each of the real values of `decode`."""
    length = words_a_chirp(capture) * chirps_a_block(capture)
    return (np.arange(0, len(words), length)[:, None] + _order(words, capture)).ravel()


def _arrange(words: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    """Do `out[:] = words[:, order]` with words.c. The rows of the float32 `out` may be apart."""
    kernel = library()
    if kernel is None:
        out[...] = words[:, order]
        return
    words = np.ascontiguousarray(words, np.int16)
    kernel.cadmm_arrange_words(
        c_void_p(words.ctypes.data),
        c_size_t(words.shape[0]),
        c_size_t(words.shape[1]),
        c_void_p(address(order)),
        c_size_t(len(order)),
        c_void_p(out.ctypes.data),
        c_size_t(out.strides[0] // out.itemsize),
    )


def _order(words: np.ndarray, capture: Capture) -> np.ndarray:
    """Where each value of a block is among its words."""
    places = _places(capture)
    receivers = min(capture.receivers, _LANES)
    if places.shape[1] > receivers:
        # A lane that is off is idle, and the receivers keep their order on the others.
        rows = words.reshape(-1, places.size)
        filled = (rows.max(0) > max(_IDLE_WORDS)) | (rows.min(0) < min(_IDLE_WORDS))
        used = np.flatnonzero(filled[places].any((0, 2, 3)))
        places = places[:, used] if len(used) == receivers else places[:, :receivers]
    return places.ravel()


@functools.lru_cache(maxsize=8)
def _places(capture: Capture) -> np.ndarray:
    words = np.arange(words_a_chirp(capture) * chirps_a_block(capture))
    return np.array(arranged(words, capture), np.int32)


def arranged(words: np.ndarray, capture: Capture) -> np.ndarray:
    """`[chirps, receivers or lanes, samples, parts]`, with I before Q."""
    if _has_idle_lanes(capture):
        words = words.reshape(-1, _LANES)[:, :2]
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
        shape = _columns(capture), chirps_a_block(capture), capture.samples, parts
        words = words.reshape(-1, *shape).swapaxes(1, 2).reshape(-1, shape[0], *shape[2:])
    return words[..., ::-1] if capture.q_first else words


def word_values(words: np.ndarray, capture: Capture) -> np.ndarray:
    """The signed numbers that these words stand for."""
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


def _has_idle_lanes(capture: Capture) -> bool:
    return capture.idle_lanes and not _is_wide(capture)


def _columns(capture: Capture) -> int:
    return _LANES if _is_wide(capture) else capture.receivers
