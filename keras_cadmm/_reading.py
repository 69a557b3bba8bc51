"""Reading files without trusting them, and naming the file when that fails."""

import math
import mmap
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from keras_cadmm._ledger import open_input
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


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    """Inside, an `InputError` is about this file, and gets its name unless it has it already."""
    try:
        yield
    except InputError as error:
        if re.match(rf"({re.escape(str(path))}|{re.escape(Path(path).name)})\W", str(error)):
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
