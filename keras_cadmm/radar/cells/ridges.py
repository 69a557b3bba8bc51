"""The ridge along Doppler that phase noise makes of a strong echo.

The phase changes from chirp to chirp, alike in all receivers. So in each transmitter's turn, the
ridge has the echo's own pattern across the receivers, with a random factor.
"""

from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.shadows import (
    are_beside,
    energy,
    peak_outside,
    separated,
    strongest_apart,
)
from keras_cadmm.radar.cells.surroundings import PLACE_ERROR_BINS
from keras_cadmm.radar.signal.thresholding import gamma_quantile
from keras_cadmm.radar.signal.transforms import largest_spread, peak_offset

# For each loop. The peaks of 5 degrees RMS stay so far below their echo; a walker's limbs do not.
_BELOW_ECHO = 20
_FEWEST_LOOPS = 8
_FEW_CELLS = 4  # in one range bin, if cells that are no peaks count too
_OVER_NOISE = 1.5  # a lower ridge adds no false points
_LEVEL_ERROR = 2  # of a ridge's level, which few rows give
_AROUND = np.array([-4, -3, -2, 2, 3, 4])  # rows that a target's own peak does not reach


def without_ridges(echoes: Echoes, found: Map) -> Echoes:
    """Without the peaks of ridges, and with the targets from other directions under them."""
    (chirps, samples), rows = found.power.shape, found.rows_of(echoes)
    bins = echoes.range_bin
    is_weak = _BELOW_ECHO * chirps * found.power[rows, bins] < found.cube.highest[bins]
    if chirps < _FEWEST_LOOPS or not is_weak.any():
        return echoes
    weak = rows[is_weak], bins[is_weak]
    # A ridge with so few cells must still raise most of its column.
    if len(weak[1]) == 1 or (found.detector.is_dense and np.bincount(weak[1]).max() <= _FEW_CELLS):
        middles = np.sort(found.power[:, weak[1]], 0)[chirps // 2]
        if (middles < 1.2 * found.floor.at(weak)).all():
            return echoes
    columns = _Columns(found, np.unique((bins[is_weak, None] + np.arange(-1, 2)) % samples))
    if not columns.is_ridge.any():
        return echoes
    cells = np.flatnonzero(np.isin(bins, columns.bins))
    place = np.searchsorted(columns.bins, bins[cells]), rows[cells]
    ridge = np.zeros(len(echoes))
    ridge[cells] = columns.level[place] * columns.is_ridge[place] / 2
    # A cell may have been freed of another target's skirt, which the columns still hold.
    is_left = (energy(echoes.snapshots[cells]) < columns.limit[place]) & ~(
        columns.outside[place] > 0
    )
    ghosts = cells[columns.is_ridge[place] & (columns.is_covered[place] | is_left)]
    kept = replace(echoes, ridge=ridge).changed(ghosts)
    return kept.changed([], _under_ridges(columns, kept, found))


class _Columns:
    """Some range bins, with the shadow of each one's strongest echo. Arrays are `[bins, rows]`.

    Attributes:
        level, limit: The ridge's power for each transmitter, and the most that it gives a cell.
        is_covered: The ridge explains what the cell holds inside the shadow.
        outside: The energy outside it, where that stands out, and else 0.
    """

    def __init__(self, found: Map, bins: np.ndarray) -> None:
        chirps, channels, rate = len(found.power), len(found.channels), found.detector.false_alarm
        rows, column = np.arange(chirps), np.arange(len(bins))[:, None]
        values = found.cube.with_static(bins)
        power = energy(values[..., :channels])
        top = power.argmax(1)[:, None]
        turn = np.array(found.taken) * found.detector.transmitters // found.width
        self.bins, self.shadows = bins, values[column, top] * (np.unique(turn)[:, None] == turn)
        self.basis = unit(self.shadows[..., :channels])
        inside = energy(values[..., :channels] @ self.basis.conj().swapaxes(1, 2))
        turns, noise = len(set(turn[:channels])), found.floor.at((slice(None), bins)).T / channels

        left, peak, right = np.sqrt(power[column, (top + np.arange(-1, 2)) % chirps]).T
        skirt = largest_spread(top[:, 0], peak_offset(left, peak, right), chirps, PLACE_ERROR_BINS)
        beyond = np.square(np.maximum(np.sqrt(inside) - peak[:, None] * skirt, 0))
        # Phase noise may grow towards the echo, and is then as strong on its other side.
        opposite = beyond[column[..., None], ((2 * top - rows)[..., None] + _AROUND) % chirps]
        level = np.maximum(np.median(beyond, 1)[:, None], np.median(opposite, -1) / _LEVEL_ERROR)
        self.level = level / gamma_quantile(turns, 0.5)
        self.is_ridge = self.level > _OVER_NOISE * noise
        highest = np.square(peak)[:, None] / _BELOW_ECHO / chirps
        limit = _LEVEL_ERROR * gamma_quantile(turns, rate) * self.level
        self.limit, self.is_covered = (
            np.minimum(limit, highest),
            (beyond < limit) & (inside < highest),
        )

        outside, others = power - inside, max(channels - turns, 1)
        usual = np.median(outside, 1)[:, None] / gamma_quantile(others, 0.5)
        # Another strong echo at this range has a ridge of its own.
        usual = np.where(usual > _OVER_NOISE * noise, _LEVEL_ERROR * usual, noise)
        limit = usual * gamma_quantile(others, rate) + 1e-5 * inside
        self.outside = outside * (outside > limit)


def _under_ridges(columns: _Columns, kept: Echoes, found: Map) -> Echoes:
    (chirps, samples), is_open = found.power.shape, columns.is_ridge & columns.is_covered
    column, rows = np.nonzero(is_open * columns.outside)
    bins = columns.bins[column]
    is_beside = are_beside(rows, found.rows_of(kept), chirps)
    is_beside &= are_beside(bins, kept.range_bin, samples)
    rest, offsets, _ = peak_outside(found, rows, bins, columns.basis[column])
    is_peak = strongest_apart(rows, bins, rest, found.power.shape) & ~is_beside.any(1)
    is_peak &= (np.abs(offsets).max(0) < 1) & (rest > columns.outside[column, rows] / 2)
    column, rows, bins = column[is_peak], rows[is_peak], bins[is_peak]
    echoes = found.echoes(rows, bins, offsets[:, is_peak])
    echoes, is_wave = separated(echoes, found, columns.shadows[column])
    return replace(echoes, ridge=echoes.ridge + columns.level[column, rows] / 2 * ~is_wave)
