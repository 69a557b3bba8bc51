"""A recording's images as one .npz or HDF5 file, written a frame at a time."""

import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._files import atomic_file, check_writable, last_npz_entry, write_npy_header
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.products.image import Image

FORMAT_VERSION = 1
_SUFFIXES = (".npz", ".h5", ".hdf5")
_CHUNK_BYTES = 2**20  # the size of HDF5's default cache of chunks


def check_image_path(path: Path) -> None:
    """Refuse a path that images cannot be written to, before any are made."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{option('out')}: expected a name that ends in .npz or .h5, got {path}")
    if path.exists() and not path.is_file():
        raise InputError(f"{option('out')}: expected the name of a plain file, got {path}")
    check_writable(path.resolve().parent)


def check_room(path: Path, size: int) -> None:
    """Refuse so many bytes of images if the disk cannot take them."""
    free = shutil.disk_usage(path.resolve().parent).free
    if size > free:
        raise InputError(
            f"the images would take {size / 1e9:,.1f} GB, but the disk of {path} has only "
            f"{free / 1e9:,.1f} GB free. Take fewer with {option('frames')}, or make them smaller "
            f"with {option('max_range_m')} or {option('field_of_view')}."
        )


def write_images(path: Path, images: Iterator[Image], count: int | None) -> None:
    """Write the file whole or not at all. `count` is None if it is not known in advance."""
    first = next(images)
    axes = {"range_bin": first.range_bin} if first.range_m is None else {"range_m": first.range_m}
    axes |= {"u": first.u} if first.w is None else {"u": first.u, "w": first.w}
    beside = axes | {"format_version": np.array(FORMAT_VERSION)}
    powers = (image.power.astype("<f4", copy=False) for image in chain([first], images))
    with atomic_file(path) as partial:
        if path.suffix.lower() == ".npz":
            _write_npz(partial, beside, powers, first.power.shape, count)
        else:
            _write_hdf5(partial, beside, powers, first.power.shape)


def _write_npz(
    path: Path,
    beside: dict[str, np.ndarray],
    powers: Iterator[np.ndarray],
    shape: tuple[int, ...],
    count: int | None,
) -> None:
    with ExitStack() as stack:
        pieces: Iterator[memoryview | bytes] = (power.data.cast("B") for power in powers)
        if count is None:  # the header comes first and holds the count, so the frames must wait
            waiting = stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
            count = sum(bool(waiting.write(piece)) for piece in pieces)
            waiting.seek(0)
            pieces = iter(lambda: waiting.read(_CHUNK_BYTES), b"")
        file = stack.enter_context(path.open("wb"))
        entry = stack.enter_context(last_npz_entry(file, beside, "power"))
        write_npy_header(entry, "<f4", (count, *shape))
        entry.writelines(pieces)


def _write_hdf5(
    path: Path, beside: dict[str, np.ndarray], powers: Iterator[np.ndarray], shape: tuple[int, ...]
) -> None:
    import h5py

    with _QuietFile(path, "w+") as stream:
        with h5py.File(stream, "w") as file:
            file.update(beside)
            stored = file.create_dataset(
                "power", (0, *shape), "<f4", maxshape=(None, *shape), chunks=(1, *shape)
            )
            for index, power in enumerate(powers):
                stored.resize(index + 1, 0)
                stored[index] = power
                if stream.failure:
                    break
        if stream.failure:
            raise stream.failure


class _QuietFile(io.FileIO):
    """A file that keeps a failed write to itself, because HDF5 crashes the process after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0
