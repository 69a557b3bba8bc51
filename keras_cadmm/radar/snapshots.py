"""A file of snapshots with the radar that recorded it, and a file that may hold frames instead."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.description.merging import DataShape, merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.ranking import Sources
from keras_cadmm.description.sources import gather
from keras_cadmm.errors import InputError, option
from keras_cadmm.files.containers import DataFile, is_wave
from keras_cadmm.files.snapshots import SnapshotFile, open_covariances, open_snapshots
from keras_cadmm.files.wave import Band, Pairs, open_wave
from keras_cadmm.geometry.array import check_array
from keras_cadmm.inference.covariance import in_blocks
from keras_cadmm.radar import calibrating
from keras_cadmm.radar.inspection.advice.trials import Trials
from keras_cadmm.radar.inspection.measuring import Inspection, InspectionSettings, inspect
from keras_cadmm.radar.inspection.report import Report
from keras_cadmm.radar.inspection.sampling import StrongestSnapshots
from keras_cadmm.radar.inspection.snapshot_faults import faults_of_snapshots, sum_of_products
from keras_cadmm.radar.opening import is_capture, looks_like_frames
from keras_cadmm.radar.recording import recording_of

# How many of the strongest snapshots a calibration takes.
_MOST_WITHOUT_REFLECTOR, _MOST_OF_A_REFLECTOR = 1024, 65_536
_QUIET_CHANNEL, _LOUD_CHANNEL = 0.1, 5  # of the usual channel's power

logger = logging.getLogger(__name__)


class Snapshots:
    """An open file of snapshots. `radar` is as all its descriptions together give it.

    Args:
        frequency_hz: The band to take of a WAV file.
        covariance: The file holds covariance matrices, each of so many snapshots.
    """

    def __init__(
        self,
        data: DataFile,
        options: Options,
        sources: Sources,
        variable: str | None,
        channel_axis: int | None,
        frequency_hz: float | None = None,
        covariance: int | None = None,
    ) -> None:
        width = sources.array_size
        self._data = data  # a pipe's temporary file lives only as long as its DataFile
        self._file: SnapshotFile | Band | Pairs
        self._covariance = covariance
        if is_wave(data.path):
            for name, value in {
                "variable": variable,
                "channel_axis": channel_axis,
                "covariance": covariance,
            }.items():
                if value is not None:
                    raise InputError(f"{option(name)}: would have no effect on a WAV file")
            self._file = open_wave(data.path, width, frequency_hz)
        elif frequency_hz is not None:
            raise InputError(f"{option('frequency_hz')}: expected a WAV file, got {data.path}")
        elif covariance is not None:
            self._file = open_covariances(data, None if sources.picked else width, variable)
        else:
            self._file = open_snapshots(data, width, variable, channel_axis, sources.picked)
        shape = DataShape(self._file.width)
        self.radar = merge(sources, shape)
        self._trials = Trials(options, self.radar.settings, shape, data)
        self._power = np.zeros(self.radar.array.size)
        self._strongest = StrongestSnapshots(
            min(max(len(self) // 4, 16), 96), self.radar.array.size
        )

    def __len__(self) -> int:
        return len(self._file)

    def blocks(self) -> Iterator[np.ndarray]:
        """Rows `[B, M]` of the channels in use, some megabytes at a time."""
        for y in self._blocks():
            self._strongest.add(y)
            yield y

    def say_if_blocks_are_merged(self) -> None:
        """For a caller that takes all rows together."""
        shape = self._file.samples.shape[:-1] if isinstance(self._file, SnapshotFile) else ()
        if len(lengths := [length for length in shape if length > 1]) > 1:
            logger.warning(
                "Using all %s snapshots as one block. For one result for each %d, give %s.",
                *(" x ".join(map(str, lengths)), lengths[-1], option("joint", lengths[-1])),
            )

    @property
    def step_s(self) -> float | None:
        """The time between two snapshots, if they come from a narrow band."""
        return self._file.step_s if isinstance(self._file, Band) else None

    def covariances(self, length: int) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Matrices `[B, M, M]`: the file's own, or those of blocks of this length.

        With them come their number of snapshots, and the variance `[B]` of noise that was added
        to each calibrated channel. A band of frequencies spreads a source over a second dimension,
        where it would pass for further sources. That noise keeps it at half of the threshold.
        """
        if self._covariance is not None:
            picked = np.array(self.radar.channels)
            for r in self._file.blocks():
                yield (
                    self._watched(r[:, picked[:, None], picked]),
                    self._covariance,
                    np.zeros(len(r)),
                )
            return
        width = np.pi**2 / 3 * self.radar.array.manifold.metric.diagonal().max()
        gains = np.square(
            np.abs(np.ones(self.radar.array.size) if self.radar.gains is None else self.radar.gains)
        )
        for r, number in in_blocks(self._blocks(), length):
            spread = self._file.spread * width if isinstance(self._file, Band) else 0
            power = np.nan_to_num(np.einsum("bmm->bm", r).real, posinf=0)
            added = power @ (1 / gains) * spread * number**0.5 / 2
            noise = added[:, None] * gains * (power > 0)
            yield self._watched(r) + noise[..., None] * np.eye(len(gains)), number, added

    def say_if_a_channel_is_odd(self) -> None:
        """By the matrices that `covariances` has given. The fit itself leaves out one of zeros."""
        gains = 1 if self.radar.gains is None else np.square(np.abs(self.radar.gains))
        shares = (power := self._power / gains) / (np.median(power) or np.inf)
        is_odd = (shares > 0) & (shares < _QUIET_CHANNEL) | (shares > _LOUD_CHANNEL)
        if is_odd.any() and self.radar.array.kind != "measured":
            logger.warning(
                "Channel %d has %.2g times the usual channel's power. Coherent sources can do "
                "that. Otherwise it is dead or noisy, and adds false sources: leave it out with "
                "%s.",
                *(
                    (self.radar.channels)[is_odd.argmax()],
                    shares[is_odd][0],
                    option("channels"),
                ),
            )

    def _watched(self, r: np.ndarray) -> np.ndarray:
        self._power += np.nan_to_num(np.einsum("bmm->bm", r).real, posinf=0).sum(0, dtype=float)
        return r

    def say_if_description_does_not_fit(self) -> None:
        """Inspect the strongest of the rows that `blocks` has given, and give its advice."""
        settings = InspectionSettings(trials=self._trials)
        Report().say(inspect(self._strongest.cells(), self.radar, {}, settings))

    def calibrate(self, angle_deg: float | None, elevation_deg: float | None) -> Radar:
        """The radar, calibrated on a reflector in this direction, or on the strongest rows."""
        direction = calibrating.check_direction(angle_deg, elevation_deg)
        check_array(self.radar.array)
        faults = faults_of_snapshots(map(sum_of_products, self._blocks()), self.radar)
        calibrating.check_channels(faults, self.radar)
        most = _MOST_WITHOUT_REFLECTOR if direction is None else _MOST_OF_A_REFLECTOR
        strongest = StrongestSnapshots(most, self.radar.array.size)
        for block in self._blocks():
            strongest.add(block)
        inspection = Inspection(faults=faults, radar=self.radar, cells=strongest.cells())
        calibrated = calibrating.calibrated(inspection, direction)
        calibrating.say_if_level_is_assumed(self.radar, angle_deg, elevation_deg)
        return calibrated

    def _blocks(self) -> Iterator[np.ndarray]:
        is_whole = self.radar.channels == tuple(range(self._file.width))
        return (y if is_whole else y[:, self.radar.channels] for y in self._file.blocks())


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

    calibrating.check_direction(*direction)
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
        except calibrating.NoEcho:
            logger.warning("Read as frames, the file has no strong cell. Reading it as snapshots.")
    return Snapshots(data, options, sources, variable, channel_axis).calibrate(*direction)
