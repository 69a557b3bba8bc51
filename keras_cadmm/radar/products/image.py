"""The image of one frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from keras_cadmm.radar.products.pixels import Pixels
from keras_cadmm.radar.products.projection import Views, project

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """The range-angle image of one frame, from `Recording.images`.

    Attributes:
        frame: The frame's number in the recording, counted from 0.
        power: float32 `[range, u]`, or `[range, u, w]` on a planar array. It is linear, in squared
            ADC counts, and summed over Doppler.
        ego_velocity: `[3]`, the radar's own velocity in metres a second: right, ahead and up. NaN
            if it was not asked for, or could not be measured.
    """

    frame: int
    power: np.ndarray
    _pixels: Pixels
    _method: str
    ego_velocity: np.ndarray = field(default_factory=lambda: np.full(3, np.nan))

    @property
    def range_m(self) -> np.ndarray | None:
        """`[range]`, the range of each row in metres. None without the radar's settings."""
        return self._pixels.range_m

    @property
    def range_bin(self) -> np.ndarray:
        """`[range]`, the range bin of each row."""
        return self._pixels.bins

    @property
    def u(self) -> np.ndarray:
        """`[u]`, sin(azimuth) cos(elevation) of each column, rising from left to right."""
        return self._pixels.sines[0]

    @property
    def w(self) -> np.ndarray | None:
        """`[w]`, sin(elevation) of each layer, rising. None on a linear array."""
        return self._pixels.sines[1] if len(self._pixels.sines) == 2 else None

    def __repr__(self) -> str:
        sizes = (
            f"{n} {name}" for n, name in zip(self.power.shape, ("range", "u", "w"), strict=False)
        )
        return f"<Image of frame {self.frame}: {' x '.join(sizes)}, by {self._method}>"

    def plot(self) -> Figure:
        """The view from above in dB; on a planar array from the side too.

        The Matplotlib figure needs no display. Write it with `figure.savefig("image.png")`.
        """
        from keras_cadmm.radar.products.image_plots import figures_of  # Matplotlib is slow

        return next(figures_of([views_of(self)]))


def views_of(image: Image) -> Views:
    return project(image.power, image._pixels, image._method)
