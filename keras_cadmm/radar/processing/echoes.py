"""The detected cells of a frame, before any angle is estimated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from keras_cadmm.radar.processing.complex_math import energy, phasors
from keras_cadmm.radar.processing.range_gate import RangeGate

STRONG_DB = 15  # at this SNR the noise is 3% of a cell, which is about a board's own error


@dataclass(frozen=True, eq=False, kw_only=True)
class Echoes:
    """C cells of a range-Doppler map, each with its snapshot of M channels.

    Attributes:
        snapshots: Complex `[C, M]`.
        noise: `[C]`, the thermal noise variance of one channel, or 0 if that is not known.
        extra_noise: `[C]`, what the fit must allow for beyond that, such as the phase noise of a
            stronger echo.
        range_bin, doppler_bin: `[C]`, the cell. The Doppler bin is signed.
        fine_range_bin: `[C]`, the target's range between the bins.
        doppler: `[C]`, its Doppler between the bins, in cycles a loop through the transmitters.
        gathered: `[C]`, the power that counts for the cell in an image, over its own.
        profiles: `[C, bins, M]`, each channel's magnitudes along the range, around the cell.
            It has bins only where the inspection has added them.
        motion: `[C, 4]`, the radar's own motion in the cell's frame, as in `still_world`.
        turn: `[M]`, when each channel is sampled, as a share of the loop.
        chirps: The number of loops in the frame, and so of Doppler bins.
    """

    snapshots: np.ndarray
    noise: np.ndarray
    extra_noise: np.ndarray
    range_bin: np.ndarray
    doppler_bin: np.ndarray
    fine_range_bin: np.ndarray
    doppler: np.ndarray
    gathered: np.ndarray
    profiles: np.ndarray
    motion: np.ndarray
    turn: np.ndarray
    chirps: int

    @classmethod
    def of_snapshots(cls, y: np.ndarray) -> Echoes:
        """Snapshots `[C, M]` that come from no map: still, at range 0, and with unknown noise."""
        zeros = np.zeros(len(y), int)
        return cls(
            snapshots=y,
            noise=zeros,
            extra_noise=zeros,
            range_bin=zeros,
            doppler_bin=zeros,
            fine_range_bin=zeros,
            doppler=zeros,
            gathered=zeros + 1,
            profiles=np.empty((len(y), 0, y.shape[1])),
            motion=np.full((len(y), 4), np.nan),
            turn=np.zeros(y.shape[1]),
            chirps=1,
        )

    @classmethod
    def joined(cls, parts: Sequence[Echoes]) -> Echoes:
        """The cells of all these parts, which must have the same channels."""
        values = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _PER_CELL}
        return cls(**values, turn=parts[0].turn, chirps=parts[0].chirps)

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, cells: Any) -> Echoes:
        if isinstance(cells, np.ndarray):  # `take` is several times quicker than indexing
            index = cells.nonzero()[0] if cells.dtype == bool else cells
            return self.but(**{name: getattr(self, name).take(index, 0) for name in _PER_CELL})
        return self.but(**{name: getattr(self, name)[cells] for name in _PER_CELL})

    def but(self, **changes: Any) -> Echoes:
        """The cells with some fields changed. It takes a fifth of the time of `replace`."""
        own, echoes = vars(self), object.__new__(Echoes)
        vars(echoes).update({name: own[name] for name in _FIELDS}, **changes)
        return echoes

    def changed(self, removed: Any = (), added: Sequence[Echoes] = ()) -> Echoes:
        """The cells without those of these indices and with others, by range and then speed."""
        every = Echoes.joined([self, *added])
        kept = np.delete(np.arange(len(every)), np.asarray(removed, int))
        return every[kept[np.lexsort((every.doppler_bin[kept], every.range_bin[kept]))]]

    @functools.cached_property
    def power(self) -> np.ndarray:
        """`[C]`, the mean power of a channel."""
        return energy(self.snapshots.astype(complex, copy=False)) / len(self.turn)

    @functools.cached_property
    def snr_db(self) -> np.ndarray:
        """`[C]`, that power over the noise."""
        return 10 * np.log10(self.power / np.maximum(self.noise, 1e-300))

    @property
    def noise_share(self) -> np.ndarray:
        """`[C]`, the share of each cell's power that is thermal noise."""
        return self.noise / self.power

    @property
    def has_motion(self) -> np.ndarray:
        """`[C]`, whether the radar's own velocity is known."""
        return np.isfinite(self.motion[:, 0])

    @property
    def doppler_offset(self) -> np.ndarray:
        """`[C]`, the bins from each cell to its target, which may be across the end of the axis."""
        offset = self.doppler * self.chirps - self.doppler_bin
        return offset - self.chirps * (offset > self.chirps / 2)

    @property
    def range_offset(self) -> np.ndarray:
        """`[C]`, the bins from each cell to its target along the range."""
        return self.fine_range_bin - self.range_bin

    @functools.cached_property
    def aligned(self) -> np.ndarray:
        """The snapshots, less the phase that a target gains while the transmitters take turns."""
        return self.snapshots * phasors(self.doppler[:, None] * -self.turn)

    def strongest(self, most: int, among: np.ndarray | bool = True) -> Echoes:
        """Up to `most` of the cells that have an SNR of `STRONG_DB`, the strongest first."""
        order = (-self.snr_db).argsort(kind="stable")
        is_strong = (self.snr_db >= STRONG_DB) & among
        return self[order[is_strong[order]][:most]]

    def inside(self, gate: RangeGate) -> np.ndarray:
        """Which of the cells the gate lets through."""
        return gate.passes(self.range_bin, self.fine_range_bin, self.doppler)

    def with_trusted_folds(self) -> Echoes:
        """Those that have a motion, if any has. Beside a drive, the others' folds may be wrong."""
        return self[self.has_motion] if self.has_motion.any() else self

    def unfolded_to(self, doppler: np.ndarray) -> Echoes:
        """The cells with this Doppler `[C]`, which differs from theirs by whole cycles."""
        cycles = np.rint(doppler - self.doppler_bin / self.chirps).astype(int)
        if not cycles.any() and np.array_equal(doppler, self.doppler):
            return self  # with what it has computed so far
        return self.but(doppler=doppler, doppler_bin=self.doppler_bin + self.chirps * cycles)

    def calibrated(self, gains: np.ndarray | None) -> Echoes:
        """The cells divided by these gains `[M]`, with their noise scaled alike."""
        if gains is None:
            return self
        inverse = 1 / gains
        scale = np.vdot(inverse, inverse).real / len(gains)
        return self.but(
            snapshots=self.snapshots * inverse.astype(self.snapshots.dtype),
            noise=scale * self.noise,
            extra_noise=scale * self.extra_noise,
        )


_FIELDS = [field.name for field in fields(Echoes)]
_PER_CELL = [name for name in _FIELDS if name not in ("turn", "chirps")]
