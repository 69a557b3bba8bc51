"""Telling single targets on a board with errors from several targets on a good one.

One wave leaves a residual in either case, and a fit of more waves may explain it in either case.
But a board's errors show themselves in two ways. They are the same for targets in different
directions. And they lie mostly in the channels' phases, whereas a second target changes the
magnitudes as much as the phases.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.inference.fit_constants import noise_samples
from keras_cadmm.radar.processing.complex_math import power_of
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import CLUTTER_RESIDUAL, single_wave

_MOST_CELLS = 96  # each is compared with every other
# No single target fits far better than the board allows. So the candidates are the cells that leave
# at most so many times what the cleanest tenth does.
_CLEAN_SPREAD = 4
_OTHER_DIRECTION = 0.5  # two waves that share less of their energy are half a beamwidth apart
# Two cells share their errors if their patterns differ by less than this part of either residual.
# Unrelated errors in eight channels do that in 0.02% of the cases.
_SHARED_ERRORS = 0.5
_SHARING_CELLS = 0.25  # of the others; pairs of targets that happen to be alike are fewer
# Pairs of one separation are alike wherever their phases happen to agree, in about half of their
# cells. A board's errors are in nearly all the cells that are as clean.
_SHARING_AMONG_CLEAN = 0.8
_CLEAR_OF_NOISE = 8  # with less residual over its noise, the noise can keep a cell from sharing
# Other targets put about half of their residual into the magnitudes, and at most as much as two
# equal targets do. Errors of 0.7 dB and 15 degrees put a fifth of that there.
_MOST_RIPPLE_OF_TARGETS = 0.19
_FLAT = 0.4
_CHANNELS_AGAINST_CLUTTER = 32  # so many random magnitudes are hardly ever that flat


class SingleTargets(NamedTuple):
    """Cells that hold one target each, and what one wave leaves of them beyond their noise."""

    cells: Echoes
    error: float


def single_targets(cells: Echoes, array: AnyArray) -> SingleTargets | None:
    """The cleanest of these corrected cells, if they show that they hold single targets."""
    cells = cells[:: len(cells) // _MOST_CELLS + 1]
    waves = single_wave(cells.aligned, array)
    patterns = unit(cells.aligned / waves)
    residual = 1 - power_of(patterns.sum(-1)) / array.size
    is_clean = residual <= _CLEAN_SPREAD * np.sort(residual)[(len(residual) - 1) // 10]
    if not is_clean.any():
        return None
    waves, patterns, residual = waves[is_clean], patterns[is_clean], residual[is_clean]
    noise = cells.noise_share[is_clean] * noise_samples(array, 1) / array.size

    is_single = _share_their_errors(waves, patterns, residual, noise)
    if not is_single.any():
        is_single = _have_flat_magnitudes(patterns, residual, noise)
    if not is_single.any():
        return None
    error = max(float((residual - noise)[is_single].mean()), 0.0)
    return SingleTargets(cells[np.flatnonzero(is_clean)[is_single]], error)


def _share_their_errors(
    waves: np.ndarray, patterns: np.ndarray, residual: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Which cells have the same pattern of errors as enough cells in other directions."""
    waves = unit(waves)
    is_elsewhere = power_of(waves @ waves.conj().T) < _OTHER_DIRECTION
    difference = 1 - power_of(patterns @ patterns.conj().T)
    is_alike = difference < _SHARED_ERRORS * np.minimum.outer(residual, residual)
    partners = (is_elsewhere & is_alike).sum(1)
    is_sharing = (partners > 0) & (partners >= _SHARING_CELLS * is_elsewhere.sum(1))
    if not is_sharing.any():
        return is_sharing
    is_as_clean = residual <= residual[is_sharing].max()
    is_as_clean &= is_sharing | (residual > _CLEAR_OF_NOISE * noise)
    return is_sharing & (is_sharing[is_as_clean].mean() >= _SHARING_AMONG_CLEAN)


def _have_flat_magnitudes(
    patterns: np.ndarray, residual: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Which cells have errors that lie mostly in the phases, if most of them have."""
    sizes = np.abs(patterns)
    ripple = sizes.var(1) / np.square(sizes).mean(1)
    ripple_of_targets = np.minimum((residual - noise) / 2, _MOST_RIPPLE_OF_TARGETS)
    is_flat = (ripple - noise / 2 < _FLAT * ripple_of_targets) & (residual > 2 * noise)
    # A cell that one wave does not dominate may be clutter, whose magnitudes are flat by chance.
    if sizes.shape[1] < _CHANNELS_AGAINST_CLUTTER:
        is_flat &= residual < CLUTTER_RESIDUAL
    return is_flat & (is_flat.mean() >= 0.5)
