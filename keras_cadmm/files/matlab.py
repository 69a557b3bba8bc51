"""The numeric arrays of MATLAB files from version 4 to 7, also inside cells and structs.

SciPy reads all of a variable or none, takes the memory that a file's tags claim, and crashes the
process on an unknown type code. So the tags are walked here.
"""

import copy
import math
import struct
import zlib
from collections.abc import Generator, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from keras_cadmm.errors import Damaged
from keras_cadmm.files.unread import say_unread
from keras_cadmm.files.variables import LONGEST_NOTE, Entry, Note

_MATRIX, _COMPRESSED = 14, 15
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_CELL, _STRUCT, _TEXT, _LOGICAL_FLAG, _COMPLEX_FLAG = 1, 2, 4, 0x200, 0x800
_WIDE_TEXT = (4, 17)  # the types of text with two bytes a character
_DEEPEST, _CHUNK = 32, 2**20


class _Element:
    """The bytes of a variable, inflated as they are read. Going back starts anew."""

    position: int
    _buffer: memoryview

    def __init__(self, path: Path, start: int, size: int, is_compressed: bool, order: str) -> None:
        self._path, self._span, self._is_compressed = path, (start, start + size), is_compressed
        self.order, self._is_verified = order, False
        self.rewind()

    def read(self, count: int) -> bytes:
        parts, missing = [], count
        while missing:
            self._buffer = self._buffer or memoryview(self._more(missing))
            if not self._buffer:
                raise Damaged(f"it is truncated: an element claims {missing} bytes more")
            parts.append(self._buffer[:missing])
            self._buffer, missing = self._buffer[missing:], missing - len(parts[-1])
        self.position += count
        return b"".join(parts)

    def seek(self, position: int) -> None:
        if position < self.position:
            self.rewind()
        if not self._is_compressed and position - self.position > len(self._buffer):
            self.position, self._at, self._buffer = (
                position,
                self._span[0] + position,
                memoryview(b""),
            )
        while self.position < position:
            self.read(min(position - self.position, _CHUNK))

    def tag(self) -> tuple[int, int]:
        """The next part's type and size. Up to four bytes share a tag's eight."""
        self.seek(self.position + -self.position % 8)
        (kind,) = struct.unpack(self.order + "I", self.read(4))
        if kind >> 16:
            return kind & 0xFFFF, min(kind >> 16, 4)
        return kind, struct.unpack(self.order + "I", self.read(4))[0]

    def text(self) -> bytes:
        return self.read(self.tag()[1])

    def numbers(self) -> np.ndarray:
        kind, size = self.tag()
        if kind not in _STORED:
            raise Damaged(f"an element has the unknown type {kind}")
        return np.frombuffer(self.read(size), self.order + _STORED[kind])

    def verify(self) -> None:
        """Deflate's checksum is at its end."""
        if self._is_compressed and not self._is_verified:
            rest = copy.copy(self)
            rest._inflater = self._inflater.copy()
            while rest._more(_CHUNK):
                pass
            if not rest._inflater.eof:
                raise Damaged("it is truncated inside a compressed variable")
        self._is_verified = True

    def rewind(self) -> None:
        """Go back to the start, which frees the buffers."""
        self.position, self._at, self._buffer = 0, self._span[0], memoryview(b"")
        self._inflater = zlib.decompressobj()

    def _more(self, wanted: int) -> bytes:
        wanted = min(max(wanted, 4096), _CHUNK)
        while not self._inflater.eof:
            if not (raw := self._inflater.unconsumed_tail):
                with self._path.open("rb") as stream:
                    stream.seek(self._at)
                    raw = stream.read(max(min(wanted, self._span[1] - self._at), 0))
                self._at += len(raw)
            if (
                found := self._inflater.decompress(raw, wanted) if self._is_compressed else raw
            ) or not raw:
                return found
        return b""


def matlab_entries(path: Path) -> Iterator[Entry | Note]:
    """Fields are "s.field", and members "c{1}" or "s(1).field". Damage raises `Damaged`."""
    total, at = path.stat().st_size, 128
    with path.open("rb") as stream:
        order = "<" if stream.read(128).endswith(b"IM") else ">"
        while at < total:
            stream.seek(at)
            kind, size = struct.unpack(order + "II", stream.read(8).ljust(8, b"\xff"))
            if kind not in (_MATRIX, _COMPRESSED) and at > 128:
                say_unread(path, total - at, "follow its last whole variable")
                return
            if size > total - at - 8:
                raise Damaged(
                    f"it is truncated: an element claims {size} bytes of {total - at - 8}"
                )
            if kind not in (_MATRIX, _COMPRESSED):
                raise Damaged(f"an element has the unknown type {kind}")
            skipped = 8 * (kind == _COMPRESSED)
            element = _Element(path, at + skipped, size + 8 - skipped, bool(skipped), order)
            end = yield from _matrix(element)
            at += 8 + size if skipped else end + -end % 8


