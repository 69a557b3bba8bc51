"""The bytes of a capture, from its parts, and without packet headers if it still has them."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import first_bytes

PACKET_BYTES = 1456
_HEADER = np.dtype([("number", "<u4"), ("length", "<u4"), ("low", "<u4"), ("high", "<u2")])
_PACKETS_A_READ = 4096
_MOST_SPAN = 4  # times the bytes that are there
_LVDS_HEADER = bytes.fromhex("dc0ada0cdc0ada0c")
_CHIPS = ("master", "slave1", "slave2", "slave3")
_PART = re.compile(r"(.*_raw_|.*(?:master|slave\d)_)(\d+)((?:_data)?\.bin)", re.I)

logger = logging.getLogger(__name__)


class Stream:
    """Several files as one. Nothing is mapped, so the memory does not grow with the capture."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        self._starts = np.cumsum([0, *(path.stat().st_size for path in paths)]).tolist()
        self.size: int = self._starts[-1]

    def read(self, offset: int, count: int) -> bytes:
        pieces = []
        for path, start, end in zip(self.paths, self._starts, self._starts[1:], strict=False):
            if (first := max(offset, start)) < (last := min(offset + count, end)):
                with path.open("rb") as file:
                    file.seek(first - start)
                    pieces.append(file.read(last - first))
        return b"".join(pieces)


class HeldStream(Stream):
    """Bytes in memory, such as the first frame of a pipe."""

    def __init__(self, data: bytes) -> None:
        self._data, self.size = data, len(data)

    def read(self, offset: int, count: int) -> bytes:
        return self._data[offset : offset + count]


class PacketStream(Stream):
    """Each packet's header says where in the capture it belongs. What is lost reads as zeros."""

    def __init__(self, paths: Sequence[Path]) -> None:
        super().__init__(paths)
        parts, offset = [], 0
        while offset + _HEADER.itemsize < self.size:
            parts.append(run := self._run_at(offset))
            offset = int(run[-1, 1:].sum())
        table = np.concatenate(parts)
        self._places, self._offsets, self._lengths = table[np.argsort(table[:, 0])].T
        held, self.size = self.size, int(self._places[-1] + self._lengths[-1])
        if self.size > _MOST_SPAN * held:
            raise InputError(
                f"{self.paths[0]}: expected most of a capture's packets, got {held} bytes whose "
                f"headers span {self.size}. Earlier parts are missing, or a header is damaged."
            )

    def _run_at(self, offset: int) -> np.ndarray:
        """The place, the offset in the files and the length of packets that are equally long."""
        raw = super().read(offset, _PACKETS_A_READ * (PACKET_BYTES + _HEADER.itemsize))
        first = np.frombuffer(raw, _HEADER, 1)[0]
        if not 0 < (length := int(first["length"])) <= 2 * PACKET_BYTES or first["high"] > 255:
            raise InputError(
                f"{self.paths[0]}: expected a packet header at byte {offset}, got none"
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
            if (low := max(place, 0)) < (high := min(place + length, len(out))):
                out[low:high] = raw[at + low - place : at + high - place]
        return bytes(out)


def open_streams(paths: Sequence[Path], chips: int) -> list[Stream]:
    """One for each chip. A cascade's files are told apart by their names."""
    if chips == 1:
        return [_open(paths)]
    data = [path for path in paths if not path.name.lower().endswith("_idx.bin")]
    groups = [[path for path in data if chip in path.name.lower()] for chip in _CHIPS]
    groups = [group for group in groups if group]
    if len(groups) != chips or sum(map(len, groups)) != len(data):
        raise InputError(
            f"expected the data files of {chips} chips, with {', '.join(_CHIPS[:chips])} in their "
            f"names, got {', '.join(path.name for path in paths)}"
        )
    return [_open(group) for group in groups]


def bytes_before(path: Path) -> int | None:
    """How much of the capture lies in earlier parts. None if they are not all beside it."""
    if not (part := _PART.fullmatch(path.name)) or "_raw_" not in part[1].lower():
        return 0
    earlier = [path.with_name(f"{part[1]}{n}{part[3]}") for n in range(min(int(part[2]), 10_000))]
    return sum(p.stat().st_size for p in earlier) if all(p.is_file() for p in earlier) else None


def _open(paths: Sequence[Path]) -> Stream:
    """Numbered parts of one capture go by their numbers, since a shell puts 10 before 2."""
    parts = [part for path in paths if (part := _PART.fullmatch(path.name))]
    if len(parts) == len(paths) and len({part[1] for part in parts}) == 1:
        numbers = [int(part[2]) for part in parts]
        paths = [paths[i] for i in np.argsort(numbers)]
        if sorted(numbers) != list(range(min(numbers), max(numbers) + 1)):
            raise InputError(f"expected parts that follow each other, got parts {sorted(numbers)}")
        stem, digits, ending = min(parts, key=lambda part: int(part[2])).groups()
        following = f"{stem}{max(numbers) + 1:0{len(digits)}}{ending}"
        if paths[-1].with_name(following).is_file():
            logger.warning("The capture goes on in %s, which was not given.", following)
    head = first_bytes(paths[0])
    for path in paths[1:]:
        if not path.is_file():
            first_bytes(path)
    refuse_lvds_headers(str(paths[0]), head)
    return (PacketStream if has_packet_headers(head) else Stream)(paths)


def refuse_lvds_headers(name: str, head: bytes) -> None:
    if _LVDS_HEADER in head:
        raise InputError(
            f"{name}: expected samples, got the demo's LVDS headers among them. "
            "Record with lvdsStreamCfg -1 0 1 0."
        )


def has_packet_headers(head: bytes) -> bool:
    number, length, place, high = np.frombuffer(head.ljust(14), _HEADER, 1)[0].tolist()
    return bool(
        number > 0
        and 0 < length <= 2 * PACKET_BYTES
        and place + (high << 32) == (number - 1) * length
    )
