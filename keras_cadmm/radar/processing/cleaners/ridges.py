"""The ridge along Doppler that phase noise makes of a strong echo.

The phase changes from chirp to chirp, alike in all receivers. So in each transmitter's turn, the
ridge has the echo's own pattern across the receivers, with a random factor.
"""

from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.cleaners.shadows import peak_outside, separated
from keras_cadmm.radar.processing.cleaners.surroundings import PLACE_ERROR_BINS
from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.nearby import strongest_apart, touch_any
from keras_cadmm.radar.processing.windows import largest_spread, peak_offset

# For each loop. The peaks of 5 degrees RMS stay so far below their echo; a walker's limbs do not.
_BELOW_ECHO = 20
_FEWEST_LOOPS = 8  # with fewer, the echo's own peak leaves no rows to measure a ridge on
_FEW_DENSE_CELLS = 4  # in one range bin, which is what one weak target gives
_RAISED = 1.2  # times the noise, for the median of a range bin that may hold a ridge
_OVER_NOISE = 1.5  # a lower ridge adds no false points
_LEVEL_ERROR = 2  # the factor by which a ridge's level may be wrong, since few rows give it
_AROUND = np.array([-4, -3, -2, 2, 3, 4])  # rows that a target's own peak does not reach
_LEAK = 1e-5  # the share of a shadow that rounding and far sidelobes put outside it


@dataclass(frozen=True)
class _Columns:
    """Some range bins, with the shadow of each one's strongest echo. Most are `[bins, rows]`.

    Attributes:
        bins: The range bins, rising.
        shadows: `[bins, turns, channels of the cube]`, the echo in the channels of each turn.
        basis: The same on the used channels, at unit energy.
        level: The ridge's power in each turn.
        is_ridge: That power is high enough to add false points.
        limit: The most energy that the ridge gives a cell.
        is_covered: The ridge explains what the cell holds inside the shadow.
        outside: The energy outside the shadow where that stands out, and else 0.
    """

    bins: np.ndarray
    shadows: np.ndarray
    basis: np.ndarray
    level: np.ndarray
    is_ridge: np.ndarray
    limit: np.ndarray
    is_covered: np.ndarray
    outside: np.ndarray


