"""The numeric variables of .npy, .npz, MATLAB and HDF5 files, told apart by their first bytes."""

import functools
import mmap
import os
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import DAMAGE, DEFLATE_LIMIT, check_npy_header, read_npz
from keras_cadmm.errors import InputError

Variables = dict[str, np.ndarray]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def first_bytes(path: Path) -> bytes:
    """The start of a file, or a message that says why there is none."""
    try:
        with path.open("rb") as stream:
            head = stream.read(1024)
    except OSError as error:
        raise InputError(f"{path}: expected a file to read, got: {error.strerror}") from None
    if not head:
        raise InputError(f"{path}: expected data, got an empty file")
    return head


class DataFile:
    """A file whose variables are read once, when they are first asked for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @functools.cached_property
    def variables(self) -> Variables | None:
        return _read_variables(self.path)


def _read_variables(path: Path) -> Variables | None:
    """The variables by name, or None if the file is none of these. An .npy file is only mapped."""
    head = first_bytes(path)
    if head.startswith(b"PK\x03\x04"):
        return _numeric(read_npz(path))
    if head.startswith(b"\x93NUMPY"):
        kind, read = ".npy", _read_npy
    elif _HDF5 in (head[:8], head[512:520]):
        kind, read = "HDF5", _read_hdf5
    elif head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        kind, read = "MATLAB", _read_matlab
    elif path.suffix.lower() in _SUFFIXES:
        raise InputError(
            f"{path}: expected the header of a {path.suffix} file, got {head[:12]!r}: "
            "it is corrupt, or another kind of file"
        )
    else:
        return None
    try:
        return _numeric(read(path))
    except (*DAMAGE, TypeError, KeyError, IndexError, OverflowError, MemoryError) as error:
        raise InputError(f"{path}: expected a whole {kind} file, got: {error}") from None


def release_pages(values: np.ndarray) -> None:
    """Give back what has been read of a mapped file, so that streaming it takes constant memory."""
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def _numeric(variables: Variables) -> Variables:
    """Numeric arrays. Each field of a record counts as a variable of its own."""
    found: Variables = {}
    for name, value in variables.items():
        if value.dtype.names:
            found |= _numeric({f"{name}.{field}": value[field] for field in value.dtype.names})
        elif value.dtype.kind in "iufc":
            found[name] = value
    return found


def _read_npy(path: Path) -> Variables:
    with path.open("rb") as stream:
        check_npy_header(stream, path.stat().st_size)
    return {"array": np.load(path, mmap_mode="r", allow_pickle=False)}


def _read_matlab(path: Path) -> Variables:
    from keras_cadmm.files.matlab import read_matlab  # SciPy is slow to import

    return read_matlab(path)


def _read_hdf5(path: Path) -> Variables:
    import h5py

    is_matlab = first_bytes(path).startswith(b"MATLAB")
    variables = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if item.dtype.kind not in "iufcV" or item.attrs.get("MATLAB_class") in (
            b"char",
            b"logical",
        ):
            return
        if item.external or item.is_virtual:
            raise ValueError(f"{name} keeps its data in other files")
        held = min(item.id.get_storage_size(), path.stat().st_size)
        if item.nbytes > held * (DEFLATE_LIMIT if item.compression else 1):
            raise ValueError(f"it is truncated: {name} claims {item.nbytes} bytes of {held}")
        # MATLAB stores columns first, so its axes come reversed.
        variables[name] = item[()].T if is_matlab else item[()]

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return variables
