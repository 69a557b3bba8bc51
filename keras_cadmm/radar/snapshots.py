"""A file of snapshots with the radar that recorded it, and a file that may hold frames instead."""

import contextlib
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
from keras_cadmm.files.band import Band
from keras_cadmm.files.containers import DataFile, is_wave
from keras_cadmm.files.snapshots import SnapshotFile, open_covariances, open_snapshots
from keras_cadmm.files.wave import open_waves
from keras_cadmm.inference.covariance import in_blocks
from keras_cadmm.radar import calibrating
from keras_cadmm.radar.inspection import dc_offset
from keras_cadmm.radar.inspection.advice.trials import Trials
from keras_cadmm.radar.inspection.faults import DEAD, Faults, consequence, in_words
from keras_cadmm.radar.inspection.measuring import Inspection, InspectionSettings, inspect
from keras_cadmm.radar.inspection.report import Report
from keras_cadmm.radar.inspection.sampling import StrongestSnapshots
from keras_cadmm.radar.inspection.snapshot_faults import faults_of_snapshots, sum_of_products
from keras_cadmm.radar.opening import has_a_cube, holds_capture, looks_like_frames
from keras_cadmm.radar.processing.complex_math import power_of
from keras_cadmm.radar.recording import recording_of

# A calibration takes so many of the strongest snapshots. Without a reflector it fits each of them
# many times, which limits their number. With one, only the memory does.
_MOST_WITHOUT_REFLECTOR = 1024
_MOST_OF_A_REFLECTOR = 65_536
# The advice looks at the strongest quarter of the snapshots, within these numbers. A small file
# needs all of its own, and more than the advice compares would be of no use.
_FEWEST_FOR_ADVICE = 16
_MOST_FOR_ADVICE = 96
# Beyond these shares of the usual power, one channel's gain is more than a joint fit allows for.
_LEAST_POWER = 0.1
_MOST_POWER = 5

logger = logging.getLogger(__name__)


