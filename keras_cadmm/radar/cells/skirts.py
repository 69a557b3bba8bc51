"""A target's skirt: what the windows spread of it into the cells around its own.

Where another target makes such a cell a peak, the fit finds the skirt there too, in the first
target's direction. It is told by that direction, and by an amplitude that the windows explain.
"""

from typing import Any

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.targets import Targets, angles_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.signal.transforms import largest_spread

_PLACE_ERROR_BINS = 0.2  # how far a neighbour can pull a target's interpolated range or speed
_AMPLITUDE_DEVIATIONS, _DIRECTION_DEVIATIONS = 3, 4
_WIDEST_BEAMWIDTHS = 0.5  # a saturated cell's deviations would match any direction


def drop_skirts(targets: Targets, echoes: Echoes, shape: tuple[int, ...], array: Array) -> None:
    """Take the skirts out of the cells' targets, in place. Each cell keeps at least one."""
    if not (crowded := (targets.count > 1).nonzero()[0]).size:
        return
    size, shares = np.abs(targets.amplitude), _shares(echoes, crowded, slice(None), shape)
    shares[np.arange(len(crowded)), crowded] = 0
    weakest = size[crowded, targets.count[crowded] - 1]
    row, source = np.nonzero(2 * shares * size[:, 0] >= weakest[:, None])
    if not row.size:
        return
    # For each pair of a cell and a source: [pair, the cell's target, the source's target].
    cell, skirt = crowded[row], shares[row, source][:, None, None] * size[source][:, None]
    noise = _AMPLITUDE_DEVIATIONS * np.sqrt(echoes.noise[cell] / array.size)[:, None, None]
    is_weak = size[cell][..., None] <= np.minimum(
        skirt + np.minimum(noise, skirt), size[source][:, None]
    )
    pair, own, other = np.nonzero(is_weak)
    same = _same_direction(targets, (cell[pair], own), (source[pair], other), array)
    for one in np.unique(cell[pair][same]):
        _remove(targets, one, own[same & (cell[pair] == one)])


def sources_of_skirts(echoes: Echoes, wanted: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which other cells are strong and near enough to put a skirt over a `wanted` one's noise."""
    cells, others = np.flatnonzero(wanted), ~wanted
    skirt_power = np.square(_shares(echoes, cells, others, shape)) * echoes.power[others]
    others[~wanted] = (len(echoes.turn) * skirt_power > echoes.noise[cells, None]).any(0)
    return others


def _shares(echoes: Echoes, cells: np.ndarray, sources: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`[cells, sources]`: the most that each of these cells holds of each source's amplitude."""

    def along(bins: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
        offsets = np.clip(offsets[sources], -0.5, 0.5)
        return largest_spread(bins[sources], offsets, length, _PLACE_ERROR_BINS, bins[cells]).T

    chirps, samples = shape
    in_range = along(echoes.range_bin, echoes.fine_range_bin - echoes.range_bin, samples)
    return in_range * along(echoes.doppler_bin, echoes.doppler_offset(chirps), chirps)


def _same_direction(
    targets: Targets, own: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], array: Array
) -> np.ndarray:
    angles = [values[own] for values in angles_of(targets)]
    deviations = [values[own] for name, values in vars(targets).items() if name.endswith("std_deg")]
    frequency = array.frequency(*angles)
    inwards = (a - np.copysign(d, a) for a, d in zip(angles, deviations, strict=True))
    deviation = array.beamwidths(array.frequency(*inwards) - frequency)
    apart = array.beamwidths(array.frequency(*(v[other] for v in angles_of(targets))) - frequency)
    return apart < np.minimum(_DIRECTION_DEVIATIONS * deviation, _WIDEST_BEAMWIDTHS)


def _remove(targets: Targets, cell: int, slots: np.ndarray) -> None:
    kept = [slot for slot in range(targets.count[cell]) if slot not in slots] or [0]
    targets.count[cell] = len(kept)
    for values in (values for values in vars(targets).values() if values.ndim == 2):
        values[cell, : len(kept)], values[cell, len(kept) :] = values[cell, kept], np.nan
