"""Raw FMCW frames from array files and from TI's captures, one at a time."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError, as_path, check_type
from keras_cadmm.files.containers import DataFile, release_pages
from keras_cadmm.files.samples import find_samples
from keras_cadmm.radar.captures.axes import axis_names, find_layout
from keras_cadmm.radar.captures.layout_check import symmetry
from keras_cadmm.radar.captures.reader import CaptureReader
from keras_cadmm.radar.instrument.chirp import Capture
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import Sources

PathLike = str | os.PathLike[str]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FrameFile:
    """Yields frames `[chirps, channels, samples]`, transmitter by transmitter.

    They are complex64, or float32 if the radar's samples are real.

    Attributes:
        transmitters: Their number, if the file has an axis for them.
    """

    read: Callable[[int], np.ndarray]
    frames: int
    chirps: int
    channels: int
    chirp_samples: int
    transmitters: int | None

    def __len__(self) -> int:
        return self.frames

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(range(self.frames)[index]).reshape(self.chirps, self.channels, -1)


def open_frames(
    path: PathLike | Sequence[PathLike],
    *,
    axes: str | None = None,
    variable: str | None = None,
    capture: Capture | None = None,
) -> FrameFile:
    """Open a cube, or with `capture` a .bin capture, or a list of its parts.

    `axes` names the cube's axes in order, from frame, chirp, channel (or tx and rx) and sample. By
    default it is "chirp,channel,sample", after "frame" if there are four, or the order that
    `capture` leaves. A cube that is not of the shape that `capture` gives is refused.
    """
    paths = (
        list(map(as_path, path))
        if isinstance(path, Sequence) and not isinstance(path, str)
        else [as_path(path)]
    )
    if not paths:
        raise InputError("path: expected a file, got an empty list")
    for name, value, kind in (
        ("axes", axes, str),
        ("variable", variable, str),
        ("capture", capture, Capture),
    ):
        if value is not None:
            check_type(name, value, kind)
    stated = capture and capture.transmitters > 1 and capture.transmitters
    sources = Sources(stored={"capture": Radar(capture=capture, transmitters=stated or None)})
    return open_recording(DataFile(paths[0]), sources, axes, variable, paths[1:])


def is_capture(path: Path) -> bool:
    return path.suffix.lower() == ".bin"


def looks_like_frames(file: DataFile, sources: Sources, variable: str | None) -> bool:
    """Whether this is a cube in the usual order, and not snapshots with the channels last."""
    if file.variables is None or all(v.ndim < 3 for v in file.variables.outlines.values()):
        return False
    shape = find_samples(file, variable, lambda found: len(found.shape) in (3, 4), real=True).shape
    if len(shape) not in (3, 4) or shape[-1] < 16:
        return False
    if sources.first("positions") is None:
        return 1 < shape[-2] < shape[-1]
    mimo = len(sources.flags.tx_positions or "1")
    return sources.fits(shape[-2]) or (
        sources.fits(shape[-2] * mimo) and not sources.fits(shape[-1])
    )


def open_recording(
    file: DataFile,
    sources: Sources,
    axes: str | None,
    variable: str | None,
    more: Sequence[Path] = (),
) -> FrameFile:
    """`open_frames`, with all that is known of the radar to tell the axes apart."""
    path, capture = file.path, sources.first("capture")
    if more and not all(map(is_capture, [path, *more])):
        raise InputError("expected one cube, or the .bin parts of one capture, got several files")
    if not is_capture(path):
        frames = _open_cube(file, sources, axes, variable)
    elif capture is None:
        raise InputError(
            f"{path}: a .bin capture does not say its shape, so expected --chirp with the radar's "
            "settings file or a [capture] table, got none"
        )
    elif axes is not None or variable is not None:
        raise InputError(f"{path}: a .bin capture has no axes or variables to name, got some")
    else:
        reader = CaptureReader([path, *more], capture, sources.first("unstated") or frozenset())
        shape = (capture.chirps, capture.transmitters * capture.receivers, capture.samples)
        frames = FrameFile(reader.read, reader.frames, *shape, capture.transmitters)
    if capture and not (is_capture(path) and reader.is_contradicted):
        _say_if_symmetric(path, frames[len(frames) // 2], capture)
    return frames


def _open_cube(
    file: DataFile, sources: Sources, axes: str | None, variable: str | None
) -> FrameFile:
    names = None if axes is None else axis_names(axes)
    ranks = (3, 4) if names is None else (len(names),)
    samples = find_samples(file, variable, lambda found: len(found.shape) in ranks, real=True)
    if len(samples.shape) not in ranks or not math.prod(samples.shape):
        raise InputError(
            f"{file.path}: expected a cube of ({axes or '[frame,] chirp, channel, sample'}), "
            f"got {samples.name} of shape {samples.shape}. --axes names other layouts."
        )
    layout = find_layout(file.path, samples.shape, names, sources)
    if samples.is_real and not ((capture := sources.first("capture")) and capture.real):
        logger.warning("Taking %s for real-only samples, which reach half the range.", file.path)
    samples = samples.viewed(layout.arrange)

    def read(index: int) -> np.ndarray:
        frame = samples.read(index)
        release_pages(samples.parts[0])
        return frame.real.copy() if samples.is_real else frame

    frames, chirps, transmitters, receivers, length = samples.shape
    return FrameFile(read, frames, chirps, transmitters * receivers, length, layout.transmitters)


def _say_if_symmetric(path: Path, frame: np.ndarray, capture: Capture) -> None:
    found = symmetry(frame)
    if found == "mirrored":
        mend = "--capture real=true" if is_capture(path) else "only their real part"
        logger.warning(
            "Every echo has a mirror image, as real-only samples do. If so, give %s.", mend
        )
    elif found == "negative":
        switch = f"give --capture q_first={str(not capture.q_first).lower()}"
        logger.warning(
            "Nearly all echoes lie in the far half of the ranges, as they do when I and Q are "
            "swapped. If the targets are nearer, %s.",
            switch if is_capture(path) else "swap the cube's two parts",
        )
