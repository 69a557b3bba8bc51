"""Writing files whole or not at all, and reading NumPy archives without trusting them."""

import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from keras_cadmm.errors import InputError, cause

# What NumPy and zipfile raise on a damaged file.
DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)
DEFLATE_LIMIT = 1032  # deflate cannot compress by more than this


@contextmanager
def staged(parent: Path, suffix: str = "") -> Iterator[Path]:
    """An unused hidden path in `parent`. Whatever is still there at the end is removed."""
    path = parent / f".partial-{uuid.uuid4().hex[:12]}{suffix}"
    try:
        yield path
    finally:
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        elif path.exists():
            path.unlink()


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` once the block has succeeded."""
    check_writable(path.parent)
    if path.is_dir():
        raise InputError(f"{path}: expected a file name, got a folder")
    with staged(path.parent, path.suffix) as partial:
        yield partial
        sync(partial)
        partial.replace(path)


def sync(path: Path) -> None:
    """Flush a file, or every file in a folder, to the disk."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def check_writable(folder: Path) -> None:
    """Create `folder` if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staged(folder) as probe:
            probe.write_bytes(b"probe")
    except OSError as error:
        raise InputError(
            f"{folder}: expected a folder that can be written, got: {cause(error)}"
        ) from None


def is_one_of(path: Path, others: Iterable[str | Path | None]) -> bool:
    """Whether writing to `path` would replace one of these files."""
    return path.exists() and any(p and Path(p).exists() and path.samefile(p) for p in others)


def npy_header(stream: IO[bytes], available: int) -> tuple[tuple[int, ...], np.dtype]:
    """Raises ValueError if the header asks for a pickle, or for more bytes than there are."""
    major, _ = np.lib.format.read_magic(stream)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    claimed, held = math.prod(shape) * dtype.itemsize, available - stream.tell()
    if claimed > held:
        raise ValueError(f"it is truncated: its header claims {claimed} bytes, it holds {held}")
    return shape, dtype


def npz_header(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> tuple[tuple[int, ...], np.dtype]:
    ratio = 1 if member.compress_type == zipfile.ZIP_STORED else DEFLATE_LIMIT
    with archive.open(member) as stream:
        size = Path(str(archive.filename)).stat().st_size
        return npy_header(stream, min(member.file_size, ratio * size))


def npz_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    npz_header(archive, member)
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """Every array of an .npz file."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = (m for m in archive.infolist() if m.filename.endswith(".npy"))
            return {member.filename[:-4]: npz_member(archive, member) for member in members}
    except DAMAGE as error:
        raise InputError(f"{path}: expected a whole .npz file, got: {cause(error)}") from None


def write_npz(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write an .npz file atomically, under exactly this name."""
    with atomic_file(path) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record atomically, one entry a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    with atomic_file(path) as partial:
        partial.write_bytes(("{\n" + ",\n".join(lines) + "\n}\n").encode())
