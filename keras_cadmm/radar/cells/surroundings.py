"""What lies around a map's peaks.

The windows say how much the peaks can spread into any cell: their skirts. A peak on a skirt is
pulled from its place, and a cell on a skirt may hide a target of its own.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.shadows import MOST_BLURRED, are_beside, peak_outside
from keras_cadmm.radar.processing.kernel import cells as kernel
from keras_cadmm.radar.signal.thresholding import gamma_quantile
from keras_cadmm.radar.signal.transforms import STEPS_A_BIN, largest_spread, spread_table

PLACE_ERROR_BINS = 0.05
_PULL = 0.03  # a skirt of this share of a peak's amplitude moves it by as many bins
_HIDING = 0.1  # a smaller share cannot be the reason that a cell is no peak
_HIDDEN_SNR = 16  # below 12 dB, a hidden point target cannot be told from clutter
_DEVIATIONS = 5  # of the noise that adds to a skirt's amplitude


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


def surroundings(
    found: Map, rows: np.ndarray, bins: np.ndarray, offsets: np.ndarray
) -> Surroundings:
    """Of one or more peaks, with their offsets `[2, C]` from these cells."""
    threshold = gamma_quantile(channels := len(found.channels), found.detector.false_alarm)
    constants = found.floor.unit, threshold, _DEVIATIONS, _PULL, _HIDING, MOST_BLURRED, _HIDDEN_SNR
    slow, fast = (spread_table(length, PLACE_ERROR_BINS) for length in found.power.shape)
    maps, cells = (
        (found.cube.planes, channels, found.floor.means),
        (found.above, rows, bins, offsets),
    )
    table = kernel.surroundings(*maps, cells, (slow, fast, STEPS_A_BIN), found.skipped, constants)
    if table is None:
        return _with_numpy(found, rows, bins, offsets, threshold)
    skirt, exceeds, energy, *_, is_point = table[1]
    own, rows, bins, source = table[0]
    return Surroundings(
        own, rows, bins, source, skirt, exceeds > 0, energy, table[1][3:5], is_point > 0
    )


def _with_numpy(
    found: Map, peak_rows: np.ndarray, peak_bins: np.ndarray, offsets: np.ndarray, threshold: float
) -> Surroundings:
    (chirps, samples), peak = found.power.shape, np.arange(len(peak_rows))
    slow = largest_spread(peak_rows, offsets[0], chirps, PLACE_ERROR_BINS)
    fast = largest_spread(peak_bins, offsets[1], samples, PLACE_ERROR_BINS)
    slow *= np.sqrt(found.power[peak_rows, peak_bins])[:, None]
    ceiling, cross = slow.T.astype(float) @ fast, found.cross(peak_rows, peak_bins)
    others = np.maximum(
        ceiling[cross] - slow[peak, cross[0]].astype(float) * fast[peak, cross[1]], 0
    )
    pulled = peak[others.max((0, 1)) > _PULL * np.sqrt(found.power[peak_rows, peak_bins])]
    rows, bins = np.divmod(found.above, samples)
    is_beside = are_beside(rows, peak_rows, chirps) & are_beside(bins, peak_bins, samples)
    rows, bins = (values[~is_beside.any(1) & (rows != found.skipped)] for values in (rows, bins))

    own, skirt = (
        np.r_[pulled, np.full(len(rows), -1)],
        np.r_[others[1, 0, pulled], ceiling[rows, bins]],
    )
    rows, bins = np.r_[peak_rows[pulled], rows], np.r_[peak_bins[pulled], bins]
    noise = found.floor.at((rows, bins)) / len(found.channels)
    limit = noise * threshold + skirt * (skirt + _DEVIATIONS * np.sqrt(2 * noise))
    exceeds = found.power[rows, bins] > limit
    cross = found.cross(rows, bins)
    spread = np.where(peak[:, None] == own, -1, (slow[:, cross[0]] * fast[:, cross[1]]).max((1, 2)))
    is_hidden = spread.max(0) > _HIDING * np.sqrt(found.power[rows, bins])
    own, rows, bins, source, skirt, exceeds = (
        values[is_hidden | (own >= 0)]
        for values in (own, rows, bins, spread.argmax(0), skirt, exceeds)
    )
    basis = unit(found.at(peak_rows[source], peak_bins[source]))[:, None]
    rest = peak_outside(found, rows, bins, basis)
    is_kept = (own >= 0) | (rest.energy > _HIDDEN_SNR * found.floor.at((rows, bins)))
    columns = own, rows, bins, source, skirt, exceeds, *rest
    return Surroundings(*(values[..., is_kept] for values in columns))
