"""The frames of a .bin capture, with a notice for all that is missing or does not fit."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.radar.captures.layout_check import (
    as_text,
    better_layout,
    frame_bytes,
    whole_shapes,
)
from keras_cadmm.radar.captures.stream import PACKET_BYTES, PacketStream, bytes_before, open_streams
from keras_cadmm.radar.captures.words import decode
from keras_cadmm.radar.instrument.chirp import Capture

_MOST_NOTICES = 20

logger = logging.getLogger(__name__)


class CaptureReader:
    """`unstated` are the keys of `capture` that the data may decide."""

    def __init__(self, paths: Sequence[Path], capture: Capture, unstated: frozenset[str]) -> None:
        self._streams, self._capture = open_streams(paths, capture.chips), capture
        self._name, self._lost = self._streams[0].paths[0], set[int]()
        self._offset = self._first_frame()
        changes = better_layout(self._streams[0], self._offset, capture)
        self.is_contradicted = not changes.keys() <= unstated
        if self.is_contradicted:
            logger.warning(
                "The data contradict the settings, so the points will be wrong. They fit "
                "--capture %s, or those values in [capture].",
                as_text(changes),
            )
        elif changes:
            logger.warning(
                "Taking %s, which fits the data. The settings cannot say.", as_text(changes)
            )
            self._capture = replace(capture, **changes)
            self._offset = self._first_frame() if "lanes" in changes else self._offset
        self.frames = self._count()

    def read(self, index: int) -> np.ndarray:
        size, parts = frame_bytes(self._capture), []
        for stream in self._streams:
            words = np.frombuffer(stream.read(self._offset + index * size, size), "<i2")
            self._say_if_lost(index, words)
            parts.append(words)
        return decode(parts, self._capture)

    def _first_frame(self) -> int:
        stream, size = self._streams[0], frame_bytes(self._capture)
        if size % 8 and (
            self._capture.swizzled or (self._capture.real and self._capture.reordered)
        ):
            raise InputError(
                f"{self._name}: expected frames of whole 8-byte blocks, got {size} bytes"
            )
        before = 0 if isinstance(stream, PacketStream) else bytes_before(self._name)
        if before is None and stream.size % size:
            raise InputError(
                f"{self._name}: expected the start of a capture, got a later part, which may begin "
                "inside a frame. Give the earlier parts too."
            )
        if before != 0:
            logger.warning(
                "%s is a later part of a capture. %s",
                self._name,
                "Starting at its first whole frame."
                if before
                else "Taking it to begin with a frame.",
            )
        return -(before or 0) % size

    def _count(self) -> int:
        size = frame_bytes(self._capture)
        sizes = [stream.size - self._offset for stream in self._streams]
        frames, rest = divmod(min(sizes), size)
        others = " or ".join(map(as_text, whole_shapes(self._capture, min(sizes))[:4]))
        hint = f" If it was not cut, it would be whole with --capture {others}." if others else ""
        if frames < 1:
            raise InputError(
                f"{self._name}: expected whole frames of {size} bytes, got "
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
        block = PACKET_BYTES // 4
        blocks = words[: len(words) // block * block].reshape(-1, block)
        filled = blocks[:, 0] != 0
        filled[~filled] = blocks[~filled].any(-1)
        if filled.all() or index in self._lost:
            return
        self._lost.add(index)
        if len(self._lost) <= _MOST_NOTICES:
            logger.warning(
                "Frame %d holds lost packets: %.2g%% of it is zeros, which can add false points.%s",
                *(index, 100 * np.mean(~filled)),
                " Further such frames are not listed." * (len(self._lost) == _MOST_NOTICES),
            )
