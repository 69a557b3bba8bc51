"""Raw FMCW frames from array files and from TI's DCA1000 captures, one at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import first_bytes, release_pages
from keras_cadmm.files.samples import Samples, find_samples
from keras_cadmm.radar.chirp import Capture

_ORDER = ("frame", "chirp", "tx", "rx", "sample")
_FIRST_PACKET = b"\x01\x00\x00\x00\xb0\x05\x00\x00" + bytes(6)


@dataclass(frozen=True)
class FrameFile:
    """Yields complex64 frames `[chirps, channels, samples]`, transmitter by transmitter.

    Attributes:
        samples: `[frames, chirps, transmitters, receivers, ...]`, with a chirp's samples last.
        transmitters: Their number, if the file has an axis for them.
    """

    samples: Samples
    transmitters: int | None

    @property
    def channels(self) -> int:
        return self.samples.shape[2] * self.samples.shape[3]

    def __len__(self) -> int:
        return self.samples.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        for index in range(len(self)):
            yield self.samples.read(index).reshape(self.samples.shape[1], self.channels, -1)
            release_pages(self.samples.parts[0])


def open_frames(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    variable: str | None = None,
    capture: Capture | None = None,
) -> FrameFile:
    """Open a cube, or with `capture` a DCA1000 .bin file.

    `axes` names the cube's axes in order, from frame, chirp, channel (or tx and rx) and sample. By
    default it is "chirp,channel,sample", after "frame" if there are four.
    """
    path = Path(path)
    if path.suffix.lower() == ".bin":
        if capture is None:
            raise InputError(
                f"{path}: a .bin capture does not say its shape, so expected --chirp with a "
                "[capture] table, got none"
            )
        return _open_capture(path, capture)
    names = None if axes is None else _axis_names(axes)
    ranks = (3, 4) if names is None else (len(names),)
    samples = find_samples(path, variable, lambda found: len(found.shape) in ranks)
    shape = samples.shape
    if len(shape) not in ranks or not math.prod(shape):
        raise InputError(
            f"{path}: expected a cube of ({axes or '[frame,] chirp, channel, sample'}), "
            f"got {samples.name} of shape {shape}. --axes names other layouts."
        )
    present = names or ["frame", "chirp", "rx", "sample"][-len(shape) :]
    missing = [name for name in _ORDER if name not in present]
    order = [[*missing, *present].index(name) for name in _ORDER]
    arranged = samples.viewed(lambda part: part[(None,) * len(missing)].transpose(order))
    return FrameFile(arranged, None if "tx" in missing else arranged.shape[2])


def _axis_names(axes: str) -> list[str]:
    names = [name.strip().lower().removesuffix("s") for name in axes.split(",")]
    aliases = {"channel": "rx", "receiver": "rx", "transmitter": "tx"}
    names = [aliases.get(name, name) for name in names]
    if len(set(names)) < len(names) or not {"chirp", "rx", "sample"} <= set(names) <= set(_ORDER):
        raise InputError(
            "axes: expected chirp, sample, and channel or tx and rx, each once, with frame if "
            f"there is one, got {axes!r}"
        )
    return names


def _open_capture(path: Path, capture: Capture) -> FrameFile:
    """Little-endian int16, chirp after chirp, with the transmitters taking turns (TI's SWRA581).

    On two lanes each receiver's samples follow the last one's, as I0 I1 Q0 Q1, I2 I3 Q2 Q3, ...
    On four lanes each sample is the four receivers' I, then their Q.
    """
    if first_bytes(path).startswith(_FIRST_PACKET):
        raise InputError(
            f"{path}: expected samples, got Ethernet packet headers among them. "
            "Run TI's packet reordering on the capture first."
        )
    if capture.lanes == 2:
        chirp = (capture.receivers, capture.samples // 2, 2, 2)
    else:
        chirp = (capture.samples, 2, 1, 4)
    frame = (capture.chirps, capture.transmitters, *chirp)
    frame_bytes, size = 2 * math.prod(frame), path.stat().st_size
    if size % frame_bytes:
        raise InputError(
            f"{path}: expected whole frames of {frame_bytes} bytes, got {size / frame_bytes:.3f} "
            "frames. It is truncated, or the [capture] settings are not its own."
        )
    words: np.ndarray = np.memmap(path, "<i2", "r", shape=(size // frame_bytes, *frame))
    if capture.lanes == 4:
        words = words.swapaxes(3, 6)[:, :, :, : capture.receivers].swapaxes(4, 5)
    parts = (words[..., 0, :], words[..., 1, :])
    return FrameFile(
        Samples(path.name, parts[::-1] if capture.q_first else parts), capture.transmitters
    )
