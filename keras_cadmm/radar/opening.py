"""Telling what kind of source a recording is, and opening it."""

import itertools
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, as_path, check_type, option
from keras_cadmm.files.containers import (
    NPY_SIGNATURE,
    SIGNATURE_BYTES,
    DataFile,
    has_signature,
    is_wave,
)
from keras_cadmm.files.pipes import Pipe, is_pipe
from keras_cadmm.files.receivers import natural_order
from keras_cadmm.files.samples import find_samples
from keras_cadmm.radar.captures import cubes
from keras_cadmm.radar.captures.frames import FrameFile, Frames, FrameStream
from keras_cadmm.radar.captures.lvds_headers import has_lvds_headers
from keras_cadmm.radar.captures.reader import CaptureReader
from keras_cadmm.radar.captures.stream import has_packet_headers
from keras_cadmm.radar.inspection.advice.captures import CaptureAdvisor

PathLike = str | os.PathLike[str]
_Frames = TypeVar("_Frames", FrameFile, FrameStream)

logger = logging.getLogger(__name__)


def open_frames(
    path: PathLike | Sequence[PathLike],
    *,
    axes: str | None = None,
    variable: str | None = None,
    capture: Capture | None = None,
) -> FrameFile:
    """Open a file of frames, without any knowledge of the board.

    To get a board's points, use `Recording`, which also knows its antennas and inverted channels.

    Args:
        path: A file of cubes or a `.bin` capture; or a list of one recording's files.
        axes: The order of a cube's axes, named from frame, chirp, channel (or tx and rx) and
            sample. By default "chirp,channel,sample", after "frame" if there are four axes; or the
            only order that fits `capture`.
        variable: The name of the samples' variable in a file, or two names as "REAL,IMAG".
        capture: The `Capture`, which a `.bin` file needs. A cube of another shape is refused.

    Returns:
        A sequence of frames `[chirps, channels, samples]` as they were recorded. Each is read when
        it is needed.
    """
    is_list = isinstance(path, Sequence) and not isinstance(path, str)
    paths = [as_path(one) for one in (path if is_list else [path])]  # type: ignore[union-attr]
    if not paths:
        raise InputError("path: expected a file, got an empty list")
    if capture is not None:
        check_type("capture", capture, Capture)
    # 1 is the default, which a cube's channels may contradict.
    transmitters = capture.transmitters if capture and capture.transmitters > 1 else None
    sources = Sources(stored={"capture": PartialRadar(capture=capture, transmitters=transmitters)})
    opener = Opener(sources, axes, variable, CaptureAdvisor(None))
    return opener.files([DataFile(one) for one in paths])


def is_capture(path: Path) -> bool:
    """Whether the file is named as a raw capture is."""
    return path.suffix.lower() == ".bin"


def has_a_cube(file: DataFile) -> bool:
    """Whether one of its variables has three axes or more."""
    variables = None if is_wave(file.path) else file.variables
    return variables is not None and any(v.ndim >= 3 for v in variables.outlines.values())


def looks_like_frames(file: DataFile, sources: Sources, variable: str | None) -> bool:
    """Whether this is a cube in the usual order, and not snapshots with the channels last."""
    if not has_a_cube(file):
        return False
    first = file.split()[0]
    shape = find_samples(first, variable, lambda found: len(found.shape) in (3, 4), real=True).shape
    if len(shape) not in (3, 4) or shape[-1] < 16:
        return False
    if sources.array_size is None:
        return 1 < shape[-2] < shape[-1]
    if sources.fits_frames(shape[-2]):
        return True
    # The transmitters may follow each other along the chirps.
    return sources.fits(shape[-2] * sources.mimo_transmitters) and not sources.fits(shape[-1])