def _matrix(
    element: _Element, name: str = "", depth: int = 0
) -> Generator[Entry | Note, None, int]:
    """A matrix is its flags, dimensions and name, then its numbers or the matrices inside it.

    Returns where it ends.
    """
    kind, size = element.tag()
    end = element.position + size
    if kind != _MATRIX:
        raise Damaged(f"{name or 'a variable'} is no matrix, but of type {kind}")
    flags = int(element.numbers()[0]) if size else 0
    if (own := flags & 0xFF) in (_CELL, _STRUCT, *_CLASSES) and not flags & _LOGICAL_FLAG:
        shape, label = tuple(map(int, element.numbers()[:33])), element.text()
        name = name or label.decode("ascii", "replace")
        if not name:  # the data of MATLAB's objects
            return end
        if own in _CLASSES:
            dtype = np.result_type(_CLASSES[own], *["F"] * bool(flags & _COMPLEX_FLAG))
            load = partial(_load, element, element.position, shape, dtype)
            yield Entry(name, shape, dtype, load, release=element.rewind)
        elif depth < _DEEPEST:
            for inner in _inner_names(element, name, math.prod(shape), own == _CELL):
                element.seek((yield from _matrix(element, inner, depth + 1)))
            return element.position
    elif own == _TEXT:
        element.numbers()
        own_name = element.text().decode("ascii", "replace")
        kind, size = element.tag()
        end = size + element.position  # Octave misstates the size of short text
        if size <= LONGEST_NOTE:
            utf_16 = "utf-16-le" if element.order == "<" else "utf-16-be"
            encoding = utf_16 if kind in _WIDE_TEXT else "utf-8"
            yield Note(name or own_name, element.read(size).decode(encoding, "replace"))
    return max(end, element.position)


def _inner_names(element: _Element, name: str, count: int, is_cell: bool) -> Iterator[str]:
    if is_cell:
        yield from (f"{name}{{{index + 1}}}" for index in range(count))
        return
    length, text = max(int(element.numbers()[0]), 1), element.text()
    fields = [text[at : at + length].partition(b"\0")[0] for at in range(0, len(text), length)]
    for index in range(count if fields else 0):
        member = f"({index + 1})" * (count > 1)
        yield from (f"{name}{member}.{field.decode('ascii', 'replace')}" for field in fields)


def _load(element: _Element, position: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    element.seek(position)
    parts = [element.numbers() for _ in range(1 + (dtype.kind == "c"))]
    element.verify()
    return _joined(parts, shape, dtype)


def _joined(parts: list[np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if any(part.size != math.prod(shape) for part in parts):
        raise Damaged("a variable's parts do not match its header")
    with np.errstate(all="ignore"):
        values = parts[0].astype(dtype)
        if len(parts) == 2:
            values.imag = parts[1]
    return values.reshape(shape, order="F")


def version_4_order(head: bytes) -> str | None:
    """The byte order, if these bytes begin a matrix of version 4, which has no signature."""
    for order, machine in (("<", 0), (">", 1)):
        code, rows, columns, parts, length = struct.unpack(
            order + "5I", head[:20].ljust(20, b"\xff")
        )
        is_known = code // 100 == 10 * machine and code // 10 % 10 < 6 and code % 10 < 3
        if is_known and parts < 2 and max(rows, columns) < 2**31 and 0 < length < 256:
            return order
    return None


def version_4_entries(path: Path) -> Iterator[Entry]:
    def load(at: int, stored: np.dtype, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        count = 1 + (dtype.kind == "c")
        values = np.fromfile(path, stored, count * math.prod(shape), offset=at)
        return _joined(np.split(values, count), shape, dtype)

    total = path.stat().st_size
    with path.open("rb") as stream:
        while head := stream.read(20):
            if not (order := version_4_order(head)):
                say_unread(
                    path, total - stream.tell() + len(head), "follow its last whole variable"
                )
                return
            code, rows, columns, is_complex, length = struct.unpack(order + "5I", head)
            name = stream.read(length).rstrip(b"\0").decode("ascii", "replace")
            stored, at = np.dtype(order + _VERSION_4_TYPES[code // 10 % 10]), stream.tell()
            if (size := (1 + is_complex) * rows * columns * stored.itemsize) > total - at:
                raise Damaged(f"it is truncated: {name} claims {size} bytes of {total - at}")
            if code % 10 == 0:
                dtype = np.result_type(stored, *["F"] * is_complex)
                yield Entry(
                    name, (rows, columns), dtype, partial(load, at, stored, (rows, columns), dtype)
                )
            stream.seek(at + size)
