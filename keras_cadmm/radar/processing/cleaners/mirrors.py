"""The mirror image that an imbalance between I and Q makes of a strong echo.

It is the echo's complex conjugate, so it lies at the opposite range, speed and angle. Each
receiver has its own mixer, and so its own factor.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.cleaners.shadows import separated
from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.cube import MIRROR_BELOW_ECHO
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.plane_waves import MOST_BOARD_RESIDUAL

_PATCH = np.mgrid[-1:2, -1:2].reshape(2, 9)  # the steps to a cell's patch of 3 x 3 cells
_MIDDLE = 4  # the cell itself, in that patch
_PATCH_DEGREES = 4  # the windows make the noise of nine cells that of four independent ones
_DEVIATIONS = 4  # of that noise, which an image may leave unexplained
_MODEL_ERROR = 0.01  # of an image's energy
_MOSTLY_IMAGE = 0.75  # of a dense cell's patch, to look for a target beside the image
_LEAST_SNR = 3  # of a target beside an image
# With a lower SNR or fewer receivers than these, an image with any factors fits some wave.
_CLEAR_SNR = 20
_ENOUGH_RECEIVERS = 4


class _Comparison(NamedTuple):
    """Suspect cells, compared with the conjugate of their opposite cells.

    Attributes:
        cells: Their indices.
        opposite: `[C, channels of the cube]`, that conjugate.
        is_image: It explains the cell's whole patch, with one factor for each receiver.
        explained: The share of the patch that it explains.
    """

    cells: np.ndarray
    opposite: np.ndarray
    is_image: np.ndarray
    explained: np.ndarray


def without_mirror_peaks(echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The peaks without those that are mirror images, and with the image out of a target's cell."""
    cells = _far_below_opposite(echoes, rd_map)
    if not cells.size:
        return echoes
    noise = rd_map.floor.at((rd_map.rows_of(echoes)[cells], echoes.range_bin[cells]))
    return _without_images(echoes, _compared(echoes, cells, noise, rd_map), rd_map, correction)


def without_mirror_cells(echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The same for dense cells, which may be parts of a wall."""
    cells = _far_below_opposite(echoes, rd_map)
    if cells.size:
        # A wall has dips, which lie far under their opposite cell. The bins beside them do not.
        rows = rd_map.rows_of(echoes)[cells, None]
        bins = (echoes.range_bin[cells, None] + np.arange(-1, 2)) % rd_map.samples
        own = rd_map.power[rows, bins].sum(1)
        opposite = rd_map.power[_opposite(rows, bins, rd_map)].sum(1)
        cells = cells[MIRROR_BELOW_ECHO * own < 2 * opposite]
    if not cells.size:
        return echoes
    compared = _compared(echoes, cells, rd_map.noise_by_range[echoes.range_bin[cells]], rd_map)
    # Most cells of a wall hold several waves, which `separated` would spoil.
    is_suspect = compared.is_image | (compared.explained > _MOSTLY_IMAGE)
    if not is_suspect.any():
        return echoes
    suspects = _Comparison(*(values[is_suspect] for values in compared))
    return _without_images(echoes, suspects, rd_map, correction)


def _opposite(
    rows: np.ndarray, bins: np.ndarray, rd_map: RangeDopplerMap
) -> tuple[np.ndarray, np.ndarray]:
    return (2 * rd_map.centre - rows) % rd_map.chirps, -bins % rd_map.samples


def _far_below_opposite(echoes: Echoes, rd_map: RangeDopplerMap) -> np.ndarray:
    """The indices of the cells that are weak enough to be images. Real samples have no I and Q."""
    if rd_map.is_real:
        return np.zeros(0, int)
    rows, bins = rd_map.rows_of(echoes), echoes.range_bin
    opposite = rd_map.power[_opposite(rows, bins, rd_map)]
    return (MIRROR_BELOW_ECHO * rd_map.power[rows, bins] < opposite).nonzero()[0]


def _compared(
    echoes: Echoes, cells: np.ndarray, noise: np.ndarray, rd_map: RangeDopplerMap
) -> _Comparison:
    """Fit the patch of each of these cells. `noise` is that of all channels of one cell."""
    channels = len(rd_map.channels.used)
    rows = (rd_map.rows_of(echoes)[cells, None] + _PATCH[0]) % rd_map.chirps
    bins = (echoes.range_bin[cells, None] + _PATCH[1]) % rd_map.samples
    patch = rd_map.at(rows, bins).astype(complex)
    opposite = rd_map.cube.at(*_opposite(rows, bins, rd_map)).conj()
    image = opposite[..., :channels].astype(complex)

    receivers = rd_map.channels.of_receiver
    overlap = np.vecdot(image.mT, patch.mT) @ receivers
    image_energy = energy(image.mT) @ receivers
    explained = (np.square(np.abs(overlap)) / np.maximum(image_energy, 1e-300)).sum(-1)
    energies = energy(patch)
    total = energies.sum(1)
    scatter = _DEVIATIONS / (_PATCH_DEGREES * channels) ** 0.5
    explains_patch = (
        total - explained < patch.shape[1] * noise * (1 + scatter) + _MODEL_ERROR * total
    )
    explains_cell = 2 * explained > energies[:, _MIDDLE] - noise
    is_image = explains_patch & explains_cell
    return _Comparison(cells, opposite[:, _MIDDLE], is_image, explained / np.maximum(total, 1e-300))


def _without_images(
    echoes: Echoes, compared: _Comparison, rd_map: RangeDopplerMap, correction: Correction
) -> Echoes:
    """Remove the cells that are images, and keep each target that shares a cell with one."""
    cells, opposite, is_image, _ = compared
    receivers = rd_map.channels.of_receiver
    # First with one factor for all receivers. A target at the same place but another angle can
    # pass for an image with other factors. That takes a coincidence, unless each receiver has only
    # one channel, so such a target must fit very well.
    has_several_turns = receivers.sum(0).max() > 1
    most_residual = np.where(is_image & has_several_turns, _MODEL_ERROR, MOST_BOARD_RESIDUAL)
    alone, is_target = separated(
        echoes[cells], opposite[:, None], rd_map, correction, most_residual
    )
    is_target &= _LEAST_SNR * alone.noise < alone.power
    is_clear = (alone.power > _CLEAR_SNR * alone.noise) & (receivers.shape[1] >= _ENOUGH_RECEIVERS)
    is_most_of_cell = 2 * alone.power > echoes.power[cells]
    is_target &= ~is_image | (is_clear & is_most_of_cell)
    targets = [alone[is_target]]

    # Then the other cells, with one factor for each receiver.
    rest = np.flatnonzero(~is_target & ~is_image)
    if rest.size and rd_map.channels.phase_codes is None:
        shadows = opposite[rest, None, : len(receivers)].astype(complex) * receivers.T
        alone, is_target[rest] = separated(echoes[cells[rest]], shadows, rd_map, correction)
        targets.append(alone[is_target[rest]])
    return echoes.changed(cells[is_image | is_target], targets)
