"""Frames from arrays with named axes: in files, in memory, or from an iterator."""

import bisect
import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from keras_cadmm._files import DAMAGE, npy_header_in
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, as_numbers, cause, option
from keras_cadmm.files.containers import DataFile, release_pages
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.files.samples import Samples, find_samples, samples_in
from keras_cadmm.radar.captures.axes import axis_names, find_layout
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream

logger = logging.getLogger(__name__)


class Cubes:
    """Reads the cubes of one recording, which may differ only in their number of frames.

    Args:
        first: The first cube, or its outline.
        are_frames: Each cube is expected to be one frame, so four axes are tx and rx, not frame.
    """

    def __init__(
        self,
        name: str,
        first: Samples,
        axes: str | None,
        sources: Sources,
        are_frames: bool = False,
    ) -> None:
        if len(first.shape) not in _ranks(axes) or not math.prod(first.shape):
            raise InputError(
                f"{name}: expected a cube of ({axes or '[frame,] chirp, channel, sample'}), got "
                f"{first.name} of shape {first.shape}. {option('axes')} names other layouts."
            )
        names = None if axes is None else axis_names(axes)
        self.layout = find_layout(name, first.shape, names, sources, are_frames)
        if first.is_real and not ((capture := sources.first("capture")) and capture.real):
            logger.warning(
                "%s has real-only samples, so the range reaches half as far as with complex ones.",
                name,
            )
        self._name, self._shape, self._is_real = name, first.shape, first.is_real
        _, chirps, transmitters, receivers, samples = self.layout.arrange(first.parts[0]).shape
        self.frame_shape = chirps, transmitters * receivers, samples
        self._is_unsigned = False

    def arranged(self, name: str, cube: Samples) -> Samples:
        """A view of the cube, with its frames along the first axis."""
        fits = len(cube.shape) == len(self._shape) and all(
            own == first or (axis == "frame" and own)
            for axis, own, first in zip(self.layout.lengths, cube.shape, self._shape, strict=True)
        )
        if not fits or cube.is_real != self._is_real:
            kinds = ["real" if is_real else "complex" for is_real in (self._is_real, cube.is_real)]
            raise InputError(
                f"{name}: expected {kinds[0]} samples of shape {self._shape}, as in {self._name}, "
                f"got {kinds[1]} ones of shape {cube.shape}"
            )
        return cube.viewed(self.layout.arrange)

    def frame(self, arranged: Samples, index: int) -> np.ndarray:
        arranged.is_unsigned |= self._is_unsigned
        frame = arranged.read(index).reshape(self.frame_shape)
        self._is_unsigned = arranged.is_unsigned
        release_pages(arranged.parts[0])
        return frame.real.copy() if self._is_real else frame

    def stored(self, counts: Sequence[int], load: Callable[[int], Samples]) -> FrameFile:
        """`load` gives each arranged cube, which holds so many frames. The last one is kept."""
        starts, kept = [0, *itertools.accumulate(counts)], functools.lru_cache(1)(load)

        def read(index: int) -> np.ndarray:
            part = bisect.bisect(starts, index) - 1
            return self.frame(kept(part), index - starts[part])

        def lend(index: int) -> np.ndarray:
            part = bisect.bisect(starts, index) - 1
            values = None if self._is_unsigned else kept(part).as_they_are(index - starts[part])
            return read(index) if values is None else values.reshape(self.frame_shape)

        return FrameFile(read, starts[-1], *self.frame_shape, self.layout.transmitters, lend=lend)

    def streamed(self, cubes: Iterable[Any]) -> FrameStream:
        def frames() -> Iterator[np.ndarray]:
            for number, cube in enumerate(cubes):
                arranged = self.arranged(name := f"array {number}", _in_memory(name, cube))
                yield from (self.frame(arranged, index) for index in range(arranged.shape[0]))

        return FrameStream(frames(), self.layout.transmitters)


