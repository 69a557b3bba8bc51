"""Frames from arrays with named axes: in files, in memory, or from an iterator."""

import bisect
import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from keras_cadmm._reading import DAMAGE, npy_header_in, release_pages
from keras_cadmm.description.ranking import Sources
from keras_cadmm.errors import InputError, as_numbers, cause, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.files.samples import Samples, find_samples, samples_in
from keras_cadmm.radar.captures.axes import CubeAxes, axis_names, find_axes, plausible_orders
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream
from keras_cadmm.radar.captures.notices import FrameNotices

_SHORTEST_CHIRP = 7  # samples, which the CFAR detector needs
# The shape of a source's arrays is taken from so many of its first ones, of which one may be bad.
_FIRST_ARRAYS = 3
# A stream that gives more unusable arrays in a row, over a second's worth, has changed for good.
_MOST_LOST_IN_A_ROW = 32

logger = logging.getLogger(__name__)


class UnusableCube(InputError):
    """One of a recording's cubes holds no numbers, or is not like the others."""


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
        self.layout = find_axes(name, first.shape, names, sources, are_frames)
        capture = sources.first("capture")
        if first.is_real and not (capture and capture.real):
            logger.warning(
                "%s has real-only samples, so the range reaches half as far as with complex ones.",
                name,
            )
        self._name, self._shape, self._is_real = name, first.shape, first.is_real
        frames, chirps, transmitters, receivers, samples = self.layout.arrange(first.parts[0]).shape
        self._frames_a_cube = frames
        self._has_settings = capture is not None
        self._first_cause = ""
        self.frame_shape = chirps, transmitters * receivers, samples
        self._is_unsigned = False

    def arranged(self, name: str, cube: Samples) -> Samples:
        """A view of the cube, with its frames along the first axis."""
        fits = cube.shape == self._shape or self._differs_only_in_frames(cube.shape)
        if not fits or cube.is_real != self._is_real:
            kinds = ["real" if is_real else "complex" for is_real in (self._is_real, cube.is_real)]
            raise UnusableCube(
                f"{name}: expected {kinds[0]} samples of shape {self._shape}, as in {self._name}, "
                f"got {kinds[1]} ones of shape {cube.shape}"
            )
        return cube.viewed(self.layout.arrange)

    def frame(self, arranged: Samples, index: int) -> np.ndarray:
        """A copy of one frame of an arranged cube."""
        arranged.is_unsigned |= self._is_unsigned
        frame = arranged.read(index).reshape(self.frame_shape)
        self._is_unsigned = arranged.is_unsigned
        release_pages(arranged.parts[0])
        return frame.real.copy() if self._is_real else frame

    def stored(
        self,
        counts: Sequence[int],
        load: Callable[[int], Samples],
        notices: FrameNotices | None = None,
    ) -> FrameFile:
        """The frames of cubes that can be read at any time, and in any order.

        Args:
            counts: The number of frames in each cube.
            load: Gives the arranged cube of a number. The last one is kept.
            notices: If given, an unusable cube gets a notice there, and zeros for its frames.
        """
        starts = [0, *itertools.accumulate(counts)]
        kept = functools.lru_cache(1)(load)

        def read(index: int, may_lend: bool = False) -> np.ndarray:
            part = bisect.bisect(starts, index) - 1
            try:
                cube = kept(part)
            except UnusableCube as error:
                if notices is None:
                    raise
                return self._lost_frame(index, error, notices)
            return (self._lent_frame if may_lend else self.frame)(cube, index - starts[part])

        return FrameFile(
            read,
            starts[-1],
            *self.frame_shape,
            self.layout.transmitters,
            notices=notices or FrameNotices(),
            lend=functools.partial(read, may_lend=True),
            axes=self.layout,
        )

    def streamed(self, cubes: Iterable[Any]) -> FrameStream:
        """The frames of cubes that arrive once. An unusable one gets a notice, and zeros."""
        notices = FrameNotices()
        frames = self._frames_of(cubes, notices)
        return FrameStream(
            frames, self.layout.transmitters, notices=notices, axes=self.layout, is_lent=True
        )

    def _frames_of(self, cubes: Iterable[Any], notices: FrameNotices) -> Iterator[np.ndarray]:
        frames = usable = lost_in_a_row = 0
        for number, cube in enumerate(cubes):
            name = f"array {number}"
            try:
                samples = _in_memory(name, cube)
                if usable == 1:
                    self._lengthen_to(name, samples)
                arranged = self.arranged(name, samples)
            except UnusableCube as error:
                lost_in_a_row += 1
                if lost_in_a_row > _MOST_LOST_IN_A_ROW:
                    raise
                for _ in range(self._frames_a_cube):
                    yield self._lost_frame(frames, error, notices)
                    frames += 1
                continue
            usable, lost_in_a_row = usable + 1, 0
            for index in range(arranged.shape[0]):
                yield self._lent_frame(arranged, index)
                frames += 1

    def _lent_frame(self, arranged: Samples, index: int) -> np.ndarray:
        """The same frame without a copy, if the cube holds it in that form."""
        lent = None if self._is_unsigned else arranged.as_they_are(index)
        return self.frame(arranged, index) if lent is None else lent.reshape(self.frame_shape)

    def _differs_only_in_frames(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == len(self._shape) and all(
            own == first or (axis == "frame" and own)
            for axis, own, first in zip(self.layout.lengths, shape, self._shape, strict=True)
        )

    def _lengthen_to(self, name: str, second: Samples) -> None:
        """Expect the chirps of a stream's second cube if it has more: the first was cut short."""
        if self._has_settings or len(second.shape) != len(self._shape):
            return
        axis = list(self.layout.lengths).index("chirp")
        chirps = second.shape[axis]
        longer = (*self._shape[:axis], chirps, *self._shape[axis + 1 :])
        if second.shape == longer and chirps > self._shape[axis] and not chirps % self.layout.turns:
            logger.warning(
                "%s has only %d of the %d chirps of %s, so its speeds have a coarser scale.",
                *(self._name, self._shape[axis], chirps, name),
            )
            self._name, self._shape = name, longer
            self.frame_shape = (chirps // self.layout.turns, *self.frame_shape[1:])

    def _lost_frame(self, number: int, error: InputError, notices: FrameNotices) -> np.ndarray:
        """Zeros in place of a frame. All such frames share one notice, with the first's cause."""
        self._first_cause = self._first_cause or str(error)
        notices.add(number, f"unusable, and taken as zeros ({self._first_cause}).")
        return np.zeros(self.frame_shape, np.float32 if self._is_real else np.complex64)


def open_files(
    files: Sequence[DataFile], sources: Sources, axes: str | None, variable: str | None
) -> FrameFile:
    """Every file's shape is checked here, and its samples are read when they are needed."""

    def find(file: DataFile, outline: bool) -> Samples:
        def fits(found: Samples) -> bool:
            return len(found.shape) in _ranks(axes)

        return find_samples(file, variable, fits, real=True, outline=outline)

    def load(number: int, outline: bool = False) -> Samples:
        part = parts[number]
        cube = cubes.arranged(str(part.path), find(part, outline))
        if number and part.variables is not None:  # or the memory would fill with all of them
            part.variables.forget_values()
        return cube

    parts = [part for file in files for part in file.split()]
    first = find(parts[0], True)
    cubes = Cubes(str(parts[0].path), first, axes or _stated_axes(parts[0], first), sources)
    return cubes.stored([load(number, True).shape[0] for number in range(len(parts))], load)


def first_cube(source: Any, variable: str | None) -> Samples:
    """The first cube of a file, or an array in memory, with any number of axes from three."""
    if not isinstance(source, DataFile):
        return _in_memory("source", source)
    return find_samples(source.split()[0], variable, lambda found: len(found.shape) > 2, real=True)


def can_be_read(cube: Samples, sources: Sources) -> bool:
    """Whether the cube fits the description without names for its axes."""
    try:
        return is_usable(Cubes(cube.name, cube, None, sources).layout, sources)
    except InputError:
        return False


def is_usable(layout: CubeAxes, sources: Sources) -> bool:
    """Whether these axes give the array's channels, and chirps in which a target can be found."""
    return sources.fits_frames(layout.channels) and layout.lengths["sample"] >= _SHORTEST_CHIRP


def frames_in_each_order(cube: Samples, sources: Sources) -> Iterator[tuple[CubeAxes, np.ndarray]]:
    """The cube's first frame in each order of its axes that can be read."""
    for axes in plausible_orders(cube.shape):
        try:
            cubes = Cubes(cube.name, cube, axes, sources)
        except InputError:
            continue
        if is_usable(cubes.layout, sources):
            yield cubes.layout, cubes.frame(cubes.arranged(cube.name, cube), 0)


def _stated_axes(file: DataFile, cube: Samples) -> str | None:
    """The names that a file gives to a cube's axes, if they are understood."""
    if not cube.axes:
        return None
    try:
        axis_names(cube.axes)
    except InputError:
        logger.warning("%s names its axes %s, which are not known here.", file.path, cube.axes)
        return None
    return cube.axes


def open_array(array: Any, sources: Sources, axes: str | None) -> FrameFile:
    """The frames of one cube in memory."""
    cube = _in_memory("source", array)
    cubes = Cubes("the array", cube, axes, sources)
    arranged = cubes.arranged("the array", cube)
    return cubes.stored([arranged.shape[0]], lambda _: arranged)


def open_sequence(arrays: Sequence[Any], sources: Sources, axes: str | None) -> FrameFile:
    """The sequence may load its members as they are asked for, so each is checked only then."""
    cubes, first = _first_usable(_usual_first(arrays), sources, axes)
    count = cubes.arranged("the first array", first).shape[0]

    def load(part: int) -> Samples:
        name = f"array {part}"
        arranged = cubes.arranged(name, _in_memory(name, arrays[part]))
        if arranged.shape[0] != count:
            raise InputError(
                f"{name}: expected {count} frames, as in array 0, got {arranged.shape[0]}. "
                "Arrays of different lengths can be given as an iterator."
            )
        return arranged

    return cubes.stored([count] * len(arrays), load, FrameNotices())


def open_iterator(arrays: Iterator[Any], sources: Sources, axes: str | None) -> FrameStream:
    """The frames of cubes that arrive once. Only if the first is unusable are more read at once."""
    first_ones: list[Any] = []

    def kept() -> Iterator[tuple[int, Any]]:
        for number, array in enumerate(itertools.islice(arrays, _FIRST_ARRAYS)):
            first_ones.append(array)
            yield number, array

    cubes, _ = _first_usable(kept(), sources, axes)
    return cubes.streamed(itertools.chain(first_ones, arrays))


def _usual_first(arrays: Sequence[Any]) -> list[tuple[int, Any]]:
    """The first few arrays with their numbers, and first those of the commonest shape and type."""
    members, forms = [], []
    for number in range(min(len(arrays), _FIRST_ARRAYS)):
        array = arrays[number]
        members.append((number, array))
        forms.append((getattr(array, "shape", None), getattr(array, "dtype", None)))
        if forms.count(forms[-1]) > 1:
            break
    return sorted(members, key=lambda member: -forms.count(forms[member[0]]))


def _first_usable(
    numbered: Iterable[tuple[int, Any]], sources: Sources, axes: str | None
) -> tuple[Cubes, Samples]:
    """The first array that fits the description, and a reader for its like; or the first error."""
    errors = []
    for number, array in numbered:
        name = f"array {number}"
        try:
            cube = _in_memory(name, array)
            return Cubes(name, cube, axes, sources, are_frames=True), cube
        except InputError as error:
            errors.append(error)
    raise errors[0]


def open_npy_pipe(pipe: Pipe, sources: Sources, axes: str | None) -> FrameStream:
    """One .npy file, or several in a row. It is read frame by frame if that is its first axis."""

    def header() -> tuple[tuple[int, ...], bool, np.dtype]:
        try:
            return npy_header_in(pipe)
        except DAMAGE as error:
            raise InputError(f"{pipe.name} gives no .npy array: {cause(error)}.") from None

    def arrays(shape: tuple[int, ...], is_fortran: bool, dtype: np.dtype) -> Iterator[np.ndarray]:
        has_a_frame = False
        while True:
            is_split = next(iter(cubes.layout.lengths)) == "frame" and not is_fortran and shape
            part = (1, *shape[1:]) if is_split else shape
            for _ in range(shape[0] if is_split else 1):
                size = math.prod(part) * dtype.itemsize
                data = pipe.read(size)
                if len(data) < size and not has_a_frame:
                    raise InputError(f"{pipe.name}: the .npy array of shape {shape} is truncated")
                if len(data) < size:
                    logger.warning(
                        "%s ends inside a frame. Its last %d bytes, of %d, are not read.",
                        *(pipe.name, len(data), size),
                    )
                    return
                has_a_frame = True
                yield np.frombuffer(data, dtype).reshape(part, order="F" if is_fortran else "C")
            if not pipe.peek(1):
                return
            try:
                shape, is_fortran, dtype = header()
            except InputError as error:
                logger.warning("After its last whole frame, %s The rest is not read.", error)
                return

    shape, is_fortran, dtype = header()
    outline = _in_memory(pipe.name, np.broadcast_to(np.zeros((), dtype), shape))
    cubes = Cubes(pipe.name, outline, axes, sources)
    return cubes.streamed(arrays(shape, is_fortran, dtype))


def _in_memory(name: str, array: Any) -> Samples:
    try:
        if isinstance(array, np.ndarray) and array.dtype.names:
            return samples_in({key: as_numbers(name, array[key]) for key in array.dtype.names})
        values = as_numbers(name, array)
        if values.dtype.kind == "c":  # the usual live frame, which needs no search for I and Q
            return Samples("array", (values,))
        return samples_in({"array": values})
    except InputError as error:
        raise UnusableCube(str(error)) from None


def _ranks(axes: str | None) -> tuple[int, ...]:
    return (3, 4) if axes is None else (len(axis_names(axes)),)
