"""The axes of an image, and the pixel of a range and a direction."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.geometry.planar import alias_turns
from keras_cadmm.radar.cells.detector import RangeGate
from keras_cadmm.radar.products.view import View

_PIXELS_A_BIN = 2  # of the array's grid; a lobe's centre lies between the bins
_LARGEST_BYTES = 2**28
_ENDFIRE_BEAMWIDTHS = 0.5  # a lobe up to so far beyond the visible directions belongs to their edge


@dataclass(frozen=True, eq=False)
class Pixels:
    """Rows of range, and directions along u and, on a planar array, w. Both have 0 in the middle.

    Attributes:
        bins: The range bin of each row.
        range_m: The same in metres, if the chirp is known.
        range_step: Between two rows, in metres or else in bins.
        sines: The u of each column, and the w of each layer, which are `steps` apart.
        is_shown: `[u]` or `[u, w]`, the directions that exist and lie in the field of view.
        half_angles_deg: That field: in azimuth, and in elevation.
    """

    bins: np.ndarray
    range_m: np.ndarray | None
    range_step: float
    sines: tuple[np.ndarray, ...]
    steps: np.ndarray
    is_shown: np.ndarray
    half_angles_deg: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.bins), *self.is_shown.shape

    def painted(self, bins: np.ndarray, sines: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The image of waves at these range bins and visible directions `[waves, axes]`."""
        image, exact = np.zeros(self.shape, np.float32), sines / self.steps
        places = np.rint(exact)
        if len(self.sines) == 2:  # the nearest pixel may be no direction
            is_beyond = np.square(places * self.steps).sum(-1) > 1
            places[is_beyond] = np.trunc(exact[is_beyond])
        index = np.empty((1 + len(self.sines), len(bins)), int)
        index[0], index[1:] = bins - self.bins[0], places.T + np.array(self.shape[1:])[:, None] // 2
        inside = ((index >= 0) & (index < np.array(self.shape)[:, None])).all(0)
        index = index[:, inside]
        np.add.at(image, tuple(index), power[inside] * self.is_shown[tuple(index[1:])])
        return image


def pixels_for(array: Array, gate: RangeGate, samples: int, is_half: bool, view: View) -> Pixels:
    """`is_half`: the far half of the range bins only mirrors the near one."""
    bins = np.arange((samples + 1) // 2 if is_half else samples)
    bins = bins[gate.passes(bins, bins, np.zeros(len(bins)), samples)]
    if not len(bins):
        raise InputError(f"the image would be empty: there is no range bin {gate}.")
    range_step = 1.0 if gate.chirp is None else gate.chirp.range_m(1, samples)
    range_m = None if gate.chirp is None else bins * range_step - gate.chirp.range_bias_m
    # Beyond these, a direction is the alias of a nearer one.
    edges = np.minimum(0.5 / np.gcd.reduce(array.lattice - array.lattice[0]) / array.spacing, 1)
    steps = 2 * edges / _PIXELS_A_BIN / shape_of(array.grid_size)
    widest = np.sin(np.radians(view.field_of_view or (90, 90)))[: array.axes]
    limits = np.minimum(edges, widest)
    counts = np.floor(limits / steps + 1e-6).astype(int)
    sines = tuple(np.arange(-n, n + 1) * step for n, step in zip(counts, steps, strict=True))
    u, w = np.broadcast_arrays(*np.ix_(*sines), *[np.zeros(1)] * (2 - array.axes))
    is_shown = np.square(u) <= np.square(widest[0]) * (1 - np.square(w)) + 1e-9
    half_angles_deg = tuple(np.degrees(np.arcsin(limits)).tolist())
    pixels = Pixels(bins, range_m, range_step, sines, steps, is_shown, half_angles_deg)
    if (size := 4 * math.prod(pixels.shape)) > _LARGEST_BYTES:
        raise InputError(
            f"one image would have {' x '.join(map(str, pixels.shape))} pixels, which take "
            f"{size / 2**20:,.0f} MiB. The limit is {_LARGEST_BYTES >> 20} MiB. Make it smaller "
            f"with {option('max_range_m')}, {option('min_range_m')} or {option('field_of_view')}."
        )
    for axis in (bins, range_m, *sines):  # all of a recording's images share them
        if axis is not None:
            axis.flags.writeable = False
    return pixels


class Directions:
    """From an array's spatial frequencies to u and w."""

    def __init__(self, array: Array) -> None:
        self._basis, self._spacing = array.basis, np.ravel(array.spacing)
        self._has_aliases = not np.array_equal(array.basis, np.eye(array.axes))
        self._turns = alias_turns(array, 2)
        to_reduced = self._spacing[:, None] * array.basis.T
        self._metric = to_reduced @ array.metric @ to_reduced.T

    def unaliased(self, frequency: np.ndarray) -> np.ndarray:
        """Of each frequency's aliases, the nearest to broadside."""
        if not self._has_aliases:
            return frequency - np.rint(frequency)
        reduced = frequency @ self._basis.T
        aliases = ((reduced - np.rint(reduced))[:, None] + self._turns) @ np.linalg.inv(
            self._basis
        ).T
        nearest = np.square(aliases / self._spacing).sum(-1).argmin(1)
        return aliases[np.arange(len(aliases)), nearest]

    def visible(self, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sines of the nearest direction, and whether that is near enough."""
        sines = frequency / self._spacing
        nearest = sines / np.maximum(np.sqrt(np.square(sines).sum(-1, keepdims=True)), 1)
        beyond = sines - nearest
        return nearest, (beyond @ self._metric * beyond).sum(-1) < _ENDFIRE_BEAMWIDTHS**2
