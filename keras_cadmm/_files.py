"""Writing files whole or not at all."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_cadmm._ledger import expect_output, finish_output
from keras_cadmm._partials import PREFIX, staged
from keras_cadmm.errors import InputError, cause

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def output(path: Path) -> Iterator[None]:
    """The block writes this file or folder. If it fails, the command names the output."""
    is_inside_another = any(part.startswith(PREFIX) for part in path.parts)
    if not is_inside_another:
        expect_output(path)
    yield
    finish_output(path)


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` once the block has succeeded.

    A symbolic link stays, and its target is replaced. A pipe or a device is written directly.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    with output(path):
        if path.exists() and not path.is_file():
            yield path
            return
        target = Path(os.path.realpath(path)) if path.is_symlink() else path
        check_writable(target.parent)
        with staged(target) as partial:
            yield partial
            expect_output(path)  # again, since a reader that tries several forms may drop a refusal
            sync(partial)
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
            sync_names(target.parent)


@contextmanager
def written_to(place: Path | str) -> Iterator[None]:
    """The system does not say where a write failed. Inside, its error names this place."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(place)
        raise


def sync(path: Path) -> None:
    """Flush a file, or every file in a folder, to the disk."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def sync_names(folder: Path) -> None:
    """Flush a rename inside this folder to the disk, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_writable(folder: Path) -> None:
    """Create `folder` if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with written_to(folder), tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"probe")
    except OSError as error:
        if error.errno in _NO_ROOM:  # which is no mistake of the user's
            raise
        raise InputError(f"No file can be written in {folder}: {cause(error)}.") from None


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write an .npz file atomically, under exactly this name."""
    with atomic_file(path) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


@contextmanager
def last_npz_entry(
    file: IO[bytes], before: dict[str, np.ndarray], name: str
) -> Iterator[IO[bytes]]:
    """Write these arrays as an .npz, and open one more entry, for an .npy of any size."""
    with zipfile.ZipFile(file, "w") as archive:
        for key, values in before.items():
            with archive.open(f"{key}.npy", "w") as entry:
                np.lib.format.write_array(entry, values)
        with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
            yield entry


def write_npy_header(stream: IO[bytes], dtype: str, shape: tuple[int, ...]) -> None:
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record atomically, one entry a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    with atomic_file(path) as partial:
        partial.write_bytes(("{\n" + ",\n".join(lines) + "\n}\n").encode())
