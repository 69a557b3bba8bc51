"""Which cells hold a *bounce*: an echo that left and came back in different directions.

Such a cell is no sum of plane waves, so a fit would scatter targets between the two directions. It
is a bounce if a crossed pair explains it, and plane waves clearly do not. But for some pairs of
directions the transmitters cannot tell the two models apart. There the cell is a bounce if a point
target lies just in front of it, in one of the two directions and at its speed.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.radar.processing.complex_math import energy, phasors
from keras_cadmm.radar.processing.crossed_paths import (
    CrossedLimits,
    CrossedPaths,
    crossed_paths_of,
)
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import fold_waves
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.plane_waves import MOST_BOARD_RESIDUAL, fitter
from keras_cadmm.radar.processing.windows import hann_response

# These were set on scenes like those of `benchmark --parts driving`, with other seeds.
_LIMITS = CrossedLimits(
    least_single=0.06,  # which an uncalibrated board seldom leaves of one target
    least_coherence=0.4,  # a pair of equal paths has 0.67
    most_residual=0.2,  # beyond it, clutter fits as well
    least_balance=0.4,  # the antennas' patterns and noise make the paths differ by less than 8 dB
    least_apart=0.7,  # two nearer directions are those of one extended target
    of_two_waves=0.55,
    least_balance_behind=0.7,
    least_outwards=0.1,  # which the two walls of a street seldom are
    source_share=0.8,
    source_bins=32,
    source_doppler_bins=6,
    empty=0.05,
)
# A crossed pair may leave so many times what noise and the board's error do, and this share more,
# since real reflectors are no points. Behind a point target it has less proof, and must fit better.
_MOST_EXCESS = 3
_ROUGHNESS = 0.08
_MOST_EXCESS_BEHIND = 2
_OF_THREE_WAVES = 3  # three targets that imitate a crossed pair leave less than a third of it
_ERROR_CELLS = 16  # the strongest, whose single waves show the board's error
_LEAST_ERROR = 0.003
_MOST_ERROR = 0.05
# The windows spread a bounce over so many bins, in cells of which it leaves no more than this.
_SKIRT_BINS = 3
_SKIRT_RESIDUAL = 0.25


class Bounces(NamedTuple):
    """The bounces among a frame's cells.

    Attributes:
        cells: `[B]`, their indices, rising.
        doppler: `[B]`, their Doppler, under the fold that their crossed pair fits.
        uncrossed: `[B, M]`, two plane waves with the directions and the amplitudes of the paths.
        unexplained: `[B]`, the share of each cell that its paths leave.
        skirts: `[C]`, the power that the windows spread of the bounces into each other cell.
    """

    cells: np.ndarray
    doppler: np.ndarray
    uncrossed: np.ndarray
    unexplained: np.ndarray
    skirts: np.ndarray


def find_bounces(
    echoes: Echoes,
    rd_map: RangeDopplerMap,
    array: AnyArray,
    of_two_folds: np.ndarray | None = None,
) -> Bounces | None:
    """The bounces among calibrated cells of this map, or None if there are none.

    The cells must come by range. `of_two_folds` `[C]` is what two plane waves of different folds
    leave of each, or 1 where they were not fitted.
    """
    channels = rd_map.channels
    turn = tuple(echoes.turn.tolist())
    model = crossed_paths_of(array, tuple(channels.used), channels.receivers, turn)
    if model is None or not len(echoes):
        return None
    # A bounce can mislead the unfolding, so where that has been at work, every fold is tried.
    tries_folds = bool(2 * np.abs(echoes.doppler_bin).max() > echoes.chirps)
    fits = model.fits(echoes, rd_map.power, tries_folds, _LIMITS)
    if not len(fits):
        return None
    fits, doppler = _bounces_among(fits, model.sums.folds, echoes, array, of_two_folds)
    if not len(fits):
        return None
    return _with_skirts(fits, doppler, model, echoes, rd_map)


def without_bounces(echoes: Echoes, bounces: Bounces | None) -> Echoes:
    """The other cells."""
    return echoes if bounces is None else echoes[np.delete(np.arange(len(echoes)), bounces.cells)]


def _bounces_among(
    fits: np.ndarray, period: int, echoes: Echoes, array: AnyArray, of_two_folds: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The best of each cell's fits that show a bounce, and their Doppler."""
    cells, source = echoes[fits["cell"]], fits["source"]
    # Folds that are a period apart fit alike. Take the one nearest to the source's speed. Without a
    # source, keep the cell's own fold if it fits, and take the slowest if not.
    doppler = cells.doppler + fits["fold"]
    usual = np.where(source >= 0, echoes.doppler[source], (fits["fold"] == 0) * doppler)
    doppler += period * np.rint((usual - doppler) / period)

    noise = cells.noise_share
    expected = noise + _board_error(echoes, array)
    is_behind = (source >= 0) & (fits["crossed"] < _MOST_EXCESS_BEHIND * expected)
    is_clear = ~is_behind & (fits["crossed"] < _MOST_EXCESS * expected + _ROUGHNESS)
    if is_clear.any():
        two, three = _plane_residuals(cells[is_clear], doppler[is_clear], array)
        if of_two_folds is not None:  # which have about as much freedom as three of one fold
            three = np.minimum(three, of_two_folds[fits["cell"][is_clear]])
        crossed = fits["crossed"][is_clear]
        is_clear[is_clear] = (
            (two > expected[is_clear])
            & (crossed < _LIMITS.of_two_waves * two)
            & (crossed < _OF_THREE_WAVES * three + noise[is_clear])
        )
    kept = np.flatnonzero(is_behind | is_clear)
    kept = kept[np.lexsort((fits["crossed"][kept], source[kept] < 0))]  # those with a source first
    kept = _first_of_each(kept, fits["cell"])
    return fits[kept], doppler[kept]


