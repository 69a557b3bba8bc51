"""Planar arrays.

Element m sits at (x, z) times the spacings (sx, sz), in wavelengths. A target at azimuth a and
elevation e gives `exp(+j 2 pi (fx x + fz z))`, with `fx = sx sin(a) cos(e)` and `fz = sz sin(e)`.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, broadcast, check_choice, check_positive
from keras_cadmm.geometry.array import DEFAULT_SPACING, Array, LinearArray, alias_turns

MAX_PLANAR_BINS = 65_536
_FEWEST_BINS, _BINS_A_BEAMWIDTH = 16, 2.25

_CASCADE_RX = [(53 - x, 0) for first in (11, 50, 46, 0) for x in range(first, first + 4)]
_CASCADE_TX = [(21, 0), (22, 2), (23, 5), *((x, 6) for x in range(0, 33, 4))]
# The transmitters and receivers of TI's boards, seen from the front and with z counted downwards.
# In an FMCW frame, that gives positive angles to the radar's right and upwards.
LAYOUTS = {
    "xwr1843": ([(0, 1), (2, 0), (4, 1)], [(0, 0), (1, 0), (2, 0), (3, 0)]),
    "ods": ([(0, 0), (2, 0), (2, 2)], [(0, 0), (0, 1), (1, 1), (1, 0)]),
    "aop": ([(0, 0), (2, 2), (0, 2)], [(1, 1), (1, 0), (0, 1), (0, 0)]),
    "aop1843": ([(0, 0), (0, 1), (0, 2)], [(3, 0), (2, 0), (1, 0), (0, 0)]),
    "cascade": (_CASCADE_TX, _CASCADE_RX),
}
PLANAR_ARRAYS = {
    name: tuple((tx[0] + rx[0], tx[1] + rx[1]) for tx in transmitters for rx in receivers)
    for name, (transmitters, receivers) in LAYOUTS.items()
}


@dataclass(frozen=True, init=False)
class PlanarArray(Array):
    """Antenna elements on a rectangular lattice. It gives both the azimuth and the elevation.

    A target at azimuth a and elevation e gives `exp(+j 2 pi (fx x + fz z))`. Its spatial
    frequencies are `fx = sx sin(a) cos(e)` and `fz = sz sin(e)`.

    Args:
        positions: Integers `[M, 2]`: x and z of each channel. They may be unsorted, negative or
            repeated, but not all on one line.
        spacing: The units (sx, sz) of the positions in wavelengths, or one number for both.
    """

    axes: ClassVar[int] = 2
    kind: ClassVar[str] = "planar"
    positions: tuple[tuple[int, int], ...]
    spacing: tuple[float, float]

    def __init__(self, positions: ArrayLike, spacing: ArrayLike = DEFAULT_SPACING) -> None:
        object.__setattr__(self, "positions", _checked_positions(positions))
        pair = [*spacing] if np.iterable(spacing) else [spacing] * 2
        if len(pair) != 2:
            raise InputError(f"expected one number or a pair, got {spacing!r}", argument="spacing")
        object.__setattr__(self, "spacing", tuple(check_positive("spacing", s) for s in pair))
        if math.prod(self.grid_size) > MAX_PLANAR_BINS:
            raise InputError(
                f"expected a grid of at most {MAX_PLANAR_BINS} bins, got spans of "
                f"{self.spans}, which need {self.grid_size}",
                argument="positions",
            )

    @classmethod
    def named(cls, name: str, spacing: ArrayLike = DEFAULT_SPACING) -> PlanarArray:
        """The virtual array of one of TI's layouts, with the transmitters in numerical order.

        Args:
            name: "xwr1843", "ods", "aop", "aop1843" or "cascade".
            spacing: The units of x and z in wavelengths, or one number for both.
        """
        return cls(PLANAR_ARRAYS[check_choice("array", name, PLANAR_ARRAYS)], spacing)

    def take(self, channels: Sequence[int]) -> Array:
        """Channels of one row make a linear array."""
        return make_array(*level_row([self.positions[c] for c in channels], self.spacing))

    @property
    def basis(self) -> np.ndarray:
        """Euclid's algorithm on z leaves one step off the x axis, and steps along it."""
        along, off = 0, (0, 0)
        for step in (self.lattice - self.lattice[0]).tolist():
            while step[1]:
                times = off[1] // step[1]
                off, step = step, (off[0] - times * step[0], off[1] - times * step[1])
            along = math.gcd(along, step[0])
        x, z = off if off[1] > 0 else (-off[0], -off[1])
        return np.array([[along, 0], [(x + along // 2) % along - along // 2, z]])

    @property
    def visible_band(self) -> float:
        return min(math.pi * math.prod(self.spacing), 1 / float(np.prod(self.basis.diagonal())))

    @property
    def name(self) -> str:
        """The name that `named` takes for these positions, or else `planarM`."""
        names = (name for name, positions in PLANAR_ARRAYS.items() if positions == self.positions)
        return next(names, f"planar{self.size}")

    @property
    def grid_size(self) -> tuple[int, int]:
        """The default shape (Nx, Nz) of a spectrum.

        Each is a power of two from 16, with 2.25 to 4.5 bins in each beamwidth.
        """
        x, z = (max(_FEWEST_BINS, math.ceil(_BINS_A_BEAMWIDTH * span)) for span in self.spans)
        return 1 << (x - 1).bit_length(), 1 << (z - 1).bit_length()

    @property
    def field_of_view_deg(self) -> float:
        """Directions within so many degrees of broadside are unambiguous."""
        return min(unambiguous_limits(self).values())

    def frequency(self, angle_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
        """The spatial frequencies `[..., 2]` of directions, in cycles per position along x and z.

        Args:
            angle_deg: `[...]`, the azimuths in degrees.
            elevation_deg: `[...]`, the elevations in degrees.
        """
        azimuth, elevation = broadcast(
            angle_deg=np.radians(as_numbers("angle_deg", angle_deg, "iuf")),
            elevation_deg=np.radians(as_numbers("elevation_deg", elevation_deg, "iuf")),
        )
        return np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1) * self.spacing

    def directions(self, frequency: ArrayLike) -> dict[str, np.ndarray]:
        """A dictionary of `angle_deg` and `elevation_deg`, each `[...]`, NaN where there is none.

        Args:
            frequency: `[..., 2]`, in cycles per position along x and z.
        """
        x, y, z = np.moveaxis(self._unit_vectors(frequency), -1, 0)
        exists = np.linalg.norm(np.divide(frequency, self.spacing), axis=-1) <= 1 + 1e-12
        return {
            "angle_deg": np.where(exists, np.degrees(np.arctan2(x, y)), np.nan),
            "elevation_deg": np.where(exists, np.degrees(np.arcsin(z.clip(-1, 1))), np.nan),
        }

    def separation_deg(self, true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        chord = np.linalg.norm(self._unit_vectors(estimate) - self._unit_vectors(true), axis=-1)
        return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))

    def _unit_vectors(self, frequency: ArrayLike) -> np.ndarray:
        """(x, y, z), with y along broadside. A frequency with no direction gets the nearest."""
        sines = np.divide(frequency, self.spacing)
        x, z = np.moveaxis(sines / np.maximum(np.linalg.norm(sines, axis=-1), 1)[..., None], -1, 0)
        return np.stack([x, np.sqrt(np.maximum(1 - x**2 - z**2, 0)), z], -1)


def make_array(positions: Any, spacing: Any = DEFAULT_SPACING) -> Array:
    """A planar array if the positions are pairs, and otherwise a linear one."""
    is_planar = np.iterable(next(iter(positions), 0) if np.iterable(positions) else 0)
    return (PlanarArray if is_planar else LinearArray)(positions, spacing)


def level_row(positions: Sequence[Any], spacing: Any) -> tuple[tuple[Any, ...], Any]:
    """The positions and the spacing along x alone, if all are pairs (x, z) with the same z."""
    if np.ndim(positions) == 1 or len({z for _, z in positions}) > 1:
        return tuple(positions), spacing
    return tuple(x for x, _ in positions), spacing[0] if isinstance(spacing, tuple) else spacing


def frequency_of(array: Array, angle_deg: ArrayLike, elevation_deg: ArrayLike | None) -> np.ndarray:
    if (elevation_deg is not None) != (array.axes == 2):
        wanted, given = ("some", "none") if array.axes == 2 else ("none", "some")
        raise InputError(
            f"expected {wanted} for a {type(array).__name__}, got {given}", argument="elevation_deg"
        )
    angles = {"angle_deg": angle_deg, "elevation_deg": elevation_deg}
    named = list(angles.items())[: array.axes]
    return array.frequency(*(as_numbers(*item, "iuf").astype(float) for item in named))


def named_array(name: str) -> Array:
    if name.lower() in PLANAR_ARRAYS:
        return PlanarArray.named(name)
    try:
        return LinearArray.named(name)
    except InputError as error:
        fault = f"{error.fault}. Planar arrays are {', '.join(PLANAR_ARRAYS)}."
        raise InputError(fault, argument=error.argument) from None


def _checked_positions(positions: ArrayLike) -> tuple[tuple[int, int], ...]:
    try:
        values = np.asarray(positions)
    except ValueError:
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] != 2 or not len(values):
        raise InputError(
            f"expected a list of (x, z), got {reprlib.repr(positions)}", argument="positions"
        )
    is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if is_numeric and np.linalg.matrix_rank(values.astype(float) - values[0]) < 2:
        raise InputError(
            "all lie on one line, which shows only one angle. Use LinearArray, with "
            "the positions along that line.",
            argument="positions",
        )
    x, z = (LinearArray(column).positions for column in values.T)
    return tuple(zip(x, z, strict=True))


def unambiguous_limits(array: Array) -> dict[str, float]:
    """For each way in which a direction has an alias, the degrees within which it is the only one.

    A way is "in azimuth", "in elevation" or "along the diagonals".
    """
    if array.axes == 1:
        return {"in azimuth": array.field_of_view_deg}
    limits: dict[str, float] = {}
    for x, z in alias_turns(array, 2)[1:] @ np.linalg.inv(array.basis).T / array.spacing:
        way = "along the diagonals"
        if np.isclose(x * z, 0):
            way = "in azimuth" if abs(x) > abs(z) else "in elevation"
        degrees = math.degrees(math.asin(min(1.0, math.hypot(x, z) / 2)))
        limits[way] = min(degrees, limits.get(way, degrees))
    return limits