class Snapshots:
    """An open file of snapshots. `radar` is as all its descriptions together give it.

    Args:
        files: One, or one for each receiver.
        frequency_hz: The band to take of a WAV file.
        covariance: The file holds covariance matrices, each of so many snapshots.

    Attributes:
        rows_with_gaps: How many of the rows that `blocks` has given are exactly 0 in some channels,
            but not in all.
    """

    def __init__(
        self,
        files: Sequence[DataFile],
        options: Options,
        sources: Sources,
        variable: str | None,
        channel_axis: int | None,
        frequency_hz: float | None = None,
        covariance: int | None = None,
    ) -> None:
        width, data = sources.array_size, files[0]
        self._files = files  # a pipe's temporary file lives only as long as its DataFile
        self._covariance = covariance
        others = [file.path for file in files if not is_wave(file.path)]
        if not others:
            for name, value in {
                "variable": variable,
                "channel_axis": channel_axis,
                "covariance": covariance,
            }.items():
                if value is not None:
                    raise InputError(f"{option(name)}: would have no effect on a WAV file")
            self._file = open_waves([file.path for file in files], width, frequency_hz)
        elif frequency_hz is not None:
            raise InputError(f"{option('frequency_hz')}: expected a WAV file, got {others[0]}")
        elif covariance is None:
            self._file = open_snapshots(files, width, variable, channel_axis, sources.picked)
        elif len(files) == 1:
            self._file = open_covariances(data, None if sources.picked else width, variable)
        else:
            raise InputError(f"{option('covariance')}: expected one file, got {len(files)}")
        shape = DataShape(self._file.width)
        self.radar = merge(sources, shape)
        self._trials = Trials(options, self.radar.settings, shape, data)
        self._faults: Faults = {}
        self._forget_what_was_read()

    def __len__(self) -> int:
        return len(self._file)

    def leave_out_dead_channels(self) -> None:
        """Take the channels that are dead in the whole file out of `radar`, with a notice.

        A noisy channel is only named, since coherent sources can make one channel that strong.
        """
        whole = self.radar
        faults = faults_of_snapshots(self._sums_of_products(), whole)
        self._faults = faults
        dead = {channel: fault for channel, fault in faults.items() if fault == DEAD}
        noisy = {channel: fault for channel, fault in faults.items() if fault != DEAD}
        if dead:
            with contextlib.suppress(InputError):  # too few work, which the notice then says
                self.radar = whole.without(dead)
            self._forget_what_was_read()
            named, result = _in_words(dead, whole), consequence(dead, whole, self.radar)
            logger.warning("In the whole file, %s. %s", named, result)
        if noisy:
            logger.warning(
                "In the whole file, %s, which adds false targets. Leave it out with %s, unless "
                "coherent sources make it that strong.",
                _in_words(noisy, whole),
                option("channels"),
            )

    def blocks(self) -> Iterator[np.ndarray]:
        """Rows `[B, M]` of the channels in use, some megabytes at a time."""
        for y in self._blocks():
            is_zero = y == 0
            has_gaps = is_zero.any(-1) & ~is_zero.all(-1)
            self.rows_with_gaps += int(has_gaps.sum())
            self._strongest.add(y[~has_gaps])  # missing samples would pass for a wrong array
            yield y

    def say_if_blocks_are_merged(self) -> None:
        """For a caller that takes all rows together."""
        shape = self._file.leading if isinstance(self._file, SnapshotFile) else ()
        lengths = [length for length in shape if length > 1]
        if len(lengths) > 1:
            logger.warning(
                "Using all %s snapshots as one block. For one result for each %d, give %s.",
                " x ".join(map(str, lengths)),
                lengths[-1],
                option("joint", lengths[-1]),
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
            for r in self._given_covariances():
                self._power += _powers(r).sum(0, dtype=float)
                yield r, self._covariance, np.zeros(len(r))
            return
        array = self.radar.array
        width = np.pi**2 / 3 * array.manifold.metric.diagonal().max()
        gains, start = self._power_gains(), 0
        for r, number in in_blocks(self._blocks(), length):
            power = _powers(r)
            self._power += power.sum(0, dtype=float)
            added = np.zeros(len(r))
            if isinstance(self._file, Band):
                spread = width * self._file.spreads(start, len(r), number)
                added = power @ (1 / gains) * spread * number**0.5 / 2
            start += len(r) * number
            noise = np.where(power > 0, added[:, None] * gains, 0)
            yield r + noise[..., None] * np.eye(array.size), number, added

    def say_if_offset(self, are_taken_together: bool) -> None:
        """Warn of a DC offset in a receiver's samples, or in rows that show the same sources."""
        is_in_time = self._file.is_in_time
        if self._covariance is None and self.step_s is None and (is_in_time or are_taken_together):
            dc_offset.say_if_offset(self._file.path, next(self._blocks()), is_in_time)

    def say_if_sound_is_wide(self) -> None:
        """Warn if the rows that have been read are a narrow band of wide-band sound."""
        if isinstance(self._file, Band):
            self._file.say_if_sound_is_wide()

    def say_if_a_gain_is_odd(self) -> None:
        """Name a working channel of unusual power in the matrices that `covariances` has given."""
        power = self._power / self._power_gains()
        if self.radar.array.kind == "measured" or not np.median(power):
            return
        for channel, share in zip(self.radar.channels, power / np.median(power), strict=True):
            if channel not in self._faults and not _LEAST_POWER <= share <= _MOST_POWER:
                logger.warning(
                    "Channel %d has %.2g times the usual channel's power. Coherent sources can do "
                    "that. Otherwise its gain adds false sources: calibrate the array, or leave "
                    "the channel out with %s.",
                    *(channel, share, option("channels")),
                )
                return

    def say_if_description_does_not_fit(self) -> None:
        """Inspect the strongest of the rows that `blocks` has given, and give its advice."""
        settings = InspectionSettings(trials=self._trials)
        Report().say(inspect(self._strongest.cells(), self.radar, self._faults, settings))

    def calibrate(self, angle_deg: float | None, elevation_deg: float | None) -> Radar:
        """The radar, calibrated on a reflector in this direction, or on the strongest rows."""
        direction = calibrating.check_direction(self.radar, angle_deg, elevation_deg)
        self.say_if_offset(are_taken_together=direction is not None)
        faults = faults_of_snapshots(self._sums_of_products(), self.radar)
        calibrating.check_channels(faults, self.radar)
        most = _MOST_WITHOUT_REFLECTOR if direction is None else _MOST_OF_A_REFLECTOR
        strongest = StrongestSnapshots(most, self.radar.array.size)
        for block in self._blocks():
            strongest.add(block)
        inspection = Inspection(faults=faults, radar=self.radar, cells=strongest.cells())
        calibrated = calibrating.calibrated(inspection, direction)
        calibrating.say_if_level_is_assumed(self.radar, angle_deg, elevation_deg)
        return calibrated

    def _power_gains(self) -> np.ndarray:
        gains = self.radar.gains
        return np.ones(self.radar.array.size) if gains is None else power_of(gains)

    def _forget_what_was_read(self) -> None:
        most = min(max(len(self) // 4, _FEWEST_FOR_ADVICE), _MOST_FOR_ADVICE)
        self._strongest = StrongestSnapshots(most, self.radar.array.size)
        self._power = np.zeros(self.radar.array.size)
        self.rows_with_gaps = 0

    def _sums_of_products(self) -> Iterator[tuple[np.ndarray, int]]:
        """The file in parts, as `faults_of_snapshots` takes it."""
        if self._covariance is None:
            yield from map(sum_of_products, self._blocks())
            return
        for r in self._given_covariances():
            # What is no covariance matrix is left to the fit, which names the cause.
            is_usable = np.isfinite(r).all((1, 2)) & (np.einsum("bmm->bm", r).real >= 0).all(1)
            total = self._covariance * r[is_usable].sum(0, dtype=complex)
            yield (total + total.conj().T) / 2, self._covariance * int(is_usable.sum())

    def _given_covariances(self) -> Iterator[np.ndarray]:
        used = np.array(self.radar.channels)
        return (r[:, used[:, None], used] for r in self._file.blocks())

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
    """`Recording.calibrate`; or the same from snapshots, if that is what the files hold.

    `for_frames` are the given keywords that only frames have a use for.
    """

    def from_frames(source: Any, sources: Sources) -> Radar:
        recording = recording_of(source, options, sources, axes, variable)
        return recording.calibrate(direction[0], elevation_deg=direction[1], **for_frames)

    describes_frames = axes or options.describes_frames or for_frames
    if describes_frames or holds_capture(paths[0]):
        if channel_axis is not None:
            raise InputError(
                f"{option('channel_axis')}: would have no effect on frames, whose axes "
                f"{option('axes')} names"
            )
        return from_frames(paths, gather(options))
    files = [DataFile(path) for path in paths]
    data = files[0]
    sources = gather(options, data=data)
    if len(files) > 1 and has_a_cube(data):
        return from_frames(files, sources)
    if channel_axis is None and looks_like_frames(data, sources, variable):
        try:
            return from_frames(files, sources)
        except calibrating.NoEcho:
            logger.warning("Read as frames, the file has no strong cell. Reading it as snapshots.")
    return Snapshots(files, options, sources, variable, channel_axis).calibrate(*direction)


def _in_words(faults: Faults, radar: Radar) -> str:
    """Snapshots name no antennas, unless their transmitters are known."""
    if radar.transmitters > 1:
        return in_words(faults, radar)
    return ", and ".join(f"channel {channel} is {fault}" for channel, fault in faults.items())


def _powers(r: np.ndarray) -> np.ndarray:
    """The diagonals `[B, M]` of covariance matrices, with 0 for what is not finite."""
    return np.nan_to_num(np.einsum("bmm->bm", r).real, posinf=0)
