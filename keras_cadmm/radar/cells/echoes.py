"""The detected cells of a frame, before any angle is estimated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.errors import InputError, as_numbers
from keras_cadmm.radar.cells.detector import Detector, RangeGate
from keras_cadmm.radar.signal.cube import Cube
from keras_cadmm.radar.signal.thresholding import NoiseFloor
from keras_cadmm.radar.signal.transforms import (
    check_frame,
    decode_phases,
    peak_offset,
    phasors,
    turns,
)

STRONG_DB = 15
_PROFILE_BINS = 4  # on either side of a cell
# The steps in Doppler and in range to a cell's neighbours, `[3, 2, 1]` each.
_CROSS = np.array([[[-1, 0], [0, 0], [1, 0]], [[0, -1], [0, 0], [0, 1]]])[..., None]


@dataclass(frozen=True, eq=False)
class Echoes:
    """Cells `[C]`, with their snapshots `[C, M]` as they were recorded.

    Attributes:
        noise: The thermal noise variance of one channel, or 0 if that is not known.
        doppler: In cycles a loop through the transmitters, between the bins.
        fine_range_bin: Between the bins.
        profiles: `[C, bins, M]`, each channel's magnitudes along the range, around the cell.
            Only a survey reads any bins.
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
        return Echoes(**{name: getattr(self, name)[cells] for name in _PER_CELL}, turn=self.turn)

    @functools.cached_property
    def power(self) -> np.ndarray:
        return np.square(np.abs(self.snapshots), dtype=float).sum(-1) / len(self.turn)

    @functools.cached_property
    def snr_db(self) -> np.ndarray:
        return 10 * np.log10(self.power / np.maximum(self.noise, 1e-300))

    def strongest(self, most: int) -> Echoes:
        order = np.argsort(-self.snr_db, kind="stable")[:most]
        return self[order[self.snr_db[order] >= STRONG_DB]]

    def inside(self, gate: RangeGate, samples: int) -> np.ndarray:
        """Which of them the gate lets through."""
        return gate.passes(self.range_bin, self.fine_range_bin, self.doppler, samples)

    def aligned(self) -> np.ndarray:
        """The snapshots, less the phase that a target gains while the transmitters take turns."""
        return self.snapshots * phasors(self.doppler[:, None] * -self.turn)

    def calibrated(self, gains: np.ndarray | None) -> Echoes:
        if gains is None:
            return self
        noise = self.noise * np.mean(np.abs(gains) ** -2.0)
        return replace(self, snapshots=self.snapshots / gains, noise=noise)


_PER_CELL = [field.name for field in fields(Echoes) if field.name != "turn"]


def find_echoes(
    frame: np.ndarray, detector: Detector, profiles: bool = False
) -> tuple[Echoes, np.ndarray]:
    """The cells by range and then speed, and the range-Doppler map. No range is left out."""
    frame = check_frame(frame)
    chirps, width, samples = frame.shape
    if is_real := frame.dtype.kind != "c":
        with np.errstate(invalid="ignore"):
            frame = frame - np.mean(frame, (0, 2), np.float32, keepdims=True)
    channels = list(range(width))
    if detector.channels is not None:
        given = as_numbers("channels", detector.channels, "iu")
        channels = given.tolist()
        if given.ndim != 1 or not channels or min(channels) < 0 or max(channels) >= width:
            raise InputError(
                f"channels: expected some of the frame's {width}, 0 to {width - 1}, got {channels}"
            )
    # Phase codes mix the channels, so those that are not wanted are needed too.
    taken = channels + sorted({*range(width)} - {*channels}) * (detector.phase_codes is not None)
    tuning = _tuning(detector, len(taken), samples)
    cube = Cube(frame, taken, len(channels), tuning, detector.threads or usable_cores())
    power, floor = cube.power, NoiseFloor(cube.power, len(channels))
    rows = cube.remove_static() if detector.remove_static else None

    row, range_bin = floor.peaks(power, detector.false_alarm, rows)
    if is_real:
        kept = (range_bin >= 1) & (range_bin < (samples + 1) // 2)
        row, range_bin = row[kept], range_bin[kept]
    doppler_bin, noise = row - chirps // 2, floor.at((row, range_bin))

    cross = power[(row + _CROSS[0]) % chirps, (range_bin + _CROSS[1]) % samples]
    offset, range_offset = peak_offset(*np.sqrt(np.maximum(cross - noise, 0)))
    if detector.remove_static:
        offset *= np.abs(doppler_bin) > 2
    snapshots, around = cube.at(row, range_bin), np.empty((len(row), 0, len(channels)), "f")
    if profiles:
        beside = (range_bin[:, None] + np.arange(-_PROFILE_BINS, _PROFILE_BINS + 1)) % samples
        around = np.abs(cube.at(row[:, None], beside)[..., : len(channels)])
    echoes = Echoes(
        snapshots=np.ascontiguousarray(snapshots[:, : len(channels)]),
        noise=noise / len(channels),
        doppler=(doppler_bin + offset) / chirps,
        range_bin=range_bin,
        doppler_bin=doppler_bin,
        fine_range_bin=range_bin + range_offset,
        profiles=around,
        turn=turns(channels, width, detector.transmitters, detector.turn_starts),
    )
    if (codes := detector.phase_codes) is not None:
        whole = snapshots[:, np.unique(taken, return_index=True)[1]]
        plain = decode_phases(whole, echoes.doppler, codes, detector.turn_starts)
        gain = np.square(np.linalg.inv(np.array(codes))).sum(-1).mean()
        echoes = replace(
            echoes,
            snapshots=plain[:, channels],
            noise=gain * echoes.noise,
            turn=0 * echoes.turn,
        )
    return echoes, power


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


def _tuning(detector: Detector, channels: int, samples: int) -> np.ndarray | None:
    if detector.beat_offsets is None:
        return None
    offsets, pivot = detector.beat_offsets
    offsets = np.pad(offsets, (0, channels - len(offsets)))
    return phasors(-np.outer(offsets, np.arange(samples) - pivot))
