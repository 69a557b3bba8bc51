"""Spectra, written a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from keras_cadmm._files import atomic_file, last_npz_entry, write_npy_header
from keras_cadmm.errors import InputError
from keras_cadmm.geometry.array import Array, GridSize
from keras_cadmm.geometry.grid import shape_of

FORMAT_VERSION = 1


@contextmanager
def spectrum_file(
    path: Path, rows: int, array: Array, grid_size: GridSize
) -> Iterator[Callable[[np.ndarray], object]]:
    """Gives a function that appends spectra. An .npz also has each bin's direction, or NaN."""
    if path.suffix.lower() not in (".npy", ".npz"):
        raise InputError(f"--spectrum: expected a name that ends in .npy or .npz, got {path}")
    shape = shape_of(grid_size)
    with atomic_file(path) as partial, ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(partial.open("wb"))
        if path.suffix.lower() == ".npz":
            frequency = array.from_vectors(np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5)
            beside = {"format_version": np.array(FORMAT_VERSION), **array.directions(frequency)}
            stream = stack.enter_context(last_npz_entry(stream, beside, "spectrum"))
        write_npy_header(stream, "<c8", (rows, *shape))
        yield lambda spectra: stream.write(spectra.astype("<c8").tobytes())
