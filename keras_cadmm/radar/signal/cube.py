"""A frame's range-Doppler cube, in the layout that its transform leaves."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.errors import InputError
from keras_cadmm.radar.processing.kernel.frames import Planes, transform
from keras_cadmm.radar.signal.transforms import doppler_bins, hann

STILL_SHAPE = np.array([-0.5, 1, -0.5], np.float32)  # the rows of what stands still, under Hann


class NotFinite(InputError):
    """A frame holds NaN or Inf."""


class Cube:
    """`range_doppler` of some channels, of which only a few cells are ever read.

    Args:
        counted: How many of the channels, from the first, count in `power`.
        tuning: `[channels, samples]` factors to apply first.

    Attributes:
        power: The map `[doppler, range]`.
        highest: Each range bin's greatest power, before `remove_static`.
        top: The greatest of those.
    """

    def __init__(
        self,
        frame: np.ndarray,
        channels: Sequence[int],
        counted: int,
        tuning: np.ndarray | None,
        threads: int,
    ) -> None:
        chirps, _, samples = frame.shape
        along = np.empty((len(channels), samples), np.complex64)
        along[...] = hann(samples) if tuning is None else hann(samples) * tuning
        arguments = frame, list(channels), counted, (hann(chirps), along), threads
        planes = transform(*arguments) or _with_scipy(*arguments)
        self.planes, self.counted = planes, counted
        self._values, self.power, self.highest, self._rows, self._bins = planes
        self._static: np.ndarray | None = None
        self.top = float(self.highest.max())
        if not math.isfinite(self.top):
            raise NotFinite("frame: expected finite samples, got NaN or Inf")

    def at(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Those cells `[..., channels]`."""
        return self._values.T[self._rows[rows] + self._bins[bins]]

    def with_static(self, bins: np.ndarray) -> np.ndarray:
        """These range bins `[bins, doppler, channels]`, as they were before `remove_static`."""
        values, centre = self.at(np.arange(len(self.power)), bins[:, None]), len(self.power) // 2
        if self._static is not None:
            values[:, centre - 1 : centre + 2] += STILL_SHAPE[:, None] * self._static[bins, None]
        return values

    def noise(self, cells: int = 2048) -> np.ndarray:
        """Each counted channel's, from about so many cells, less those with echoes."""
        chirps, samples = self.power.shape
        rows, bins = np.divmod(
            np.arange(0, chirps * samples, chirps * samples // cells | 1), samples
        )
        is_quiet = self.power[rows, bins] <= 3 * np.median(self.power[rows, bins])
        values = self.at(rows[is_quiet], bins[is_quiet])[:, : self.counted]
        return np.median(np.square(np.abs(values), dtype=float), 0) / np.log(2)

    def remove_static(self) -> None:
        """Take the chirps' windowed mean out."""
        if (chirps := len(self.power)) < 4:
            raise InputError(
                f"frame: expected at least 4 chirps to remove what is still, got {chirps}"
            )
        still = slice(chirps // 2 - 1, chirps // 2 + 2)
        places = self._rows[still, None] + self._bins
        rows = self._values[:, places]
        self._static = rows[:, 1].T.copy()
        rows -= STILL_SHAPE[:, None] * rows[:, 1:2]
        self._values[:, places] = rows
        self.power[still] = np.square(np.abs(rows[: self.counted])).sum(0)


def _with_scipy(
    frame: np.ndarray,
    channels: list[int],
    counted: int,
    windows: tuple[np.ndarray, np.ndarray],
    threads: int,
) -> Planes:
    """For a length with a large prime factor, and where there is no kernel."""
    chirps, _, samples = frame.shape
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(frame.swapaxes(0, 1)[channels], np.complex64)
        values *= windows[0][:, None]
        values *= windows[1][:, None]
        values = scipy.fft.fft2(values, overwrite_x=True, workers=threads)
        values = values.reshape(len(channels), -1)
        power = np.square(np.abs(values[:counted])).sum(0)
    rows = doppler_bins(chirps) % chirps
    power = power.reshape(chirps, -1)[rows]
    return Planes(values, power, power.max(0), samples * rows, np.arange(samples))