def open_files(
    files: Sequence[DataFile], sources: Sources, axes: str | None, variable: str | None
) -> FrameFile:
    """Every file's shape is checked here, and its samples are read when they are needed."""

    def find(file: DataFile, outline: bool) -> Samples:
        def fits(found: Samples) -> bool:
            return len(found.shape) in _ranks(axes)

        return find_samples(file, variable, fits, real=True, outline=outline)

    def load(part: int, outline: bool = False) -> Samples:
        # A DataFile keeps what it has read, so each but the first is opened anew.
        file = DataFile(files[part].path) if part else files[0]
        return cubes.arranged(str(file.path), find(file, outline))

    cubes = Cubes(str(files[0].path), find(files[0], True), axes, sources)
    return cubes.stored([load(part, True).shape[0] for part in range(len(files))], load)


def open_array(array: Any, sources: Sources, axes: str | None) -> FrameFile:
    cubes = Cubes("the array", cube := _in_memory("source", array), axes, sources)
    arranged = cubes.arranged("the array", cube)
    return cubes.stored([arranged.shape[0]], lambda _: arranged)


def open_sequence(arrays: Sequence[Any], sources: Sources, axes: str | None) -> FrameFile:
    """The sequence may load its members as they are asked for, so each is checked only then."""
    cubes = Cubes("array 0", first := _in_memory("array 0", arrays[0]), axes, sources, True)
    count = cubes.arranged("array 0", first).shape[0]

    def load(part: int) -> Samples:
        arranged = cubes.arranged(name := f"array {part}", _in_memory(name, arrays[part]))
        if arranged.shape[0] != count:
            raise InputError(
                f"{name}: expected {count} frames, as in array 0, got {arranged.shape[0]}. "
                "Arrays of different lengths can be given as an iterator."
            )
        return arranged

    return cubes.stored([count] * len(arrays), load)


def open_iterator(
    first: Any, rest: Iterator[Any], sources: Sources, axes: str | None
) -> FrameStream:
    cubes = Cubes("array 0", _in_memory("array 0", first), axes, sources, True)
    return cubes.streamed(itertools.chain([first], rest))


def open_npy_pipe(pipe: Pipe, sources: Sources, axes: str | None) -> FrameStream:
    """One .npy file, or several in a row. It is read frame by frame if that is its first axis."""

    def header() -> tuple[tuple[int, ...], bool, np.dtype]:
        try:
            return npy_header_in(pipe)
        except DAMAGE as error:
            raise InputError(f"{pipe.name}: expected a .npy array, got: {cause(error)}") from None

    def arrays(shape: tuple[int, ...], is_fortran: bool, dtype: np.dtype) -> Iterator[np.ndarray]:
        while True:
            is_split = next(iter(cubes.layout.lengths)) == "frame" and not is_fortran and shape
            part = (1, *shape[1:]) if is_split else shape
            for _ in range(shape[0] if is_split else 1):
                data = pipe.read(size := math.prod(part) * dtype.itemsize)
                if len(data) < size:
                    raise InputError(f"{pipe.name}: the .npy array of shape {shape} is truncated")
                yield np.frombuffer(data, dtype).reshape(part, order="F" if is_fortran else "C")
            if not pipe.peek(1):
                return
            shape, is_fortran, dtype = header()

    shape, is_fortran, dtype = header()
    outline = _in_memory(pipe.name, np.broadcast_to(np.zeros((), dtype), shape))
    cubes = Cubes(pipe.name, outline, axes, sources)
    return cubes.streamed(arrays(shape, is_fortran, dtype))


def _in_memory(name: str, array: Any) -> Samples:
    if isinstance(array, np.ndarray) and array.dtype.names:
        return samples_in({field: as_numbers(name, array[field]) for field in array.dtype.names})
    return samples_in({"array": as_numbers(name, array)})


def _ranks(axes: str | None) -> tuple[int, ...]:
    return (3, 4) if axes is None else (len(axis_names(axes)),)
