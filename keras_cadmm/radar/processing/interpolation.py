"""Where each target lies between the bins, how well that is known, and what it loses there.

Arrays `[2, N]` hold the Doppler axis first, and then the range.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import STILL_REACH_BINS, RangeDopplerMap
from keras_cadmm.radar.processing.targets import FittedCells
from keras_cadmm.radar.processing.windows import excess_width, hann_response, peak_offset

# The variance of `peak_offset` in squared bins, times the SNR of all channels together. It follows
# from the correlations of 2/3 and 1/6 that the window gives to the noise of neighbouring bins.
_VARIANCE_IN_THE_MIDDLE = 0.37
_MORE_VARIANCE_AT_THE_EDGE = 0.1
_WIDTH_DEVIATIONS = 4.2  # three standard deviations of `excess_width`, times the root of that SNR
_POINT_WIDTH_BINS = 0.05  # what a point gains by crossing a range bin within the frame
_ANYWHERE_IN_A_BIN = 12**-0.5  # the standard deviation of such a place
_FARTHEST_BINS = 0.6  # from its cell; a target beyond that is measured in the next one
_MOST_NOISE_GAIN = 1.5  # two targets that raise each other's noise more share their cell's place


class Places(NamedTuple):
    """N targets between the bins.

    Attributes:
        offsets: `[2, N]`, from each one's cell, in bins.
        widths: `[2, N]`, by how many bins its peak is wider than that of one tone.
    """

    offsets: np.ndarray
    widths: np.ndarray

    def deviations(self, snr: np.ndarray) -> np.ndarray:
        """`[2, N]`: the offsets' standard deviations, at this SNR of all channels together.

        An extended target has no one place, and its peak wanders by about its excess width.
        """
        to_the_edge = np.minimum(4 * np.square(self.offsets), 1)
        variance = _VARIANCE_IN_THE_MIDDLE + _MORE_VARIANCE_AT_THE_EDGE * to_the_edge
        by_extent = np.minimum(self.extents(snr), _ANYWHERE_IN_A_BIN)
        return np.sqrt(variance / snr + np.square(by_extent))

    def extents(self, snr: np.ndarray) -> np.ndarray:
        """`[2, N]`: by how many bins each peak is wider or narrower than a point's can be."""
        of_a_point = _POINT_WIDTH_BINS + _WIDTH_DEVIATIONS / np.sqrt(snr)
        return np.maximum(np.abs(self.widths) - of_a_point, 0)

    def kept_share(self, stretch: np.ndarray) -> np.ndarray:
        """`[N]`: what a cell keeps of the top of a peak that is so many times wider than a tone's.

        The offset of such a peak seems smaller than it is, by the square of that.
        """
        along = hann_response(np.minimum(np.abs(self.offsets) * stretch, _FARTHEST_BINS))
        return along[0] * along[1]


def places_of_cells(echoes: Echoes, rd_map: RangeDopplerMap) -> Places:
    """Those of these cells, which serve for a target that is alone in its cell."""
    sizes = np.sqrt(rd_map.power[rd_map.cross(rd_map.rows_of(echoes), echoes.range_bin)])
    return Places(np.array([echoes.doppler_offset, echoes.range_offset]), excess_width(*sizes))


def places_of_dense_targets(
    fitted: FittedCells, recorded: Echoes, rd_map: RangeDopplerMap, snr: np.ndarray
) -> Places:
    """One for each row, whose one target has the range that its skirts gave it.

    A weak target has no skirts above the threshold. So if it is alone in a cell with the peak of a
    point, the map gives its range. `recorded` is as in `places_of_targets`.
    """
    places = places_of_cells(fitted.echoes, rd_map)
    of_cell = recorded.range_offset[fitted.index]
    is_alone = np.bincount(fitted.index)[fitted.index] == 1
    is_point = is_alone & (places.extents(snr)[1] == 0) & (np.abs(of_cell) < _FARTHEST_BINS)
    places.offsets[1, is_point] = of_cell[is_point]
    return places


def places_of_targets(
    fitted: FittedCells, recorded: Echoes, rd_map: RangeDopplerMap, array: AnyArray, conjugate: bool
) -> Places:
    """One for each target of the rows. Targets that share a cell need not share their place.

    `recorded` are the cells that the rows' indices refer to, before any correction.
    """
    targets = fitted.targets
    row = np.repeat(np.arange(len(targets.count)), targets.count)
    of_cells = places_of_cells(fitted.echoes, rd_map)
    places = Places(of_cells.offsets[:, row], of_cells.widths[:, row])
    is_split = np.bincount(fitted.index)[fitted.index] > 1
    is_shared = (targets.count > 1) & ~(fitted.is_bounce | targets.saturated | is_split)
    if not is_shared.any():
        return places

    is_used = np.arange(targets.count[is_shared].max()) < targets.count[is_shared, None]
    waves = np.zeros((*is_used.shape, array.size), complex)
    shared = is_shared[row]
    waves[is_used] = array.response(*(a[np.isfinite(a)][shared] for a in angles_of(targets)))
    y = _with_neighbours(fitted, is_shared, recorded, rd_map)
    sizes, noise_gain = _fitted_sizes(y, waves.conj() if conjugate else waves, is_used)
    offsets = peak_offset(*sizes)

    # A target that does not peak in this cell has a stronger neighbour in its direction.
    is_own = (noise_gain < _MOST_NOISE_GAIN) & (np.abs(offsets) < _FARTHEST_BINS)
    if rd_map.settings.remove_static:  # which bends the rows around zero speed
        is_own[0] &= np.abs(fitted.echoes.doppler_bin[row[shared]]) > STILL_REACH_BINS
    places.offsets[:, shared] = np.where(is_own, offsets, places.offsets[:, shared])
    places.widths[:, shared] = np.where(is_own, excess_width(*sizes), places.widths[:, shared])
    return places


def _with_neighbours(
    fitted: FittedCells, is_wanted: np.ndarray, recorded: Echoes, rd_map: RangeDopplerMap
) -> np.ndarray:
    """`[C, M, 6]`: each wanted row's cross of cells on the map, all corrected as its own was."""
    index = fitted.index[is_wanted]
    cross = rd_map.cross(rd_map.rows_of(recorded)[index], recorded.range_bin[index])
    values = rd_map.cube.at(*cross).reshape(6 * len(index), -1)
    y = rd_map.channels.snapshots(values, np.concatenate([recorded.doppler[index]] * 6))
    factors = fitted.echoes.aligned[is_wanted] / (recorded.snapshots[index] + 1e-30)
    return (y.reshape(6, *factors.shape) * factors).transpose(1, 2, 0)


def _fitted_sizes(
    y: np.ndarray, waves: np.ndarray, is_used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The magnitudes `[3, 2, N]` of the used waves `[C, K, M]` in those cells, by least squares.

    Also returns the factor `[N]` by which the other waves raise the noise of each.
    """
    matched = waves.conj()
    inverse = np.linalg.inv(matched @ waves.swapaxes(1, 2) + 1e-6 * np.eye(waves.shape[1]))
    sizes = np.abs(inverse @ (matched @ y))[is_used]
    return sizes.T.reshape(3, 2, -1), y.shape[1] * inverse.diagonal(0, 1, 2).real[is_used]
