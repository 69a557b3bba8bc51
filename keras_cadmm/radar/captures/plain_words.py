"""A .bin file that holds plain arrays of 16-bit words, with the axes that the user names."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import first_bytes
from keras_cadmm.files.pipes import Pipe
from keras_cadmm.radar.captures.axes import CubeAxes, axis_names
from keras_cadmm.radar.captures.frames import FrameFile, FrameStream
from keras_cadmm.radar.captures.stream import ByteStream
from keras_cadmm.radar.captures.words import word_values

logger = logging.getLogger(__name__)


class PlainWords:
    """The frames of a capture's shape, one after the other. Each sample's I is beside its Q.

    Attributes:
        frame_bytes: The size of one frame.
    """

    def __init__(self, axes: str, capture: Capture) -> None:
        names = axis_names(axes)
        if "frame" in names[1:]:
            raise InputError(f"{option('axes')}: expected frame first in a .bin file, got {axes!r}")
        lengths = {
            "chirp": capture.chirps,
            "tx": capture.transmitters,
            "rx": capture.receivers * (1 if "tx" in names else capture.transmitters),
            "sample": capture.samples,
        }
        self._layout = CubeAxes({name: lengths[name] for name in names if name != "frame"})
        self._shape = (*self._layout.lengths.values(), 1 if capture.real else 2)
        self._capture, self.frame_bytes = capture, 2 * math.prod(self._shape)

    def frame(self, data: bytes) -> np.ndarray:
        """`[chirps, channels, samples]`, as complex64 or float32."""
        capture = self._capture
        words = word_values(np.frombuffer(data, "<i2"), capture).reshape(self._shape)
        parts = np.ascontiguousarray(words[..., ::-1] if capture.q_first else words, np.float32)
        cube = parts if capture.real else parts.view(np.complex64)
        return self._layout.arrange(cube[..., 0]).reshape(capture.chirps, -1, capture.samples)

    def open_files(self, paths: Sequence[Path]) -> FrameFile:
        """The frames of these files, of which each begins with a whole frame."""
        for path in paths:
            first_bytes(path)  # which says why it cannot be read
        sizes = [self._whole_bytes(str(path), path.stat().st_size) for path in paths]
        stream, capture, size = ByteStream(paths, sizes), self._capture, self.frame_bytes
        return FrameFile(
            read=lambda index: self.frame(stream.read(index * size, size)),
            frames=stream.size // size,
            chirps=capture.chirps,
            channels=capture.transmitters * capture.receivers,
            chirp_samples=capture.samples,
            transmitters=capture.transmitters,
            capture=capture,
        )

    def open_pipe(self, pipe: Pipe) -> FrameStream:
        """The frames as they arrive."""

        def frames() -> Iterator[np.ndarray]:
            done = 0
            for data in iter(lambda: pipe.read(self.frame_bytes), b""):
                done += len(data)
                if self._whole_bytes(pipe.name, done) == done:
                    yield self.frame(data)

        return FrameStream(frames(), self._capture.transmitters, self._capture)

    def _whole_bytes(self, name: str, size: int) -> int:
        """Those of so many bytes that are whole frames. A notice tells of any rest."""
        rest = size % self.frame_bytes
        if rest == size:
            raise InputError(
                f"{name}: expected whole frames of {self.frame_bytes} bytes, got {size} bytes. It "
                "is truncated, or the settings are not its own."
            )
        if rest:
            logger.warning(
                "The last frame of %s is cut, at %d of %d bytes, and is dropped. Unless the file "
                "was cut, the settings are not its own, and the points will be wrong.",
                *(name, rest, self.frame_bytes),
            )
        return size - rest
