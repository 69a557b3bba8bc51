"""A frame's range-Doppler cube, in the layout that its transform leaves."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads its subpackages on first use, which keeps `estimate` quick to start

from keras_cadmm.description.chirp import FEWEST_LOOPS_TO_REMOVE_STATIC
from keras_cadmm.errors import InputError
from keras_cadmm.radar.processing.kernel.frames import Planes, transform
from keras_cadmm.radar.processing.transforms import doppler_bins
from keras_cadmm.radar.processing.windows import hann

STILL_SHAPE = np.array([-0.5, 1, -0.5], np.float32)  # the rows of what stands still, under Hann
# A mirror image lies so many times under its echo: 24 dB, which takes an imbalance of 1 dB or 7
# degrees between I and Q.
MIRROR_BELOW_ECHO = 250
_QUIET = 3  # times the median cell; the noise of several channels seldom passes that


class NotFinite(InputError):
    """A frame holds NaN or Inf, or values whose power is beyond float32."""


class Cube:
    """`range_doppler` of some channels, of which only a few cells are ever read.

    Args:
        counted: How many of the channels, from the first, count in `power`.

    Attributes:
        power: The map `[doppler, range]`.
        highest: Each range bin's greatest power, before `remove_static`.
        top: The greatest of those.
    """

    def __init__(self, planes: Planes, counted: int) -> None:
        self.planes, self.counted = planes, counted
        self.power, self.highest = planes.power, planes.highest
        self._static: np.ndarray | None = None
        self.top = float(self.highest.max())
        if not math.isfinite(self.top):
            raise NotFinite("frame: expected finite samples, got NaN or Inf")

    def at(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The values of these cells, `[..., channels]`."""
        return self.planes.values.T[self.planes.places[rows, bins]]

    def with_static(self, bins: np.ndarray) -> np.ndarray:
        """These range bins `[bins, doppler, channels]`, as they were before `remove_static`."""
        values = self.at(np.arange(len(self.power)), bins[:, None])
        if self._static is not None:
            centre = len(self.power) // 2
            values[:, centre - 1 : centre + 2] += STILL_SHAPE[:, None] * self._static[bins, None]
        return values

    def spread_cells(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the bins of about so many cells, from all over the map."""
        step = self.power.size // cells | 1  # odd, so that it visits every range bin
        return np.divmod(np.arange(0, self.power.size, step), self.power.shape[1])

    def noise(self, cells: int) -> np.ndarray:
        """Each channel's noise power, from about so many cells, less those with echoes."""
        rows, bins = self.spread_cells(cells)
        power = self.power[rows, bins]
        is_quiet = power <= _QUIET * _medians(power)
        values = self.planes.values.take(self.planes.places[rows[is_quiet], bins[is_quiet]], 1)
        # The median of the power of complex noise is ln 2 of its mean.
        return np.square(_medians(np.abs(values))) / np.log(2)

    def remove_static(self) -> None:
        """Take the windowed mean of the chirps out of the cube and the map."""
        planes, chirps = self.planes, len(self.power)
        if chirps < FEWEST_LOOPS_TO_REMOVE_STATIC:
            raise InputError(
                f"frame: expected at least {FEWEST_LOOPS_TO_REMOVE_STATIC} chirps to remove what "
                f"is still, got {chirps}"
            )
        still = slice(chirps // 2 - 1, chirps // 2 + 2)
        places = planes.places[still]
        rows = planes.values[:, places]
        self._static = rows[:, 1].T.copy()
        rows -= STILL_SHAPE[:, None] * rows[:, 1:2]
        planes.values[:, places] = rows
        self.power[still] = np.square(np.abs(rows[: self.counted])).sum(0)


def cube_of(
    frame: np.ndarray,
    channels: Sequence[int],
    counted: int,
    tuning: np.ndarray | None = None,
    threads: int = 1,
) -> Cube:
    """The cube of some channels of a frame `[chirps, width, samples]`.

    Args:
        counted: As in `Cube`.
        tuning: `[channels, samples]` factors to apply to each chirp first.
    """
    chirps, _, samples = frame.shape
    sample_window = np.empty((len(channels), samples), np.complex64)
    sample_window[...] = hann(samples) if tuning is None else hann(samples) * tuning
    planes = transform(frame, channels, counted, hann(chirps), sample_window, threads)
    if planes is None:
        planes = _with_scipy(frame, channels, counted, hann(chirps), sample_window, threads)
    return Cube(planes, counted)


def _with_scipy(
    frame: np.ndarray,
    channels: Sequence[int],
    counted: int,
    chirp_window: np.ndarray,
    sample_window: np.ndarray,
    threads: int,
) -> Planes:
    """The kernel's `transform`, for a length with a large prime factor or without the kernel."""
    chirps, _, samples = frame.shape
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.ascontiguousarray(frame.swapaxes(0, 1)[list(channels)], np.complex64)
        values *= chirp_window[:, None]
        values *= sample_window[:, None]
        values = scipy.fft.fft2(values, overwrite_x=True, workers=threads)
        values = values.reshape(len(channels), -1)
        power = np.square(np.abs(values[:counted])).sum(0)
    rows = doppler_bins(chirps) % chirps
    power = power.reshape(chirps, -1)[rows]
    places = samples * rows[:, None] + np.arange(samples)
    return Planes(values, power, power.max(0), places.astype(np.int32), is_by_kernel=False)


def _medians(values: np.ndarray) -> np.ndarray:
    """Along the last axis, in a fifth of the time of `np.median`, since NumPy sorts so quickly."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., count // 2].astype(float) + ordered[..., (count - 1) // 2]) / 2
