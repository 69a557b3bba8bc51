"""The DCA1000's UDP datagrams: telling them from bare bytes, and putting them in order.

A datagram has a sequence number of 4 bytes, and the count of all earlier sample bytes in 6. Both
are little-endian. Up to 1,456 bytes of samples follow.
"""

import array
import heapq
import logging
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm._ledger import open_input
from keras_cadmm.errors import InputError
from keras_cadmm.files.pcap import is_pcap, udp_payloads
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.radar.captures.stream import PACKET_BYTES, ByteStream, PacketStream

_HEADER_BYTES = 10
_LONGEST_BYTES = 1472  # that fit one Ethernet packet
_LEAST_FILL = 0.25  # of the earlier datagrams on average; only some at a frame's end are short
# A datagram that so many others have overtaken counts as lost. A cable has hardly any reordering,
# and the wait is a third of a small frame.
_OVERTAKERS = 32
_LONGEST_GAP_FRAMES = 64  # after more, the stream begins anew, and the gap is not filled with zeros

logger = logging.getLogger(__name__)


class Datagram(NamedTuple):
    """Some samples, and the number of sample bytes before them.

    Attributes:
        offset: Where the samples begin in their file, if they have one.
    """

    place: int
    data: bytes
    offset: int = 0

    @property
    def end(self) -> int:
        return self.place + len(self.data)


def as_datagram(piece: bytes, offset: int = 0) -> Datagram | None:
    """The samples in this piece, or None if it does not begin as a datagram does."""
    earlier, place = int.from_bytes(piece[:4], "little") - 1, int.from_bytes(piece[4:10], "little")
    is_counted = _LEAST_FILL * PACKET_BYTES * earlier <= place <= _LONGEST_BYTES * earlier
    if not is_counted or not _HEADER_BYTES < len(piece) <= _LONGEST_BYTES:
        return None
    return Datagram(place, piece[_HEADER_BYTES:], offset + _HEADER_BYTES)


def has_datagrams(head: bytes) -> bool:
    """Whether a file or a pipe that begins so holds datagrams: in pcap, or one after the other."""
    first = as_datagram(head[: _HEADER_BYTES + PACKET_BYTES])
    number = int.from_bytes(head[:4], "little")
    return is_pcap(head) or (first is not None and first.place == (number - 1) * PACKET_BYTES)


def datagrams_among(pieces: Iterable[bytes]) -> Iterator[Datagram]:
    """Those of these pieces that are datagrams. Anything else that reached the port is left out."""
    return filter(None, map(as_datagram, pieces))


def datagrams_in(pipe: Pipe) -> Iterator[Datagram]:
    """The datagrams of a pipe that `has_datagrams`."""
    if is_pcap(pipe.peek(4)):
        yield from _of_one_port(pipe)
        return
    offset, length = 0, _HEADER_BYTES + PACKET_BYTES
    for piece in iter(lambda: pipe.read(length), b""):
        datagram = as_datagram(piece, offset)
        if datagram is None:
            logger.warning(
                "%s has no datagram at byte %d. The rest is not read.", pipe.name, offset
            )
            return
        offset += length
        yield datagram


def datagrams_in_files(paths: Sequence[Path]) -> Generator[Datagram, None, None]:
    """The same of some files, with offsets that count through all of them."""
    before = 0
    for path in paths:
        with open_input(path) as file:
            for datagram in datagrams_in(Pipe.of_stream(str(path), file)):
                yield datagram._replace(offset=before + datagram.offset)
        before += path.stat().st_size


def stream_of(paths: Sequence[Path], frame_bytes: int) -> ByteStream:
    """The bytes of the datagrams in some files, from the first whole frame on."""
    table = array.array("q")
    for place, data, offset in from_whole_frames(datagrams_in_files(paths), frame_bytes):
        table.extend((place, offset, len(data)))
    if not table:
        raise InputError(f"{paths[0]} ends before its first whole frame begins.")
    return PacketStream(paths, np.reshape(table, (-1, 3)))