class Opener:
    """Opens any source, with all that is known of the radar to tell a cube's axes apart."""

    def __init__(
        self, sources: Sources, axes: str | None, variable: str | None, advisor: CaptureAdvisor
    ) -> None:
        self._advisor = advisor
        for keyword, value in (("axes", axes), ("variable", variable)):
            if value is not None:
                check_type(option(keyword), value, str)
        self._sources, self._axes, self._variable = sources, axes, variable
        self._capture: Capture | None = sources.first("capture")

    def open(self, source: Any) -> Frames:
        """The frames of any source that `Recording` takes."""
        if _is_path(source):
            return self._named([as_path(source, "source")])
        if isinstance(source, FrameFile) and not (self._capture or self._axes or self._variable):
            return source
        if hasattr(source, "readinto"):
            return self._pipe(Pipe.of_stream("the stream", source))
        if _is_raw(source):
            return self._raw(iter([source]))
        if hasattr(source, "__array__"):
            self._refuse_variable()
            return self._checked(cubes.open_array(source, self._sources, self._axes))
        if isinstance(source, Mapping) or not np.iterable(source):
            raise InputError(
                "source: expected a file, a list of files, an array of frames or an iterator of "
                f"frames, got {type(source).__name__}"
            )
        return self._members(source)

    def files(self, files: Sequence[DataFile]) -> FrameFile:
        """The frames of the parts of one capture, or of one or more cubes."""
        paths = [file.path for file in files]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("One of the files was given twice. Give each file once.")
        if all(map(is_capture, paths)):
            return self._capture_in(files)
        if len(files) > 1:
            if any(map(is_capture, paths)):
                raise InputError(
                    "expected several cubes, or the .bin parts of one capture, got a mix of both: "
                    f"{', '.join(map(str, paths[:8]))}"
                )
            files = sorted(files, key=lambda file: natural_order(file.path))
            first, last = files[0].path, files[-1].path
            logger.info("Reading %d files in order, from %s to %s.", len(files), first, last)
        return self._checked(cubes.open_files(files, self._sources, self._axes, self._variable))

    def _members(self, source: Any) -> Frames:
        """Open a collection or an iterator by the kind of its first member."""
        rest = iter(source)
        try:
            first = next(rest)
        except StopIteration:
            raise InputError(
                f"source: expected frames or files, got an empty {type(source).__name__}"
            ) from None
        if isinstance(first, DataFile):
            return self.files([first, *rest])
        if _is_path(first):
            paths = [as_path(path, "source") for path in (first, *rest)]
            # A set, or the result of a search, has no order of its own.
            is_ordered = isinstance(source, Sequence)
            return self._named(paths if is_ordered else sorted(paths, key=natural_order))
        if _is_raw(first):
            return self._raw(itertools.chain([first], rest))
        self._refuse_variable()
        if hasattr(source, "__len__") and hasattr(source, "__getitem__"):
            return self._checked(cubes.open_sequence(source, self._sources, self._axes))
        arrays = itertools.chain([first], rest)
        return self._checked(cubes.open_iterator(arrays, self._sources, self._axes))

    def _named(self, paths: list[Path]) -> Frames:
        if len(paths) == 1 and is_pipe(paths[0]):
            return self._pipe(Pipe.open(paths[0]))
        return self.files([DataFile(path) for path in paths])

    def _raw(self, pieces: Iterator[Any]) -> Frames:
        return self._pipe(Pipe("the stream", map(_as_bytes, pieces)))

    def _pipe(self, pipe: Pipe) -> Frames:
        """A form that cannot be read in order is first kept in a temporary file."""
        head = pipe.peek(SIGNATURE_BYTES)
        if not head:
            raise InputError(f"No data came from {pipe.name}.")
        if head.startswith(NPY_SIGNATURE) and self._variable is None:
            return self._checked(cubes.open_npy_pipe(pipe, self._sources, self._axes))
        if has_signature(head):
            return self.files([DataFile(pipe)])
        reader = self._reader(pipe.name)
        if has_packet_headers(head) or has_lvds_headers(head):
            logger.info("Reading %s to its end first, to put its packets in order.", pipe.name)
            return self._checked(reader.open_files([DataFile(pipe)]))
        return self._checked(reader.open_pipe(pipe))

    def _capture_in(self, files: Sequence[DataFile]) -> FrameFile:
        return self._checked(self._reader(str(files[0].path)).open_files(files))

    def _reader(self, name: str) -> CaptureReader:
        if self._capture is None:
            raise InputError(
                f"{name} is a .bin capture, which does not store the shape of its frames. Give "
                f"{option('chirp')} with the radar's settings file, or with a TOML file that has "
                "a [capture] table."
            )
        if self._axes is not None or self._variable is not None:
            raise InputError(
                f"{name} is a .bin capture, which has no axes or variables to name. Leave out "
                f"{option('axes')} and {option('variable')}."
            )
        settings = self._sources.first("settings")
        if settings and settings.unreadable:
            raise InputError(
                f"{name} cannot be read, because it was recorded with {settings.unreadable}."
            )
        unstated = self._sources.first("unstated") or frozenset()
        return CaptureReader(name, self._capture, unstated, self._advisor)

    def _refuse_variable(self) -> None:
        if self._variable is not None:
            raise InputError(f"{option('variable')}: would have no effect on arrays in memory")

    def _checked(self, frames: _Frames) -> _Frames:
        """The frames, after a look at the I and Q of one of them, if there are settings."""
        capture = self._capture
        if capture is None or self._advisor.is_contradicted:
            return frames
        with frames.notices.held():
            frame = frames.first if isinstance(frames, FrameStream) else frames[len(frames) // 2]
        self._advisor.say_if_iq_is_wrong(frame, capture, is_bin_file=frames.capture is not None)
        return frames


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_raw(value: Any) -> bool:
    """Whether this is a stretch of a capture: bytes, or a flat array of bytes or 16-bit words."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype.kind in "iu" and value.itemsize <= 2
    return isinstance(value, bytes | bytearray | memoryview)


def _as_bytes(piece: Any) -> bytes:
    if not _is_raw(piece):
        raise InputError(f"source: expected more of a capture's bytes, got {type(piece).__name__}")
    if isinstance(piece, np.ndarray):
        return piece.astype(piece.dtype.newbyteorder("<"), copy=False).tobytes()
    return bytes(piece)
