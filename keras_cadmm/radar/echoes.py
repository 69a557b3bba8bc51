"""The detected cells of a frame, before any angle is estimated; and a recording's strong ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_positive
from keras_cadmm.radar.captures import FrameFile
from keras_cadmm.radar.frames import decode_phases, doppler_bins, peak_offset, range_doppler, turns
from keras_cadmm.radar.thresholding import DEFAULT_CFAR_FALSE_ALARM, noise_level, peaks_above

STRONG_DB = 15
_PROFILE_BINS = 4  # on either side of a cell
# A survey reads this many frames, or up to the second number while it has too few cells.
_SURVEY_FRAMES, _MOST_FRAMES, _ENOUGH_CELLS, _CELLS_A_FRAME = 8, 64, 16, 64


@dataclass(frozen=True)
class Antennas:
    """Each channel's transmitter and receiver `[2, M, 2]`, and a range bin, all in wavelengths."""

    places: np.ndarray
    range_bin: float


@dataclass(frozen=True)
class Detector:
    """How the cells of a frame are found.

    Attributes:
        channels: Those to use, by default all.
        beat_offsets: Of each channel in use, in cycles a sample, and the sample whose phases
            stay as they are when the offsets are taken out.
        turn_starts: When each transmitter sends, as a share of the loop, if not evenly.
        antennas: Where they are, if a near target's wavefront is to be flattened.
        phase_codes: As in `Capture`.
    """

    transmitters: int = 1
    channels: Sequence[int] | None = None
    false_alarm: float = DEFAULT_CFAR_FALSE_ALARM
    remove_static: bool = False
    min_range_bin: float = 0
    beat_offsets: tuple[np.ndarray, float] | None = None
    turn_starts: np.ndarray | None = None
    antennas: Antennas | None = None
    phase_codes: Sequence[Sequence[int]] | None = None


@dataclass(frozen=True, eq=False)
class Echoes:
    """Cells `[C]`, with their snapshots `[C, M]` as they were recorded.

    Attributes:
        noise: The thermal noise variance of one channel, or 0 if that is not known.
        doppler: In cycles a loop through the transmitters, between the bins.
        fine_range_bin: Between the bins.
        profiles: `[C, bins, M]`, each channel's magnitudes along the range, around the cell.
        turn: `[M]`, when each channel is sampled, as a share of that loop.
    """

    snapshots: np.ndarray
    noise: np.ndarray
    doppler: np.ndarray
    range_bin: np.ndarray
    doppler_bin: np.ndarray
    fine_range_bin: np.ndarray
    profiles: np.ndarray
    turn: np.ndarray

    @classmethod
    def of_snapshots(cls, y: np.ndarray) -> Echoes:
        zeros = np.zeros(len(y), int)
        return cls(y, zeros, zeros, zeros, zeros, zeros, y[:, :0, None], np.zeros(y.shape[1]))

    @classmethod
    def joined(cls, parts: Sequence[Echoes]) -> Echoes:
        values = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_CELL}
        return replace(parts[0], **values)

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, cells: Any) -> Echoes:
        return replace(self, **{name: getattr(self, name)[cells] for name in _PER_CELL})

    @property
    def power(self) -> np.ndarray:
        return np.mean(np.abs(self.snapshots).astype(float) ** 2, -1)

    @property
    def snr_db(self) -> np.ndarray:
        return 10 * np.log10(self.power / np.maximum(self.noise, 1e-300))

    def strongest(self, most: int) -> Echoes:
        order = np.argsort(-self.snr_db, kind="stable")[:most]
        return self[order[self.snr_db[order] >= STRONG_DB]]

    def aligned(self) -> np.ndarray:
        """The snapshots, less the phase that a target gains while the transmitters take turns."""
        return self.snapshots * np.exp(-2j * np.pi * np.outer(self.doppler, self.turn))

    def calibrated(self, gains: np.ndarray | None) -> Echoes:
        if gains is None:
            return self
        noise = self.noise * np.mean(np.abs(gains) ** -2.0)
        return replace(self, snapshots=self.snapshots / gains, noise=noise)


_PER_CELL = [field.name for field in fields(Echoes) if field.name != "turn"]


