"""Where each target lies between the bins, how well that is known, and what it loses there.

Arrays `[2, N]` hold the Doppler axis first, and then the range.
"""

import functools
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.inference.targets import angles_of
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel import targets as kernel
from keras_cadmm.radar.processing.maps import STILL_REACH_BINS, RangeDopplerMap
from keras_cadmm.radar.processing.migration import STRETCH_A_BIN, stretch_of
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
_KERNEL_CONSTANTS = kernel.MeasureConstants(
    still_reach_bins=STILL_REACH_BINS,
    variance_in_the_middle=_VARIANCE_IN_THE_MIDDLE,
    more_variance_at_the_edge=_MORE_VARIANCE_AT_THE_EDGE,
    width_deviations=_WIDTH_DEVIATIONS,
    point_width_bins=_POINT_WIDTH_BINS,
    farthest_bins=_FARTHEST_BINS,
    most_noise_gain=_MOST_NOISE_GAIN,
)


class Measures(NamedTuple):
    """What the map says of N targets, in the order of their rows and slots.

    Attributes:
        doppler: In cycles a loop.
        doppler_std, range_std: The standard deviations, in bins.
        kept_share: What its cell keeps of the top of its peak.
        snr: Its power over the thermal noise of one channel.
    """

    doppler: np.ndarray
    fine_range_bin: np.ndarray
    doppler_std: np.ndarray
    range_std: np.ndarray
    kept_share: np.ndarray
    snr: np.ndarray


def measures_of(
    fitted: FittedCells,
    recorded: Echoes,
    rd_map: RangeDopplerMap,
    correction: Correction,
    is_dense: bool,
    count: int,
) -> Measures:
    """Those of the rows' `count` targets.

    `recorded` are the cells that the rows' indices refer to, before any correction.
    """
    is_plain = correction.array.is_lattice and rd_map.channels.phase_codes is None
    if not count or not is_plain or rd_map.for_kernel is None or not kernel.takes(fitted.targets):
        return _with_numpy(fitted, recorded, rd_map, correction, is_dense)
    return Measures._make(
        kernel.measures(
            rd_map.for_kernel,
            fitted.echoes,
            recorded,
            fitted.targets,
            constants=_KERNEL_CONSTANTS,
            is_dense=is_dense,
            stretch_a_bin=STRETCH_A_BIN * correction.sweep_share,
            places=_channel_places(correction),
            index=fitted.index,
            is_bounce=fitted.is_bounce,
            count=count,
        )
    )


@functools.lru_cache(maxsize=16)
def _channel_places(correction: Correction) -> np.ndarray:
    """`[2, M]`: x and z in wavelengths, negated for the opposite sign convention."""
    lattice = check_array(correction.array)
    places = np.pad(lattice.lattice * lattice.spacing, [(0, 0), (0, 2 - lattice.axes)]).T
    return np.ascontiguousarray(-places if correction.conjugate else places, np.float32)


def _with_numpy(
    fitted: FittedCells,
    recorded: Echoes,
    rd_map: RangeDopplerMap,
    correction: Correction,
    is_dense: bool,
) -> Measures:
    """The same for any array. measures.c is its quick twin."""
    echoes, array = fitted.echoes, correction.array
    row, slot = np.nonzero(np.isfinite(fitted.targets.angle_deg))
    power = np.maximum(np.square(np.abs(fitted.targets.amplitude[row, slot]), dtype=float), 1e-300)
    noise = np.maximum(echoes.noise[row], 1e-300)
    snr = array.size * power / (noise + echoes.extra_noise[row])
    if is_dense:
        places = _places_of_dense_targets(fitted, recorded, rd_map, snr)
    else:
        places = _places_of_targets(fitted, recorded, rd_map, array, correction.conjugate)
    faster_bins = places.offsets[0] - echoes.doppler_offset[row]
    doppler_std, range_std = places.deviations(snr)
    return Measures(
        doppler=echoes.doppler[row] + faster_bins / rd_map.chirps,
        fine_range_bin=echoes.range_bin[row] + places.offsets[1],
        doppler_std=doppler_std,
        range_std=range_std,
        kept_share=places.kept_share(stretch_of(echoes.doppler_bin[row], correction.sweep_share)),
        snr=power / noise,
    )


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


def _places_of_cells(echoes: Echoes, rd_map: RangeDopplerMap) -> Places:
    """Those of these cells, which serve for a target that is alone in its cell."""
    sizes = np.sqrt(rd_map.power[rd_map.cross(rd_map.rows_of(echoes), echoes.range_bin)])
    return Places(np.array([echoes.doppler_offset, echoes.range_offset]), excess_width(*sizes))


def _places_of_dense_targets(
    fitted: FittedCells, recorded: Echoes, rd_map: RangeDopplerMap, snr: np.ndarray
) -> Places:
    """One for each row, whose one target has the range that its skirts gave it.

    A weak target has no skirts above the threshold. So if it is alone in a cell with the peak of a
    point, the map gives its range.
    """
    places = _places_of_cells(fitted.echoes, rd_map)
    of_cell = recorded.range_offset[fitted.index]
    is_alone = np.bincount(fitted.index)[fitted.index] == 1
    is_point = is_alone & (places.extents(snr)[1] == 0) & (np.abs(of_cell) < _FARTHEST_BINS)
    places.offsets[1, is_point] = of_cell[is_point]
    return places


def _places_of_targets(
    fitted: FittedCells, recorded: Echoes, rd_map: RangeDopplerMap, array: AnyArray, conjugate: bool
) -> Places:
    """One for each target of the rows. Targets that share a cell need not share their place."""
    targets = fitted.targets
    row = np.repeat(np.arange(len(targets.count)), targets.count)
    of_cells = _places_of_cells(fitted.echoes, rd_map)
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
