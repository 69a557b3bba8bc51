"""A recording's frames `[chirps, channels, samples]`: stored ones, and ones that arrive once."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.captures.axes import CubeAxes
from keras_cadmm.radar.captures.notices import FrameNotices

Numbered = Iterator[tuple[int, np.ndarray]]


@dataclass(frozen=True)
class FrameFile:
    """Yields frames `[chirps, channels, samples]`, transmitter by transmitter.

    They are complex64, or float32 if the radar's samples are real.

    Attributes:
        transmitters: Their number, if the file has an axis for them.
        capture: The layout in which a capture is read, which its data may have corrected.
        lend: Like `read`, but the frame may be the caller's own memory, which must not change.
        axes: The order in which a cube is read.
    """

    read: Callable[[int], np.ndarray]
    frames: int
    chirps: int
    channels: int
    chirp_samples: int
    transmitters: int | None
    capture: Capture | None = None
    notices: FrameNotices = field(default_factory=FrameNotices, repr=False, compare=False)
    lend: Callable[[int], np.ndarray] | None = field(default=None, repr=False, compare=False)
    axes: CubeAxes | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return self.frames

    def __iter__(self) -> Iterator[np.ndarray]:
        with self.notices.summed(waiting=True):
            yield from map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(range(self.frames)[index]).reshape(self.chirps, self.channels, -1)


class FrameStream:
    """The same from a pipe or an iterator. No frame is asked for before it is needed.

    Attributes:
        first: The first frame, which is read at once for its shape.
        count: The number of frames that have been given out or skipped.
    """

    def __init__(
        self,
        frames: Iterator[np.ndarray],
        transmitters: int | None,
        capture: Capture | None = None,
        notices: FrameNotices | None = None,
        axes: CubeAxes | None = None,
        is_lent: bool = False,
    ) -> None:
        """Frames that are lent may be the source's own memory, which its next frame may change."""
        self.axes, self._is_lent = axes, is_lent
        self.notices = notices or FrameNotices()
        self.first, self.transmitters, self.capture = next(frames), transmitters, capture
        self.first = self.first.copy() if is_lent else self.first
        self.chirps, self.channels, self.chirp_samples = self.first.shape
        self._frames, self.count = itertools.chain([self.first], frames), 0

    def numbered(self, chosen: slice, lent: bool = False) -> Numbered:
        """Reading goes on where it last stopped. A frame that is `lent` is valid until the next."""
        start = self.count if chosen.start is None else chosen.start
        if min(start, chosen.stop or 0) < 0:
            raise InputError(
                f"{option('frames')}: cannot count from the end of a pipe or an iterator, whose "
                "length is not known. Use numbers from 0."
            )
        if start < self.count:
            raise self._read_once(start)
        frames = self._from(start, chosen)
        if self._is_lent and not lent:
            return ((number, frame.copy()) for number, frame in frames)
        return frames

    def _from(self, start: int, chosen: slice) -> Numbered:
        wanted, before = start, self.count
        while chosen.stop is None or wanted < chosen.stop:
            frame = next(self._frames, None)
            if frame is None:
                break
            self.count += 1
            if self.count > wanted:
                wanted = self.count - 1 + (chosen.step or 1)
                yield self.count - 1, frame
        if wanted == start and self.count == before > 0:
            raise self._read_once(0)
        if wanted == start:
            raise _none_of(self.count, chosen)

    def _read_once(self, number: int) -> InputError:
        return InputError(
            f"frame {number} has been read already, and a pipe or an iterator is read only once. "
            "To use frames twice, keep them in a list or a file."
        )


Frames = FrameFile | FrameStream


def example_of(frames: Frames) -> np.ndarray:
    """One frame to look at. It gives no notices, since the user has not asked for it yet."""
    with frames.notices.held():
        return frames.first if isinstance(frames, FrameStream) else frames[len(frames) // 2]


def converted(
    frames: Frames, convert: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]
) -> Frames:
    """The frames after this change, which gives them this shape. A stream must be unread."""
    if isinstance(frames, FrameStream):
        changed = (convert(frame) for _, frame in frames.numbered(slice(None)))
        return FrameStream(changed, frames.transmitters, None, frames.notices, frames.axes)
    chirps, _, samples = shape
    return replace(
        frames,
        read=lambda index: convert(frames[index]),
        chirps=chirps,
        chirp_samples=samples,
        capture=None,
        lend=None,
    )


def is_real(frames: Frames) -> bool:
    """Whether the samples have no Q part."""
    if frames.capture is not None:
        return frames.capture.real
    return (frames.first if isinstance(frames, FrameStream) else frames[0]).dtype.kind != "c"


def chosen_numbers(count: int, chosen: slice) -> range:
    """The numbers that a slice chooses of so many frames. It must choose at least one."""
    numbers = range(count)[chosen]
    if not numbers:
        raise _none_of(count, chosen)
    return numbers


def numbered(frames: Frames, chosen: slice, lent: bool = False) -> Numbered:
    """The chosen frames, each with its number in the recording. Those `lent` are not copied."""
    if isinstance(frames, FrameStream):
        return frames.numbered(chosen, lent)
    read = (lent and frames.lend) or frames.__getitem__
    return ((number, read(number)) for number in chosen_numbers(len(frames), chosen))


def _none_of(count: int, chosen: slice) -> InputError:
    text = ":".join("" if n is None else str(n) for n in (chosen.start, chosen.stop))
    return InputError(
        f"{option('frames')}: {text} chooses none of the {count} frames. They count from 0, and "
        "STOP is left out."
    )
