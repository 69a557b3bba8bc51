"""The mirror image that an imbalance between I and Q makes of a strong echo.

It is the echo's complex conjugate, so it lies at the opposite range, speed and angle. Each
receiver has its own mixer, and so its own factor.
"""

import numpy as np

from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.shadows import MOST_LEFT, energy, separated

_BELOW_ECHO = 250  # 24 dB, which takes an imbalance of 1 dB or 7 degrees
_PATCH = np.mgrid[-1:2, -1:2].reshape(2, 9)
_PATCH_DEGREES = 4  # the windows make the noise of nine cells that of four independent ones
_MODEL_ERROR = 0.01  # of an image's energy
_CLEAR_SNR, _ENOUGH_RECEIVERS = 20, 4  # with less, an image with any factors fits some wave


def without_mirror_images(echoes: Echoes, found: Map) -> Echoes:
    """Without the cells that are mirror images, and with the image taken out of a target's cell."""
    (chirps, samples), rows, bins = found.power.shape, found.rows_of(echoes), echoes.range_bin
    opposite = (2 * found.centre - rows) % chirps, -bins % samples
    cells = np.flatnonzero(_BELOW_ECHO * found.power[rows, bins] < found.power[opposite])
    if found.detector.is_dense and cells.size:
        # A wall has dips, which lie far under their opposite cell. The bins beside them do not.
        beside = bins[cells, None] + np.arange(-1, 2)
        own = found.power[rows[cells, None], beside % samples].sum(1)
        source = found.power[opposite[0][cells, None], -beside % samples].sum(1)
        cells = cells[_BELOW_ECHO * own < 2 * source]
    if found.is_real or not cells.size:
        return echoes
    rows, bins = rows[cells, None] + _PATCH[0], bins[cells, None] + _PATCH[1]
    patch = found.at(rows % chirps, bins % samples).astype(complex)
    source = found.cube.at((2 * found.centre - rows) % chirps, -bins % samples).conj()
    image = source[..., : len(found.channels)].astype(complex)
    receiver = np.array(found.channels) % (found.width // found.detector.transmitters)
    is_own = receiver[:, None] == np.unique(receiver)
    overlap, size = ((values * image.conj()).sum(1) @ is_own for values in (patch, image))
    explained = (np.square(np.abs(overlap)) / np.maximum(size.real, 1e-300)).sum(-1)

    total, noise = energy(patch).sum(1), found.floor.at((rows[:, 4], bins[:, 4]))
    noise = found.noise_by_range[bins[:, 4] % samples] if found.detector.is_dense else noise
    scatter = 4 / np.sqrt(_PATCH_DEGREES * len(found.channels))
    is_image = total - explained < 9 * noise * (1 + scatter) + _MODEL_ERROR * total
    is_image &= 2 * explained > energy(patch[:, 4]) - noise
    if found.detector.is_dense:  # most of its cells hold several waves, which `separated` spoils
        if not (kept := is_image | (4 * explained > 3 * total)).any():
            return echoes
        cells, is_image, source, image = cells[kept], is_image[kept], source[kept], image[kept]
    # A target at the same place but another angle can pass for an image with other factors.
    # That takes a coincidence, unless each receiver has only one channel.
    most_left = np.where(is_image & (is_own.sum(0).max() > 1), _MODEL_ERROR, MOST_LEFT)
    alone, is_wave = separated(echoes[cells], found, source[:, 4:5], most_left)
    is_wave &= 3 * alone.noise < alone.power
    is_clear = (alone.power > _CLEAR_SNR * alone.noise) & (is_own.shape[1] >= _ENOUGH_RECEIVERS)
    is_wave &= ~is_image | is_clear & (2 * alone.power > echoes.power[cells])
    targets, rest = [alone[is_wave]], np.flatnonzero(~is_wave & ~is_image)
    if rest.size and found.detector.phase_codes is None:
        alone, is_wave[rest] = separated(echoes[cells[rest]], found, image[rest, 4:5] * is_own.T)
        targets.append(alone[is_wave[rest]])
    return echoes.changed(cells[is_image | is_wave], *targets)
