"""Writing files whole or not at all, and reading them without trusting them."""

import errno
import hashlib
import json
import math
import mmap
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from keras_cadmm._ledger import expect_output, finish_output, open_input
from keras_cadmm._partials import PREFIX, staged
from keras_cadmm.errors import Damaged, InputError, cause

# What a parser raises on a damaged file.
DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    TypeError,
    AttributeError,
    LookupError,
    ArithmeticError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
DEFLATE_LIMIT = 1032  # deflate cannot compress by more than this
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


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Inside, an `InputError` is about this file, and gets its name unless it has it already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((str(path), Path(path).name)):
            raise
        raise InputError(f"{path}: {error}") from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """The same, and whatever else a parser raises is reported as damage to this kind of file."""
    with blaming(path):
        try:
            yield
        except InputError:
            raise
        except zipfile.BadZipFile:
            raise InputError(
                f"{path} is not a complete {kind}: it was cut short, or it fails its CRC check."
            ) from None
        except DAMAGE as error:
            raise InputError(f"{path} is not a complete {kind}: {cause(error)}.") from None


def mapped(path: Path) -> np.ndarray:
    """The bytes of an input, which are read only as they are used."""
    with open_input(path) as stream:
        return np.memmap(stream, np.uint8, "r") if path.stat().st_size else np.zeros(0, np.uint8)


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


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def npy_header_in(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type. `stream` needs only `read`."""
    formats = np.lib.format
    try:
        major, _ = formats.read_magic(stream)
        read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        shape, is_fortran, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError, RecursionError):
        raise Damaged("the header of an array is truncated or damaged") from None
    if min(shape, default=0) < 0:
        raise Damaged(f"an array has the shape {shape}")
    if dtype.hasobject:
        raise Damaged("it holds pickled Python objects, which are never loaded")
    return shape, is_fortran, dtype


def npy_header(stream: IO[bytes], available: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Raises `Damaged` if the header asks for a pickle, or for more bytes than there are."""
    shape, is_fortran, dtype = npy_header_in(stream)
    claimed, held = math.prod(shape) * dtype.itemsize, available - stream.tell()
    if claimed > held:
        raise Damaged(f"it is truncated: its header claims {claimed} bytes, it holds {held}")
    return shape, is_fortran, dtype


def npz_header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> tuple[tuple[int, ...], np.dtype]:
    ratio = 1 if member.compress_type == zipfile.ZIP_STORED else DEFLATE_LIMIT
    with archive.open(member) as stream:
        size = Path(str(archive.filename)).stat().st_size
        shape, _, dtype = npy_header(stream, min(member.file_size, ratio * size))
    return shape, dtype


def npz_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npz_header(archive, member)
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """Every array of an .npz file."""
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        members = (m for m in archive.infolist() if m.filename.endswith(".npy"))
        return {member.filename[:-4]: npz_member(archive, member) for member in members}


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