def _first_of_each(indices: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Of the indices into `cell`, the first that names each cell, by rising cells."""
    return indices[np.unique(cell[indices], return_index=True)[1]]


def _board_error(echoes: Echoes, array: AnyArray) -> float:
    """What one wave leaves of this frame's single targets, beyond their noise."""
    strong = echoes[np.argsort(-echoes.power)[:_ERROR_CELLS]]
    waves = fold_waves(strong.snapshots, strong.doppler, strong.turn, array, conjugate=False)
    residual = waves.residual.min(0) - strong.noise_share
    singles = np.sort(residual[residual < MOST_BOARD_RESIDUAL])
    error = singles[len(singles) // 2] if len(singles) else _MOST_ERROR
    return min(max(float(error), _LEAST_ERROR), _MOST_ERROR)


def _plane_residuals(cells: Echoes, doppler: np.ndarray, array: AnyArray) -> np.ndarray:
    """`[2, C]`: what two and three plane waves leave, at this Doppler or at the cells' own.

    Without a motion to go by, a pair that had to be unfolded is no rival to a slow bounce.
    """
    is_rival = cells.has_motion | (np.abs(doppler) > 0.5)
    speeds = np.stack([doppler, np.where(is_rival, cells.doppler, doppler)])
    y = cells.snapshots * phasors(speeds[..., None] * -cells.turn)
    counts = np.broadcast_to(np.array([2, 3])[:, None, None], (2, *speeds.shape))
    return fitter(array).estimate(np.stack([y, y]), count=counts, effort=0).unexplained.min(1)


def _with_skirts(
    fits: np.ndarray,
    doppler: np.ndarray,
    model: CrossedPaths,
    echoes: Echoes,
    rd_map: RangeDopplerMap,
) -> Bounces:
    """The bounces of these fits, and the weaker cells around them that hold mostly their paths."""
    # Each bounce, the `parent`, is paired with each `cell` near it, and so with its own.
    peak = fits["cell"]
    faster = echoes.doppler - doppler[:, None]
    faster -= np.rint(faster)
    is_near = np.abs(echoes.range_bin - echoes.range_bin[peak, None]) <= _SKIRT_BINS
    is_near &= np.abs(faster) * echoes.chirps <= _SKIRT_BINS
    parent, cell = np.nonzero(is_near)
    near, doppler = echoes[cell], doppler[parent] + faster[parent, cell]

    # A skirt holds its parent's two paths, about equally strong, and little else.
    y, paths = near.unfolded_to(doppler).aligned, model.paths(fits)
    amplitudes = y[:, None] @ np.linalg.pinv(paths)[parent]
    unexplained = energy(y - (amplitudes @ paths[parent])[:, 0]) / energy(y)
    sizes = np.abs(amplitudes[:, 0])
    is_skirt = unexplained < _SKIRT_RESIDUAL + near.noise_share
    is_skirt &= (sizes.min(1) > _LIMITS.least_balance * sizes.max(1)) & ~rd_map.are_peaks(near)
    is_skirt &= near.power <= echoes.power[peak[parent]]
    kept = np.flatnonzero(is_skirt | (cell == peak[parent]))
    kept = _first_of_each(kept[np.argsort(unexplained[kept])], cell)
    uncrossed = (amplitudes[kept] @ model.plane_waves(fits)[parent[kept]])[:, 0]

    # The other cells near a bounce hold some of its power too.
    spread = hann_response(near.range_bin - echoes.fine_range_bin[peak[parent]])
    spread *= hann_response(faster[parent, cell] * echoes.chirps - near.doppler_offset)
    skirts = np.bincount(cell, spread**2 * echoes.power[peak[parent]], len(echoes))
    skirts[cell[kept]] = 0
    return Bounces(cell[kept], doppler[kept], uncrossed, unexplained[kept], skirts)
