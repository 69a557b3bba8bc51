"""Arrays off any lattice: elements anywhere, or a measured response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive
from keras_cadmm.geometry.any_array import AnyArray, in_radians
from keras_cadmm.geometry.limits import MAX_CHANNELS, most_targets_of
from keras_cadmm.geometry.manifold import FLAT_WAVELENGTHS, Manifold, vector_of
from keras_cadmm.geometry.response_table import fit_table

_FARTHEST_WAVELENGTHS = 1e9  # from the origin; beyond that, float64 loses the phases


class ArbitraryArray(AnyArray):
    """Elements at any positions, in channel order, or an array whose response was measured.

    x is to the right, y ahead and z up. At azimuth a and elevation e, an element gives
    `exp(+j 2 pi (x sin(a) cos(e) + y cos(a) cos(e) + z sin(e)))`. All directions are searched. If
    the elements lie on a line or in a plane, whose two sides look the same, only the side ahead or
    above is searched.

    Args:
        positions: In wavelengths: `[M]` x, `[M, 2]` x and y, or `[M, 3]` x, y and z. With three
            coordinates both angles are found. Otherwise only the azimuth is, at an elevation of 0.

    Attributes:
        positions: The same, read-only. None for a measured array.
        table_error: For a measured array, the share of a row of its table that the other rows do
            not predict. Otherwise 0.
    """

    is_lattice = False

    def __init__(self, positions: ArrayLike) -> None:
        values = np.array(as_numbers("positions", positions, "iuf"), float)
        if values.shape[1:] not in ((), (1,), (2,), (3,)) or not values.ndim:
            raise InputError(
                f"expected the shape (M,), (M, 2) or (M, 3), got {values.shape}",
                argument="positions",
            )
        check_integer("channels", len(values), 2, MAX_CHANNELS)
        xyz = values.reshape(len(values), -1)
        if not (is_sound := (np.abs(xyz) < _FARTHEST_WAVELENGTHS).all(-1)).all():
            raise InputError(
                "expected finite numbers of wavelengths, got "
                f"{values[is_sound.argmin()]} for channel {is_sound.argmin()}",
                argument="positions",
            )
        if (width := np.ptp(xyz, axis=0).max()) <= 2 * FLAT_WAVELENGTHS:
            raise InputError(
                f"expected elements more than {2 * FLAT_WAVELENGTHS} wavelengths apart, "
                f"got all within {width:.2g}. If they are in metres, divide them by the "
                "wavelength.",
                argument="positions",
            )
        values.flags.writeable = False
        self.positions: np.ndarray | None = values
        self._manifold = Manifold.of_positions(
            np.pad(xyz, [(0, 0), (0, 3 - xyz.shape[1])]), self.axes
        )

    @classmethod
    def circular(cls, elements: int, radius: float) -> ArbitraryArray:
        """A horizontal ring, with the first element ahead and the others clockwise from above.

        Args:
            elements: The number of elements, M.
            radius: The radius in wavelengths.
        """
        number = check_integer("elements", elements, 2, MAX_CHANNELS)
        azimuth = 2 * np.pi * np.arange(number) / number
        return cls(check_positive("radius", radius) * vector_of(azimuth, 0 * azimuth)[:, :2])

    @classmethod
    def measured(cls, angle_deg: ArrayLike, response: ArrayLike) -> ArbitraryArray:
        """An array that is known by its response to one source, on a turntable or in a chamber.

        The table may be noisy and unevenly spaced, and each row may have any gain and phase. Only
        the measured sector is searched. A target's amplitude is then its root mean square over the
        channels.

        Args:
            angle_deg: `[A]` azimuths in degrees, in any order, with about two or more in each
                beamwidth.
            response: Complex `[A, M]`: what the channels recorded at each azimuth.
        """
        angles, rows = (
            as_numbers("angle_deg", angle_deg, "iuf").squeeze(),
            as_numbers("response", response),
        )
        if angles.ndim != 1 or rows.ndim != 2 or len(rows) != len(angles):
            raise InputError(
                "angle_deg, response: expected the shapes (A,) and (A, M), with one row for each "
                f"angle, got {np.shape(angle_deg)} and {rows.shape}"
            )
        check_integer("channels", rows.shape[1], 2, MAX_CHANNELS)
        if rows.dtype.kind != "c":
            raise InputError(
                f"expected complex numbers, got {rows.dtype.name}", argument="response"
            )
        is_sound = np.isfinite(angles) & np.isfinite(rows).all(-1) & rows.any(-1)
        if not len(rows) or not is_sound.all():
            where = (
                f"NaN, Inf or only zeros in row {np.argmin(is_sound)}" if len(rows) else "no rows"
            )
            raise InputError(f"angle_deg, response: expected finite numbers, got {where}")
        return cls._of(*fit_table(angles.astype(float), rows.astype(complex)))

    @property
    def size(self) -> int:
        """The number of channels, M."""
        return len(self._manifold.places)

    @property
    def axes(self) -> int:
        """The number of angles that are reported: the azimuth, and perhaps the elevation."""
        return 2 if self.positions is not None and self.positions.shape[1:] == (3,) else 1

    @property
    def distinct(self) -> int:
        """The number of different positions."""
        return self.size if self.positions is None else len(np.unique(self.positions, axis=0))

    @property
    def max_targets(self) -> int:
        """The most targets reported for one snapshot."""
        return most_targets_of(self.distinct, self._manifold.dimensions)

    @property
    def name(self) -> str:
        """`arbitraryM` or `measuredM`, for M channels."""
        return f"{self.kind}{self.size}"

    @property
    def kind(self) -> str:
        return "measured" if self.positions is None else "arbitrary"

    @property
    def manifold(self) -> Manifold:
        return self._manifold

    def response(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0) -> np.ndarray:
        """The snapshot of a wave of amplitude 1 from each direction: complex `[..., M]`.

        A measured array gives NaN outside its sector, and ignores the elevation.

        Args:
            angle_deg: `[...]`, the azimuths in degrees.
            elevation_deg: `[...]`, the elevations in degrees.
        """
        azimuth, elevation = in_radians(angle_deg, elevation_deg)
        manifold = self._manifold
        if manifold.envelope is None:
            places = manifold.places @ manifold.rotation + manifold.centre
            return np.exp(2j * np.pi * vector_of(azimuth, elevation) @ places.T)
        first, last = manifold.span
        is_inside = (azimuth - first + 1e-3) % (2 * np.pi) <= last - first + 2e-3
        return np.where(
            is_inside[..., None], manifold.response(vector_of(azimuth, 0 * azimuth)), np.nan
        )

    def take(self, channels: Sequence[int]) -> ArbitraryArray:
        order, manifold = list(channels), self._manifold
        if order == list(range(self.size)):
            return self
        if self.positions is not None:
            return ArbitraryArray(self.positions[order])
        assert manifold.envelope is not None
        coefficients = manifold.envelope.coefficients[:, order]
        size = np.sqrt(np.square(np.abs(coefficients)).mean() + 1e-30)
        envelope = manifold.envelope._replace(coefficients=coefficients / size)
        return self._of(
            replace(manifold, places=manifold.places[order], envelope=envelope), self.table_error
        )

    def conjugated(self) -> ArbitraryArray:
        """The same array, as data of the opposite sign convention show it."""
        if self.positions is not None:
            return ArbitraryArray(-self.positions)
        return self._of(self._manifold.conjugated(), self.table_error)

    def __repr__(self) -> str:
        if self.positions is not None:
            listed = np.array2string(self.positions, precision=4, separator=", ", threshold=24)
            return f"ArbitraryArray({listed})"
        first, last = np.degrees(self._manifold.span)
        return f"<ArbitraryArray {self.name}, from {first:.4g} to {last:.4g} degrees>"

    @classmethod
    def _of(cls, manifold: Manifold, table_error: float) -> ArbitraryArray:
        array = cls.__new__(cls)
        array.positions, array._manifold, array.table_error = None, manifold, table_error
        return array
