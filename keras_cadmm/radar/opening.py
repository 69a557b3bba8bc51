"""Telling what kind of source a recording is, and opening it."""

import itertools
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.options import ADC
from keras_cadmm.description.partial import PartialRadar
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, as_path, check_type, option
from keras_cadmm.files import pcap
from keras_cadmm.files.containers import (
    NPY_SIGNATURE,
    SIGNATURE_BYTES,
    DataFile,
    first_bytes,
    has_signature,
    is_wave,
)
from keras_cadmm.files.pipes import Pipe, is_pipe
from keras_cadmm.files.receivers import natural_order
from keras_cadmm.files.samples import find_samples
from keras_cadmm.radar.captures import cubes
from keras_cadmm.radar.captures.datagrams import (
    as_datagram,
    datagrams_among,
    datagrams_in,
    has_datagrams,
)
from keras_cadmm.radar.captures.domains import Restorer
from keras_cadmm.radar.captures.frames import FrameFile, Frames, converted, example_of
from keras_cadmm.radar.captures.lvds_headers import has_lvds_headers
from keras_cadmm.radar.captures.plain_words import PlainWords
from keras_cadmm.radar.captures.reader import CaptureReader
from keras_cadmm.radar.captures.stream import has_packet_headers
from keras_cadmm.radar.inspection.advice.captures import CaptureAdvisor
from keras_cadmm.radar.inspection.advice.cubes import CubeAdvisor

PathLike = str | os.PathLike[str]
_STREAM = "the stream"  # what messages call an open file or an iterator of bytes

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
        path: A file of cubes, a `.bin` capture or a pcap file; or a list of one recording's files.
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
    frames = opener.files([DataFile(one) for one in paths])
    assert isinstance(frames, FrameFile)
    return frames


def is_capture(path: Path) -> bool:
    """Whether the file is named as a raw capture is."""
    return path.suffix.lower() == ".bin"


