"""The grid of directions that the general fit scans, and what it shows of an array."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.grid import offsets_within
from keras_cadmm.geometry.manifold import Manifold

_BINS_A_BEAMWIDTH = {1: 6, 2: 3}
_LARGEST_TABLE = 2**25  # complex numbers: the directions times the channels
_VALUES_AT_ONCE = 2**20
_REFERENCES, _REFINED_PEAKS = 120, 32
_OWN_LOBE_DEG = 20
# Towards endfire, even a half-wavelength line is ambiguous. Neither direction may be beyond these.
_INNER_SINES = 0.9, 0.97


class Twins(NamedTuple):
    """Two directions, as azimuth and elevation in degrees, and the squared correlation of their
    responses."""

    likeness: float
    angles_deg: np.ndarray


@dataclass(frozen=True, eq=False)
class Sky:
    """The directions of a manifold, a few for each beamwidth.

    Attributes:
        coordinates: `[N, dimensions]`.
        neighbours: `[N, 2]` or `[N, 8]`, the nearest others.
        cell: The length or the area that each stands for.
    """

    manifold: Manifold
    coordinates: np.ndarray
    neighbours: np.ndarray
    cell: float

    @classmethod
    def of(cls, manifold: Manifold) -> Sky:
        density = _BINS_A_BEAMWIDTH[manifold.dimensions] * np.sqrt(manifold.metric.diagonal()) + 2
        is_sphere = manifold.is_round and manifold.dimensions == 2
        lengths = [np.ptp(manifold.span), 2][: manifold.dimensions]
        if (number := np.prod(density * lengths)) * len(manifold.places) > _LARGEST_TABLE:
            raise InputError(
                f"positions: an array that is {np.ptp(manifold.places, axis=0).max():.4g} "
                f"wavelengths wide has {number:,.0f} directions to search, and the limit for its "
                f"channels is {_LARGEST_TABLE // len(manifold.places):,}. Check the unit of the "
                "positions."
            )
        if is_sphere:
            coordinates, cell = _spiral(math.ceil(number)), 4 * np.pi / math.ceil(number)
        else:
            coordinates, cell = _lines(manifold, np.ceil(density * lengths / 2).astype(int))
        points = manifold.vectors(coordinates) if manifold.is_round else coordinates * density
        if manifold.dimensions == 1:
            beside = np.arange(len(points))[:, None] + [-1, 1]
            neighbours = (
                beside % len(points) if manifold.goes_round else beside.clip(0, len(points) - 1)
            )
        else:
            neighbours = scipy.spatial.KDTree(points).query(points, min(9, len(points)))[1][:, 1:]
        return cls(manifold, coordinates, neighbours, cell)

    @property
    def looks(self) -> tuple[float, float, float]:
        """The terms of Rice's formula for the peaks of noise: of a point, a length and an area."""
        areas = np.sqrt(np.abs(np.linalg.det(self.manifold.sharpness(self.coordinates))))
        size, has_edge = float(areas.sum() * self.cell), not self.manifold.goes_round
        if self.manifold.dimensions == 1:
            return 1, size / math.sqrt(math.pi), 0
        return 1, has_edge * math.sqrt(size), size / (2 * math.pi)

    def beam_power(self, columns: np.ndarray) -> np.ndarray:
        """`[N, C]`: what a plain beamformer makes of each column of `[M, C]`."""
        return beam_power(self.manifold, self.manifold.vectors(self.coordinates), columns)

    def twins(self) -> tuple[float, Twins | None]:
        """The highest sidelobe, in power; and the two distant directions that are most alike."""
        manifold, vectors = self.manifold, self.manifold.vectors(self.coordinates)
        sines = np.linalg.norm(self.coordinates, axis=-1)
        if manifold.is_round:  # as if the response changed most at broadside
            sharpness = np.trace(manifold.sharpness(self.coordinates), axis1=1, axis2=2)
            sines = np.sqrt(1 - sharpness / max(sharpness.max(), 1e-300))
        inner = np.flatnonzero(sines <= _INNER_SINES[0])
        most = min(_REFERENCES, _LARGEST_TABLE // 8 // len(vectors) + 2)
        chosen = inner[np.unique(np.linspace(0, len(inner) - 1, most).astype(int))]
        references = manifold.response(vectors[chosen])
        power = self.beam_power(references.T)
        is_peak = np.all([power >= power[beside] for beside in self.neighbours.T], 0)
        is_peak[chosen, np.arange(len(chosen))] = False
        sidelobe = float(power[is_peak].max(initial=0))
        is_peak &= vectors @ vectors[chosen].T < math.cos(math.radians(_OWN_LOBE_DEG))
        peak, reference = np.nonzero(is_peak & (sines <= _INNER_SINES[1])[:, None])
        if not len(top := np.argsort(-power[peak, reference])[:_REFINED_PEAKS]):
            return sidelobe, None
        step = 1 / _BINS_A_BEAMWIDTH[manifold.dimensions] / np.sqrt(manifold.metric.diagonal())
        near = manifold.vectors(
            self.coordinates[peak[top], None], offsets_within(4, manifold.dimensions) * step / 6
        )
        likeness = np.square(
            np.abs((manifold.response(near) * references[reference[top], None].conj()).mean(-1))
        )
        pair, offset = np.unravel_index(likeness.argmax(), likeness.shape)
        both = np.array([vectors[chosen[reference[top[pair]]]], near[pair, offset]])
        return sidelobe, Twins(float(likeness.max()), manifold.angles_deg(both))


def beam_power(manifold: Manifold, vectors: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`[P, C]` for directions `[P, 3]` and columns `[M, C]`. A lone wave shows with its power."""
    parts = np.array_split(vectors, len(vectors) * len(columns) // _VALUES_AT_ONCE + 1)
    beams = [np.abs(manifold.response(part).conj() @ columns) for part in parts]
    return np.square(np.concatenate(beams) / len(columns))


def _spiral(number: int) -> np.ndarray:
    """Fibonacci's points, which cover a sphere evenly."""
    n = np.arange(number) + 0.5
    return np.stack([np.pi * ((n * (1 + 5**0.5)) % 2 - 1), np.arcsin(2 * n / number - 1)], -1)


def _lines(manifold: Manifold, halves: np.ndarray) -> tuple[np.ndarray, float]:
    ends = [manifold.span, (-1, 1)]
    axes = [np.linspace(*end, 2 * half + 1) for end, half in zip(ends, halves, strict=False)]
    cell = math.prod(axis[1] - axis[0] for axis in axes)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    if manifold.is_round:
        return points[: len(points) - manifold.goes_round], cell
    # A line of the grid that passes the horizon gets a point on it.
    radius, step = np.linalg.norm(points, axis=-1), 1 / halves.max()
    points = (points / np.maximum(radius, 1)[:, None])[radius < 1 + step]
    nearest = np.linalg.norm(manifold.nearest_alias(points), axis=-1)
    return points[np.linalg.norm(points, axis=-1) <= nearest + 1e-9], cell
