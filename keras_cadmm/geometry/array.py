"""Linear arrays, and what planar ones share with them.

Element m sits at `positions[m] * spacing` wavelengths. A target at angle theta from broadside gives
`exp(+j 2 pi f positions)`, with `f = spacing * sin(theta)`.
"""

from __future__ import annotations

import functools
import logging
import math
import re
import reprlib
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import (
    InputError,
    as_numbers,
    check_integer,
    check_positive,
    is_command_line,
    option,
)
from keras_cadmm.geometry.any_array import AnyArray, check_any_array, in_radians
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.limits import MAX_CHANNELS, SPEED_OF_LIGHT, most_targets_of
from keras_cadmm.geometry.manifold import Manifold

MAX_GRID_SIZE = 8192

DEFAULT_SPACING = 0.5
MAX_POSITION = 1_000_000
# A gap of a tenth of a wavelength looks this wide if it is given in centimetres, or millimetres.
_USUAL_GAP_WAVELENGTHS, _WIDEST_GAP_WAVELENGTHS = 10, 100
# fmt: off
SPARSE_ARRAYS = {
    "sla30": (0, 2, 5, 6, 10, 11, 13, 14, 16, 17, 18, 19, 21, 22, 24,
              26, 27, 28, 36, 38, 39, 40, 43, 45, 50, 51, 53, 55, 58, 60),
    "mimo12": tuple(tx + rx for tx in (0, 9, 22) for rx in (0, 1, 4, 6)),
    "mimo16": tuple(tx + rx for tx in (0, 11, 19, 35) for rx in (0, 2, 5, 9)),
    "mra8": (0, 1, 4, 10, 16, 18, 21, 23),
}
# fmt: on


GridSize = int | tuple[int, int]

logger = logging.getLogger(__name__)