def without_ridge_peaks(echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The peaks without those of ridges, and with the targets from other directions under them."""
    rows, bins = _far_below_strongest(echoes, rd_map)
    if not len(bins) or (len(bins) == 1 and _are_quiet(rows, bins, rd_map)):
        return echoes
    return _without_ridges(echoes, bins, rd_map, correction)


def without_ridge_cells(echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The same for dense cells, of which one weak target gives several."""
    rows, bins = _far_below_strongest(echoes, rd_map)
    if not len(bins):
        return echoes
    if np.bincount(bins).max() <= _FEW_DENSE_CELLS and _are_quiet(rows, bins, rd_map):
        return echoes
    return _without_ridges(echoes, bins, rd_map, correction)


def _far_below_strongest(echoes: Echoes, rd_map: RangeDopplerMap) -> tuple[np.ndarray, np.ndarray]:
    """The rows and bins of the cells that are weak enough to be part of a ridge."""
    rows, bins = rd_map.rows_of(echoes), echoes.range_bin
    if rd_map.chirps < _FEWEST_LOOPS:
        return rows[:0], bins[:0]
    is_weak = _BELOW_ECHO * rd_map.chirps * rd_map.power[rows, bins] < rd_map.cube.highest[bins]
    return rows[is_weak], bins[is_weak]


def _are_quiet(rows: np.ndarray, bins: np.ndarray, rd_map: RangeDopplerMap) -> bool:
    """A quick test for few cells: even a ridge that gives only those raises most of its column."""
    medians = np.sort(rd_map.power.T[bins])[:, rd_map.chirps // 2]
    return bool((medians < _RAISED * rd_map.floor.at((rows, bins))).all())


def _without_ridges(
    echoes: Echoes, weak_bins: np.ndarray, rd_map: RangeDopplerMap, correction: Correction
) -> Echoes:
    columns = _columns(np.unique((weak_bins[:, None] + np.arange(-1, 2)) % rd_map.samples), rd_map)
    if not columns.is_ridge.any():
        return echoes
    cells = np.flatnonzero(np.isin(echoes.range_bin, columns.bins))
    place = np.searchsorted(columns.bins, echoes.range_bin[cells]), rd_map.rows_of(echoes)[cells]
    extra_noise = np.zeros(len(echoes))
    extra_noise[cells] = columns.level[place] * columns.is_ridge[place] / 2
    # A cell may have been freed of another target's skirt, which the columns still hold.
    is_weak_now = energy(echoes.snapshots[cells]) < columns.limit[place]
    is_explained = columns.is_covered[place] | (is_weak_now & (columns.outside[place] == 0))
    ghosts = cells[columns.is_ridge[place] & is_explained]
    kept = replace(echoes, extra_noise=extra_noise).changed(ghosts)
    return kept.changed(added=[_targets_under_ridges(columns, kept, rd_map, correction)])


def _columns(bins: np.ndarray, rd_map: RangeDopplerMap) -> _Columns:
    chirps, false_alarm = rd_map.chirps, rd_map.settings.false_alarm
    channels = len(rd_map.channels.used)
    column = np.arange(len(bins))[:, None]
    values = rd_map.cube.with_static(bins)
    power = energy(values[..., :channels])
    noise = rd_map.floor.at((slice(None), bins)).T / channels

    # The shadow has one dimension for each turn.
    top = power.argmax(1)[:, None]
    turn = np.array(rd_map.channels.transformed) // rd_map.channels.receivers
    shadows = values[column, top] * (np.unique(turn)[:, None] == turn)
    basis = unit(shadows[..., :channels])
    inside = energy(values[..., :channels] @ basis.conj().swapaxes(1, 2))
    turns = len(set(turn[:channels]))

    # What lies inside it, beyond the echo's own skirt, is the ridge.
    rows = np.arange(chirps)
    before, peak, after = np.sqrt(power[column, (top + np.arange(-1, 2)) % chirps]).T[..., None]
    skirt = largest_spread(top, peak_offset(before, peak, after), rows, chirps, PLACE_ERROR_BINS)
    ridge = np.square(np.maximum(np.sqrt(inside) - peak * skirt, 0))
    # Phase noise may grow towards the echo, and is then as strong on its other side.
    other_side = ridge[column[..., None], ((2 * top - rows)[..., None] + _AROUND) % chirps]
    median = np.maximum(np.median(ridge, 1)[:, None], np.median(other_side, -1) / _LEVEL_ERROR)
    level = median / gamma_quantile(turns, 0.5)
    limit = _LEVEL_ERROR * gamma_quantile(turns, false_alarm) * level
    strongest_ridge = np.square(peak) / _BELOW_ECHO / chirps

    # Outside it lies noise, or the ridge of another strong echo at this range.
    outside, dimensions = power - inside, max(channels - turns, 1)
    usual = np.median(outside, 1)[:, None] / gamma_quantile(dimensions, 0.5)
    usual = np.where(usual > _OVER_NOISE * noise, _LEVEL_ERROR * usual, noise)
    stands_out = outside > usual * gamma_quantile(dimensions, false_alarm) + _LEAK * inside
    return _Columns(
        bins=bins,
        shadows=shadows,
        basis=basis,
        level=level,
        is_ridge=level > _OVER_NOISE * noise,
        limit=np.minimum(limit, strongest_ridge),
        is_covered=(ridge < limit) & (inside < strongest_ridge),
        outside=outside * stands_out,
    )


def _targets_under_ridges(
    columns: _Columns, kept: Echoes, rd_map: RangeDopplerMap, correction: Correction
) -> Echoes:
    """The peaks of what ridges hold outside their shadows, unless a kept cell is that target."""
    shape = rd_map.power.shape
    column, rows = np.nonzero((columns.is_ridge & columns.is_covered) * columns.outside)
    bins = columns.bins[column]
    rest = peak_outside(rd_map, rows, bins, columns.basis[column])
    is_new_peak = (
        strongest_apart((rows, bins), rest.energy, shape)
        & ~touch_any((rows, bins), (rd_map.rows_of(kept), kept.range_bin), shape)
        & (np.abs(rest.offsets).max(0) < 1)
        & (rest.energy > columns.outside[column, rows] / 2)  # else it was static, and is removed
    )
    column, rows, bins = column[is_new_peak], rows[is_new_peak], bins[is_new_peak]
    echoes = rd_map.echoes(rows, bins, rest.offsets[:, is_new_peak])
    echoes, is_wave = separated(echoes, columns.shadows[column], rd_map, correction)
    remaining_ridge = columns.level[column, rows] / 2 * ~is_wave
    return replace(echoes, extra_noise=echoes.extra_noise + remaining_ridge)
