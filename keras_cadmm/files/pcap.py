"""The UDP payloads in a capture of network packets: tcpdump's pcap, or Wireshark's pcapng."""

import logging
import struct
from collections.abc import Iterator
from typing import NamedTuple

from keras_cadmm.errors import InputError
from keras_cadmm.files.pipes import Pipe

SUFFIXES = (".pcap", ".pcapng", ".cap")
_PCAP_MAGICS = (0xA1B2C3D4, 0xA1B23C4D)  # for times in microseconds, and in nanoseconds
_SECTION = b"\x0a\x0d\x0d\x0a"  # the type of pcapng's first block, in either byte order
_BYTE_ORDER_MAGIC = 0x1A2B3C4D
_INTERFACE_BLOCK, _PACKET_BLOCK = 1, 6
_LARGEST_RECORD_BYTES = 2**24  # which is Wireshark's limit too
# For each kind of link, the length of its header, and where that has the type of its content.
_LINKS = {
    0: (4, None),  # BSD's and Windows' loopback
    1: (14, 12),  # Ethernet
    101: (0, None),  # bare IP
    113: (16, 14),  # Linux's "any" interface
    228: (0, None),  # bare IPv4
    276: (20, 0),  # its second version
}
_IPV4, _VLAN = b"\x08\x00", b"\x81\x00"
_VLAN_BYTES = 4
_UDP = 17
_UDP_HEADER_BYTES = 8

logger = logging.getLogger(__name__)


class Payload(NamedTuple):
    """What one UDP datagram carries, the port that it went to, and its first byte in the file."""

    data: bytes
    port: int
    offset: int


class _Packet(NamedTuple):
    link: int
    data: bytes
    offset: int


def is_pcap(head: bytes) -> bool:
    """Whether a file that begins so is of either kind."""
    return head.startswith(_SECTION) or _byte_order(head, _PCAP_MAGICS) is not None


def udp_payloads(pipe: Pipe) -> Iterator[Payload]:
    """Those over IPv4, in the order of the file. Each is read when it is asked for."""
    reader = _Reader(pipe)
    for link, data, offset in reader.blocks() if pipe.peek(4) == _SECTION else reader.records():
        if link not in _LINKS:
            raise InputError(f"{pipe.name}: expected Ethernet packets, got the link type {link}")
        start, type_at = _LINKS[link]
        if type_at is not None and data[type_at : type_at + 2] == _VLAN:
            type_at, start = start + 2, start + _VLAN_BYTES
        is_ipv4 = type_at is None or data[type_at : type_at + 2] == _IPV4
        if not is_ipv4 or len(data) < start + 20 + _UDP_HEADER_BYTES:
            continue
        version, fragment, protocol = struct.unpack_from(">B5xHxB", data, start)
        start += 4 * (version & 15) + _UDP_HEADER_BYTES
        if version >> 4 != 4 or protocol != _UDP or fragment & 0x3FFF or len(data) < start:
            continue
        port, length = struct.unpack_from(">2xHH", data, start - _UDP_HEADER_BYTES)
        end = start + length - _UDP_HEADER_BYTES
        if end <= len(data):  # or else it was cut by the capture's limit on a packet's length
            yield Payload(data[start:end], port, offset + start)


class _Reader:
    """Reads a file's packets, and counts its bytes."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe, self._offset = pipe, 0

    def records(self) -> Iterator[_Packet]:
        """Those of a pcap file. Each has two times and two lengths before it."""
        header = self._read(24)
        if header is None:
            return
        order = _byte_order(header, _PCAP_MAGICS)
        (link,) = struct.unpack_from(f"{order}I", header, 20)
        while self._pipe.peek(1):
            header = self._read(16)
            data = header and self._read(struct.unpack_from(f"{order}I", header, 8)[0])
            if data is None:
                return
            yield _Packet(link & 0xFFFF, data, self._offset - len(data))

    def blocks(self) -> Iterator[_Packet]:
        """Those of a pcapng file. Each block has its type and its length before its body."""
        order = "<"
        links: list[int] = []
        while self._pipe.peek(1):
            head = self._pipe.peek(12).ljust(12, b"\x01")
            if head.startswith(_SECTION):
                order, links = _byte_order(head[8:], (_BYTE_ORDER_MAGIC,)) or order, []
            kind, length = struct.unpack_from(f"{order}II", head)
            block = self._read(length, least=32 if kind == _PACKET_BLOCK else 12)
            if block is None:
                return
            if kind == _INTERFACE_BLOCK:
                links.append(struct.unpack_from(f"{order}H", block, 8)[0])
            elif kind == _PACKET_BLOCK:
                interface, size = struct.unpack_from(f"{order}I8xI", block, 8)
                link = links[interface] if interface < len(links) else -1
                yield _Packet(link, block[28 : 28 + size], self._offset - length + 28)

    def _read(self, count: int, least: int = 0) -> bytes | None:
        """So many bytes, or after a notice None, if the file is cut or damaged here."""
        is_sound = least <= count <= _LARGEST_RECORD_BYTES
        data = self._pipe.read(count) if is_sound else b""
        if not is_sound or len(data) < count:
            logger.warning(
                "%s is cut or damaged at byte %d. The rest is not read.",
                self._pipe.name,
                self._offset,
            )
            return None
        self._offset += count
        return data


def _byte_order(head: bytes, magics: tuple[int, ...]) -> str | None:
    """The order, as `struct` names it, in which the first four bytes are one of these numbers."""
    for sign, order in (("<", "little"), (">", "big")):
        if int.from_bytes(head[:4], order) in magics:  # type: ignore[arg-type]
            return sign
    return None
