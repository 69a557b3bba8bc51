"""The folds of cells that hold more than one target, on a fast drive.

The strongest wave alone can mislead there: two walls at the right phase look like one wave under
another fold. And a car may share its cell with a wall that has another fold, which no one
correction puts right. So these cells are fitted with two waves, and split if their folds differ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.complex_math import phasors, power_of
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import beams_of
from keras_cadmm.radar.processing.kernel.waves import fold_beams, wave_pairs
from keras_cadmm.radar.processing.still_world import is_fast, misfit_nats

# These were set on drives like those of `benchmark --parts driving`, with other seeds. An excess is
# a share of a cell, over the share that its noise and the board's error have.
_LEAST_ERROR = 0.001
_SHARED_EXCESS = 2  # a cell of which one wave leaves more holds a second target
_CLEAR_EXCESS = 20  # a weaker wave has only a rough direction, so its speed counts for less
_LEAST_SHARE = 0.4  # of the best fold's wave, for another fold to be tried with two
_MIXED_NATS = 2.0  # what speaks against two folds in one cell
# What two waves leave may be a third under yet another fold, which the fit would scatter into
# ghosts. So it counts as noise, so many times over, and up to this share of the cell.
_REST_MARGIN = 3
_MOST_REST = 0.3


class SharedCells(NamedTuple):
    """The likeliest two waves of S cells.

    Attributes:
        cell: `[S]`, the indices of the cells, rising.
        is_mixed: Whether the second wave has another fold than the first.
        doppler: The cell's unfolded Doppler: that of its first wave if it is mixed.
        second_doppler: That of the second wave.
        second_wave: `[S, M]`, its part of the snapshot.
        residual: The share of the cell that both leave unexplained.
        rest: The power of a channel that is to count as noise.
    """

    cell: np.ndarray
    is_mixed: np.ndarray
    doppler: np.ndarray
    second_doppler: np.ndarray
    second_wave: np.ndarray
    residual: np.ndarray
    rest: np.ndarray

    def unfolded(self, echoes: Echoes) -> Echoes:
        """The frame's cells, with the folds that two waves give these."""
        doppler, extra_noise = echoes.doppler.copy(), echoes.extra_noise.copy()
        doppler[self.cell] = self.doppler
        extra_noise[self.cell] += self.rest
        return replace(echoes, extra_noise=extra_noise).unfolded_to(doppler)

    def split(self, echoes: Echoes, is_split: np.ndarray) -> tuple[Echoes, np.ndarray]:
        """Those cells with some second waves in cells of their own, and each one's old index."""
        cell, index = self.cell[is_split], np.arange(len(echoes))
        if not len(cell):
            return echoes, index
        index = np.sort(np.concatenate([index, cell]))
        first = cell + np.arange(len(cell))
        parts, doppler = echoes[index], echoes.doppler[index]
        parts.snapshots[first] -= self.second_wave[is_split]
        parts.snapshots[first + 1] = self.second_wave[is_split]
        doppler[first + 1] = self.second_doppler[is_split]
        return parts.unfolded_to(doppler), index


def shared_cells(echoes: Echoes, correction: Correction) -> SharedCells | None:
    """Those of a frame's corrected cells that one wave does not explain, if the drive is fast."""
    if not len(echoes) or not is_fast(echoes.motion[0]):
        return None
    beams = beams_of(correction.array, tuple(echoes.turn.tolist()), correction.conjugate)
    if beams is None or beams.folds == 1:
        return None
    single_residuals = fold_beams(beams, echoes.snapshots, echoes.doppler)[3]
    least_residual, noise = single_residuals.min(0), echoes.noise_share
    quartile = len(echoes) // 4
    board_error = np.partition(least_residual - noise, quartile)[quartile]
    expected = noise + max(board_error, _LEAST_ERROR)
    is_rival = 1 - single_residuals > _LEAST_SHARE * (1 - least_residual)
    cell, fold = np.nonzero((is_rival & (least_residual > _SHARED_EXCESS * expected)).T)
    if not len(cell):
        return None

    # A trial is a cell and a fold. These are `[wave, whether the two are mixed, trial]`.
    pairs, prior = wave_pairs(beams, echoes, cell, fold), correction.speed_prior(echoes)
    folded = echoes.doppler[cell] + fold + pairs.fold
    speeds, speed_nats = prior.likeliest(echoes.motion[0], pairs.direction, folded)
    excess = power_of(pairs.amplitude) * len(echoes.turn) / expected[cell]
    nats = (speed_nats * excess / (excess + _CLEAR_EXCESS)).sum(0)
    nats += misfit_nats(pairs.direction[:, 0], pairs.residual, expected[cell])
    nats[1] += _MIXED_NATS

    by_cell = np.lexsort((nats.min(0), cell))
    trial = by_cell[np.append(True, np.diff(cell[by_cell]) > 0)]
    fit = nats[:, trial].argmin(0)
    cell, is_mixed, speeds = cell[trial], fit == 1, speeds[:, fit, trial]
    is_second_stronger = excess[1, fit, trial] > excess[0, fit, trial]
    turns = pairs.direction[::2, 1, fit, trial].T @ beams.places + speeds[1, :, None] * echoes.turn
    amplitude = pairs.amplitude[1, fit, trial] * np.sqrt(echoes.power[cell] * len(echoes.turn))
    residual = pairs.residual[fit, trial]
    rest = _REST_MARGIN * np.maximum(residual - noise[cell], 0)
    return SharedCells(
        cell=cell,
        is_mixed=is_mixed,
        doppler=np.where(is_second_stronger & ~is_mixed, speeds[1], speeds[0]),
        second_doppler=speeds[1],
        second_wave=amplitude[:, None] * phasors(turns),
        residual=residual,
        rest=np.minimum(rest, _MOST_REST) * echoes.power[cell],
    )
