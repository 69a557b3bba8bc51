"""An image as it is seen from above and from the side."""

from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use

from keras_cadmm.radar.products.pixels import Pixels

_DOTS = 192  # from the radar to the farthest range; few enough that a picture drops none
_MARK_DOTS = 3  # the least width of a pixel in the picture, so that a point can be seen


class Views(NamedTuple):
    """Half discs `[ahead, across]` of the greatest power: from above, and perhaps from the side.

    Attributes:
        ranges: The nearest and the farthest, in `unit`.
        faint: The level of the weakest echoes, apart from a few.
    """

    planes: list[np.ndarray]
    ranges: tuple[float, float]
    unit: str
    half_angles_deg: tuple[float, ...]
    faint: float
    method: str


def project(power: np.ndarray, pixels: Pixels, method: str) -> Views:
    """The views of an image `[range, u]` or `[range, u, w]`, as a picture shows them."""
    ranges = pixels.bins if pixels.range_m is None else pixels.range_m
    planes = [power]
    if power.ndim == 3:
        turned = power.swapaxes(1, 2), ranges, pixels.sines[::-1], pixels
        planes = [_flattened(power, ranges, pixels.sines, pixels), _flattened(*turned)]
    # A flattened plane starts at the radar, since what is high up is nearer on the ground.
    rows = ranges[-1] - pixels.range_step * np.arange(len(planes[0]))[::-1]
    farthest = ranges[-1] + pixels.range_step / 2
    rasters = [
        _raster(plane, rows / farthest, pixels.range_step / farthest, sines, step)
        for plane, sines, step in zip(planes, pixels.sines, pixels.steps, strict=True)
    ]
    tops = power.reshape(len(power), -1).max(1)
    faint = float(np.quantile(tops[tops > 0], 0.05)) if tops.any() else 0.0
    limits = max(float(ranges[0] - pixels.range_step / 2), 0), float(farthest)
    unit = "bins" if pixels.range_m is None else "m"
    return Views(rasters, limits, unit, pixels.half_angles_deg, faint, method)


def _flattened(
    power: np.ndarray, ranges: np.ndarray, sines: tuple[np.ndarray, ...], pixels: Pixels
) -> np.ndarray:
    """`[range, sine]` in the plane of the first sine, seen along the second."""
    row, column, layer = np.nonzero(power)
    level = np.sqrt(np.maximum(1 - np.square(sines[1][layer]), 1e-12))
    flat = np.zeros((pixels.bins[-1] + 1, len(sines[0])), np.float32)
    rows = pixels.bins[row] - np.rint(ranges[row] * (1 - level) / pixels.range_step).astype(int)
    columns = np.rint(np.interp(sines[0][column] / level, sines[0], np.arange(len(sines[0]))))
    np.maximum.at(
        flat, (rows.clip(0, len(flat) - 1), columns.astype(int)), power[row, column, layer]
    )
    return flat


def _raster(
    plane: np.ndarray, ranges: np.ndarray, range_step: float, sines: np.ndarray, step: float
) -> np.ndarray:
    """Each dot takes its pixel, and each pixel its dots, since either may be the larger.

    The ranges are shares of the farthest.
    """
    ahead, across = (np.mgrid[:_DOTS, -_DOTS:_DOTS] + 0.5) / _DOTS
    distance = np.hypot(ahead, across)
    row = np.rint((distance - ranges[0]) / range_step).astype(int)
    column = np.rint((across / distance - sines[0]) / step).astype(int)
    inside = (row >= 0) & (row < len(ranges)) & (column >= 0) & (column < len(sines))
    raster = np.zeros(distance.shape, np.float32)
    raster[inside] = plane[row[inside], column[inside]]
    row, column = np.nonzero(plane)
    distance, sine = np.maximum(ranges[row], 0) * _DOTS, sines[column].clip(-1, 1)
    dots = distance * np.sqrt(1 - np.square(sine)), distance * sine + _DOTS
    marks = np.zeros_like(raster)
    np.maximum.at(marks, tuple(place.astype(int) for place in dots), plane[row, column])
    return np.maximum(raster, scipy.ndimage.maximum_filter(marks, _MARK_DOTS))
