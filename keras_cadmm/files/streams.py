"""Raw I, Q pairs, as software radios write them."""

import logging
from pathlib import Path

import numpy as np

from keras_cadmm._reading import release_pages
from keras_cadmm.errors import InputError, check_integer, option
from keras_cadmm.files.rows import Rows
from keras_cadmm.files.unread import say_unread

RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64"), "<f8"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "<i2"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "i1"),
}

logger = logging.getLogger(__name__)


class Stream(Rows):
    """The whole samples of `width` interleaved channels, in some mapped bytes of a file.

    Args:
        dtype: The type of I and of Q. An unsigned one stores zero as half its range.
        turn: A factor for all samples.
    """

    is_in_time = True

    def __init__(
        self, path: Path, data: np.ndarray, dtype: np.dtype, width: int = 1, turn: complex = 1
    ) -> None:
        self.path, self.width, self._turn = path, width, turn
        rest = len(data) % (2 * width * dtype.itemsize)
        say_unread(path, rest, "are only a part of a last sample, so the recording was cut")
        self._pairs = data[: len(data) - rest].view(dtype).reshape(-1, 2 * width)
        self._zero = 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0

    def __len__(self) -> int:
        return len(self._pairs)

    def read(self, start: int, stop: int) -> np.ndarray:
        pairs = self._pairs[start:stop]
        with np.errstate(over="ignore", invalid="ignore"):
            pairs = pairs.astype(np.int64) - self._zero if self._zero else pairs
            values = np.array(pairs, np.float32).view(np.complex64)
            if self._turn != 1:
                values *= self._turn
        release_pages(self._pairs)
        return values


class Unpacked(Rows):
    """A stream that does not know its channels, as so many of them.

    Args:
        channel_axis: 0 if each channel is whole before the next begins. Else they are interleaved.
    """

    is_in_time = True

    def __init__(self, stream: Rows, width: int | None, channel_axis: int | None) -> None:
        if not width:
            raise InputError(
                f"{stream.path} is a raw stream, which does not store its number of channels. Give "
                f"the geometry of all its channels with {option('array')} or {option('positions')}."
            )
        axis = 1 if channel_axis is None else channel_axis
        self._is_interleaved = check_integer(option("channel_axis"), axis, -2, 1) % 2 == 1
        self._stream, self.path, self.width = stream, stream.path, width
        rest = len(stream) % width
        if not len(self) or (rest and not self._is_interleaved):
            raise InputError(
                f"{self.path}: expected whole snapshots of {width} channels, got {len(stream)} "
                "samples"
            )
        if channel_axis is None:
            logger.warning(
                "Reading each %d samples of %s as one snapshot. If it holds only one receiver, "
                "give the others' files too. If each channel is whole before the next, give %s.",
                *(width, self.path, option("channel_axis", 0)),
            )
        if rest:
            logger.warning(
                "%s: the last %d samples are not read, because they are no whole snapshot. The "
                "recording was cut, or it does not have %d channels.",
                *(self.path, rest, width),
            )

    def __len__(self) -> int:
        return len(self._stream) // self.width

    def read(self, start: int, stop: int) -> np.ndarray:
        if self._is_interleaved:
            return self._stream.read(start * self.width, stop * self.width).reshape(-1, self.width)
        firsts = range(0, len(self._stream), len(self))
        return np.hstack([self._stream.read(first + start, first + stop) for first in firsts])
