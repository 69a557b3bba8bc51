"""A file of snapshots: which axis holds the channels, and its rows a block at a time."""

import logging
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm._reading import release_pages
from keras_cadmm.errors import InputError, check_integer, check_type, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import is_labelled
from keras_cadmm.files.receivers import as_one_array
from keras_cadmm.files.rows import VALUES_AT_ONCE, InSequence, Rows
from keras_cadmm.files.samples import Samples, find_samples
from keras_cadmm.files.streams import Unpacked
from keras_cadmm.geometry.limits import MAX_CHANNELS

logger = logging.getLogger(__name__)


class SnapshotFile(Rows):
    """Samples `[..., width]`. Snapshots are numbered in the order of the `leading` axes."""

    def __init__(self, path: Path, samples: Samples) -> None:
        self.path, self._samples, self.width = path, samples, samples.shape[-1]
        self.leading = samples.shape[:-1]

    def __len__(self) -> int:
        return math.prod(self.leading)

    def read(self, start: int, stop: int) -> np.ndarray:
        rows = self._samples.read(np.unravel_index(np.arange(start, stop), self.leading))
        release_pages(self._samples.parts[0])
        return rows


class CovarianceFile(SnapshotFile):
    """Matrices `[..., width, width]`, which take the place of snapshots."""

    def __init__(self, path: Path, samples: Samples) -> None:
        super().__init__(path, samples)
        self.leading = samples.shape[:-2]

    def rows_at_once(self) -> int:
        return max(VALUES_AT_ONCE // self.width**2, 1)


def open_covariances(file: DataFile, width: int | None, variable: str | None) -> Rows:
    """One matrix, or several along the first axes, or along a third as MATLAB stacks them."""

    def stacked(part: np.ndarray) -> np.ndarray:
        is_last = part.ndim == 3 and part.shape[0] == part.shape[1] != part.shape[2]
        return (np.moveaxis(part, 2, 0) if is_last else part)[None]

    def fits(found: Samples) -> bool:
        shape = found.viewed(stacked).shape
        return len(shape) > 2 and 2 <= shape[-1] == shape[-2] <= MAX_CHANNELS and 0 not in shape

    parts = [find_samples(part, variable, fits, width) for part in file.split()]
    for samples in parts:
        if not fits(samples):
            raise InputError(
                f"{file.path}: expected a square covariance matrix, or several, got {samples.name} "
                f"of shape {samples.shape}. For snapshots, give {option('joint')} in place of "
                f"{option('covariance')}."
            )
    return InSequence([CovarianceFile(file.path, samples.viewed(stacked)) for samples in parts])


def open_snapshots(
    files: Sequence[DataFile],
    width: int | None = None,
    variable: str | None = None,
    channel_axis: int | None = None,
    picked: Sequence[int] = (),
) -> Rows:
    """Open `width` channels, or more from which the channels `picked` are to be taken.

    Several files are the receivers of one array.
    """
    if len(files) == 1 and not files[0].streams:
        return _in_container(files[0], width, variable, channel_axis, picked)
    receivers = as_one_array([one for file in files for one in _receivers_in(file, variable)])
    if receivers.width == 1:
        return Unpacked(receivers, width if len(picked) != width else None, channel_axis)
    names = ", ".join(str(file.path) for file in files)
    if channel_axis not in ((None, 1, -1) if len(files) == 1 else (None,)):
        raise InputError(
            f"{option('channel_axis')}: would have no effect, since the channels of {names} are "
            "known"
        )
    if not picked and width not in (None, receivers.width):
        raise InputError(
            f"{names}: expected {width} channels, got {receivers.width}. Check the geometry, or "
            f"choose some with {option('channels')}."
        )
    return receivers


def _receivers_in(file: DataFile, variable: str | None) -> Sequence[Rows]:
    """A software radio's recordings, or the one vector of samples that another file holds."""

    def is_vector(samples: Samples) -> bool:
        return 0 < math.prod(samples.shape) == max(samples.shape)

    if file.streams:
        if variable not in (None, "samples"):
            raise InputError(f"{file.path}: expected a variable named {variable!r}, got none")
        return file.streams
    parts = [find_samples(part, variable, is_vector) for part in file.split()]
    for samples in parts:
        if not is_vector(samples):
            raise InputError(
                f"{file.path}: expected the samples of one receiver, since several files were "
                f"given, got {samples.name} of shape {samples.shape}"
            )
    columns = (samples.viewed(lambda values: values.reshape(-1, 1)) for samples in parts)
    return [InSequence([SnapshotFile(file.path, column) for column in columns])]


def _in_container(
    file: DataFile,
    width: int | None,
    variable: str | None,
    channel_axis: int | None,
    picked: Sequence[int],
) -> Rows:
    """Arrays that were appended to the first have their channels on the same axis."""
    first, *others = file.split()
    axis, samples = _channels_in(first, width, variable, channel_axis, picked)

    def rows_of(part: Samples) -> Rows:
        if len(part.shape) != len(samples.shape):
            raise InputError(
                f"{file.path}: expected arrays like its first, of shape {samples.shape}, got "
                f"{part.shape}"
            )
        return SnapshotFile(file.path, part.viewed(lambda v: np.moveaxis(v, axis, -1)[None]))

    if not others:
        return rows_of(samples)
    later = (
        find_samples(one, variable, lambda _: True, None if picked else width) for one in others
    )
    return InSequence([rows_of(samples), *map(rows_of, later)])


def _channels_in(
    file: DataFile,
    width: int | None,
    variable: str | None,
    channel_axis: int | None,
    picked: Sequence[int],
) -> tuple[int, Samples]:
    """The samples of a file, after the axis that holds their channels."""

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
    return axes[-1], samples


def read_snapshots(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    channels: int | None = None,
    *,
    variable: str | None = None,
    channel_axis: int | None = None,
) -> np.ndarray:
    """Read all snapshots of a file, as complex64 `[B, M]`.

    Args:
        path: A NumPy, MATLAB, HDF5, SigMF, raw or text file. Or a list of one for each receiver.
        channels: The number of channels, M. It helps to find the variable and the axis.
        variable: The name of the samples' variable, or two names as "REAL,IMAG".
        channel_axis: The axis that holds the channels, counted from 0.
    """
    if channels is not None:
        check_integer("channels", channels, 1)
    if variable is not None:
        check_type("variable", variable, str)
    paths: Any = path if isinstance(path, list | tuple) and path else [path]
    rows = open_snapshots([DataFile(one) for one in paths], channels, variable, channel_axis)
    return rows.read(0, len(rows))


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
