"""What lies around a map's peaks.

The windows say how much the peaks can spread into any cell: their skirts. A peak on a skirt is
pulled from its place, and a cell on a skirt may hide a target of its own.
"""

import functools
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.inference.kernel.binding import address
from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.cleaners.shadows import MOST_BLURRED, peak_outside
from keras_cadmm.radar.processing.kernel import surroundings as kernel
from keras_cadmm.radar.processing.kernel.jobs import spread_table_of
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.nearby import touch_any
from keras_cadmm.radar.processing.windows import largest_spread

PLACE_ERROR_BINS = 0.05  # of a strong peak's interpolated range or speed
_PULL = 0.03  # a skirt of this share of a peak's amplitude moves it by as many bins
_HIDING = 0.1  # a smaller share cannot be the reason that a cell is no peak
_HIDDEN_SNR = 16  # below 12 dB, a hidden point target cannot be told from clutter
_DEVIATIONS = 5  # of the noise that adds to a skirt's amplitude


class Peaks(NamedTuple):
    """Cells `[P]` of a map, and the offsets `[2, P]` to their targets in Doppler and in range."""

    rows: np.ndarray
    bins: np.ndarray
    offsets: np.ndarray


class Surroundings(NamedTuple):
    """The pulled peaks, then other cells that hold something strong outside a skirt's shadow.

    Attributes:
        own: The cell's index among the peaks, or -1.
        source: The index of the peak that spreads most into the cell and its neighbours.
        skirt: The most amplitude that all other peaks can give the cell.
        exceeds: The cell holds more than that and the noise can.
        energy, offsets, is_point: The `Peak` of what lies outside the source's shadow.
    """

    own: np.ndarray
    rows: np.ndarray
    bins: np.ndarray
    source: np.ndarray
    skirt: np.ndarray
    exceeds: np.ndarray
    energy: np.ndarray
    offsets: np.ndarray
    is_point: np.ndarray


def surroundings(rd_map: RangeDopplerMap, peaks: Peaks) -> Surroundings:
    """The surroundings of one or more peaks."""
    searched = searched_map(rd_map)
    if searched is None:
        return _with_numpy(rd_map, peaks)
    examined = kernel.examined_cells(searched, *peaks)
    cells = examined["cell"]
    return Surroundings(
        rows=cells["row"],
        bins=cells["bin"],
        offsets=cells["offsets"].T,
        **{name: examined[name] for name in examined.dtype.names or () if name != "cell"},
    )


def searched_map(rd_map: RangeDopplerMap) -> kernel.SearchedMap | None:
    """The map for the kernel's search, or None without the kernel or without any cell to find."""
    cell_map = rd_map.for_kernel
    if cell_map is None or not len(rd_map.above):
        return None
    limits = _limits(rd_map.chirps, rd_map.samples, cell_map.channels, rd_map.settings.false_alarm)
    return kernel.SearchedMap(cell_map, limits, len(rd_map.above), address(rd_map.above))


@functools.lru_cache(maxsize=16)
def _limits(
    chirps: int, samples: int, channels: int, false_alarm: float
) -> kernel.SurroundingsLimits:
    return kernel.SurroundingsLimits(
        slow=spread_table_of(chirps, PLACE_ERROR_BINS),
        fast=spread_table_of(samples, PLACE_ERROR_BINS),
        threshold=gamma_quantile(channels, false_alarm),
        deviations=_DEVIATIONS,
        pull=_PULL,
        hiding=_HIDING,
        blurred=MOST_BLURRED,
        strong=_HIDDEN_SNR,
    )


def _with_numpy(rd_map: RangeDopplerMap, peaks: Peaks) -> Surroundings:
    """The same without the kernel. It compares every peak with every cell."""
    chirps, samples, channels = rd_map.chirps, rd_map.samples, len(rd_map.channels.used)
    peak = np.arange(len(peaks.rows))
    amplitude = np.sqrt(rd_map.power[peaks.rows, peaks.bins])

    def spread(places: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
        axis = np.arange(length)
        return largest_spread(places[:, None], offsets[:, None], axis, length, PLACE_ERROR_BINS)

    # A peak's skirt is the product of one along the rows and one along the bins.
    by_row = spread(peaks.rows, peaks.offsets[0], chirps) * amplitude[:, None]
    by_bin = spread(peaks.bins, peaks.offsets[1], samples)
    all_skirts = by_row.T.astype(float) @ by_bin
    cross_rows, cross_bins = rd_map.cross(peaks.rows, peaks.bins)
    own_skirt = by_row[peak, cross_rows].astype(float) * by_bin[peak, cross_bins]
    other_skirts = np.maximum(all_skirts[cross_rows, cross_bins] - own_skirt, 0)
    pulled = peak[other_skirts.max((0, 1)) > _PULL * amplitude]

    # The pulled peaks are examined, and the cells above the threshold that touch no peak.
    rows, bins = np.divmod(rd_map.above, samples)
    is_apart = ~touch_any((rows, bins), (peaks.rows, peaks.bins), (chirps, samples))
    is_apart &= rows != rd_map.skipped_row
    rows, bins = rows[is_apart], bins[is_apart]
    own = np.concatenate([pulled, np.full(len(rows), -1)])
    skirt = np.concatenate([other_skirts[1, 0, pulled], all_skirts[rows, bins]])
    rows = np.concatenate([peaks.rows[pulled], rows])
    bins = np.concatenate([peaks.bins[pulled], bins])

    power, noise = rd_map.power[rows, bins], rd_map.floor.at((rows, bins))
    threshold = noise / channels * gamma_quantile(channels, rd_map.settings.false_alarm)
    exceeds = power > threshold + skirt * (skirt + _DEVIATIONS * np.sqrt(2 * noise / channels))
    cross_rows, cross_bins = rd_map.cross(rows, bins)
    on_cross = (by_row[:, cross_rows] * by_bin[:, cross_bins]).max((1, 2))
    on_cross[peak[:, None] == own] = -1
    source = on_cross.argmax(0)
    basis = unit(rd_map.at(peaks.rows[source], peaks.bins[source]))[:, None]
    rest = peak_outside(rd_map, rows, bins, basis)
    may_hide = (on_cross.max(0) > _HIDING * np.sqrt(power)) & (rest.energy > _HIDDEN_SNR * noise)
    examined = Surroundings(own, rows, bins, source, skirt, exceeds, *rest)
    return Surroundings(*(values[..., (own >= 0) | may_hide] for values in examined))