class Array(AnyArray):
    """An array on a lattice: what is written once for one axis or two.

    A spatial frequency is a number on a linear array, and a last axis of (x, z) on a planar one.
    `vectors` gives both the second form.
    """

    is_lattice = True
    positions: Any
    spacing: Any

    @property
    def size(self) -> int:
        """The number of channels, M."""
        return len(self.positions)

    @property
    def distinct(self) -> int:
        """The number of different positions."""
        return len(set(self.positions))

    @property
    def max_targets(self) -> int:
        """The most targets reported for one snapshot."""
        return most_targets_of(self.distinct, self.axes)

    @property
    def lattice(self) -> np.ndarray:
        """The positions as integers `[M, axes]`."""
        return np.reshape(self.positions, (-1, self.axes))

    @property
    def spans(self) -> tuple[int, ...]:
        """Along each axis, the length of the uniform array that covers this one."""
        return tuple((np.ptp(self.lattice, axis=0) + 1).tolist())

    @property
    def reduced(self) -> np.ndarray:
        """The positions from the first, in units of `basis`. There no frequency has an alias."""
        return np.rint((self.lattice - self.lattice[0]) @ np.linalg.inv(self.basis)).astype(int)

    @property
    def sparseness(self) -> float:
        """The places on its lattice, for each channel."""
        return float(np.prod(np.ptp(self.reduced, axis=0) + 1)) / self.size

    @property
    def covariance(self) -> np.ndarray:
        """`[axes, axes]`, of the reduced positions."""
        return np.atleast_2d(np.cov(self.reduced.T, bias=True))

    @functools.cached_property
    def metric(self) -> np.ndarray:
        """d M d is the square of a reduced frequency d, in beamwidths."""
        return 12 * self.covariance + np.eye(self.axes)

    def vectors(self, frequency: ArrayLike) -> np.ndarray:
        values = as_numbers("frequency", frequency, "iuf")
        if self.axes == 2 and values.shape[-1:] != (2,):
            raise InputError(f"expected [..., 2], got shape {values.shape}", argument="frequency")
        return values[..., None] if self.axes == 1 else values

    def from_vectors(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[..., 0] if self.axes == 1 else vectors

    def beamwidths(self, difference: ArrayLike) -> np.ndarray:
        """How far apart two frequencies are for this array, around the grid's wrap."""
        reduced = wrap(self.vectors(difference) @ self.basis.T)
        return np.sqrt((reduced @ self.metric * reduced).sum(-1))

    def steering(self, frequency: ArrayLike) -> np.ndarray:
        """The steering vectors, complex `[..., M]`: the snapshots of targets of amplitude 1.

        Args:
            frequency: Spatial frequencies in cycles per position, as the method `frequency` gives
                them: `[...]` on a linear array, and `[..., 2]` on a planar one.
        """
        return np.exp(2j * np.pi * (self.vectors(frequency) @ self.lattice.T))

    def response(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0) -> np.ndarray:
        azimuth, elevation = in_radians(angle_deg, elevation_deg)
        sines = np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1)
        return self.steering(self.from_vectors(sines[..., : self.axes] * self.spacing))

    @property
    def manifold(self) -> Manifold:
        xyz = np.zeros((self.size, 3))
        xyz[:, ::2][:, : self.axes] = self.lattice * self.spacing
        return Manifold(
            xyz - xyz.mean(0),
            self.axes,
            is_round=False,
            centre=xyz.mean(0),
            periods=np.ravel(self.spacing)[:, None] * self.basis.T,
            turns=alias_turns(self, 2),
        )

    @property
    @abstractmethod
    def basis(self) -> np.ndarray:
        """Lower triangular `[axes, axes]`: the coarsest steps that reach every position."""

    @property
    @abstractmethod
    def visible_band(self) -> float:
        """The width, or the area, of the frequencies that have a direction and no alias in it."""

    @property
    @abstractmethod
    def grid_size(self) -> Any: ...

    @property
    @abstractmethod
    def field_of_view_deg(self) -> float: ...

    @abstractmethod
    def frequency(self, angle_deg: ArrayLike, *elevation_deg: Any) -> np.ndarray: ...

    @abstractmethod
    def directions(self, frequency: ArrayLike) -> dict[str, np.ndarray]:
        """What `frequency` takes, by name. NaN where a frequency has no direction."""

    @abstractmethod
    def separation_deg(self, true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """The angle between the directions of two frequencies."""


@dataclass(frozen=True, init=False)
class LinearArray(Array):
    """Antenna elements on a line, at whole multiples of one spacing.

    A target at the angle theta from broadside gives `exp(+j 2 pi f positions)`, where
    `f = spacing sin(theta)` is its spatial frequency. M is the number of channels.

    Args:
        positions: Integers `[M]`, in the order of the channels. They may be unsorted, negative or
            repeated.
        spacing: The unit of the positions, in wavelengths.
    """

    axes: ClassVar[int] = 1
    kind: ClassVar[str] = "linear"
    positions: tuple[int, ...]
    spacing: float

    def __init__(self, positions: ArrayLike, spacing: float = DEFAULT_SPACING) -> None:
        object.__setattr__(self, "positions", _checked_positions(positions))
        object.__setattr__(self, "spacing", check_positive("spacing", spacing))

    @classmethod
    def named(cls, name: str, spacing: float = DEFAULT_SPACING) -> LinearArray:
        """An array with a name.

        Args:
            name: "ulaM" for a uniform array of M elements, such as "ula8"; or one of the sparse
                arrays "sla30", "mimo12", "mimo16" and "mra8".
            spacing: The unit of the positions, in wavelengths.
        """
        name = str(name).lower()
        if name in SPARSE_ARRAYS:
            return cls(SPARSE_ARRAYS[name], spacing)
        if match := re.fullmatch(r"ula(\d{1,18})", name):
            return cls(range(check_integer("channels", int(match[1]), 2, MAX_CHANNELS)), spacing)
        raise InputError(
            f"expected mimo12, mimo16, mra8, sla30 or ulaM, such as ula8, got {name!r}",
            argument="array",
        )

    @classmethod
    def from_metres(cls, positions_m: ArrayLike, carrier_hz: float) -> LinearArray | ArbitraryArray:
        """An array from positions in metres. The first channel becomes position 0.

        Args:
            positions_m: `[M]`, in metres, in the order of the channels.
            carrier_hz: The frequency of the wave, in hertz.

        Returns:
            A `LinearArray` if the positions are whole multiples of one spacing. Otherwise an
            `ArbitraryArray`, with a notice.
        """
        wavelengths = in_wavelengths(positions_m, carrier_hz)
        if lattice := find_lattice(wavelengths):
            return cls(*lattice)
        return off_the_lattice(wavelengths)

    def take(self, channels: Sequence[int]) -> LinearArray:
        return LinearArray([self.positions[channel] for channel in channels], self.spacing)

    @property
    def span(self) -> int:
        """The length of the uniform array that covers this one."""
        return max(self.positions) - min(self.positions) + 1

    @property
    def stride(self) -> int:
        """The largest number that divides every distance between positions."""
        return math.gcd(*(p - self.positions[0] for p in self.positions))

    @property
    def basis(self) -> np.ndarray:
        return np.array([[self.stride]])

    @property
    def name(self) -> str:
        """The name that `named` takes for these positions, or else `customM`."""
        for name, positions in SPARSE_ARRAYS.items():
            if self.positions == positions:
                return name
        return f"{'ula' if self.positions == tuple(range(self.size)) else 'custom'}{self.size}"

    @property
    def grid_size(self) -> int:
        """The default number N of bins in a spectrum.

        It is a power of two, with 8 bins in each beamwidth, or 4 where that would pass 256.
        """
        bins = max(32, 4 * self.span, min(8 * self.span, 256))
        return min(1 << (bins - 1).bit_length(), MAX_GRID_SIZE)

    @property
    def visible_band(self) -> float:
        """The width of the frequencies around 0 that have an angle, and no alias among them."""
        return min(2 * self.spacing, 1 / self.stride)

    @property
    def field_of_view_deg(self) -> float:
        """Angles are unambiguous within so many degrees to either side of broadside."""
        return math.degrees(math.asin(self.visible_band / (2 * self.spacing)))

    def frequency(self, angle_deg: ArrayLike) -> np.ndarray:
        """The spatial frequency of each angle, in cycles per position, with the shape of the input.

        Args:
            angle_deg: `[...]`, in degrees from broadside.
        """
        return self.spacing * np.sin(np.radians(as_numbers("angle_deg", angle_deg, "iuf")))

    def angle_deg(self, frequency: ArrayLike) -> np.ndarray:
        """The angle of each spatial frequency in degrees, or NaN where it has none.

        Args:
            frequency: `[...]`, in cycles per position.
        """
        sine = as_numbers("frequency", frequency, "iuf") / self.spacing
        return np.degrees(np.arcsin(np.where(np.abs(sine) <= 1, sine, np.nan)))

    def directions(self, frequency: ArrayLike) -> dict[str, np.ndarray]:
        return {"angle_deg": self.angle_deg(frequency)}

    def separation_deg(self, true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """An estimate just across the grid's wrap counts as endfire, not as 180 degrees off."""
        edge = self.spacing
        return self.angle_deg(estimate.clip(-edge, edge)) - self.angle_deg(true.clip(-edge, edge))


def check_array(array: object) -> Array:
    """Return `array` if it lies on a lattice."""
    if isinstance(array, Array):
        return array
    check_any_array(array)
    raise InputError(
        "expected a LinearArray or PlanarArray, got an ArbitraryArray. The networks "
        "compute their spectra with FFTs, which need the elements on a lattice. So there is "
        "no spectrum, training, export or simulation for an arbitrary array. "
        "Its directions come from `estimate`, which needs no network.",
        argument="array",
    )


def virtual_positions(transmitters: ArrayLike, receivers: ArrayLike) -> np.ndarray:
    """The positions of a MIMO radar's virtual array: the first TX with each RX, then the next TX.

    Args:
        transmitters: The positions `[T]` of the TX antennas, in any unit.
        receivers: The positions `[R]` of the RX antennas, in the same unit.

    Returns:
        `[T x R]` sums of a TX and an RX position, in that unit.
    """
    pairs = np.add.outer(_numbers("transmitters", transmitters), _numbers("receivers", receivers))
    return pairs.ravel()


def alias_turns(array: Array, periods: int = 1) -> np.ndarray:
    """`[P, axes]`: the whole turns, from none, that lead a reduced frequency to its aliases.

    They cover so many periods of the frequency along x. On a line the nearest alias needs none.
    """
    if array.axes == 1:
        return np.zeros((1, 1))
    along, shear = array.basis[:, 0].tolist()
    reach = periods * along // 2
    turns = [
        (x, round(x * shear / along) + z)
        for x in sorted(range(-reach, reach + 1), key=abs)
        for z in (0, -1, 1)
    ]
    return np.array(turns, float)


def wrap(frequency: np.ndarray) -> np.ndarray:
    """Frequencies, or their differences, brought into [-1/2, 1/2)."""
    return frequency - np.floor(frequency + 0.5)


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    problem = InputError(
        f"expected a list of finite numbers, got {reprlib.repr(values)}", argument=name
    )
    try:
        numbers = np.asarray(values)
    except ValueError:
        raise problem from None
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or not numbers.size:
        raise problem
    if not np.isfinite(numbers).all():
        raise problem
    check_integer("channels", numbers.size, 1, MAX_CHANNELS)
    return numbers.astype(float)


def _checked_positions(positions: ArrayLike) -> tuple[int, ...]:
    values = _numbers("positions", positions)
    bad = values[(values != np.round(values)) | (np.abs(values) > MAX_POSITION)]
    if bad.size:
        remedy = "give --spacing 1" if is_command_line() else "use ArbitraryArray"
        raise InputError(
            f"expected integers within +-{MAX_POSITION}, in units of the spacing, "
            f"got {bad[0]:g}. For any positions in wavelengths, {remedy}.",
            argument="positions",
        )
    if not 0 < np.ptp(values) < MAX_GRID_SIZE // 2:
        raise InputError(
            f"expected the outermost two 1 to {MAX_GRID_SIZE // 2 - 1} apart, "
            f"got {np.ptp(values):g}",
            argument="positions",
        )
    return tuple(int(value) for value in values)


def in_wavelengths(positions_m: ArrayLike, carrier_hz: float) -> np.ndarray:
    """Along one axis, from the first channel."""
    wavelength_m = SPEED_OF_LIGHT / check_positive("carrier_hz", carrier_hz)
    metres = _numbers("positions", positions_m)
    _check_metres(wavelengths := (metres - metres[0]) / wavelength_m)
    return wavelengths


def off_the_lattice(wavelengths: np.ndarray) -> ArbitraryArray:
    array = ArbitraryArray(wavelengths)
    logger.warning(
        "The positions fit no lattice, so they are taken as an arbitrary array, which runs "
        "without a network. It is %.3g wavelengths wide. If that is wrong, check their unit.",
        np.ptp(wavelengths, axis=0).max(),
    )
    return array


def _check_metres(wavelengths: np.ndarray) -> None:
    """Positions in a smaller unit lie on a lattice too, and would give angles near zero."""
    gaps = np.diff(np.unique(wavelengths))
    if not gaps.size or (gap := gaps.min()) <= _USUAL_GAP_WAVELENGTHS:
        return
    doubt = (
        f"in metres, the nearest two elements are {gap:.0f} wavelengths "
        "apart. If the values are millimetres, divide them by 1000, and if centimetres by 100."
    )
    if gap > _WIDEST_GAP_WAVELENGTHS:
        raise InputError(
            f"{doubt} If they are right, give integers and their {option('spacing')}.",
            argument=option("positions"),
        )
    logger.warning("%s: %s", option("positions"), doubt)


def find_lattice(wavelengths: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The coarsest lattice, of an eighth of a wavelength or more, that every position is on."""
    tolerance = 0.01  # wavelengths: a phase error of 3.6 degrees at endfire
    extent = np.ptp(wavelengths)
    for steps in range(1, min(int(8 * (extent + tolerance)), MAX_GRID_SIZE // 2 - 1) + 1):
        positions = np.round(wavelengths * steps / extent)
        centred = positions - positions.mean()
        spacing = centred @ wavelengths / (centred @ centred)
        if np.abs(wavelengths - wavelengths.mean() - spacing * centred).max() <= tolerance:
            return positions, float(spacing)
    return None
