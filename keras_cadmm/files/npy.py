"""The arrays of NumPy's .npy and .npz files."""

import functools
import math
import struct
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_cadmm._reading import DAMAGE, mapped, npy_header, npy_header_in, npz_header, npz_member
from keras_cadmm.errors import Damaged, cause
from keras_cadmm.files.unread import say_unread
from keras_cadmm.files.variables import LONGEST_NOTE, MAPPED_BYTES, Entry, Found, Note, Odd

_ZIP_END, _ZIP_END_BYTES = b"PK\x05\x06", 22  # the record that closes an archive


def npy_entries(path: Path) -> Iterator[Entry]:
    """The first array, and those of its kind that further calls of `np.save` have appended."""
    # All arrays share one mapping, which holds a descriptor only for as long as one is in use.
    in_use = weakref.WeakValueDictionary[Path, np.ndarray]()

    def load(start: int, shape: tuple[int, ...], is_fortran: bool, dtype: np.dtype) -> np.ndarray:
        whole = in_use.get(path)
        if whole is None:
            whole = in_use[path] = mapped(path)
        return np.ndarray(shape, dtype, whole, start, order="F" if is_fortran else "C")

    size, end = path.stat().st_size, 0
    kinds: list[tuple[int, np.dtype]] = []
    with path.open("rb") as stream:
        while end < size:
            try:
                shape, is_fortran, dtype = npy_header(stream, size)
            except DAMAGE:
                if not kinds:
                    raise
                break
            kinds.append((len(shape), dtype))
            if kinds[-1] != kinds[0]:
                break
            name, start = f"array_{len(kinds)}" if end else "array", stream.tell()
            yield Entry(
                name, shape, dtype, functools.partial(load, start, shape, is_fortran, dtype)
            )
            end = stream.seek(start + math.prod(shape) * dtype.itemsize)
    say_unread(path, size - end, "are no further whole array like the first")


def npz_entries(path: Path) -> Iterator[Found]:
    """The members that are arrays."""

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            if member.compress_type == zipfile.ZIP_STORED and member.file_size >= MAPPED_BYTES:
                return _mapped_member(path, archive, member)
            return npz_member(archive, member)

    with zipfile.ZipFile(path) as archive:
        before = min((member.header_offset for member in archive.infolist()), default=0)
        say_unread(path, before, "come before its last archive, as after np.savez to an open file")
        say_unread(path, _bytes_after(path) - len(archive.comment), "follow the archive's end")
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                continue
            try:
                shape, dtype = npz_header(archive, member)
                if dtype.kind in "SU" and member.file_size <= 4 * LONGEST_NOTE:
                    yield Note.of(name, npz_member(archive, member))
                else:
                    yield Entry(name, shape, dtype, functools.partial(load, member))
            except Damaged as error:
                yield Odd(name, cause(error))
            except DAMAGE:
                yield Odd(name, "it is damaged")


def _bytes_after(path: Path) -> int:
    tail = mapped(path)[-(2**16 + _ZIP_END_BYTES) :].tobytes()
    return len(tail) - tail.rfind(_ZIP_END) - _ZIP_END_BYTES


def _mapped_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        shape, is_fortran, dtype = npy_header_in(stream)
        inside = stream.tell()
        while stream.read(2**20):  # which checks its CRC
            pass
    with path.open("rb") as stream:
        stream.seek(member.header_offset + 26)  # the lengths of its name and its extra field
        start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4))) + inside
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")
