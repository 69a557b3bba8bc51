"""The numeric datasets of HDF5 files, MATLAB's version 7.3 among them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from keras_cadmm._files import DEFLATE_LIMIT
from keras_cadmm.files.variables import MAPPED_BYTES, Entry, Odd

_DEEPEST, _MOST_MEMBERS = 32, 100_000


def hdf5_entries(path: Path, is_matlab: bool) -> Iterator[Entry | Odd]:
    """MATLAB stores columns first, so its axes come reversed."""
    order, seen, size = -1 if is_matlab else 1, set(), path.stat().st_size

    def load(inside: str) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            item = file[inside]
            start = item.id.get_offset()  # None if it is in chunks
            is_plain = (
                start and item.id.get_storage_size() == item.nbytes and not item.dtype.hasobject
            )
            if is_plain and item.nbytes >= MAPPED_BYTES:
                values: np.ndarray = np.memmap(path, item.dtype, "r", start, item.shape)
            else:
                values = np.asarray(item[()])
        return values.T if is_matlab else values

    def visit(name: str, item: Any, depth: int) -> Iterator[Entry | Odd]:
        if item.id in seen or depth > _DEEPEST:
            return
        seen.add(item.id)
        if isinstance(item, h5py.Group):
            for key in item:
                if key[:1] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from visit(f"{name}/{key}".lstrip("/"), item[key], depth + 1)
        elif not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        elif reason := _obstacle(item, size):
            yield Odd(name, reason)
        elif is_matlab and item.dtype == h5py.ref_dtype and item.size <= _MOST_MEMBERS:
            owner, _, field = name.rpartition("/")
            is_cell = "MATLAB_class" in item.attrs
            for index, link in enumerate(np.ravel(item[()]), 1):
                member = f"{name}{{{index}}}" if is_cell else f"{owner}({index}).{field}"
                yield from visit(member, item.file[link], depth + 1)
        elif (
            item.attrs.get("MATLAB_class") not in (b"char", b"logical")
            and "MATLAB_empty" not in item.attrs
        ):
            yield Entry(name, item.shape[::order], item.dtype, partial(load, item.name))

    with h5py.File(path, "r", locking=False) as file:
        yield from visit("", file, 0)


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
