"""The frames of a .bin capture, with a notice for all that is missing or does not fit."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.trials import Changes, Trials, as_options, as_text
from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream
from keras_cadmm.radar.captures.layout_check import better_layout, whole_shapes
from keras_cadmm.radar.captures.lvds_headers import HEAD_BYTES, HeaderStream, has_lvds_headers
from keras_cadmm.radar.captures.notices import FrameNotices
from keras_cadmm.radar.captures.parts import bytes_before, open_streams
from keras_cadmm.radar.captures.stream import PACKET_BYTES, HeldStream, PacketStream, Stream
from keras_cadmm.radar.captures.words import (
    decode,
    fault_of,
    frame_bytes,
    shows_idle_lanes,
    words_a_chirp,
)

logger = logging.getLogger(__name__)


class _Cycle(NamedTuple):
    """What a capture repeats, in bytes: other subframes, some frames, and more subframes."""

    before: int
    frame: int
    frames: int
    after: int

    @classmethod
    def of(cls, capture: Capture) -> "_Cycle":
        bytes_a_sample = 2 * words_a_chirp(capture) // capture.samples
        before, after = (bytes_a_sample * samples for samples in capture.skipped_samples)
        return cls(before, frame_bytes(capture), capture.frames_in_a_row, after)

    @property
    def size(self) -> int:
        return self.before + self.frames * self.frame + self.after

    def start(self, index: int) -> int:
        cycles, place = divmod(index, self.frames)
        return cycles * self.size + self.before + place * self.frame

    def count(self, size: int) -> int:
        """The whole frames in so many bytes."""
        cycles, rest = divmod(max(size, 0), self.size)
        return cycles * self.frames + min(max(rest - self.before, 0) // self.frame, self.frames)


class CaptureReader:
    """Opens one capture. `unstated` are the keys of `capture` that the data may decide.

    Attributes:
        is_contradicted: The data fit other settings, and a notice has said so.
    """

    def __init__(
        self, name: str, capture: Capture, unstated: frozenset[str], trials: Trials | None
    ) -> None:
        self._trials = trials
        self._name, self._capture, self._unstated = name, capture, unstated
        self._notices, self.is_contradicted = FrameNotices(), False
        if fault := fault_of(capture):
            raise InputError(f"{name}: expected {fault}")
        if capture.samples % 2 and capture.lanes == 2 and not (capture.real or capture.reordered):
            logger.warning(
                "The number of samples is odd, and TI does not document how two lanes send that. "
                "Assuming that one pair of samples spans two receivers."
            )

    def open_files(self, files: Sequence[DataFile]) -> FrameFile:
        self._files = files  # a pipe's temporary file lives only as long as its DataFile
        paths = [file.path for file in files]
        streams = open_streams(paths, self._capture.chips, _Cycle.of(self._capture).size)
        if has_lvds_headers(head := streams[0].read(0, HEAD_BYTES)):
            streams = [self._without_headers(stream) for stream in streams]
        self._check_lanes(head)
        before = self._bytes_before(streams[0])
        self._check_layout(streams[0], -before % _Cycle.of(self._capture).size)
        capture, cycle = self._capture, _Cycle.of(self._capture)
        offset = -before % cycle.size
        count = self._count([self._filled(stream, offset) for stream in streams])

        def read(index: int) -> np.ndarray:
            start = offset + cycle.start(index)
            return self._decode(index, [stream.read(start, cycle.frame) for stream in streams])

        shape = capture.chirps, capture.transmitters * capture.receivers, capture.samples
        return FrameFile(read, count, *shape, capture.transmitters, capture, self._notices)

    def open_pipe(self, pipe: Pipe) -> FrameStream:
        """The layout is checked on the first frame alone."""
        if self._capture.chips > 1:
            raise InputError(
                f"{pipe.name}: expected a file for each of {self._capture.chips} chips, got a pipe"
            )
        self._check_lanes(pipe.peek(min(frame_bytes(self._capture), HEAD_BYTES)))
        first = _Cycle.of(self._capture)
        self._check_layout(HeldStream(pipe.peek(first.before + first.frame)), 0)
        capture, cycle = self._capture, _Cycle.of(self._capture)

        def frames() -> Iterator[np.ndarray]:
            done = 0
            for index in itertools.count():
                end = cycle.start(index) + cycle.frame
                if (done := done + len(data := pipe.read(end - done))) < end:
                    self._count([done])
                    return
                frame = self._decode(index, [data[-cycle.frame :]])
                yield frame.reshape(capture.chirps, -1, capture.samples)

        return FrameStream(frames(), capture.transmitters, capture, self._notices)

    def advice(self, changes: Changes) -> str | None:
        """The options that make these changes to the capture, if any are accepted."""
        way = self._trials.for_capture(changes) if self._trials else {"capture": changes}
        return as_options(way) if way else None

    def _without_headers(self, whole: Stream) -> Stream:
        """The headers also show the order of the words."""
        stream = HeaderStream(whole)
        if "reordered" in self._unstated and self._capture.lanes == 2:
            self._capture = replace(
                self._capture, reordered=stream.is_as_sent != self._capture.real
            )
            self._unstated -= {"reordered"}
        return stream

    def _check_lanes(self, head: bytes) -> None:
        if not self._capture.idle_lanes and shows_idle_lanes(head, self._capture):
            logger.warning("Two of the capture's four lanes are idle, and are left out.")
            self._capture = replace(self._capture, idle_lanes=True)

    def _check_layout(self, stream: Stream, offset: int) -> None:
        if (cycle := _Cycle.of(self._capture)).size != cycle.frames * cycle.frame:
            stream, offset = HeldStream(stream.read(offset + cycle.before, cycle.frame)), 0
        if (found := better_layout(stream, offset, self._capture)) is None:
            return
        if found.is_certain and found.changes.keys() <= self._unstated:
            logger.warning(
                "Using %s, which fits the data. The settings file does not specify this.",
                as_text(found.changes),
            )
            self._capture = replace(self._capture, **found.changes)
            return
        self.is_contradicted = True
        if advice := self.advice(found.changes):
            remedy = f"They fit {advice}."
        else:
            remedy = (
                f"They were recorded with {as_text(found.changes).replace('=', ' ')}, which the "
                "rest of the description rules out. Are these the settings of this capture?"
            )
        logger.warning("The data contradict the settings, so the points will be wrong. %s", remedy)

    def _decode(self, index: int, chips: list[bytes]) -> np.ndarray:
        parts = [np.frombuffer(data, "<i2") for data in chips]
        for words in parts:
            self._say_if_lost(index, words)
        return decode(parts, self._capture)

    def _bytes_before(self, stream: Stream) -> int:
        """Those in earlier parts of the capture, which were not given."""
        path = stream.paths[0]
        is_cut_anywhere = self._capture.chips == 1 and not isinstance(stream, PacketStream)
        before = bytes_before(path) if is_cut_anywhere else 0
        is_whole = stream.size % _Cycle.of(self._capture).size == 0
        if (before is None and not is_whole) or (before and isinstance(stream, HeaderStream)):
            raise InputError(
                f"{path} is a later part of a capture, and may begin in the middle of a frame. "
                "Give the earlier parts too."
            )
        if before != 0:
            logger.warning(
                "%s is a later part of a capture. %s",
                path,
                "Starting at its first whole frame."
                if before
                else "Assuming that it begins with a whole frame.",
            )
        return before or 0

    def _filled(self, stream: Stream, offset: int) -> int:
        """The bytes from `offset`, without the zeros that follow the last frame."""
        size, step = stream.size - offset, _Cycle.of(self._capture).size
        end = size
        while (start := (end - 1) // step * step) > 0:
            if np.frombuffer(stream.read(offset + start, end - start), np.uint8).any():
                break
            end = start
        if end < size:
            logger.warning(
                "%s ends with %d bytes of zeros after its last frame, which are left out.",
                *(stream.paths[-1], size - end),
            )
        return end

    def _count(self, sizes: list[int]) -> int:
        """The whole frames in so many bytes of each chip."""
        cycle, size = _Cycle.of(self._capture), max(min(sizes), 0)
        frames, rest = cycle.count(size), size % cycle.size
        hint = self._other_shapes(size, frames) if rest else ""
        if frames < 1:
            raise InputError(
                f"{self._name}: expected whole frames of {cycle.size} bytes, got "
                f"{size / cycle.size:.3f} frames. It is truncated, or the settings are not "
                f"its own.{hint}"
            )
        if len(set(sizes)) > 1:
            logger.warning(
                "The chips' files differ in length. Using the %d frames that all of them have.",
                frames,
            )
        elif rest:
            fate = "only its whole subframes are read" if cycle.count(rest) else "is dropped"
            logger.warning(
                "The last frame is cut, at %d of %d bytes, and %s.%s", rest, cycle.size, fate, hint
            )
        return frames

    def _other_shapes(self, size: int, frames: int) -> str:
        """Where the file has a frame, its echoes have ruled on all but the number of loops."""
        if any(self._capture.skipped_samples) or self.is_contradicted:
            return ""
        shapes = [s for s in whole_shapes(self._capture, size) if not frames or "chirps" in s]
        others = " or ".join(itertools.islice(filter(None, map(self.advice, shapes)), 4))
        return f" If it was not cut, it would be whole with {others}." if others else ""

    def _say_if_lost(self, index: int, words: np.ndarray) -> None:
        """The zeros of a lost packet always fill one block of half its length."""
        block = PACKET_BYTES // 4
        blocks = words[: len(words) // block * block].reshape(-1, block)
        filled = blocks[:, 0] != 0
        filled[~filled] = blocks[~filled].any(-1)
        if not filled.any():
            self._notices.add(index, "there are only zeros, from lost packets or from padding.")
        elif not filled.all():
            text = "lost packets left {share} of the samples at zero, which can add false points."
            self._notices.add(index, text, float(np.mean(~filled)))
