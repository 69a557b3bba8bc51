"""The frames of a .bin capture, with a notice for all that is missing or does not fit."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream
from keras_cadmm.radar.captures.layout_check import (
    as_text,
    better_layout,
    frame_bytes,
    whole_shapes,
)
from keras_cadmm.radar.captures.stream import (
    PACKET_BYTES,
    HeldStream,
    PacketStream,
    Stream,
    bytes_before,
    open_streams,
    refuse_lvds_headers,
)
from keras_cadmm.radar.captures.words import decode
from keras_cadmm.radar.instrument.chirp import Capture

_MOST_NOTICES = 20

logger = logging.getLogger(__name__)


class CaptureReader:
    """Opens one capture. `unstated` are the keys of `capture` that the data may decide.

    Attributes:
        is_contradicted: The data fit other settings, and a notice has said so.
    """

    def __init__(self, capture: Capture, unstated: frozenset[str]) -> None:
        self._capture, self._unstated, self._lost = capture, unstated, set[int]()
        self.is_contradicted = False

    def open_files(self, files: Sequence[DataFile]) -> FrameFile:
        self._files = files  # a pipe's temporary file lives only as long as its DataFile
        streams = open_streams([file.path for file in files], self._capture.chips)
        lanes = self._capture.lanes
        offset = self._first_frame(streams[0])
        self._check_layout(streams[0], offset)
        offset = offset if self._capture.lanes == lanes else self._first_frame(streams[0])
        count = self._count(str(streams[0].paths[0]), [stream.size - offset for stream in streams])
        capture, size = self._capture, frame_bytes(self._capture)

        def read(index: int) -> np.ndarray:
            return self._decode(index, [s.read(offset + index * size, size) for s in streams])

        shape = capture.chirps, capture.transmitters * capture.receivers, capture.samples
        return FrameFile(read, count, *shape, capture.transmitters, capture)

    def open_pipe(self, pipe: Pipe) -> FrameStream:
        """The layout is checked on the first frame alone."""
        if self._capture.chips > 1:
            raise InputError(
                f"{pipe.name}: expected a file for each of {self._capture.chips} chips, got a pipe"
            )
        self._check_blocks(pipe.name)
        first = pipe.peek(frame_bytes(self._capture))
        refuse_lvds_headers(pipe.name, first[:1024])
        self._check_layout(HeldStream(first), 0)
        capture, size = self._capture, frame_bytes(self._capture)

        def frames() -> Iterator[np.ndarray]:
            for index in itertools.count():
                if len(data := pipe.read(size)) < size:
                    self._count(pipe.name, [index * size + len(data)])
                    return
                yield self._decode(index, [data]).reshape(capture.chirps, -1, capture.samples)

        return FrameStream(frames(), capture.transmitters, capture)

    def _check_layout(self, stream: Stream, offset: int) -> None:
        changes = better_layout(stream, offset, self._capture)
        self.is_contradicted = not changes.keys() <= self._unstated
        if self.is_contradicted:
            logger.warning(
                "The data contradict the settings, so the points will be wrong. They fit %s, or "
                "those values in [capture].",
                option("capture", as_text(changes)),
            )
        elif changes:
            logger.warning(
                "Taking %s, which fits the data. The settings cannot say.", as_text(changes)
            )
            self._capture = replace(self._capture, **changes)

    def _decode(self, index: int, chips: list[bytes]) -> np.ndarray:
        parts = [np.frombuffer(data, "<i2") for data in chips]
        for words in parts:
            self._say_if_lost(index, words)
        return decode(parts, self._capture)

    def _check_blocks(self, name: str) -> None:
        capture, size = self._capture, frame_bytes(self._capture)
        if size % 8 and (capture.swizzled or (capture.real and capture.reordered)):
            raise InputError(f"{name}: expected frames of whole 8-byte blocks, got {size} bytes")

    def _first_frame(self, stream: Stream) -> int:
        path, size = stream.paths[0], frame_bytes(self._capture)
        self._check_blocks(str(path))
        before = 0 if isinstance(stream, PacketStream) else bytes_before(path)
        if before is None and stream.size % size:
            raise InputError(
                f"{path}: expected the start of a capture, got a later part, which may begin "
                "inside a frame. Give the earlier parts too."
            )
        if before != 0:
            logger.warning(
                "%s is a later part of a capture. %s",
                path,
                "Starting at its first whole frame."
                if before
                else "Taking it to begin with a frame.",
            )
        return -(before or 0) % size

    def _count(self, name: str, sizes: list[int]) -> int:
        """The whole frames in so many bytes of each chip."""
        size = frame_bytes(self._capture)
        frames, rest = divmod(min(sizes), size)
        others = [
            option("capture", as_text(s)) for s in whole_shapes(self._capture, min(sizes))[:4]
        ]
        hint = f" If it was not cut, it would be whole with {' or '.join(others)}." * bool(others)
        if frames < 1:
            raise InputError(
                f"{name}: expected whole frames of {size} bytes, got "
                f"{max(min(sizes), 0) / size:.3f} frames. It is truncated, or the settings are not "
                f"its own.{hint}"
            )
        if len(set(sizes)) > 1:
            logger.warning(
                "The chips' files differ in length. Taking the %d frames that all have.", frames
            )
        elif rest:
            logger.warning(
                "The last frame is cut, at %d of %d bytes, and is dropped.%s", rest, size, hint
            )
        return frames

    def _say_if_lost(self, index: int, words: np.ndarray) -> None:
        """The zeros of a lost packet always fill one block of half its length."""
        if index in self._lost or len(self._lost) == _MOST_NOTICES:
            return
        block = PACKET_BYTES // 4
        blocks = words[: len(words) // block * block].reshape(-1, block)
        filled = blocks[:, 0] != 0
        filled[~filled] = blocks[~filled].any(-1)
        if not filled.all():
            self._lost.add(index)
            logger.warning(
                "Frame %d holds lost packets: %.2g%% of it is zeros, which can add false points.%s",
                *(index, 100 * np.mean(~filled)),
                " Further such frames are not listed." * (len(self._lost) == _MOST_NOTICES),
            )
