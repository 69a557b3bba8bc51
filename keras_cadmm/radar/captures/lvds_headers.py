"""Captures in which TI's demo puts a header before each chirp (`lvdsStreamCfg`).

A header's little-endian words are: 0 to 3 its kind; 4 and 5 the low and the high 12 bits of the
packet's bytes, less 16; 9 the header's own words; and in the high byte of 12, the data's format.
"""

import bisect
import logging
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.unread import say_unread
from keras_cadmm.radar.captures.stream import ByteStream

# The first words of a packet of samples, and of one of the demo's own points.
_CHIRP = (0x0ADC, 0x0CDA) * 2
_POINTS = (0x0CC9, 0x09CC) * 2
# The order in which each four words arrive.
_AS_SENT = (0, 1, 2, 3)
_OVER_TWO_LANES = (0, 2, 1, 3)
_READ_WORDS = 16  # which hold all the fields that are used
_SHORTEST_HEADER_BYTES = 52  # without any padding
_SAMPLES_ONLY = 1  # the data's format if it has no chirp parameters or quality data
_BYTES_A_READ = 1 << 22  # which bounds the memory
HEAD_BYTES = 1 << 16  # more than any chirp has

logger = logging.getLogger(__name__)


class _Run(NamedTuple):
    """Chirps that follow each other in packets of one length. All is in bytes."""

    start: int  # among the samples
    offset: int  # of the first packet
    packet: int
    header: int
    chirps: int

    @property
    def end(self) -> int:
        return self.start + self.chirps * (self.packet - self.header)


def has_lvds_headers(head: bytes) -> bool:
    """Whether a chirp's header is among these first bytes of a capture."""
    return any(_mark(order) in head for order in (_AS_SENT, _OVER_TWO_LANES))


class HeaderStream(ByteStream):
    """The samples alone, without the headers and without the packets of the demo's own points.

    Attributes:
        is_as_sent: The words are in the chip's own order, and not as two lanes deliver them.
    """

    def __init__(self, whole: ByteStream) -> None:
        self.paths, self._whole = whole.paths, whole
        head = whole.read(0, 8)
        if not has_lvds_headers(head):
            raise InputError(
                f"{self.paths[0]} starts in the middle of a chirp, and not with the demo's LVDS "
                "header. If it is a later part of a capture, give the earlier parts too."
            )
        self.is_as_sent = head == _mark(_AS_SENT)
        self._runs = self._find_runs()
        self.size = self._runs[-1].end if self._runs else 0

    def read(self, offset: int, count: int) -> bytes:
        pieces, end = [], min(offset + count, self.size)
        index = bisect.bisect(self._runs, offset, key=lambda run: run.start) - 1
        while offset < end:
            run, index = self._runs[index], index + 1
            length, stop = run.packet - run.header, min(end, run.end)
            first, skipped = divmod(offset - run.start, length)
            packets = -(-(stop - run.start) // length) - first
            raw = self._whole.read(run.offset + first * run.packet, packets * run.packet)
            samples = np.frombuffer(raw, np.uint8).reshape(packets, -1)[:, run.header :]
            pieces.append(samples.tobytes()[skipped : skipped + stop - offset])
            offset = stop
        return b"".join(pieces)

    def _find_runs(self) -> list[_Run]:
        runs: list[_Run] = []
        offset = 0
        while offset + 2 * _READ_WORDS <= self._whole.size:
            raw = self._whole.read(offset, 2 * _READ_WORDS)
            words = np.frombuffer(raw, "<u2").reshape(-1, 4)
            words = words[:, _AS_SENT if self.is_as_sent else _OVER_TWO_LANES].ravel().tolist()
            kind, packet = tuple(words[:4]), 16 + (words[4] & 0xFFF) + (words[5] << 12)
            if kind == _POINTS:
                offset += packet
            elif kind == _CHIRP and _SHORTEST_HEADER_BYTES <= 2 * words[9] < packet <= HEAD_BYTES:
                self._check_format(words[12] >> 8)
                count = self._count_alike(offset, packet)
                if not count:
                    break  # the capture ends inside this packet
                runs.append(_Run(runs[-1].end if runs else 0, offset, packet, 2 * words[9], count))
                offset += count * packet
            else:
                logger.warning(
                    "The LVDS headers break off at byte %d of %d, as after lost packets. The rest "
                    "cannot be placed, and is left out.",
                    *(offset, self._whole.size),
                )
                return runs
        say_unread(self.paths[-1], self._whole.size - offset, "are only a part of a last packet")
        return runs

    def _count_alike(self, offset: int, packet: int) -> int:
        """The whole packets that begin as the one at `offset` does, or with a lost one's zeros."""
        first, count, batch = np.frombuffer(self._whole.read(offset, 16), np.uint8), 0, 16
        while offset + (count + 1) * packet <= self._whole.size:
            raw = self._whole.read(offset + count * packet, batch * packet)
            rows = np.frombuffer(raw, np.uint8, len(raw) // packet * packet).reshape(-1, packet)
            is_alike = ((rows[:, :16] == first) | (rows[:, :16] == 0)).all(-1)
            if not is_alike.all():
                return count + int(is_alike.argmin())
            count, batch = count + len(rows), min(4 * batch, _BYTES_A_READ // packet)
        return count

    def _check_format(self, number: int) -> None:
        if number != _SAMPLES_ONLY:
            raise InputError(
                f"{self.paths[0]} has chirp parameters or quality data among the ADC samples. "
                "Record with the format 1 in lvdsStreamCfg."
            )


def _mark(order: tuple[int, ...]) -> bytes:
    return np.array(_CHIRP, "<u2")[list(order)].tobytes()
