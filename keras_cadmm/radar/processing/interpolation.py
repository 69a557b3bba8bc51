"""Where each target lies between the bins, how well that is known, and what it loses there.

Arrays `[2, N]` hold the Doppler axis first, and then the range.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.targets import FittedCells
from keras_cadmm.radar.processing.windows import excess_width, hann_response, peak_offset

# The variance of `peak_offset` in squared bins, times the SNR of all channels together. It follows
# from the correlations of 2/3 and 1/6 that the window gives to the noise of neighbouring bins.
_VARIANCE_IN_THE_MIDDLE = 0.37
_VARIANCE_AT_THE_EDGE = 0.47
_WIDTH_OVER_OFFSET = 2.2  # the standard deviation of `excess_width` over that of `peak_offset`
_WIDTH_DEVIATIONS = 3  # a peak that is wider than its noise allows is no point
_POINT_WIDTH_BINS = 0.05  # what a point gains by crossing a range bin within the frame
_ANYWHERE_IN_A_BIN = 12**-0.5  # the standard deviation of such a place
_FARTHEST_BINS = 0.6  # from its cell; a target beyond that is measured in the next one
_SHARED_NOISE = 1.5  # a target is placed by itself unless its neighbours raise its noise more


class Places(NamedTuple):
    """N targets between the bins.

    Attributes:
        offsets: `[2, N]`, from each one's cell, in bins.
        sizes: `[3, 2, N]`, its magnitudes in the cell and in the neighbours on either side.
    """

    offsets: np.ndarray
    sizes: np.ndarray

    def deviations(self, snr: np.ndarray) -> np.ndarray:
        """`[2, N]`: the offsets' standard deviations, at this SNR of all channels together.

        An extended target has no one place, and its peak wanders by about its excess width.
        """
        at_edge = np.minimum(4 * np.square(self.offsets), 1)
        factor = _VARIANCE_IN_THE_MIDDLE + (_VARIANCE_AT_THE_EDGE - _VARIANCE_IN_THE_MIDDLE) * at_edge
        by_noise = np.sqrt(factor / snr)
        of_a_point = _POINT_WIDTH_BINS + _WIDTH_DEVIATIONS * _WIDTH_OVER_OFFSET * by_noise
        by_extent = np.abs(excess_width(*self.sizes)) - of_a_point
        return np.hypot(by_noise, np.minimum(np.maximum(by_extent, 0), _ANYWHERE_IN_A_BIN))

    def kept_share(self) -> np.ndarray:
        """`[N]`: the share of its amplitude that a target keeps in its cell."""
        along = hann_response(np.minimum(np.abs(self.offsets), _FARTHEST_BINS))
        return along[0] * along[1]


def places_of_cells(echoes: Echoes, rd_map: RangeDopplerMap) -> Places:
    """Those of these cells, which serve for a target that is alone in its cell."""
    cross = rd_map.cross(rd_map.rows_of(echoes), echoes.range_bin)
    return Places(np.array([echoes.doppler_offset, echoes.range_offset]), np.sqrt(rd_map.power[cross]))


def places_of_targets(
    fitted: FittedCells, recorded: Echoes, rd_map: RangeDopplerMap, array: AnyArray, conjugate: bool
) -> Places:
    """One for each target of the rows. Targets that share a cell need not share their place.

    The cell's neighbours are fitted with the cell's own directions, which gives each target's
    magnitudes there. `recorded` are the cells that the rows' indices refer to, before any correction.
    """
    row, slot = np.nonzero(np.isfinite(fitted.targets.angle_deg))
    of_cells = places_of_cells(fitted.echoes, rd_map)
    places = Places(of_cells.offsets[:, row], of_cells.sizes[..., row])
    is_shared = (fitted.targets.count > 1) & ~fitted.is_bounce & ~fitted.targets.saturated
    is_shared &= np.bincount(fitted.index)[fitted.index] == 1  # else it was split by its folds
    if not is_shared.any():
        return places

    shared = fitted.inside(is_shared)
    cells, most = recorded[shared.index], shared.targets.count.max()
    values = rd_map.cube.at(*rd_map.cross(rd_map.rows_of(cells), cells.range_bin))
    y = rd_map.channels.snapshots(values.reshape(6 * len(cells), -1), np.tile(cells.doppler, 6))
    y = y.reshape(6, len(cells), -1) * (shared.echoes.aligned / (cells.snapshots + 1e-30))
    angles = [angle[:, :most] for angle in angles_of(shared.targets)]
    is_used = np.isfinite(angles[0])
    waves = np.nan_to_num(array.response(*map(np.nan_to_num, angles))) * is_used[..., None]
    waves = waves.conj() if conjugate else waves
    inverse = np.linalg.inv(waves.conj() @ waves.swapaxes(1, 2) + 1e-6 * np.eye(most))
    sizes = np.abs(inverse @ waves.conj() @ y.transpose(1, 2, 0))[is_used].T.reshape(3, 2, -1)
    offsets = peak_offset(*sizes)

    # A target that does not peak in this cell has a stronger neighbour in its direction.
    noise_gain = array.size * np.einsum("ckk->ck", inverse).real[is_used]
    is_own = (noise_gain < _SHARED_NOISE) & (np.abs(offsets) < _FARTHEST_BINS)
    is_own[0] &= not rd_map.settings.remove_static or np.abs(shared.echoes.doppler_bin).repeat(
        shared.targets.count
    ) > 2
    targets = np.flatnonzero(is_shared[row])
    places.offsets[:, targets] = np.where(is_own, offsets, places.offsets[:, targets])
    places.sizes[..., targets] = np.where(is_own, sizes, places.sizes[..., targets])
    return places
