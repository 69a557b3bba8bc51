"""Looking past a strong echo at what else a cell holds.

What the windows, phase noise or the mixer spread of an echo into other cells, its shadow, keeps
the echo's pattern across the channels. So it lies in a small space, which the echo's own snapshot
gives without any calibration. What a cell holds outside that space is another target's.
"""

import functools
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import beams_of
from keras_cadmm.radar.processing.kernel.wavefronts import (
    CellCorrection,
    ShadowLimits,
    cell_correction,
    separate_cells,
)
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from keras_cadmm.radar.processing.plane_waves import MOST_BOARD_RESIDUAL, single_wave
from keras_cadmm.radar.processing.windows import peak_offset

MOST_BLURRED = 0.02  # of the energy around a point target, with another pattern
_LEAST_OUTSIDE = 0.3  # of a wave's energy, to tell it from a shadow: about half a beamwidth aside
_MOST_ROUNDS = 8  # of fitting the wave, and putting back its part inside the shadow
_SETTLED = 1e-3  # the share of the amplitude by which a round may still change a cell
_FEWEST_POSITIONS = 4  # on fewer, whatever lies outside a shadow is some wave
KERNEL_LIMITS = ShadowLimits(_MOST_ROUNDS, _LEAST_OUTSIDE, _SETTLED, MOST_BOARD_RESIDUAL)


class Peak(NamedTuple):
    """What C cells hold outside their shadows.

    Attributes:
        energy: `[C]`, in the cell itself.
        offsets: `[2, C]`, from the cell to the peak, along Doppler and along the range.
        is_point: The neighbours hold the same pattern as the cell, unlike in clutter.
    """

    energy: np.ndarray
    offsets: np.ndarray
    is_point: np.ndarray


class Separated(NamedTuple):
    """Cells `[C]`. Those in which the rest `is_wave` have lost their shadows."""

    echoes: Echoes
    is_wave: np.ndarray


def outside(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What `values` `[..., C, M]` hold outside the space of orthonormal rows `[C, K, M]`."""
    return values - ((basis.conj() @ values[..., None]) * basis).sum(-2)


def peak_outside(
    rd_map: RangeDopplerMap, rows: np.ndarray, bins: np.ndarray, basis: np.ndarray
) -> Peak:
    """What these cells and their neighbours hold outside the shadows that `basis` spans."""
    cross = outside(rd_map.at(*rd_map.cross(rows, bins)), basis)
    cell = cross[1, 0]
    sizes = np.abs((cross * unit(cell).conj()).sum(-1))  # of the cell's own pattern
    total = energy(cross).sum((0, 1))
    other_patterns = total - np.square(sizes).sum((0, 1))
    noise_of_neighbours = 4 * rd_map.floor.at((rows, bins))
    is_point = other_patterns < MOST_BLURRED * total + noise_of_neighbours
    return Peak(np.square(sizes[1, 0]), peak_offset(*sizes), is_point)


def separated(
    echoes: Echoes,
    shadows: np.ndarray,
    rd_map: RangeDopplerMap,
    correction: Correction,
    most_residual: np.ndarray | float = MOST_BOARD_RESIDUAL,
) -> Separated:
    """Each cell as the one wave that explains it outside its shadows.

    That wave has a part inside the shadows too, which is put back.

    Args:
        shadows: `[C, K, channels of the cube]`, K patterns for each cell.
        most_residual: The share of the rest that the wave may leave, beyond the noise.
    """
    if correction.array.distinct < _FEWEST_POSITIONS or not len(echoes):
        return Separated(echoes, np.zeros(len(echoes), bool))
    in_kernel = kernel_correction(correction, rd_map.channels)
    if in_kernel is None or echoes.has_motion[0]:
        return _with_numpy(echoes, shadows, rd_map, correction, most_residual)
    used, limits = shadows[..., : correction.array.size], np.full(len(echoes), most_residual)
    return Separated(*separate_cells(echoes, used, in_kernel, KERNEL_LIMITS, limits))


@functools.lru_cache(maxsize=16)
def kernel_correction(correction: Correction, channels: FrameChannels) -> CellCorrection | None:
    """None where the kernel cannot correct a cell: with phase codes, folds, or off its lattices."""
    array = correction.array
    beams = beams_of(array, tuple(channels.turn.tolist()), False)
    is_plain = channels.phase_codes is None and correction.folds == 1
    if beams is None or not is_plain or array.distinct < _FEWEST_POSITIONS:
        return None
    antennas = None if correction.antennas is None else correction.antennas.for_kernel
    return cell_correction(beams, antennas, correction.gains)


def _with_numpy(
    echoes: Echoes,
    shadows: np.ndarray,
    rd_map: RangeDopplerMap,
    correction: Correction,
    most_residual: np.ndarray | float,
) -> Separated:
    """The same with any correction. separate.c is its quick twin."""
    array = correction.array
    basis = _basis(shadows, echoes, rd_map)
    rest = outside(echoes.snapshots, basis) + 1e-30
    to_plane_wave = correction(echoes.but(snapshots=rest)).aligned / rest
    noise = array.size * echoes.noise
    whole = rest
    for _ in range(_MOST_ROUNDS):
        wave = single_wave(whole * to_plane_wave, array) / to_plane_wave
        visible = outside(wave, basis)
        visible_share = energy(visible) / energy(wave)
        visible_energy = np.maximum(visible_share, _LEAST_OUTSIDE) * energy(wave)
        amplitude = ((visible.conj() * rest).sum(-1) / visible_energy)[:, None]
        restored = rest + amplitude * (wave - visible)
        is_unsettled = energy(restored - whole) >= _SETTLED**2 * energy(restored) + noise
        if not is_unsettled.any():
            break
        # A cell that has settled repeats its round, so that the other cells do not change it.
        whole = np.where(is_unsettled[:, None], restored, whole)
    unexplained = energy(rest - amplitude * visible) - 2 * noise
    is_wave = (visible_share > _LEAST_OUTSIDE) & (unexplained < most_residual * energy(rest))
    # What is unexplained counts as noise, or the fit would make targets of it.
    extra_noise = echoes.extra_noise + is_wave * np.maximum(unexplained, 0) / 2
    snapshots = np.where(is_wave[:, None], restored, echoes.snapshots).astype(np.complex64)
    return Separated(echoes.but(snapshots=snapshots, extra_noise=extra_noise), is_wave)


def _basis(shadows: np.ndarray, echoes: Echoes, rd_map: RangeDopplerMap) -> np.ndarray:
    """Orthonormal rows `[C, K, M]` that span the shadows in the cells' snapshots, or are 0."""
    patterns = [rd_map.channels.snapshots(one, echoes.doppler) for one in shadows.swapaxes(0, 1)]
    vectors, sizes, _ = np.linalg.svd(np.stack(patterns, -1).astype(complex), full_matrices=False)
    is_independent = sizes > 1e-6 * sizes[:, :1]
    return (vectors * is_independent[:, None]).swapaxes(1, 2)
