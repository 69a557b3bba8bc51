"""The frames of a .bin capture, with a notice for all that is missing or does not fit."""

import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.errors import InputError
from keras_cadmm.files import pcap
from keras_cadmm.files.containers import SIGNATURE_BYTES, DataFile, first_bytes
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.files.receivers import natural_order
from keras_cadmm.radar.captures.datagrams import (
    Datagram,
    datagrams_in_files,
    from_whole_frames,
    has_datagrams,
    in_order,
    stream_of,
)
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream
from keras_cadmm.radar.captures.lvds_headers import HEAD_BYTES, HeaderStream, has_lvds_headers
from keras_cadmm.radar.captures.notices import FrameNotices
from keras_cadmm.radar.captures.parts import bytes_before, open_streams
from keras_cadmm.radar.captures.stream import (
    PACKET_BYTES,
    ByteStream,
    HeldStream,
    PacketStream,
    has_packet_headers,
)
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
        """The first byte of the frame of this number."""
        cycles, place = divmod(index, self.frames)
        return cycles * self.size + self.before + place * self.frame

    def count(self, size: int) -> int:
        """The number of whole frames in so many bytes."""
        cycles, rest = divmod(max(size, 0), self.size)
        return cycles * self.frames + min(max(rest - self.before, 0) // self.frame, self.frames)


class LayoutAdvisor(Protocol):
    """What a reader asks about a capture's layout, which only an inspection of its echoes knows."""

    def layout_to_read(
        self, stream: ByteStream, offset: int, capture: Capture, unstated: frozenset[str]
    ) -> Capture:
        """The capture, with those of its `unstated` keys changed that the data surely show."""

    def look_for_slips(self, read: Callable[[int], np.ndarray], count: int, receivers: int) -> None:
        """Say if so many stored frames have slipped. Only those of bare bytes can."""

    def watched_for_slips(
        self, frames: Iterator[np.ndarray], receivers: int
    ) -> Iterator[np.ndarray]:
        """The same for frames that arrive once, which it hands on."""

    def hint_for_cut(self, capture: Capture, size: int, has_a_frame: bool) -> str:
        """A sentence on the shapes at which so many bytes would be whole frames, or nothing."""


class CaptureReader:
    """Opens one capture. `unstated` are the keys of `capture` that the data may decide."""

    def __init__(
        self, name: str, capture: Capture, unstated: frozenset[str], advisor: LayoutAdvisor
    ) -> None:
        self._name, self._capture, self._unstated = name, capture, unstated
        self._advisor, self._notices = advisor, FrameNotices()
        fault = fault_of(capture)
        if fault:
            raise InputError(f"{name}: expected {fault}")
        if capture.samples % 2 and capture.lanes == 2 and not (capture.real or capture.reordered):
            logger.warning(
                "The number of samples is odd, and TI does not document how two lanes send that. "
                "Assuming that one pair of samples spans two receivers."
            )

    def open_files(self, files: Sequence[DataFile]) -> FrameFile:
        """The frames of a capture's files, each of which is read when it is asked for."""
        self._files = files  # a pipe's temporary file lives only as long as its DataFile
        paths = [file.path for file in files]
        streams = self._streams(paths)
        head = streams[0].read(0, HEAD_BYTES)
        if has_lvds_headers(head):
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
        frames = FrameFile(read, count, *shape, capture.transmitters, capture, self._notices)
        if type(streams[0]) is ByteStream and capture.chips == 1:
            with self._notices.held():
                self._advisor.look_for_slips(frames.__getitem__, count, capture.receivers)
        return frames

    def open_datagrams(self, datagrams: Iterator[Datagram]) -> FrameFile | FrameStream:
        """The frames of a DCA1000's datagrams, each as soon as its last datagram has arrived."""
        first = next(datagrams, None)
        if first is None:
            raise InputError(f"No data came from {self._name}.")
        self._check_lanes(first.data)
        size = _Cycle.of(self._capture).size
        placed = from_whole_frames(itertools.chain([first], datagrams), size)
        return self.open_pipe(Pipe(self._name, in_order(placed, size)), may_slip=False)

    def open_pipe(self, pipe: Pipe, may_slip: bool = True) -> FrameFile | FrameStream:
        """The frames as they arrive. The layout is checked on the first frame alone.

        A form that cannot be read in order is first kept in a temporary file.
        """
        head = pipe.peek(SIGNATURE_BYTES)
        if has_packet_headers(head) or has_lvds_headers(head):
            logger.info("Reading %s to its end first, to put its packets in order.", pipe.name)
            return self.open_files([DataFile(pipe)])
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
                data = pipe.read(end - done)
                done += len(data)
                if done < end:
                    self._count([done])
                    return
                frame = self._decode(index, [data[-cycle.frame :]])
                yield frame.reshape(capture.chirps, -1, capture.samples)

        arriving = frames()
        if may_slip:
            arriving = self._advisor.watched_for_slips(arriving, capture.receivers)
        return FrameStream(arriving, capture.transmitters, capture, self._notices)

    def _streams(self, paths: list[Path]) -> list[ByteStream]:
        if paths[0].suffix.lower() in pcap.SUFFIXES and not pcap.is_pcap(first_bytes(paths[0])):
            raise InputError(f"{paths[0]} is neither a pcap nor a pcapng file.")
        if self._capture.chips > 1 or not has_datagrams(first_bytes(paths[0])):
            return open_streams(paths, self._capture.chips, _Cycle.of(self._capture).size)
        paths = sorted(paths, key=natural_order)
        with closing(datagrams_in_files(paths)) as datagrams:
            self._check_lanes(next(datagrams).data)
        return [stream_of(paths, _Cycle.of(self._capture).size)]

    def _without_headers(self, whole: ByteStream) -> ByteStream:
        """The samples alone. The headers also show the order of the words, which is taken."""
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

    def _check_layout(self, stream: ByteStream, offset: int) -> None:
        cycle = _Cycle.of(self._capture)
        if cycle.before or cycle.after:  # the other subframes would spoil the check
            stream, offset = HeldStream(stream.read(offset + cycle.before, cycle.frame)), 0
        self._capture = self._advisor.layout_to_read(stream, offset, self._capture, self._unstated)

    def _decode(self, index: int, chips: list[bytes]) -> np.ndarray:
        parts = [np.frombuffer(data, "<i2") for data in chips]
        for words in parts:
            self._say_if_lost(index, words)
        return decode(parts, self._capture)

    def _bytes_before(self, stream: ByteStream) -> int:
        """The number of bytes in earlier parts of the capture, which were not given."""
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

    def _filled(self, stream: ByteStream, offset: int) -> int:
        """The number of bytes from `offset`, without the zeros that follow the last frame."""
        size, step = stream.size - offset, _Cycle.of(self._capture).size
        end = size
        while end > step:
            start = (end - 1) // step * step
            if np.frombuffer(stream.read(offset + start, end - start), np.uint8).any():
                break
            end = start
        if end < size:
            logger.warning(
                "%s ends with %d bytes of zeros after its last frame, which are left out.",
                stream.paths[-1],
                size - end,
            )
        return end

    def _count(self, sizes: list[int]) -> int:
        """The number of whole frames in so many bytes of each chip. A notice tells of any rest."""
        cycle, size = _Cycle.of(self._capture), max(min(sizes), 0)
        frames, rest = cycle.count(size), size % cycle.size
        hint = self._advisor.hint_for_cut(self._capture, size, frames > 0) if rest else ""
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

    def _say_if_lost(self, index: int, words: np.ndarray) -> None:
        """The zeros of a lost packet always fill one block of half its length."""
        block = PACKET_BYTES // 4
        blocks = words[: len(words) // block * block].reshape(-1, block)
        filled = blocks[:, 0] != 0
        filled[~filled] = blocks[~filled].any(-1)
        if len(words) > block:  # so that a packet which two frames share fills one in either
            filled = np.append(filled, words[-block:].any())
        if not filled.any():
            self._notices.add(index, "there are only zeros, from lost packets or from padding.")
        elif not filled.all():
            text = "lost packets left {share} of the samples at zero, which can add false points."
            self._notices.add(index, text, float(np.mean(~filled)))
