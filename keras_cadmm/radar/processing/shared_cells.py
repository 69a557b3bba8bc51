"""The folds of cells that hold more than one target, on a fast drive.

The strongest wave alone can mislead there: two walls at the right phase look like one wave under
another fold. And a car may share its cell with a wall that has another fold, which no one
correction puts right. So these cells are fitted with two waves, and split if their folds differ.
"""

import numpy as np

from keras_cadmm.radar.processing.complex_math import phasors
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import FoldWaves
from keras_cadmm.radar.processing.kernel.waves import Beams, wave_pairs
from keras_cadmm.radar.processing.still_world import SpeedPrior, misfit_nats

# These were set on drives like those of `benchmark --parts driving`, with other seeds.
_SHARED_EXCESS = 2  # times what noise and the board's error leave, if one wave leaves more
_LEAST_ERROR = 0.001
_LEAST_SHARE = 0.4  # of the best fold's wave, for another fold to be tried with two
_MIXED_NATS = 2.0  # what speaks against two folds in one cell


def with_shared_cells_unfolded(
    echoes: Echoes, doppler: np.ndarray, singles: FoldWaves, beams: Beams, prior: SpeedPrior
) -> tuple[Echoes, np.ndarray]:
    """The calibrated cells of one frame at their true speeds, and the index of each among them.

    A cell that holds two folds comes twice in a row, with one target each.

    Args:
        doppler: `[C]`, the speeds by the cells' strongest waves, which are `singles`.
    """
    index = np.arange(len(echoes))
    least_residual, noise = singles.residual.min(0), echoes.noise_share
    board_error = np.partition(least_residual - noise, len(echoes) // 4)[len(echoes) // 4]
    expected = noise + max(board_error, _LEAST_ERROR)
    is_rival = 1 - singles.residual > _LEAST_SHARE * (1 - least_residual)
    cell, fold = np.nonzero((is_rival & (least_residual > _SHARED_EXCESS * expected)).T)
    if not len(cell):
        return echoes.unfolded_to(doppler), index

    # Each trial has two fits of two waves: `[wave, whether their folds are mixed, trial]`.
    pairs = wave_pairs(beams, echoes, cell, fold)
    folded = echoes.doppler[cell] + fold + pairs.fold
    speeds, speed_nats = prior.likeliest(echoes.motion[0], pairs.direction, folded)
    # A weak wave's direction is rough, so its speed counts for less.
    size = np.abs(pairs.amplitude)
    nats = (speed_nats * size).sum(0) / np.maximum(size.max(0), 1e-30)
    nats += misfit_nats(pairs.direction[:, 0], pairs.residual, expected[cell])
    nats[1] += _MIXED_NATS
    is_mixed = nats[1] < nats[0]
    order = np.lexsort((nats.min(0), cell))
    trial = order[np.append(True, np.diff(cell[order]) > 0)]
    cell, is_mixed = cell[trial], is_mixed[trial]
    doppler = doppler.copy()
    stronger = (size[1, 0, trial] > size[0, 0, trial]) & ~is_mixed
    doppler[cell] = speeds[stronger.astype(int), is_mixed.astype(int), trial]
    if not is_mixed.any():
        return echoes.unfolded_to(doppler), index

    cell, trial = cell[is_mixed], trial[is_mixed]
    turns = pairs.direction[::2, 1, 1, trial].T @ beams.places
    second = phasors(turns + folded[1, 1, trial, None] * echoes.turn)
    second *= (pairs.amplitude[1, 1, trial] * np.sqrt(echoes.power[cell] * len(echoes.turn)))[
        :, None
    ]
    index = np.sort(np.concatenate([index, cell]))
    first_part = cell + np.arange(len(cell))
    split, doppler = echoes[index], doppler[index]
    split.snapshots[first_part] -= second
    split.snapshots[first_part + 1], doppler[first_part + 1] = second, speeds[1, 1, trial]
    return split.unfolded_to(doppler), index
