"""A file of snapshots with the radar that recorded it, and a file that may hold frames instead."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.snapshots import open_snapshots
from keras_cadmm.radar.calibration import measuring
from keras_cadmm.radar.captures.opening import is_capture, looks_like_frames
from keras_cadmm.radar.cells.diagnosis import diagnose
from keras_cadmm.radar.cells.echoes import Echoes, Strongest
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import Sources, merge
from keras_cadmm.radar.instrument.options import Options
from keras_cadmm.radar.instrument.sources import gather
from keras_cadmm.radar.instrument.trials import Trials
from keras_cadmm.radar.recording import recording_of

# How many of the strongest snapshots a calibration takes.
_MOST_WITHOUT_REFLECTOR, _MOST_OF_A_REFLECTOR = 1024, 65_536

logger = logging.getLogger(__name__)


class Snapshots:
    """An open file of snapshots. `radar` is as all its descriptions together give it."""

    def __init__(
        self,
        data: DataFile,
        options: Options,
        sources: Sources,
        variable: str | None,
        channel_axis: int | None,
    ) -> None:
        width = len(sources.first("positions") or ()) or None
        self._data = data  # a pipe's temporary file lives only as long as its DataFile
        self._file = open_snapshots(data, width, variable, channel_axis, sources.picked)
        shape = Radar(width=self._file.width)
        self.radar = merge(sources, shape, f"ula{self._file.width}")
        self._trials = Trials(options, self.radar.settings, shape, data)
        self._strongest = Strongest(min(max(len(self) // 4, 16), 96), self.radar.array.size)

    def __len__(self) -> int:
        return len(self._file)

    def blocks(self) -> Iterator[np.ndarray]:
        """Rows `[B, M]` of the channels in use, some megabytes at a time."""
        for y in self._blocks():
            self._strongest.add(y)
            yield y

    def say_if_description_does_not_fit(self) -> None:
        """By the strongest of the rows that `blocks` has given."""
        if warning := diagnose(self._strongest.echoes(), self.radar, self._trials, _calibrated):
            logger.warning("%s", warning)

    def calibrate(self, angle_deg: float | None, elevation_deg: float | None) -> Radar:
        direction = measuring.check_direction(angle_deg, elevation_deg)
        most = _MOST_WITHOUT_REFLECTOR if direction is None else _MOST_OF_A_REFLECTOR
        kept = Strongest(most, self.radar.array.size)
        for block in self._blocks():
            kept.add(block)
        found = measuring.from_echoes(kept.echoes(), self.radar, direction)
        measuring.say_if_level_is_assumed(self.radar, angle_deg, elevation_deg)
        return found

    def _blocks(self) -> Iterator[np.ndarray]:
        is_whole = self.radar.channels == tuple(range(self._file.width))
        return (y if is_whole else y[:, self.radar.channels] for y in self._file.blocks())


def _calibrated(echoes: Echoes, radar: Radar) -> Echoes:
    return echoes.calibrated(radar.gains)


def calibrate_files(
    paths: Sequence[Path],
    options: Options,
    direction: tuple[float | None, float | None],
    for_frames: Mapping[str, Any],
    *,
    axes: str | None,
    variable: str | None,
    channel_axis: int | None,
) -> Radar:
    """`Recording.calibrate`; or the same from snapshots, if that is what the one file holds.

    `for_frames` are the given keywords that only frames have a use for.
    """

    def from_frames(source: Any, sources: Sources) -> Radar:
        recording = recording_of(source, options, sources, axes, variable)
        return recording.calibrate(direction[0], elevation_deg=direction[1], **for_frames)

    measuring.check_direction(*direction)
    describes_frames = axes or options.transmitters or options.chirp or for_frames
    if describes_frames or len(paths) > 1 or is_capture(paths[0]):
        if channel_axis is not None:
            raise InputError(
                f"{option('channel_axis')}: would have no effect on frames, whose axes "
                f"{option('axes')} names"
            )
        return from_frames(paths, gather(options))
    sources = gather(options, data=(data := DataFile(paths[0])))
    if channel_axis is None and looks_like_frames(data, sources, variable):
        try:
            return from_frames(data, sources)
        except measuring.NoEcho:
            logger.warning("As frames, the file has no strong cell. Taking it for snapshots.")
    return Snapshots(data, options, sources, variable, channel_axis).calibrate(*direction)
