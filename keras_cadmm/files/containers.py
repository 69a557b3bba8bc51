"""The numeric variables of .npy, .npz, MATLAB and HDF5 files, told apart by their first bytes."""

import functools
import mmap
import os
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import (
    DAMAGE,
    npy_header,
    npy_header_in,
    npz_header,
    npz_member,
    written_to,
)
from keras_cadmm._ledger import open_input, protect
from keras_cadmm._partials import discard, unfinished
from keras_cadmm.errors import InputError, as_path, cause
from keras_cadmm.files import matlab
from keras_cadmm.files.pipes import Pipe, is_pipe
from keras_cadmm.files.streams import open_stream
from keras_cadmm.files.variables import MAPPED_BYTES, Entry, Odd, Variables

NPY_SIGNATURE, SIGNATURE_BYTES = b"\x93NUMPY", 128
_ZIP, _HDF5 = b"PK\x03\x04", b"\x89HDF\r\n\x1a\n"
_MATLAB_5 = (b"\x00\x01IM", b"\x01\x00MI")
CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def first_bytes(path: Path) -> bytes:
    """The start of a file, or a message that says why there is none."""
    with suppress(OSError):  # opening it then says why
        if path.is_fifo() or path.is_char_device():
            raise InputError(
                f"{path} is a pipe or a device, but this input must be a file that can be read "
                "twice. Save it to a file first."
            )
    with open_input(path) as stream:
        head = stream.read(1024)
    if not head:
        raise InputError(f"{path} is an empty file.")
    return head


class DataFile:
    """A file to read. A pipe, or "-" for standard input, is first kept in a temporary file."""

    def __init__(self, source: str | os.PathLike[str] | Pipe) -> None:
        if not isinstance(source, Pipe):
            self.path = as_path(source)
            if not is_pipe(self.path):
                protect(self.path)  # also a part of a recording whose frames are not chosen
                return
            source = Pipe.open(self.path)
        folder = unfinished(Path(tempfile.mkdtemp()))
        weakref.finalize(self, discard, folder)
        self.path = folder / source.name
        with written_to(folder.parent), self.path.open("wb") as copy:
            copy.writelines(source.rest())

    @functools.cached_property
    def variables(self) -> Variables | None:
        """None if the file is none of the binary forms. An .npy file is only mapped."""
        path, head = self.path, first_bytes(self.path)
        if head.startswith(_ZIP):
            return Variables(path, ".npz", _npz_entries(path))
        if head.startswith(NPY_SIGNATURE):
            return Variables(path, ".npy", _npy_entries(path))
        if (stream := open_stream(path)) is not None:
            return stream
        if is_wave(path):
            raise InputError(
                f"{path}: expected complex samples, got a WAV file. Only `keras-cadmm estimate` "
                "reads those."
            )
        if _is_hdf5(path):
            from keras_cadmm.files.hdf5 import hdf5_entries  # h5py is slow to import

            return Variables(path, "HDF5", hdf5_entries(path, head.startswith(b"MATLAB")))
        if head[124:128] in _MATLAB_5:
            return Variables(path, "MATLAB", matlab.matlab_entries(path))
        if matlab.version_4_order(head):
            return Variables(path, "MATLAB", matlab.version_4_entries(path))
        if head.startswith((b"Octave-1-", b"# Created by Octave", b"# name: ")):
            raise InputError(
                f"{path} is in Octave's own format. Write a MATLAB file with save -v7."
            )
        is_text = all(byte in b"\t\r\n +-.0123456789e" for byte in head)  # from save -ascii
        if path.suffix.lower() in CONTAINER_SUFFIXES and not is_text:
            raise InputError(
                f"{path} does not start like a {path.suffix} file, but with {head[:12]!r}. It is "
                "corrupt, or another kind of file."
            )
        return None


def file_and_variable(source: str) -> tuple[Path, str | None]:
    """Of a file's name, or of FILE:VARIABLE."""
    name, _, variable = source.rpartition(":")
    if not Path(source).is_file() and Path(name).is_file():
        return Path(name), variable
    return Path(source), None


def is_wave(path: Path) -> bool:
    head = first_bytes(path)
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def has_signature(head: bytes) -> bool:
    """Whether a file with these first `SIGNATURE_BYTES` is in one of the binary forms."""
    starts = head.startswith((NPY_SIGNATURE, _ZIP, _HDF5, b"MATLAB"))
    return starts or head[124:128] in _MATLAB_5 or bool(matlab.version_4_order(head))


def release_pages(values: np.ndarray) -> None:
    """Give back what has been read of a mapped file, so that streaming it takes constant memory."""
    owner: Any = values
    while isinstance(owner, np.ndarray):
        owner = owner.base
    # A mapping that can be written may hold changes which are not in its file.
    if (
        isinstance(owner, mmap.mmap)
        and hasattr(mmap, "MADV_DONTNEED")
        and memoryview(owner).readonly
    ):
        owner.madvise(mmap.MADV_DONTNEED)


def _is_hdf5(path: Path) -> bool:
    """A user block of 512 bytes, or of any power of two above, may come first."""
    with path.open("rb") as stream:
        for start in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            stream.seek(start)
            if stream.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _npy_entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as stream:
        header = npy_header(stream, path.stat().st_size)
    yield Entry("array", *header, lambda: np.load(path, mmap_mode="r", allow_pickle=False))


def _mapped(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        shape, is_fortran, dtype = npy_header_in(stream)
        inside = stream.tell()
        while stream.read(2**20):  # which checks its CRC
            pass
    with path.open("rb") as stream:
        stream.seek(member.header_offset + 26)  # the lengths of its name and its extra field
        start = member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4))) + inside
    return np.memmap(path, dtype, "r", start, shape, "F" if is_fortran else "C")


def _npz_entries(path: Path) -> Iterator[Entry | Odd]:
    def load(member: zipfile.ZipInfo) -> np.ndarray:
        with zipfile.ZipFile(path) as archive:
            if member.compress_type == zipfile.ZIP_STORED and member.file_size >= MAPPED_BYTES:
                return _mapped(path, archive, member)
            return npz_member(archive, member)

    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if (name := member.filename.removesuffix(".npy")) != member.filename:
                try:
                    yield Entry(name, *npz_header(archive, member), functools.partial(load, member))
                except DAMAGE as error:
                    yield Odd(name, cause(error))
