"""From a frame to its range-Doppler map with the noise, and the reading of cells from that map."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.description.radar import BeatOffsets
from keras_cadmm.inference.kernel.binding import address, library
from keras_cadmm.inference.request import repeated
from keras_cadmm.radar.processing.cfar import DEFAULT_CFAR_FALSE_ALARM, NoiseFloor, peaks_of
from keras_cadmm.radar.processing.complex_math import phasors
from keras_cadmm.radar.processing.cube import Cube, cube_of
from keras_cadmm.radar.processing.division.bands import Division
from keras_cadmm.radar.processing.division.lines import Lines
from keras_cadmm.radar.processing.division.virtual_cube import VirtualCube
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.interference import LEAST_HARM, probe, repaired
from keras_cadmm.radar.processing.kernel.jobs import CellMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from keras_cadmm.radar.processing.windows import peak_offset

LOOPS_AROUND_A_WALL = 16  # with fewer it fills the Doppler axis, and the quietest ranges must do
# So that noise does not flip a target that is right on the first Doppler bin. cells.h has it too.
_END_BINS = 0.05
STILL_REACH_BINS = 2  # removing what is still changes one row to either side, and so their peaks
# The steps in Doppler and in range to a cell's neighbours, `[3, 2, 1]` each.
_CROSS = np.array([[[-1, 0], [0, 0], [1, 0]], [[0, -1], [0, 0], [0, 1]]])[..., None]


@dataclass(frozen=True, eq=False, kw_only=True)
class MapSettings:
    """How a frame becomes a map.

    Attributes:
        division: With Doppler division, how the transmitters are told apart.
        beat_offsets: Those of the used channels, which are taken out.
        repairs: Repair the samples that interference has hit.
        drops_mirrors: With Doppler division, leave out the lines that may be mirror images.
        remove_static: Take out what does not move.
        false_alarm: The probability that a cell of pure noise passes the threshold.
        has_image_band: The far half of the range bins holds no targets.
        threads: By default all cores.
    """

    channels: FrameChannels
    division: Division | None = None
    beat_offsets: BeatOffsets | None = None
    repairs: bool = False
    drops_mirrors: bool = False
    remove_static: bool = False
    false_alarm: float = DEFAULT_CFAR_FALSE_ALARM
    has_image_band: bool = False
    threads: int | None = None


class RangeDopplerMap:
    """The transforms of one frame `[chirps, width, samples]`, and the noise of each cell.

    A cell is a row, in the order of `doppler_bins`, and a range bin.

    Attributes:
        power: `[chirps, samples]`, summed over the used channels.
        floor: The noise of that power.
        centre: The row of zero speed.
        skipped_row: That row if what stands still is taken out, and else -1.
        hits: `[channels, chirps, samples]`, the samples that were repaired, if any were.
        noise_spread: Roughly, the greatest noise of a channel over the least. It is measured only
            with repairs.
        motion: `[4]`, the radar's own motion, which all cells get. NaN until a search has set it.
    """

    def __init__(self, frame: np.ndarray, settings: MapSettings) -> None:
        self.frame, self.settings, self.channels = frame, settings, settings.channels
        self.chirps, _, self.samples = frame.shape
        self.is_real = frame.dtype.kind != "c"
        self.hits: np.ndarray | None = None
        self.noise_spread = 1.0
        self.cube = self._transformed(frame)
        if settings.repairs:
            self._repair()
        if settings.division is not None:
            self.cube = self._divided(settings.division)
        self.power = self.cube.power
        self.floor = NoiseFloor(self.power, len(self.channels.used), top=self.cube.top)
        if isinstance(self.cube, VirtualCube):  # whose empty cells must never pass for echoes
            self.floor.raise_to(self.cube.empty_power)
        self.centre = self.chirps // 2
        self.skipped_row = -1
        self.motion = np.full(4, np.nan)
        if settings.remove_static:
            self.remove_static()

    def remove_static(self) -> None:
        """Take out what does not move against the radar. The noise stays as it was measured."""
        self.settings, self.skipped_row = replace(self.settings, remove_static=True), self.centre
        self.cube.remove_static()
        for name in ("above", "for_kernel"):
            vars(self).pop(name, None)

    @property
    def usable_bins(self) -> int:
        """The number of range bins that can hold a target, counted from the first."""
        return usable_range_bins(self.samples, self.is_real or self.settings.has_image_band)

    @functools.cached_property
    def above(self) -> np.ndarray:
        """The flat indices of the cells that pass the threshold."""
        return self.floor.above(self.power, self.settings.false_alarm, self.settings.remove_static)

    @functools.cached_property
    def noise_by_range(self) -> np.ndarray:
        """`[samples]`: the noise at each range's quietest speed, which no wall has raised."""
        level = self.floor.means.min(0)
        if self.chirps < LOOPS_AROUND_A_WALL and self.settings.division is None:
            level = np.minimum(level, np.quantile(level, 0.1) + np.log(2))
        return self.floor.unit * np.exp(level)

    @functools.cached_property
    def for_kernel(self) -> CellMap | None:
        """The map as the kernel takes it, or None without the kernel."""
        if library() is None:
            return None
        planes = self.cube.planes
        arrays = self.power, self.floor.means, planes.values, planes.places
        sizes = self.chirps, self.samples, len(self.channels.used), planes.values.shape[1]
        return CellMap(*sizes, self.skipped_row, self.floor.unit, *map(address, arrays))

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the bins of the peaks that pass the threshold, by range."""
        return peaks_of(self.power, self.above, self.skipped_row)

    def are_peaks(self, echoes: Echoes) -> np.ndarray:
        """Which of these cells have no stronger neighbour along Doppler or the range."""
        cross = self.power[self.cross(self.rows_of(echoes), echoes.range_bin)]
        return cross[1, 0] >= cross.max((0, 1))

    def rows_of(self, echoes: Echoes) -> np.ndarray:
        """The row of each of these cells, which may have been unfolded."""
        return (echoes.doppler_bin + self.centre) % self.chirps

    def cross(self, rows: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[3, 2, C]` each: a cell between its neighbours along Doppler, and along the range."""
        return (rows + _CROSS[0]) % self.chirps, (bins + _CROSS[1]) % self.samples

    def at(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The used channels `[..., M]` of these cells, before any phase codes are undone."""
        return self.cube.at(rows, bins)[..., : len(self.channels.used)]

    def offsets(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """`[2, C]`: the bins from these cells to the peaks, along Doppler and along the range."""
        noise = self.floor.at((rows, bins))
        sizes = np.sqrt(np.maximum(self.power[self.cross(rows, bins)] - noise, 0))
        offsets = peak_offset(sizes[0], sizes[1], sizes[2])
        if self.settings.remove_static:
            offsets[0] *= np.abs(rows - self.centre) > STILL_REACH_BINS
        return offsets

    def echoes(self, rows: np.ndarray, bins: np.ndarray, offsets: np.ndarray) -> Echoes:
        """These cells, whose targets lie at `offsets`."""
        doppler_bin = rows - self.centre
        doppler = (doppler_bin + offsets[0]) / self.chirps
        # The first row also holds the fastest targets that move away.
        doppler += doppler < -0.5 - _END_BINS / self.chirps
        return self.echoes_with(
            snapshots=self.cube.at(rows, bins),
            noise=self.floor.at((rows, bins)) / len(self.channels.used),
            extra_noise=np.zeros(len(rows)),
            range_bin=bins,
            doppler_bin=doppler_bin,
            fine_range_bin=bins + offsets[1],
            doppler=doppler,
        )

    def echoes_with(self, **fields: Any) -> Echoes:
        """Cells with these fields, whose snapshots and noise are still as the cube has them."""
        channels, count = self.channels, len(fields["doppler"])
        fields["snapshots"] = channels.snapshots(fields["snapshots"], fields["doppler"])
        if channels.phase_codes is not None:
            fields["noise"] *= channels.noise_gain
        if isinstance(self.cube, VirtualCube):
            rows = fields["doppler_bin"] + self.centre
            fields["extra_noise"] += self.cube.extra_noise(rows, fields["range_bin"])
        if "gathered" not in fields:
            fields["gathered"] = repeated(1, count, np.float32)
        return Echoes(
            **fields,
            profiles=np.empty((count, 0, len(channels.used)), np.float32),
            motion=self.motion[None].repeat(count, 0),
            turn=channels.snapshot_turn,
            chirps=self.chirps,
        )

    def _repair(self) -> None:
        """Take the cube of the repaired frame, if there are hits and it is quieter."""
        self.noise_spread, is_hit = probe(self.cube, self.is_real)
        repair = repaired(self._centred(self.frame), self.channels.repaired) if is_hit else None
        if repair is None:
            return
        cube = self._transformed(repair.frame)
        # The error of a strong echo can pass for hits, and replacing any samples takes their noise.
        without_their_noise = np.median(self.cube.power) * repair.kept_share
        if np.median(cube.power) * (1 + LEAST_HARM) < without_their_noise:
            self.cube, self.hits = cube, repair.hits
            self.noise_spread = probe(cube, self.is_real).noise_spread

    def _centred(self, frame: np.ndarray) -> np.ndarray:
        """Real samples without each channel's mean, since they may be in offset binary."""
        if not self.is_real:
            return frame
        with np.errstate(invalid="ignore", over="ignore"):
            return frame - np.mean(frame, (0, 2), np.float32, keepdims=True)

    def _transformed(self, frame: np.ndarray) -> Cube:
        recorded, in_use = self.channels.recorded
        tuning = None
        if self.settings.beat_offsets is not None:
            offsets, pivot = self.settings.beat_offsets
            offsets = self.channels.mean_by_recorded(offsets)
            tuning = phasors(-np.outer(offsets, np.arange(self.samples) - pivot))
        threads = self.settings.threads or usable_cores()
        return cube_of(self._centred(frame), recorded, in_use, tuning, threads)

    def _divided(self, division: Division) -> Cube:
        channels, settings = self.channels, self.settings
        has_mirrors = settings.drops_mirrors and not self.is_real
        lines = Lines(self.cube, channels.recorded[0], division, settings.false_alarm, has_mirrors)
        return VirtualCube(lines, channels.transformed, len(channels.used))


def usable_range_bins(samples: int, is_half: bool) -> int:
    """All range bins, or the near half if the far half only mirrors it."""
    return (samples + 1) // 2 if is_half else samples
