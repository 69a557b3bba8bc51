"""A file of snapshots: which axis holds the channels, and its rows a block at a time."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError, check_integer, check_type, option
from keras_cadmm.files.containers import DataFile, release_pages
from keras_cadmm.files.labelled import is_labelled
from keras_cadmm.files.samples import Samples, find_samples
from keras_cadmm.geometry.limits import MAX_CHANNELS

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SnapshotFile:
    """Samples `[..., width]`. Snapshots are numbered in the order of the leading axes."""

    samples: Samples

    @property
    def width(self) -> int:
        return self.samples.shape[-1]

    def __len__(self) -> int:
        return math.prod(self.samples.shape[:-1])

    def blocks(self) -> Iterator[np.ndarray]:
        """Complex64 rows `[B, width]`, some megabytes at a time."""
        return _blocks(self.samples, self.samples.shape[:-1], self.width)


@dataclass(frozen=True)
class CovarianceFile(SnapshotFile):
    """Matrices `[..., width, width]`, which take the place of snapshots."""

    def __len__(self) -> int:
        return math.prod(self.samples.shape[:-2])

    def blocks(self) -> Iterator[np.ndarray]:
        return _blocks(self.samples, self.samples.shape[:-2], self.width**2)


def _blocks(samples: Samples, leading: tuple[int, ...], values_a_row: int) -> Iterator[np.ndarray]:
    size, total = max(2**19 // values_a_row, 1), math.prod(leading)
    for start in range(0, total, size):
        yield samples.read(np.unravel_index(np.arange(start, min(start + size, total)), leading))
        release_pages(samples.parts[0])


def open_covariances(file: DataFile, width: int | None, variable: str | None) -> CovarianceFile:
    """One matrix, or several along the first axes, or along a third as MATLAB stacks them."""

    def stacked(part: np.ndarray) -> np.ndarray:
        is_last = part.ndim == 3 and part.shape[0] == part.shape[1] != part.shape[2]
        return (np.moveaxis(part, 2, 0) if is_last else part)[None]

    def fits(found: Samples) -> bool:
        shape = found.viewed(stacked).shape
        return len(shape) > 2 and 2 <= shape[-1] == shape[-2] <= MAX_CHANNELS and 0 not in shape

    if not fits(samples := find_samples(file, variable, fits, width)):
        raise InputError(
            f"{file.path}: expected a square covariance matrix, or several, got {samples.name} of "
            f"shape {samples.shape}. For snapshots, give {option('joint')} in place of "
            f"{option('covariance')}."
        )
    return CovarianceFile(samples.viewed(stacked))


def open_snapshots(
    file: DataFile,
    width: int | None = None,
    variable: str | None = None,
    channel_axis: int | None = None,
    picked: Sequence[int] = (),
) -> SnapshotFile:
    """Open a file of `width` channels, or one from which the channels `picked` are to be taken."""

    def axes_that_fit(samples: Samples) -> list[int]:
        least = max([1, *picked]) + 1
        return [
            axis
            for axis, length in enumerate(samples.shape)
            if (length == width if width and not picked else least <= length <= MAX_CHANNELS)
        ]

    path = file.path
    if variable is None and is_labelled(file.variables):
        variable, channel_axis = "snapshots", -1 if channel_axis is None else channel_axis
    samples = find_samples(
        file, variable, lambda found: bool(axes_that_fit(found)), None if picked else width
    )
    if file.variables is not None and file.variables.is_stream:
        samples = _in_snapshots(path, samples, width if len(picked) != width else None)
    shape, axes = samples.shape, axes_that_fit(samples)
    if not math.prod(shape):
        raise InputError(f"{path} holds no snapshots: {samples.name} has the shape {shape}.")
    if channel_axis is None:
        _refuse_covariance(path, samples)
        channel_axis = samples.channel_axis
    if channel_axis is not None:
        check_integer(option("channel_axis"), channel_axis, -len(shape), len(shape) - 1)
        axes = [axis for axis in axes if axis == channel_axis % len(shape)]
    if not axes:
        wanted = f"at least {max(picked) + 1}" if picked else width or f"2 to {MAX_CHANNELS}"
        hint = f" Choose some with {option('channels')}." if width and not picked else ""
        where = "" if channel_axis is None else f" on axis {channel_axis}"
        raise InputError(
            f"{path}: expected {wanted} channels{where}, got {samples.name} of shape {shape}.{hint}"
        )
    if len(axes) > 1 and width and not picked:
        raise InputError(
            f"{path}: expected one axis of {width} channels, got axes "
            f"{' and '.join(map(str, axes))} of shape {shape}. "
            f"Pick one with {option('channel_axis')}."
        )
    if len(axes) > 1:
        logger.warning(
            "Assuming that axis %d of the shape %s holds the channels. %s chooses another axis.",
            *(axes[-1], shape, option("channel_axis")),
        )
    if channel_axis is None and not width and max(shape[axes[-1] :]) > MAX_CHANNELS:
        logger.warning(
            "Shape %s is read as %d channels, on axis %d. Its longer axis cannot hold the "
            "channels, because an array has at most %s of them.",
            *(shape, shape[axes[-1]], axes[-1], f"{MAX_CHANNELS:,}"),
        )
    return SnapshotFile(samples.viewed(lambda part: np.moveaxis(part, axes[-1], -1)[None]))


def read_snapshots(
    path: str | os.PathLike[str],
    channels: int | None = None,
    *,
    variable: str | None = None,
    channel_axis: int | None = None,
) -> np.ndarray:
    """Read all snapshots of a file, as complex64 `[B, M]`.

    Args:
        path: A NumPy, MATLAB, HDF5, SigMF, raw or text file.
        channels: The number of channels, M. It helps to find the variable and the axis.
        variable: The name of the samples' variable, or two names as "REAL,IMAG".
        channel_axis: The axis that holds the channels, counted from 0.
    """
    if channels is not None:
        check_integer("channels", channels, 1)
    if variable is not None:
        check_type("variable", variable, str)
    file = open_snapshots(DataFile(path), channels, variable, channel_axis)
    return file.samples.read().reshape(-1, file.width)


def _in_snapshots(path: Path, stream: Samples, width: int | None) -> Samples:
    if not width:
        raise InputError(
            f"{path} is a raw stream, which does not store its number of channels. Give the "
            f"geometry of all its channels with {option('array')} or {option('positions')}."
        )
    if stream.shape[0] % width:
        raise InputError(
            f"{path}: expected whole snapshots of {width} channels, got {stream.shape[0]} samples"
        )
    logger.warning("Reading each %d samples of the stream as one snapshot.", width)
    return Samples(stream.name, tuple(part.reshape(-1, width) for part in stream.parts), 1)


def _refuse_covariance(path: Path, samples: Samples) -> None:
    shape = samples.shape
    if len(shape) < 2 or not 2 <= shape[-1] == shape[-2] <= MAX_CHANNELS:
        return
    matrix = samples.read((0,) * (len(shape) - 2))
    if not np.isfinite(matrix).all() or not (matrix.diagonal().real > 0).all():
        return
    if np.abs(matrix - matrix.conj().T).max() <= 1e-4 * np.abs(matrix).max():
        raise InputError(
            f"{path}: expected snapshots, got a covariance matrix: {samples.name} {shape} is "
            "Hermitian. Give the samples that it was made from, or run `keras-cadmm estimate "
            "--covariance T` with their number."
        )