def holds_capture(path: Path) -> bool:
    """Whether it is named as one, or as a file of network packets."""
    return is_capture(path) or path.suffix.lower() in pcap.SUFFIXES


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
        self,
        sources: Sources,
        axes: str | None,
        variable: str | None,
        advisor: CaptureAdvisor,
        domain: str = ADC,
    ) -> None:
        for keyword, value in (("axes", axes), ("variable", variable)):
            if value is not None:
                check_type(option(keyword), value, str)
        self._sources, self._axes, self._variable = sources, axes, variable
        self._advisor, self._domain = advisor, domain
        self._cube_advisor = CubeAdvisor(sources, advisor.trials, axes, variable, domain)
        self._capture: Capture | None = sources.first("capture")

    def open(self, source: Any) -> Frames:
        """The ADC samples of any source that `Recording` takes."""
        if _is_path(source):
            return self._named([as_path(source, "source")])
        if isinstance(source, FrameFile) and not (self._capture or self._axes or self._variable):
            return self._checked(source)
        if hasattr(source, "readinto"):
            return self._pipe(Pipe.of_stream(_STREAM, source))
        if _is_raw(source):
            return self._raw(iter([source]))
        if hasattr(source, "__array__"):
            self._refuse_variable()
            return self._cubes(source, lambda: cubes.open_array(source, self._sources, self._axes))
        if isinstance(source, Mapping) or not np.iterable(source):
            raise InputError(
                "source: expected a file, a list of files, an array of frames or an iterator of "
                f"frames, got {type(source).__name__}"
            )
        return self._members(source)

    def files(self, files: Sequence[DataFile]) -> Frames:
        """The frames of the parts of one capture, or of one or more cubes."""
        paths = [file.path for file in files]
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError("One of the files was given twice. Give each file once.")
        are_captures = [holds_capture(path) for path in paths]
        if all(are_captures) and self._axes is None:
            return self._checked(self._reader(str(paths[0])).open_files(files))
        if any(are_captures) and not all(are_captures):
            raise InputError(
                "expected several cubes, or the .bin parts of one capture, got a mix of both: "
                f"{', '.join(map(str, paths[:8]))}"
            )
        if len(files) > 1:
            files = sorted(files, key=lambda file: natural_order(file.path))
            first, last = files[0].path, files[-1].path
            logger.info("Reading %d files in order, from %s to %s.", len(files), first, last)
        if all(are_captures):
            paths = [file.path for file in files]
            words = self._plain_words(str(paths[0]), partial(first_bytes, paths[0]))
            return self._checked(words.open_files(paths))
        return self._cubes(
            files[0], lambda: cubes.open_files(files, self._sources, self._axes, self._variable)
        )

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
            return self._cubes(
                first, lambda: cubes.open_sequence(source, self._sources, self._axes)
            )
        arrays = itertools.chain([first], rest)
        return self._cubes(first, lambda: cubes.open_iterator(arrays, self._sources, self._axes))

    def _named(self, paths: list[Path]) -> Frames:
        if len(paths) == 1 and is_pipe(paths[0]):
            return self._pipe(Pipe.open(paths[0]))
        return self.files([DataFile(path) for path in paths])

    def _raw(self, source: Iterator[Any]) -> Frames:
        """The first piece shows whether these are datagrams, or any stretches of bytes."""
        first = _as_bytes(next(source))
        pieces = itertools.chain([first], map(_as_bytes, source))
        if self._axes is None and as_datagram(first) and not has_packet_headers(first):
            return self._checked(self._reader(_STREAM).open_datagrams(datagrams_among(pieces)))
        return self._pipe(Pipe(_STREAM, pieces))

    def _pipe(self, pipe: Pipe) -> Frames:
        """A form that cannot be read in order is first kept in a temporary file."""
        head = pipe.peek(SIGNATURE_BYTES)
        if not head:
            raise InputError(f"No data came from {pipe.name}.")
        if head.startswith(NPY_SIGNATURE) and self._variable is None:
            return self._checked(cubes.open_npy_pipe(pipe, self._sources, self._axes))
        if has_signature(head):
            return self.files([DataFile(pipe)])
        if self._axes is not None:
            return self._checked(self._plain_words(pipe.name, pipe.peek).open_pipe(pipe))
        reader = self._reader(pipe.name)
        if has_datagrams(head):
            return self._checked(reader.open_datagrams(datagrams_in(pipe)))
        return self._checked(reader.open_pipe(pipe))

    def _reader(self, name: str) -> CaptureReader:
        capture, settings = self._capture_of(name), self._sources.first("settings")
        if settings and settings.unreadable:
            raise InputError(
                f"{name} cannot be read, because it was recorded with {settings.unreadable}."
            )
        unstated = self._sources.first("unstated") or frozenset()
        return CaptureReader(name, capture, unstated, self._advisor)

    def _plain_words(self, name: str, peek: Callable[[int], bytes]) -> PlainWords:
        """The reader of a plain array, of which `peek` gives the first so many bytes."""
        assert self._axes is not None
        head = peek(SIGNATURE_BYTES)
        if has_datagrams(head) or has_packet_headers(head) or has_lvds_headers(head):
            raise InputError(
                f"{name} is a capture with headers, which has no axes to name. Leave out "
                f"{option('axes')}."
            )
        capture = self._capture_of(name)
        words = PlainWords(self._axes, capture)
        self._advisor.check_plain_axes(peek(words.frame_bytes), self._axes, capture)
        return words

    def _capture_of(self, name: str) -> Capture:
        """The shape of the frames in a file of 16-bit words, which does not store it."""
        if self._capture is None:
            raise InputError(
                f"{name} is a .bin capture, which does not store the shape of its frames. Give "
                f"{option('chirp')} with the radar's settings file, or with a TOML file that has "
                "a [capture] table."
            )
        if self._variable is not None:
            raise InputError(
                f"{name} is a .bin capture, which has no variables to name. Leave out "
                f"{option('variable')}."
            )
        return self._capture

    def _refuse_variable(self) -> None:
        if self._variable is not None:
            raise InputError(f"{option('variable')}: would have no effect on arrays in memory")

    def _cubes(self, first: Any, open_them: Callable[[], Frames]) -> Frames:
        """The frames of cubes. If their axes do not fit as they are read, an error names others.

        Args:
            first: The first cube, as an array or as a file.
        """
        try:
            frames = open_them()
        except InputError as error:
            other_axes = self._cube_advisor.other_axes(first)
            if other_axes is None:
                raise
            raise InputError(f"{str(error).rstrip('.')}. The data fit {other_axes}.") from None
        if frames.axes is not None and not cubes.is_usable(frames.axes, self._sources):
            other_axes = self._cube_advisor.other_axes(first)
            if other_axes is not None:
                raise InputError(
                    f"The cube's axes were read as {frames.axes}, which gives {frames.channels} "
                    f"channels of {frames.chirp_samples} samples. The data fit {other_axes}."
                )
        return self._checked(frames, first)

    def _checked(self, frames: Frames, first_cube: Any = None) -> Frames:
        """The frames as ADC samples, after a look at one of them."""
        advisor, capture = self._advisor, self._capture
        if self._domain == ADC and (advisor.is_contradicted or not (advisor.trials or capture)):
            return frames
        frame = stored = example_of(frames)
        if self._domain != ADC:
            restore = Restorer(self._domain, stored)
            frame = restore(stored)
            frames = converted(frames, restore, frame.shape)
        advisor.contradict(self._cube_advisor.misreading(frames, frame, stored, first_cube))
        if capture is not None and not advisor.is_contradicted:
            advisor.say_if_iq_is_wrong(frame, capture, is_bin_file=frames.capture is not None)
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
