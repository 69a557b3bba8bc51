"""The numeric datasets of HDF5 files, MATLAB's version 7.3 among them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_cadmm._reading import DEFLATE_LIMIT
from keras_cadmm.errors import Damaged, InputError, first_line
from keras_cadmm.files.unread import say_unread
from keras_cadmm.files.variables import LONGEST_NOTE, MAPPED_BYTES, Entry, Found, Note, Odd

_DEEPEST, _MOST_MEMBERS = 32, 100_000
_NOTED_ATTRIBUTES = re.compile("units?|DIMENSION_LABELS", re.I)
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|")  # the classes that version 5 has too


def hdf5_entries(path: Path, start: int, is_matlab: bool) -> Iterator[Found]:
    """`start` is the place of the signature. MATLAB stores columns first, so its axes turn."""
    order, seen, size = -1 if is_matlab else 1, set(), path.stat().st_size

    def load(inside: str) -> np.ndarray:
        with _opened(path) as file:
            item = file[inside]
            offset = item.id.get_offset()  # None if it is in chunks
            is_plain = (
                offset and item.id.get_storage_size() == item.nbytes and not item.dtype.hasobject
            )
            if is_plain and item.nbytes >= MAPPED_BYTES:
                values: np.ndarray = np.memmap(path, item.dtype, "r", offset, item.shape)
            else:
                values = np.asarray(item[()])
        return values.T if is_matlab else values

    def visit(name: str, item: Any, depth: int) -> Iterator[Found]:
        if item.id in seen or depth > _DEEPEST or "MATLAB_sparse" in item.attrs:
            return
        seen.add(item.id)
        for key in filter(_NOTED_ATTRIBUTES.fullmatch, map(str, item.attrs)):
            yield Note.of(f"{name}.{key}".lstrip("."), item.attrs[key])
        kind = Note.of(name, item.attrs.get("MATLAB_class", "")).text
        if isinstance(item, h5py.Group):
            for key in item:
                if key[:1] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from visit(f"{name}/{key}".lstrip("/"), item[key], depth + 1)
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif reason := _obstacle(item, size):
            yield Odd(name, reason)
        elif "MATLAB_empty" in item.attrs:
            return
        elif is_matlab and item.dtype == h5py.ref_dtype and item.size <= _MOST_MEMBERS:
            owner, _, field = name.rpartition("/")
            for index, link in enumerate(np.ravel(item[()]), 1):
                member = f"{name}{{{index}}}" if kind else f"{owner}({index}).{field}"
                yield from visit(member, item.file[link], depth + 1)
        elif kind == "char" and item.size <= LONGEST_NOTE:
            yield Note(name, np.ravel(item[()]).astype("<u2").tobytes().decode("utf-16", "replace"))
        elif h5py.check_string_dtype(item.dtype) and item.size <= LONGEST_NOTE:
            yield Note.of(name, item[()])
        elif _MATLAB_NUMBERS.fullmatch(kind):
            yield Entry(name, item.shape[::order], item.dtype, partial(load, item.name))

    with _opened(path) as file:
        yield from visit("", file, 0)
    reason = "follow the end that it states, as when a program has not finished writing it"
    say_unread(path, size - _stated_end(path, start), reason)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Through a Python file, HDF5 takes no lock, and reads a file that a writer has open too."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        if _has_a_writer(path):
            raise InputError(
                f"{path} is open in another program, which has not written all of it yet. Close "
                "or flush it there."
            ) from None
        detail = first_line(error).partition("(")[2].rstrip(")'\"")
        if detail.startswith("truncated"):
            raise Damaged("it is truncated") from None
        raise Damaged(f"its structure is damaged ({detail or 'no cause is given'})") from None


def _has_a_writer(path: Path) -> bool:
    """Whether HDF5's own lock is taken. Asking locks the file too, so it is done only at need."""
    try:
        h5py.File(path, "r").close()
    except OSError as error:
        return isinstance(error, BlockingIOError) or "already open for write" in str(error)
    return False


def _stated_end(path: Path, start: int) -> int:
    """The third address of the superblock, whose layout depends on its version."""
    with path.open("rb") as stream:
        stream.seek(start)
        block = stream.read(128)
    version = block[8]
    first, length = (24 + 4 * version, block[13]) if version < 2 else (12, block[9])
    base, _, end = (
        int.from_bytes(block[first + number * length :][:length], "little") for number in range(3)
    )
    return end + start - base  # a header may have been put in front of the finished file


def _obstacle(item: Any, file_size: int) -> str | None:
    try:
        claimed = item.nbytes
    except TypeError:
        return "of a type that NumPy lacks"
    if item.external or item.is_virtual:
        return "kept in other files"
    held = min(item.id.get_storage_size(), file_size)
    is_packed = item.id.get_create_plist().get_nfilters() > 0
    if claimed > held * (DEFLATE_LIMIT if is_packed else 1):
        return f"unwritten or truncated: it claims {claimed} bytes of {held}"
    return None
