"""The detected cells of a frame, before any angle is estimated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from keras_cadmm.radar.cells.detector import RangeGate
from keras_cadmm.radar.signal.transforms import phasors

STRONG_DB = 15


@dataclass(frozen=True, eq=False)
class Echoes:
    """Cells `[C]`, with their snapshots `[C, M]` as they were recorded.

    Attributes:
        noise: The thermal noise variance of one channel, or 0 if that is not known.
        ridge: What a stronger echo adds to that for the fit, as by its phase noise.
        doppler: In cycles a loop through the transmitters, between the bins.
        fine_range_bin: Between the bins.
        profiles: `[C, bins, M]`, each channel's magnitudes along the range, around the cell.
            Only a calibration reads any bins.
        gathered: The power that counts for the cell in an image, over its own.
        turn: `[M]`, when each channel is sampled, as a share of that loop.
    """

    snapshots: np.ndarray
    noise: np.ndarray
    ridge: np.ndarray
    doppler: np.ndarray
    range_bin: np.ndarray
    doppler_bin: np.ndarray
    fine_range_bin: np.ndarray
    profiles: np.ndarray
    gathered: np.ndarray
    turn: np.ndarray

    @classmethod
    def of_snapshots(cls, y: np.ndarray) -> Echoes:
        zeros = np.zeros(len(y), int)
        cells = y, zeros, zeros, zeros, zeros, zeros, zeros, y[:, :0, None], zeros + 1
        return cls(*cells, np.zeros(y.shape[1]))

    @classmethod
    def joined(cls, parts: Sequence[Echoes]) -> Echoes:
        values = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_CELL}
        return replace(parts[0], **values)

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, cells: Any) -> Echoes:
        return Echoes(**{name: getattr(self, name)[cells] for name in _PER_CELL}, turn=self.turn)

    def changed(self, removed: Any, *added: Echoes) -> Echoes:
        """Without the cells of these indices and with others, by range and then speed."""
        every = Echoes.joined([self, *added])
        kept = np.delete(np.arange(len(every)), removed)
        return every[kept[np.lexsort((every.doppler_bin[kept], every.range_bin[kept]))]]

    @functools.cached_property
    def power(self) -> np.ndarray:
        return np.square(np.abs(self.snapshots), dtype=float).sum(-1) / len(self.turn)

    @functools.cached_property
    def snr_db(self) -> np.ndarray:
        return 10 * np.log10(self.power / np.maximum(self.noise, 1e-300))

    def strongest(self, most: int) -> Echoes:
        return self[self.strongest_among(True, most)]

    def strongest_among(self, wanted: np.ndarray | bool, most: int) -> np.ndarray:
        """The indices of the strong ones of the wanted cells, the strongest first."""
        order = (-self.snr_db).argsort(kind="stable")
        return order[((self.snr_db >= STRONG_DB) & wanted)[order]][:most]

    def inside(self, gate: RangeGate, samples: int) -> np.ndarray:
        """Which of them the gate lets through."""
        return gate.passes(self.range_bin, self.fine_range_bin, self.doppler, samples)

    def doppler_offset(self, chirps: int) -> np.ndarray:
        """In bins, from each cell to its target, which may be across the end of the axis."""
        offset = self.doppler * chirps - self.doppler_bin
        return offset - chirps * (offset > chirps / 2)

    @functools.cached_property
    def aligned(self) -> np.ndarray:
        """The snapshots, less the phase that a target gains while the transmitters take turns."""
        return self.snapshots * phasors(self.doppler[:, None] * -self.turn)

    def calibrated(self, gains: np.ndarray | None) -> Echoes:
        if gains is None:
            return self
        scale = np.mean(np.abs(gains) ** -2.0)
        y = self.snapshots / gains
        return replace(self, snapshots=y, noise=scale * self.noise, ridge=scale * self.ridge)


_PER_CELL = [field.name for field in fields(Echoes) if field.name != "turn"]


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
