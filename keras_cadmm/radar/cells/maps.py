"""A frame's range-Doppler map, and the reading of cells from it."""

import functools
from dataclasses import replace

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.signal.cube import Cube
from keras_cadmm.radar.signal.interference import LEAST_HARM, probe, repaired
from keras_cadmm.radar.signal.thresholding import NoiseFloor
from keras_cadmm.radar.signal.transforms import (
    check_frame,
    decode_phases,
    peak_offset,
    phasors,
)

_PROFILE_BINS = 4  # on either side of a cell
_LOOPS_AROUND_A_WALL = 16  # with fewer it fills the Doppler axis, and the quietest ranges must do
_END_BINS = 0.05  # so that noise does not flip a target that is right on the first Doppler bin
# The steps in Doppler and in range to a cell's neighbours, `[3, 2, 1]` each.
_CROSS = np.array([[[-1, 0], [0, 0], [1, 0]], [[0, -1], [0, 0], [0, 1]]])[..., None]


class Map:
    """The transforms of one frame. A cell is a row, in the order of `doppler_bins`, and a bin.

    Attributes:
        power: `[chirps, samples]`, summed over the channels in use.
        channels, taken, turn: As `Detector.channels_in` gives them for the frame's `width`.
        skipped: The row of zero speed if what stands still is taken out, and else -1.
        hits: `[channels, chirps, samples]`, the samples that were repaired, if any were.
        noise_spread: Roughly, the channels' greatest noise over their least. Only with cleaning.
    """

    def __init__(self, frame: np.ndarray, detector: Detector) -> None:
        frame = check_frame(frame)
        self.detector, self.width, self.is_real = detector, frame.shape[1], frame.dtype.kind != "c"
        self.frame = frame
        self.channels, self.taken, self.turn = detector.channels_in(self.width)
        self.cube = self._transformed(frame)
        self.hits: np.ndarray | None = None
        if detector.cleans:
            self.noise_spread, is_hit = probe(self.cube, self.is_real)
            if is_hit and (mended := repaired(self._centred(frame), self.taken)):
                self._take_if_quieter(*mended)
        self.power, top = self.cube.power, self.cube.top
        self.floor = NoiseFloor(self.power, len(self.channels), top=top)
        self.skipped = self.centre if detector.remove_static else -1
        if detector.remove_static:
            self.cube.remove_static()

    @functools.cached_property
    def above(self) -> np.ndarray:
        """The flat indices of the cells that pass the detector's threshold."""
        return self.floor.above(self.power, self.detector.false_alarm, self.detector.remove_static)

    @functools.cached_property
    def noise_by_range(self) -> np.ndarray:
        """A wall raises the CFAR's estimate around it, so each range takes its quietest speed's."""
        level = self.floor.means.min(0)
        if len(self.power) < _LOOPS_AROUND_A_WALL:
            level = np.minimum(level, np.quantile(level, 0.1) + np.log(2))
        return self.floor.unit * np.exp(level)

    @property
    def centre(self) -> int:
        """The row of zero speed."""
        return len(self.power) // 2

    @property
    def turn_spread(self) -> float:
        """The standard deviation of the channels' turns."""
        return _deviation(tuple(self.turn.tolist()))

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.floor.peaks(self.power, self.above, self.skipped)

    def peaks_among(self, echoes: Echoes) -> Echoes:
        """Without the cells that a stronger echo hides, which say little about the array."""
        cross = self.power[self.cross(self.rows_of(echoes), echoes.range_bin)]
        return echoes[cross[1, 0] >= cross.max((0, 1))]

    def rows_of(self, echoes: Echoes) -> np.ndarray:
        return echoes.doppler_bin + self.centre

    def cross(self, rows: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[3, 2, C]` each: a cell between its neighbours along Doppler, and along the range."""
        chirps, samples = self.power.shape
        return (rows + _CROSS[0]) % chirps, (bins + _CROSS[1]) % samples

    def at(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """`[..., channels]`, as they were recorded."""
        return self.cube.at(rows, bins)[..., : len(self.channels)]

    def offsets(
        self, rows: np.ndarray, bins: np.ndarray, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """`[2, C]`, from these cells to the peaks of the power: along Doppler, and the range."""
        noise = self.floor.at((rows, bins)) if noise is None else noise
        sizes = np.sqrt(np.maximum(self.power[self.cross(rows, bins)] - noise, 0))
        offsets = peak_offset(sizes[0], sizes[1], sizes[2])
        if self.detector.remove_static:
            offsets[0] *= np.abs(rows - self.centre) > 2
        return offsets

    def offsets_of(self, echoes: Echoes) -> np.ndarray:
        return np.array(
            [echoes.doppler_offset(len(self.power)), echoes.fine_range_bin - echoes.range_bin]
        )

    def echoes(
        self,
        rows: np.ndarray,
        bins: np.ndarray,
        offsets: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> Echoes:
        """`values` are the cube's in these cells, if they are at hand."""
        noise, doppler_bin = self.floor.at((rows, bins)), rows - self.centre
        offsets = self.offsets(rows, bins, noise) if offsets is None else offsets
        doppler = (doppler_bin + offsets[0]) / len(self.power)
        # The first row also holds the fastest targets that move away.
        doppler += doppler < -0.5 - _END_BINS / len(self.power)
        gain, turn = 1.0, self.turn
        if (codes := self.detector.phase_codes) is not None:
            gain, turn = np.square(np.linalg.inv(np.array(codes))).sum(-1).mean(), 0 * turn
        return Echoes(
            snapshots=self.decoded(self.cube.at(rows, bins) if values is None else values, doppler),
            noise=gain * noise / len(self.channels),
            ridge=np.zeros(len(rows)),
            doppler=doppler,
            range_bin=bins,
            doppler_bin=doppler_bin,
            fine_range_bin=bins + offsets[1],
            profiles=np.empty((len(rows), 0, len(self.channels)), "f"),
            gathered=np.ones(len(rows), "f"),
            turn=turn,
        )

    def decoded(self, values: np.ndarray, doppler: np.ndarray) -> np.ndarray:
        """Snapshots, from values `[C, taken]` of the cube."""
        if (codes := self.detector.phase_codes) is None:
            return np.ascontiguousarray(values)
        whole = values[:, np.unique(self.taken, return_index=True)[1]]
        return decode_phases(whole, doppler, codes, self.detector.turn_starts)[:, self.channels]

    def with_profiles(self, echoes: Echoes) -> Echoes:
        beside = echoes.range_bin[:, None] + np.arange(-_PROFILE_BINS, _PROFILE_BINS + 1)
        around = self.at(self.rows_of(echoes)[:, None], beside % self.power.shape[1])
        return replace(echoes, profiles=np.abs(around))

    def _take_if_quieter(self, frame: np.ndarray, hits: np.ndarray) -> None:
        """In a small frame, the error of a strong echo can pass for hits."""
        cube = self._transformed(frame)
        if np.median(cube.power) * (1 + LEAST_HARM) < np.median(self.cube.power):
            self.cube, self.hits = cube, hits
            self.noise_spread = probe(cube, self.is_real).noise_spread

    def _centred(self, frame: np.ndarray) -> np.ndarray:
        """Real samples may be in offset binary."""
        if not self.is_real:
            return frame
        with np.errstate(invalid="ignore"):
            return frame - np.mean(frame, (0, 2), np.float32, keepdims=True)

    def _transformed(self, frame: np.ndarray) -> Cube:
        tuning = _tuning(self.detector, len(self.taken), frame.shape[-1])
        threads = self.detector.threads or usable_cores()
        return Cube(self._centred(frame), self.taken, len(self.channels), tuning, threads)


@functools.lru_cache(maxsize=16)
def _deviation(values: tuple[float, ...]) -> float:
    return float(np.std(values))


def _tuning(detector: Detector, channels: int, samples: int) -> np.ndarray | None:
    if detector.beat_offsets is None:
        return None
    offsets, pivot = detector.beat_offsets
    offsets = np.pad(offsets, (0, channels - len(offsets)))
    return phasors(-np.outer(offsets, np.arange(samples) - pivot))