def find_echoes(frame: np.ndarray, detector: Detector) -> tuple[Echoes, np.ndarray]:
    """The cells by range and then speed, and the range-Doppler map."""
    if is_real := np.ndim(frame) == 3 and not np.iscomplexobj(frame):
        frame = frame - np.mean(frame, (0, 2), np.float32, keepdims=True)
    cube = range_doppler(frame if detector.beat_offsets is None else _retuned(frame, detector))
    whole, (chirps, samples, width) = cube, cube.shape
    channels = range(width) if detector.channels is None else detector.channels
    if not all(0 <= channel < width for channel in channels):
        raise InputError(f"channels: expected some of the frame's {width}, got {list(channels)}")
    if list(channels) != list(range(width)):
        cube = cube[..., list(channels)]
    power = np.square(np.abs(cube)).sum(-1)
    if not np.isfinite(power).all():
        raise InputError("frame: expected finite samples, got NaN or Inf")
    noise, rows = noise_level(power, len(channels)), np.arange(chirps)
    if detector.remove_static:
        rows = _remove_static(cube, power)
        if detector.phase_codes is not None and whole is not cube:
            _remove_static(whole, power.copy())

    found = peaks_above(power[rows], noise[rows], len(channels), detector.false_alarm)
    if nearest := check_positive("least range", detector.min_range_bin, or_zero=True):
        found[:, : int(np.ceil(nearest))] = False
        found[:, -1] = False  # the axis wraps, and leakage can peak just below zero
    if is_real:
        found[:, 0] = found[:, (samples + 1) // 2 :] = False
    range_bin, row = np.nonzero(found.T)
    row = rows[row]
    doppler_bin = doppler_bins(chirps)[row]

    def magnitude(rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        beyond_noise = power[rows % chirps, bins % samples] - noise[row, range_bin]
        return np.sqrt(np.maximum(beyond_noise, 0))

    around = (magnitude(row + step, range_bin) for step in (-1, 0, 1))
    offset = peak_offset(*around) * ((np.abs(doppler_bin) > 2) | (not detector.remove_static))
    along = (magnitude(row, range_bin + step) for step in (-1, 0, 1))
    beside = (range_bin[:, None] + np.arange(-_PROFILE_BINS, _PROFILE_BINS + 1)) % samples
    echoes = Echoes(
        snapshots=cube[row, range_bin],
        noise=noise[row, range_bin] / len(channels),
        doppler=(doppler_bin + offset) / chirps,
        range_bin=range_bin,
        doppler_bin=doppler_bin,
        fine_range_bin=range_bin + peak_offset(*along),
        profiles=np.abs(cube[row[:, None], beside]),
        turn=turns(channels, width, detector.transmitters, detector.turn_starts),
    )
    if (codes := detector.phase_codes) is not None:
        plain = decode_phases(whole[row, range_bin], echoes.doppler, codes, detector.turn_starts)
        gain = np.square(np.linalg.inv(np.array(codes))).sum(-1).mean()
        echoes = replace(
            echoes,
            snapshots=plain[:, list(channels)],
            noise=gain * echoes.noise,
            turn=0 * echoes.turn,
        )
    return echoes, power


def survey(file: FrameFile, detector: Detector) -> Echoes:
    """The strong cells of some frames, spread over the recording. Its length costs nothing."""
    spreads = (np.linspace(0, len(file) - 1, count) for count in (_SURVEY_FRAMES, _MOST_FRAMES))
    parts: list[Echoes] = []
    for index in dict.fromkeys(np.concatenate([*spreads]).astype(int).tolist()):
        if len(parts) >= _SURVEY_FRAMES and sum(map(len, parts)) >= _ENOUGH_CELLS:
            break
        frame = file[index]
        frame = frame if np.isfinite(frame).all() else np.zeros_like(frame)
        parts.append(find_echoes(frame, detector)[0].strongest(_CELLS_A_FRAME))
    return Echoes.joined(parts)


class Strongest:
    """Keeps the `most` strongest snapshots of those that pass. None is zero, NaN or Inf."""

    def __init__(self, most: int, channels: int) -> None:
        self._most, self._y = most, np.zeros((0, channels), "F")

    def add(self, y: np.ndarray) -> None:
        y = np.concatenate([self._y, y])
        size = np.nan_to_num(np.abs(y).mean(-1, dtype=float), posinf=0)
        order = np.argsort(-size, kind="stable")[: self._most]
        self._y = y[order[size[order] > 0]]

    def echoes(self) -> Echoes:
        return Echoes.of_snapshots(self._y.astype(complex))


def _retuned(frame: np.ndarray, detector: Detector) -> np.ndarray:
    assert detector.beat_offsets is not None
    offsets = np.zeros(frame.shape[1])
    offsets[list(detector.channels or range(len(offsets)))], pivot = detector.beat_offsets
    time = np.arange(frame.shape[2]) - pivot
    return frame * np.exp(-2j * np.pi * np.outer(offsets, time)).astype(np.complex64)


def _remove_static(cube: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Take the chirps' windowed mean out of both, in place. Returns the rows that are left.

    Under a Hann window, what stands still is in three rows, as -1/2, 1 and -1/2.
    """
    chirps = len(cube)
    if chirps < 4:
        raise InputError(f"frame: expected at least 4 chirps to remove what is still, got {chirps}")
    still = slice(chirps // 2 - 1, chirps // 2 + 2)
    cube[still] -= np.array([-0.5, 1, -0.5], np.float32)[:, None, None] * cube[chirps // 2]
    power[still] = np.square(np.abs(cube[still])).sum(-1)
    return np.delete(np.arange(chirps), chirps // 2)
