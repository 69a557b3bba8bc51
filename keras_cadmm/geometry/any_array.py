"""The base class of every array, on a lattice or off it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, broadcast
from keras_cadmm.geometry.manifold import Manifold


class AnyArray(ABC):
    """M channels, and their response to a plane wave from any direction.

    Attributes:
        is_lattice: The elements lie on whole multiples of a spacing. Only then is there a spectrum
            on a grid, and so a network.
        table_error: The share of a response's power by which a measured table may be wrong.
    """

    is_lattice: ClassVar[bool]
    table_error: float = 0.0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of channels, M."""

    @property
    @abstractmethod
    def axes(self) -> int:
        """The number of angles that are reported: the azimuth, and perhaps the elevation."""

    @property
    @abstractmethod
    def distinct(self) -> int:
        """The number of different positions."""

    @property
    @abstractmethod
    def max_targets(self) -> int:
        """The most targets reported for one snapshot."""

    @property
    @abstractmethod
    def name(self) -> str:
        """A short name for messages and files, such as "ula8"."""

    @property
    @abstractmethod
    def kind(self) -> str:
        """One of "linear", "planar", "arbitrary" and "measured"."""

    @property
    @abstractmethod
    def manifold(self) -> Manifold:
        """The response over all directions, in the form that the general fit searches."""

    @abstractmethod
    def response(self, angle_deg: ArrayLike, elevation_deg: ArrayLike = 0) -> np.ndarray:
        """The snapshot of a wave of amplitude 1 from each direction: complex `[..., M]`."""

    @abstractmethod
    def take(self, channels: Sequence[int]) -> "AnyArray":
        """The array of these channels alone, in this order."""


def check_any_array(array: object) -> AnyArray:
    """Return `array` if it is one."""
    if isinstance(array, AnyArray):
        return array
    hint = f' For a name, call LinearArray.named("{array}").' if isinstance(array, str) else ""
    raise InputError(
        f"expected a LinearArray or PlanarArray, got {type(array).__name__}.{hint}",
        argument="array",
    )


def in_radians(angle_deg: ArrayLike, elevation_deg: ArrayLike) -> tuple[np.ndarray, ...]:
    """The azimuths and the elevations, checked, in radians and with one shape."""
    return broadcast(
        angle_deg=np.radians(as_numbers("angle_deg", angle_deg, "iuf"), dtype=float),
        elevation_deg=np.radians(as_numbers("elevation_deg", elevation_deg, "iuf"), dtype=float),
    )
