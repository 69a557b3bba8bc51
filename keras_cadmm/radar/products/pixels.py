"""The axes of an image, and the pixel of a range and a direction."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.array import Array, alias_turns, wrap
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.radar.processing.kernel.imaging import Canvas, Waves, paint
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.products.view import View

_PIXELS_A_BIN = 2  # of the array's grid; a lobe's centre lies between the bins
_FEWEST_INTERVALS = 64  # on each axis of a small array, which gives 2 degrees at broadside
_LARGEST_BYTES = 2**28  # of one image, since a few are in memory at once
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


def pixels_for(array: Array, gate: RangeGate, usable_bins: int, view: View) -> Pixels:
    """The pixels of the usable range bins inside the gate, and of the directions in the view."""
    bins = np.arange(usable_bins)
    bins = bins[gate.passes(bins, bins, np.zeros(len(bins)))]
    if not len(bins):
        raise InputError(f"the image would be empty: there is no range bin {gate}.")
    range_step = 1.0 if gate.chirp is None else gate.chirp.range_m(1, gate.samples)
    range_m = None if gate.chirp is None else bins * range_step - gate.chirp.range_bias_m
    # Beyond these, a direction is the alias of a nearer one.
    edges = np.minimum(0.5 / np.gcd.reduce(array.lattice - array.lattice[0]) / array.spacing, 1)
    intervals = _PIXELS_A_BIN * np.array(shape_of(array.grid_size))
    if intervals.prod() <= _FEWEST_INTERVALS**2:
        intervals = np.maximum(intervals, _FEWEST_INTERVALS)
    steps = 2 * edges / intervals
    widest = np.sin(np.radians(view.field_of_view or (90, 90)))[: array.axes]
    limits = np.minimum(edges, widest)
    counts = np.rint(limits / steps).astype(int)  # a pixel counts if it reaches into the field
    sines = tuple(np.arange(-n, n + 1) * step for n, step in zip(counts, steps, strict=True))
    u, w = (sines[0], np.zeros(1)) if array.axes == 1 else (sines[0][:, None], sines[1])
    level = np.sqrt(np.maximum(1 - np.square(w), 0))
    is_shown = np.abs(u) <= np.minimum(widest[0] * level + steps[0] / 2, level) + 1e-9
    half_angles_deg = tuple(np.degrees(np.arcsin(limits)).tolist())
    pixels = Pixels(
        bins, range_m, range_step, sines, steps, np.ascontiguousarray(is_shown), half_angles_deg
    )
    size = 4 * math.prod(pixels.shape)
    if size > _LARGEST_BYTES:
        raise InputError(
            f"one image would have {' x '.join(map(str, pixels.shape))} pixels, which take "
            f"{size / 2**20:,.0f} MiB. The limit is {_LARGEST_BYTES >> 20} MiB. Make it smaller "
            f"with {option('max_range_m')}, {option('min_range_m')} or {option('field_of_view')}."
        )
    for axis in (bins, range_m, *sines):  # all of a recording's images share them
        if axis is not None:
            axis.flags.writeable = False
    return pixels


class Painter:
    """Puts an array's waves into images. It may be a part of the array that the pixels are for."""

    def __init__(self, pixels: Pixels, array: Array, samples: int) -> None:
        self._pixels, self._array = pixels, array
        self._has_aliases = not np.array_equal(array.basis, np.eye(array.axes))
        to_reduced = np.ravel(array.spacing)[:, None] * array.basis.T / _ENDFIRE_BEAMWIDTHS
        metric = np.pad(to_reduced @ array.metric @ to_reduced.T, (0, 2 - array.axes))
        # The kernel takes a linear array as a planar one with a single layer.
        self._canvas = Canvas(
            samples=samples,
            first_bin=pixels.bins[0],
            sizes=(*pixels.shape, 1)[:3],
            spacing=(*np.ravel(array.spacing), 1)[:2],
            steps=(*pixels.steps, 1)[:2],
            metric=(metric[0, 0], 2 * metric[0, 1], metric[1, 1]),
            is_shown=pixels.is_shown.ctypes.data,
        )

    def remove_aliases(self, waves: Waves) -> None:
        """Replace each frequency with its alias that is nearest to broadside."""
        if not self._has_aliases:
            return
        array = self._array
        reduced = wrap(waves.values[:, : array.axes] @ array.basis.T)
        aliases = (reduced[:, None] + alias_turns(array, 2)) @ np.linalg.inv(array.basis).T
        nearest = np.square(aliases / array.spacing).sum(-1).argmin(1)
        waves.values[:, : array.axes] = aliases[np.arange(len(aliases)), nearest]

    def painted(self, waves: Waves, ranges: np.ndarray) -> np.ndarray:
        """A new image with each wave's power in its pixel. The `ranges` are in bins."""
        image = np.zeros(self._pixels.shape, np.float32)
        paint(self._canvas, waves, ranges, image)
        return image
