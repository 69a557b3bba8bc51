"""Multi-channel WAV files, as real channels or as pairs of I and Q.

The samples are mapped and not loaded, also those of 24 bits, which SciPy's reader cannot map.
"""

import logging
import re
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm._reading import mapped, release_pages
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.band import SAMPLE_RATE, Band
from keras_cadmm.files.receivers import as_one_array
from keras_cadmm.files.rows import Rows
from keras_cadmm.files.unread import say_unread

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 1): "u1",
    (_PCM, 2): "<i2",
    (_PCM, 3): "<i4",
    (_PCM, 4): "<i4",
    (_FLOAT, 4): "<f4",
    (_FLOAT, 8): "<f8",
}
# What recorders write as the length while they do not know it. SoX and arecord use the last two.
_OPEN_ENDED = (0, 0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000)
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w .-]{3}")
_LONGEST_REMARK = 2**24  # bytes; loud samples can spell a chunk's name, but then claim more
_TAGS = (b"ID3", b"TAG", b"RIFF")  # what programs put behind a file that is finished

logger = logging.getLogger(__name__)


class Wave(Rows):
    """Real samples, as float32 in the file's own numbers, around zero."""

    def __init__(self, path: Path) -> None:
        self.path, data = path, mapped(path)
        form, start, size = _chunks(path, data)
        code, self.width, rate_hz, _, step, bits = struct.unpack_from("<HHIIHH", form)
        if code == _EXTENSIBLE and len(form) >= 26:
            code = int.from_bytes(form[24:26], "little")
        self._bytes, self.timing = step // max(self.width, 1), {SAMPLE_RATE: rate_hz}
        if (code, self._bytes) not in _TYPES or step != self._bytes * self.width or not rate_hz:
            raise InputError(
                f"{path}: expected a WAV file of 8 to 32-bit integers or of floats, got format "
                f"{code} with {self.width} channels of {bits} bits, at {rate_hz} Hz"
            )
        size = _true_size(path, data[start:], size, step)
        say_unread(path, size % step, "are only a part of a last sample")
        # A 24-bit sample is read with the byte before it, which is then shifted out.
        self._samples: np.ndarray = np.ndarray(
            (size // step, self.width),
            _TYPES[code, self._bytes],
            data,
            start - (self._bytes == 3),
            (step, self._bytes),
        )

    def __len__(self) -> int:
        return len(self._samples)

    def read(self, start: int, stop: int) -> np.ndarray:
        values = self._samples[start:stop]
        with np.errstate(over="ignore", invalid="ignore"):
            values = (values >> 8 if self._bytes == 3 else values).astype(np.float32)
        release_pages(self._samples)
        return values - 128 if self._bytes == 1 else values


class Pairs(Rows):
    """Snapshots from real channels that are I, Q, I, Q, as software radios write them."""

    is_in_time = True

    def __init__(self, wave: Rows) -> None:
        self._wave, self.path, self.width = wave, wave.path, wave.width // 2

    def __len__(self) -> int:
        return len(self._wave)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._wave.read(start, stop).view("F")


def open_waves(paths: Sequence[Path], width: int | None, frequency_hz: float | None) -> Rows:
    """One file, or one for each receiver. `width` is the geometry's number of channels, or None."""
    wave = as_one_array([Wave(path) for path in paths])
    if frequency_hz is not None:
        return Band(wave, frequency_hz)
    if wave.width != 2 * (width or 0) or not len(wave):
        raise InputError(
            f"{wave.path}: expected complex snapshots, got a WAV file of {wave.width} real "
            f"channels and {len(wave)} samples. Pick a narrow band with {option('frequency_hz')}. "
            "If its channels are pairs of I and Q, give the geometry of half as many."
        )
    logger.warning("Reading the channels of %s as pairs: I, Q, I, Q, ...", wave.path.name)
    return Pairs(wave)


def _chunks(path: Path, data: np.ndarray) -> tuple[bytes, int, int]:
    """The format chunk, and where the samples start and how many bytes they claim."""
    form, long_size, place = b"", None, 12
    while place + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data.data, place)
        place += 8
        if name == b"data" and len(form) >= 16:
            return form, place, size if long_size is None else long_size
        if name == b"fmt ":
            form = data[place : place + min(size, 40)].tobytes()
        elif name == b"ds64":  # the lengths of a file of over 4 GB
            long_size = int.from_bytes(data[place + 8 : place + 16].tobytes(), "little")
        place += size + size % 2
    raise InputError(f"{path} is not a complete WAV file: its format or its data are missing.")


def _true_size(path: Path, data: np.ndarray, stated: int, step: int) -> int:
    """The bytes of samples at the start of `data`, with a notice if the header states others.

    A recorder that died has not updated the length, and one that streams never knew it. Then the
    stated samples are followed by more samples, and not by another chunk.
    """
    # Some writers leave out the byte that pads an odd length.
    for start in dict.fromkeys((stated + stated % 2, stated)):
        end = _end_of_remarks(data, start)
        is_tag = data[end : end + 4].tobytes().startswith((*_TAGS, b"data"))
        if stated <= len(data) and (end > start or end >= len(data) or is_tag):
            say_unread(path, len(data) - end, "follow the end of its first recording")
            return stated
    if stated in _OPEN_ENDED:
        fault = "does not state its length"
    else:
        fault = "is cut short" if stated > len(data) else f"states only {stated // step} samples"
    logger.warning("%s %s. Reading the %d samples that it holds.", path, fault, len(data) // step)
    return len(data)


def _end_of_remarks(data: np.ndarray, place: int) -> int:
    """Where the chunks end that follow each other from this place, and hold no samples."""
    while place + 8 <= len(data):
        name, size = struct.unpack_from("<4sI", data.data, place)
        is_remark = _CHUNK_NAME.fullmatch(name) and name not in (b"data", b"RIFF")
        if not is_remark or size > min(len(data) - place - 8, _LONGEST_REMARK):
            break
        place += 8 + size + size % 2
    return place