def from_whole_frames(datagrams: Iterable[Datagram], frame_bytes: int) -> Iterator[Datagram]:
    """The same in their order of arrival, with places that count from the first whole frame.

    Where the radar's count starts again, or jumps far ahead, its next whole frame follows. One
    stray datagram starts nothing.
    """
    enough = max(min(_OVERTAKERS, frame_bytes // PACKET_BYTES), 1)
    farthest_back = max(frame_bytes, 2 * _OVERTAKERS * PACKET_BYTES)
    run: _Run | None = None
    strays: list[Datagram] = []
    for datagram in datagrams:
        if run and -farthest_back <= datagram.place - run.highest <= run.longest_gap:
            strays.clear()
            yield from run.placed([datagram])
            continue
        strays.append(datagram)
        if len(strays) >= enough:
            run = _Run(strays, frame_bytes, run)
            yield from run.placed(strays)
            strays.clear()
    if run is None and strays:
        yield from _Run(strays, frame_bytes, None).placed(strays)


def in_order(datagrams: Iterable[Datagram], frame_bytes: int) -> Iterator[bytes]:
    """The bytes of those from `from_whole_frames`, with zeros for what is lost.

    A gap is waited for until its frame's last datagram and enough later ones have arrived.
    """
    waiting: list[Datagram] = []
    done = highest = 0
    for datagram in _then_none(datagrams):
        if datagram is not None and datagram.end > done:
            heapq.heappush(waiting, datagram)
            highest = max(highest, datagram.end)
        while waiting:
            gap = waiting[0].place - done
            has_frame_ended = highest >= (done // frame_bytes + 1) * frame_bytes
            is_overdue = len(waiting) > _OVERTAKERS and has_frame_ended
            is_full = len(waiting) > _OVERTAKERS + 2 * frame_bytes // PACKET_BYTES
            if gap > 0 and not (is_overdue or is_full or datagram is None):
                break
            if gap > 0:
                piece = bytes(min(gap, frame_bytes - done % frame_bytes))
            else:
                piece = heapq.heappop(waiting).data[-gap:]
            done += len(piece)
            yield piece


class _Run:
    """Datagrams whose counts follow each other, and the places that they get.

    Args:
        first: The first few, of which some may be strays.
        earlier: The run before it, if there was one.

    Attributes:
        highest: The radar's own count at the end of the latest samples.
    """

    def __init__(self, first: list[Datagram], frame_bytes: int, earlier: "_Run | None") -> None:
        self.longest_gap = _LONGEST_GAP_FRAMES * frame_bytes + _OVERTAKERS * PACKET_BYTES
        middle = sorted(datagram.place for datagram in first)[len(first) // 2]
        self.highest = min(one.place for one in first if middle - one.place <= self.longest_gap)
        self._start = _rounded_up(self.highest, frame_bytes)
        following = _rounded_up(earlier.highest + earlier._shift, frame_bytes) if earlier else 0
        self._shift: int = following - self._start
        if earlier is not None:
            logger.warning(
                "The datagrams' byte count jumps from %d to %d, as when the radar starts again. "
                "Going on with the next whole frame, as frame %d.",
                *(earlier.highest, self.highest, following // frame_bytes),
            )
        elif self.highest:
            logger.warning(
                "The stream was joined late. Frame 0 is its first whole frame, which is the "
                "radar's frame %d.",
                self._start // frame_bytes,
            )

    def placed(self, datagrams: list[Datagram]) -> Iterator[Datagram]:
        """These datagrams at their places, without what lies before the first whole frame."""
        for place, data, offset in datagrams:
            if place - self.highest > self.longest_gap:
                continue
            self.highest = max(self.highest, place + len(data))
            early = max(self._start - place, 0)
            if early < len(data):
                yield Datagram(place + early + self._shift, data[early:], offset + early)


def _of_one_port(pipe: Pipe) -> Iterator[Datagram]:
    """Those to the first port that gets any. A second DCA1000 sends to another port."""
    ports: list[int] = []
    for data, port, offset in udp_payloads(pipe):
        datagram = as_datagram(data, offset)
        if datagram is None:
            continue
        if port not in ports:
            ports.append(port)
            if len(ports) > 1:
                logger.warning(
                    "%s has samples for the ports %d and %d. Only the first are read. To read the "
                    "others, filter the file by their port.",
                    *(pipe.name, ports[0], port),
                )
        if port == ports[0]:
            yield datagram
    if not ports:
        raise InputError(
            f"{pipe.name} holds no whole datagram of a DCA1000. Record its UDP port, which is "
            "usually 4098, without a limit on the length of the packets."
        )


def _then_none(datagrams: Iterable[Datagram]) -> Iterator[Datagram | None]:
    yield from datagrams
    yield None


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step
