"""Raw FMCW frames from array files and from TI's DCA1000 captures, one at a time."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile, first_bytes, release_pages
from keras_cadmm.files.samples import Samples, find_samples
from keras_cadmm.radar.axes import axis_names, find_layout
from keras_cadmm.radar.chirp import Capture
from keras_cadmm.radar.description import Radar, Sources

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

    @property
    def chirps(self) -> int:
        return self.samples.shape[1]

    @property
    def chirp_samples(self) -> int:
        return math.prod(self.samples.shape[4:])

    def __len__(self) -> int:
        return self.samples.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> np.ndarray:
        frame = self.samples.read(index).reshape(self.samples.shape[1], self.channels, -1)
        release_pages(self.samples.parts[0])
        return frame


def open_frames(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    variable: str | None = None,
    capture: Capture | None = None,
) -> FrameFile:
    """Open a cube, or with `capture` a DCA1000 .bin file.

    `axes` names the cube's axes in order, from frame, chirp, channel (or tx and rx) and sample. By
    default it is "chirp,channel,sample", after "frame" if there are four, or the order that
    `capture` leaves. A cube that is not of the shape that `capture` gives is refused.
    """
    stated = capture and capture.transmitters > 1 and capture.transmitters
    settings = Radar(capture=capture, transmitters=stated or None)
    return open_recording(DataFile(path), Sources(stored={"capture": settings}), axes, variable)


def is_capture(path: Path) -> bool:
    return path.suffix.lower() == ".bin"


def looks_like_frames(file: DataFile, sources: Sources, variable: str | None) -> bool:
    """Whether this is a cube in the usual order, and not snapshots with the channels last."""
    if not any(values.ndim > 2 for values in (file.variables or {}).values()):
        return False
    shape = find_samples(file, variable, lambda found: len(found.shape) in (3, 4)).shape
    if len(shape) not in (3, 4) or shape[-1] < 16:
        return False
    if sources.first("positions") is None:
        return 1 < shape[-2] < shape[-1]
    mimo = len(sources.flags.tx_positions or "1")
    return sources.fits(shape[-2]) or (
        sources.fits(shape[-2] * mimo) and not sources.fits(shape[-1])
    )


def open_recording(
    file: DataFile, sources: Sources, axes: str | None, variable: str | None
) -> FrameFile:
    """`open_frames`, with all that is known of the radar to tell the axes apart."""
    path = file.path
    if is_capture(path):
        if (capture := sources.first("capture")) is None:
            raise InputError(
                f"{path}: a .bin capture does not say its shape, so expected --chirp with a "
                "[capture] table, got none"
            )
        if axes is not None or variable is not None:
            raise InputError(f"{path}: a .bin capture has no axes or variables to name, got some")
        return _open_capture(path, capture)
    names = None if axes is None else axis_names(axes)
    ranks = (3, 4) if names is None else (len(names),)
    samples = find_samples(file, variable, lambda found: len(found.shape) in ranks)
    if len(samples.shape) not in ranks or not math.prod(samples.shape):
        raise InputError(
            f"{path}: expected a cube of ({axes or '[frame,] chirp, channel, sample'}), "
            f"got {samples.name} of shape {samples.shape}. --axes names other layouts."
        )
    layout = find_layout(path, samples.shape, names, sources)
    return FrameFile(samples.viewed(layout.arrange), layout.transmitters)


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
