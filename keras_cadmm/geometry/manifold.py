"""An array's response over all the directions that it can tell apart, as the general fit sees it.

A direction has one coordinate or two. On a flat array, whose elements lie on a line or in a plane,
they are the sines along it, and only one half of space is seen. On a round one they are the azimuth
and the elevation in radians. A step on a sphere goes east and north, so it has no poles.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

# Elements this near to a line or a plane, in wavelengths, cannot tell its two sides apart.
FLAT_WAVELENGTHS = 0.01
_PROBES = 720


class Envelope(NamedTuple):
    """What a measured response has beyond the phases of its places: a cubic B-spline in the angle.

    Attributes:
        coefficients: Complex `[intervals + 3, M]`.
        first, last: Its ends, in radians. Unless it `is_sector`, they are the same direction.
    """

    coefficients: np.ndarray
    first: float
    last: float
    is_sector: bool

    def at(self, angle: np.ndarray) -> np.ndarray:
        """`[..., M]`. Beyond a sector, its last piece goes on."""
        width, intervals = self.last - self.first, len(self.coefficients) - 3
        from_middle = (np.nan_to_num(angle) - self.first - width / 2 + np.pi) % (2 * np.pi) - np.pi
        place = (from_middle / width + 0.5) * intervals
        knot = place.astype(int).clip(0, intervals - 1)
        t = (place - knot)[..., None]
        weights = (1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3
        return np.sum([w / 6 * self.coefficients[knot + j] for j, w in enumerate(weights)], 0)


@dataclass(frozen=True, eq=False)
class Manifold:
    """A direction d gives `exp(+j 2 pi places @ d)`, times the envelope if there is one.

    Attributes:
        places: `[M, 3]` in wavelengths, from their `centre`, and along the rows of `rotation`.
            A flat array lies along the first axis and the last, and looks along the second.
        dimensions: The number of coordinates of a direction.
        periods, turns: On a lattice, `sines @ periods` is the same for all aliases of a direction,
            but for whole numbers. The nearest alias is one of these `turns` away.
    """

    places: np.ndarray
    dimensions: int
    is_round: bool
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    centre: np.ndarray = field(default_factory=lambda: np.zeros(3))
    envelope: Envelope | None = None
    periods: np.ndarray | None = None
    turns: np.ndarray | None = None

    @classmethod
    def of_positions(cls, xyz: np.ndarray, most_dimensions: int) -> Manifold:
        places = xyz - (centre := xyz.mean(0))
        axes = np.linalg.eigh(places.T @ places)[1].T[::-1]
        off_line, off_plane = (np.linalg.norm(places @ axes[n:].T, axis=-1).max() for n in (1, 2))
        if off_line <= FLAT_WAVELENGTHS:
            normal = np.eye(3)[0 if abs(axes[0, 1]) > 1 - 1e-6 else 1]
            normal = unit(normal - normal @ axes[0] * axes[0])
        elif off_plane <= FLAT_WAVELENGTHS and most_dimensions == 2:
            # It looks ahead or up, whichever its normal is nearer to. On edge, it looks right.
            normal = axes[2] * np.sign(axes[2, np.argmax(np.abs(axes[2]) * [0.01, 1, 1])])
        else:
            return cls(places, most_dimensions, True, centre=centre)
        rotation = np.array([axes[0], normal, np.cross(axes[0], normal)])
        dimensions = 1 if off_line <= FLAT_WAVELENGTHS else 2
        return cls(places @ rotation.T, dimensions, False, rotation, centre)

    @property
    def span(self) -> tuple[float, float]:
        """Of the first coordinate."""
        if self.envelope:
            return self.envelope.first, self.envelope.last
        return (-np.pi, np.pi) if self.is_round else (-1, 1)

    @property
    def goes_round(self) -> bool:
        return self.is_round and not (self.envelope and self.envelope.is_sector)

    @property
    def is_upright(self) -> bool:
        """Whether the first axis is nearer to vertical than to level."""
        return bool(abs(self.rotation[0, 2]) > 0.5**0.5)

    def vectors(self, coordinates: np.ndarray, step: np.ndarray | None = None) -> np.ndarray:
        """Unit vectors `[..., 3]` along the array's own axes, perhaps after a step.

        Sines beyond the horizon give the nearest direction.
        """
        zeros = np.zeros(coordinates.shape[:-1])
        if not self.is_round:
            sines = coordinates if step is None else coordinates + step
            sines = sines / np.maximum(np.linalg.norm(sines, axis=-1, keepdims=True), 1)
            u, w = sines[..., 0], sines[..., 1] if self.dimensions == 2 else zeros
            return np.stack(
                np.broadcast_arrays(u, np.sqrt(np.maximum(1 - u * u - w * w, 0)), w), -1
            )
        azimuth, elevation = (
            coordinates[..., 0],
            coordinates[..., 1] if self.dimensions == 2 else zeros,
        )
        direction = vector_of(azimuth, elevation)
        if step is None:
            return direction
        sides = vector_of(azimuth + np.pi / 2, zeros), vector_of(azimuth, elevation + np.pi / 2)
        return unit(direction + sum(step[..., a, None] * sides[a] for a in range(self.dimensions)))

    def angles_deg(self, vectors: np.ndarray) -> np.ndarray:
        """`[..., 2]`: the azimuth and the elevation of what `vectors` gives."""
        x, y, z = np.moveaxis(vectors @ self.rotation, -1, 0)
        return np.degrees(np.stack([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))], -1))

    def response(self, vectors: np.ndarray) -> np.ndarray:
        """`[..., M]` at unit power, with the phase of the centre."""
        waves = np.exp(2j * np.pi * (vectors @ self.places.T))
        if self.envelope is None:
            return waves
        envelope = self.envelope.at(np.arctan2(vectors[..., 0], vectors[..., 1]))
        return waves * unit(envelope) * len(self.places) ** 0.5

    def nearest_alias(self, coordinates: np.ndarray) -> np.ndarray:
        """`[P, dimensions]`: of each direction's aliases, the one nearest to broadside."""
        if self.periods is None or self.turns is None:
            return coordinates
        reduced = (coordinates @ self.periods + 0.5) % 1 - 0.5
        aliases = (reduced[:, None] + self.turns) @ np.linalg.inv(self.periods)
        return aliases[np.arange(len(aliases)), np.square(aliases).sum(-1).argmin(1)]

    def sharpness(self, coordinates: np.ndarray) -> np.ndarray:
        """`[P, dimensions, dimensions]`: d S d is the share of a response that a step d changes."""
        if self.envelope is None:
            if not self.is_round:
                flat = np.cov(self.places[:, ::2].T, bias=True)[
                    : self.dimensions, : self.dimensions
                ]
                return np.broadcast_to(4 * np.pi**2 * flat, (len(coordinates), *flat.shape))
            steps = np.eye(self.dimensions)
            sides = self.vectors(coordinates[:, None], steps) - self.vectors(
                coordinates[:, None], -steps
            )
            return 2 * np.pi**2 * sides @ np.cov(self.places.T, bias=True) @ sides.swapaxes(1, 2)
        a, b = (self.response(self.vectors(coordinates + shift)) for shift in (-5e-6, 5e-6))
        change = b - a * np.mean(b * a.conj(), -1, keepdims=True)
        return 1e10 * np.square(np.abs(change)).mean(-1)[:, None, None]

    @functools.cached_property
    def metric(self) -> np.ndarray:
        """d M d is the square of a step d in beamwidths, where the beam is narrowest."""
        if self.envelope:
            top = self.sharpness(np.linspace(*self.span, _PROBES)[:, None]).max(0)
        elif self.is_round:
            widest = np.linalg.norm(self.places, 2) ** 2 / len(self.places)
            top = 4 * np.pi**2 * widest * np.eye(self.dimensions)
        else:
            top = self.sharpness(np.zeros((1, self.dimensions)))[0]
        return 3 / np.pi**2 * top + np.eye(self.dimensions) / 4

    def conjugated(self) -> Manifold:
        envelope = self.envelope and self.envelope._replace(
            coefficients=self.envelope.coefficients.conj()
        )
        return replace(self, places=-self.places, centre=-self.centre, envelope=envelope)


def vector_of(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """`[..., 3]`: x to the right, y ahead and z up, from angles in radians."""
    level = np.cos(elevation)
    parts = np.sin(azimuth) * level, np.cos(azimuth) * level, np.sin(elevation)
    return np.stack(np.broadcast_arrays(*parts), -1)


def unit(values: np.ndarray) -> np.ndarray:
    """Along the last axis. Zeros stay."""
    lengths = np.linalg.norm(values.astype(np.result_type(values, float)), axis=-1, keepdims=True)
    return values / np.maximum(lengths, 1e-300)
