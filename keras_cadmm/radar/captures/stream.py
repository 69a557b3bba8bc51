"""The bytes of a capture, from its parts, and without packet headers if it still has them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm._ledger import open_input
from keras_cadmm.errors import InputError
from keras_cadmm.files.unread import say_unread

PACKET_BYTES = 1456  # of samples, in each packet of the DCA1000
_HEADER = np.dtype([("number", "<u4"), ("length", "<u4"), ("low", "<u4"), ("high", "<u2")])
_PACKETS_A_READ = 4096  # 6 MB, which bounds the memory
_MOST_SPAN = 4  # times the bytes that are there; headers that span more are damaged


class ByteStream:
    """Several files as one. Nothing is mapped, so the memory does not grow with the capture.

    Args:
        sizes: The bytes to take of each file, by default all.
    """

    def __init__(self, paths: Sequence[Path], sizes: Sequence[int] | None = None) -> None:
        self.paths = list(paths)
        self._starts = np.cumsum([0, *(sizes or (path.stat().st_size for path in paths))]).tolist()
        self.size: int = self._starts[-1]

    def read(self, offset: int, count: int) -> bytes:
        """So many bytes from an offset on, or fewer at the end."""
        pieces = []
        for path, start, end in zip(self.paths, self._starts, self._starts[1:], strict=False):
            first, last = max(offset, start), min(offset + count, end)
            if first < last:
                with open_input(path) as file:
                    file.seek(first - start)
                    pieces.append(file.read(last - first))
                if len(pieces[-1]) < last - first:
                    raise InputError(f"{path} became shorter while it was being read.")
        return b"".join(pieces)


class HeldStream(ByteStream):
    """Bytes in memory, such as the first frame of a pipe."""

    def __init__(self, data: bytes) -> None:
        self._data, self.size = data, len(data)

    def read(self, offset: int, count: int) -> bytes:
        return self._data[offset : offset + count]


class PacketStream(ByteStream):
    """Each packet's header says where in the capture it belongs. What is lost reads as zeros.

    Args:
        table: `[packets, 3]`: each one's place in the capture, its offset in the files, and its
            length. By default the files are mmWave Studio's, whose headers give that.
    """

    def __init__(self, paths: Sequence[Path], table: np.ndarray | None = None) -> None:
        super().__init__(paths)
        table = self._studio_table() if table is None else table
        self._places, self._offsets, self._lengths = table[np.argsort(table[:, 0])].T
        self.size = int(self._places[-1] + self._lengths[-1])

    def _studio_table(self) -> np.ndarray:
        parts, offset = [], 0
        while offset + _HEADER.itemsize < self.size:
            run = self._run_at(offset)
            parts.append(run)
            offset = int(run[-1, 1:].sum())
        if not parts:
            raise InputError(f"{self.paths[0]} ends inside its first packet's header.")
        say_unread(self.paths[-1], self.size - offset, "are a packet's header without its samples")
        table = np.concatenate(parts)
        span = int((table[:, 0] + table[:, 2]).max())
        if span > _MOST_SPAN * self.size:
            raise InputError(
                f"{self.paths[0]}: most of the capture's packets are missing. It holds {self.size} "
                f"bytes, but its packet headers span {span}. Earlier parts are missing, or a "
                "header is damaged."
            )
        return table

    def _run_at(self, offset: int) -> np.ndarray:
        """The place, the offset in the files and the length of packets that are equally long."""
        raw = super().read(offset, _PACKETS_A_READ * (PACKET_BYTES + _HEADER.itemsize))
        first = np.frombuffer(raw, _HEADER, 1)[0]
        length = int(first["length"])
        if not 0 < length <= 2 * PACKET_BYTES or first["high"] > 255:
            raise InputError(
                f"{self.paths[0]} is damaged: there is no packet header at byte {offset}."
            )
        step = length + _HEADER.itemsize
        headers: np.ndarray = np.ndarray((max(len(raw) // step, 1),), _HEADER, raw, strides=(step,))
        headers = headers[np.logical_and.accumulate(headers["length"] == length)]
        places = headers["low"] + (headers["high"].astype(np.int64) << 32)
        offsets = offset + _HEADER.itemsize + step * np.arange(len(places))
        return np.stack([places, offsets, np.minimum(length, self.size - offsets)], -1)

    def read(self, offset: int, count: int) -> bytes:
        out = bytearray(max(min(count, self.size - offset), 0))
        first, last = np.searchsorted(self._places, [offset - 2 * PACKET_BYTES, offset + len(out)])
        if first == last:
            return bytes(out)
        places, offsets, lengths = (
            v[first:last] for v in (self._places, self._offsets, self._lengths)
        )
        start = int(offsets.min())
        raw = super().read(start, int((offsets + lengths).max()) - start)
        for place, at, length in zip(
            *(v.tolist() for v in (places - offset, offsets - start, lengths)), strict=True
        ):
            low, high = max(place, 0), min(place + length, len(out))
            if low < high:
                out[low:high] = raw[at + low - place : at + high - place]
        return bytes(out)


def has_packet_headers(head: bytes) -> bool:
    """Whether a file begins with the header of one of the DCA1000's packets."""
    number, length, place, high = np.frombuffer(head.ljust(14), _HEADER, 1)[0].tolist()
    return bool(
        number > 0
        and 0 < length <= 2 * PACKET_BYTES
        and place + (high << 32) == (number - 1) * length
    )
