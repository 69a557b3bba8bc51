"""The numeric variables of .npy, .npz, MATLAB and HDF5 files, told apart by their first bytes."""

from __future__ import annotations

import copy
import functools
import os
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_cadmm._files import written_to
from keras_cadmm._ledger import open_input, protect
from keras_cadmm._partials import discard, unfinished
from keras_cadmm._reading import mapped
from keras_cadmm.errors import InputError, as_path
from keras_cadmm.files import matlab, sigmf
from keras_cadmm.files.npy import npy_entries, npz_entries
from keras_cadmm.files.pipes import Pipe, is_pipe
from keras_cadmm.files.rows import Rows
from keras_cadmm.files.streams import RAW_TYPES, Stream
from keras_cadmm.files.variables import Entry, Variables

NPY_SIGNATURE, SIGNATURE_BYTES = b"\x93NUMPY", 128
_ZIP, _HDF5 = b"PK\x03\x04", b"\x89HDF\r\n\x1a\n"
_MATLAB_5 = (b"\x00\x01IM", b"\x01\x00MI")
CONTAINER_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")


def first_bytes(path: Path, count: int = 1024) -> bytes:
    """The start of a file, or a message that says why there is none."""
    with suppress(OSError):  # opening it then says why
        if path.is_fifo() or path.is_char_device():
            raise InputError(
                f"{path} is a pipe or a device, but this input must be a file that can be read "
                "twice. Save it to a file first."
            )
    with open_input(path) as stream:
        head = stream.read(count)
    if not head:
        raise InputError(f"{path} is an empty file.")
    return head


class DataFile:
    """A file to read. A pipe, or "-" for standard input, is first kept in a temporary file."""

    _whole: DataFile  # of a part, so that a pipe's temporary file lives as long as the part does

    def __init__(self, source: str | os.PathLike[str] | Pipe) -> None:
        if not isinstance(source, Pipe):
            self.path = as_path(source)
            if not is_pipe(self.path):
                protect(self.path)  # also a part of a recording whose frames are not chosen
                return
            source = Pipe.open(self.path)
        folder = unfinished(Path(tempfile.mkdtemp()))
        self.path = folder / source.name
        weakref.finalize(self, discard, folder)
        with written_to(folder.parent), self.path.open("wb") as kept:
            kept.writelines(source.rest())

    @functools.cached_property
    def _head(self) -> bytes:
        return first_bytes(self.path)

    @functools.cached_property
    def streams(self) -> Sequence[Rows]:
        """The recordings of a software radio, if the file is named as they are."""
        path, suffix = self.path, self.path.suffix.lower()
        if self._head.startswith((_ZIP, NPY_SIGNATURE)):
            return []
        if suffix in sigmf.SUFFIXES:
            return sigmf.open_sigmf(path)
        if suffix not in RAW_TYPES:
            return []
        stream = Stream(path, mapped(path), np.dtype(RAW_TYPES[suffix]))
        if not len(stream):
            raise InputError(f"{path} is shorter than one sample.")
        return [stream]

    def split(self) -> list[DataFile]:
        """One for each array of an .npy file that `np.save` has appended to; or else itself."""
        variables = self.variables if self._head.startswith(NPY_SIGNATURE) else None
        if variables is None or len(variables.entries) == 1:
            return [self]
        parts = [copy.copy(self) for _ in variables.entries]
        for part, entry in zip(parts, variables.entries, strict=True):
            part._whole = self
            part.variables = Variables(self.path, ".npy", [entry._replace(name="array")])
        return parts

    @functools.cached_property
    def variables(self) -> Variables | None:
        """None if the file is none of the binary forms. An .npy file is only mapped."""
        path, head = self.path, self._head
        if head.startswith(_ZIP):
            return Variables(path, ".npz", npz_entries(path))
        if head.startswith(NPY_SIGNATURE):
            return Variables(path, ".npy", npy_entries(path))
        if len(self.streams) == 1:
            return Variables(path, "I/Q", [_entry_of("samples", self.streams[0])])
        if self.streams:
            return Variables(path, "I/Q", [_entry_of(one.path.stem, one) for one in self.streams])
        if is_wave(path):
            raise InputError(
                f"{path}: expected complex samples, got a WAV file. Only `keras-cadmm estimate` "
                "reads those."
            )
        start = _hdf5_start(path)
        if start is not None:
            from keras_cadmm.files.hdf5 import hdf5_entries  # h5py is slow to import

            return Variables(path, "HDF5", hdf5_entries(path, start, head.startswith(b"MATLAB")))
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


def _hdf5_start(path: Path) -> int | None:
    """Where its signature is. A user block of 512 bytes, or of a higher power of 2, may lead."""
    with path.open("rb") as stream:
        for start in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            stream.seek(start)
            if stream.read(len(_HDF5)) == _HDF5:
                return start
    return None


def _entry_of(name: str, stream: Rows) -> Entry:
    shape = (len(stream),) if stream.width == 1 else (len(stream), stream.width)
    return Entry(name, shape, np.dtype("F"), lambda: stream.read(0, len(stream)).reshape(shape))
