"""A target's skirt: what the windows spread of it into the cells around its own.

Where another target makes such a cell a peak, the fit finds the skirt there too, in the first
target's direction. It is told by that direction, and by an amplitude that the windows explain.
"""

import functools

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.kernel.binding import held
from keras_cadmm.inference.targets import Targets, angles_of
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel import targets as kernel
from keras_cadmm.radar.processing.kernel.jobs import spread_table_of
from keras_cadmm.radar.processing.nearby import pairs_within
from keras_cadmm.radar.processing.windows import largest_spread, spread_table

_PLACE_ERROR_BINS = 0.2  # how far a neighbour can pull a target's interpolated range or speed
_AMPLITUDE_DEVIATIONS = 3  # of the noise, which a skirt's fitted amplitude may have on top
_DIRECTION_DEVIATIONS = 4  # of a skirt's fitted direction, by which it may miss its source's
_WIDEST_BEAMWIDTHS = 0.5  # a saturated cell's deviations would match any direction
_FEW_PAIRS = 1024  # looking at so many takes less time than choosing among them


def drop_skirts(
    targets: Targets, echoes: Echoes, samples: int, array: Array, is_spared: np.ndarray
) -> None:
    """Take the skirts out of the cells' targets, in place. Each cell keeps at least one.

    The cells must come by range. Those that are spared keep all their targets.
    """
    if kernel.takes(targets):
        settings = _kernel_settings(echoes.chirps, samples, array)
        kernel.drop_skirts(targets, echoes, settings, is_spared)
    else:
        _with_numpy(targets, echoes, samples, array, is_spared)


@functools.lru_cache(maxsize=16)
def _kernel_settings(chirps: int, samples: int, array: Array) -> kernel.SkirtSettings:
    def on_two_axes(matrix: np.ndarray) -> tuple[float, ...]:
        return tuple(np.pad(matrix, (0, 2 - array.axes)).ravel())

    return kernel.SkirtSettings(
        slow=spread_table_of(chirps, _PLACE_ERROR_BINS),
        fast=spread_table_of(samples, _PLACE_ERROR_BINS),
        envelope=held(_envelope(samples) * _envelope(chirps)[0]),
        amplitude_deviations=_AMPLITUDE_DEVIATIONS,
        direction_deviations=_DIRECTION_DEVIATIONS,
        widest_beamwidths=_WIDEST_BEAMWIDTHS,
        reduction=on_two_axes(array.basis * array.spacing),
        metric=on_two_axes(array.metric),
    )


def _with_numpy(
    targets: Targets, echoes: Echoes, samples: int, array: Array, is_spared: np.ndarray
) -> None:
    """The same without the kernel."""
    crowded = np.flatnonzero((targets.count > 1) & ~is_spared)
    if not crowded.size:
        return
    size = np.abs(targets.amplitude)
    weakest = size[crowded, targets.count[crowded] - 1]
    # Noise may double a skirt, so one of half the weakest target's amplitude counts.
    cell, source, share = _skirts_over(echoes, crowded, weakest / 2, size[:, 0], samples)
    if not cell.size:
        return
    # For each pair of a cell and a source: [pair, the cell's target, the source's target].
    source_size = size[source][:, None]
    skirt = share[:, None, None] * source_size
    noise = _AMPLITUDE_DEVIATIONS * np.sqrt(echoes.noise[cell] / array.size)[:, None, None]
    is_weak = size[cell][..., None] <= np.minimum(skirt + np.minimum(noise, skirt), source_size)
    pair, slot, source_slot = np.nonzero(is_weak)
    is_skirt = _same_direction(targets, (cell[pair], slot), (source[pair], source_slot), array)
    skirt_slots: dict[int, list[int]] = {}
    for one_cell, one_slot in zip(cell[pair][is_skirt], slot[is_skirt], strict=True):
        skirt_slots.setdefault(one_cell, []).append(one_slot)
    for one_cell, slots in skirt_slots.items():
        _remove(targets, one_cell, slots)


def sources_of_skirts(echoes: Echoes, wanted: np.ndarray, samples: int) -> np.ndarray:
    """Which cells are strong and near enough to put a skirt over a `wanted` one's noise."""
    cells = np.flatnonzero(wanted)
    noise_size = np.sqrt(echoes.noise[cells] / len(echoes.turn))
    source = _skirts_over(echoes, cells, noise_size, np.sqrt(echoes.power), samples)[1]
    return np.bincount(source, minlength=len(echoes)) > 0


def _skirts_over(
    echoes: Echoes, cells: np.ndarray, least: np.ndarray, size: np.ndarray, samples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of one of `cells` and another cell whose skirt can reach its `least` amplitude.

    `size` is the amplitude of every cell. Returns each pair's cell, its source, and the most that
    the cell holds of the source's amplitude, as a share.
    """
    if not cells.size:
        return cells, cells, np.zeros(0)
    source, nth_cell = _pairs_in_reach(echoes, cells, least.min(), size, samples)
    cell = cells[nth_cell]

    def along(bins: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
        offsets = offsets[source].clip(-0.5, 0.5)
        return largest_spread(bins[source], offsets, bins[cell], length, _PLACE_ERROR_BINS)

    share = along(echoes.range_bin, echoes.range_offset, samples)
    share *= along(echoes.doppler_bin, echoes.doppler_offset, echoes.chirps)
    is_over = (share * size[source] >= least[nth_cell]) & (cell != source)
    return cell[is_over], source[is_over], share[is_over]


def _pairs_in_reach(
    echoes: Echoes, cells: np.ndarray, least: float, size: np.ndarray, samples: int
) -> tuple[np.ndarray, ...]:
    """The indices of sources and into `cells`, of at least the pairs that are near in range."""
    pairs = len(echoes) * len(cells)
    if pairs <= _FEW_PAIRS:
        return np.divmod(np.arange(pairs), len(cells))
    range_envelope, doppler_envelope = _envelope(samples), _envelope(echoes.chirps)
    with np.errstate(divide="ignore", invalid="ignore"):
        least_share = least / (size * doppler_envelope[0])
    reach = np.maximum(np.searchsorted(-range_envelope, -least_share, "right") - 1, 0)
    return pairs_within(echoes.range_bin, reach, echoes.range_bin[cells], samples)


@functools.lru_cache(maxsize=16)
def _envelope(length: int) -> np.ndarray:
    """The most that `largest_spread` gives at least so many bins from a tone. It never rises."""
    highest = spread_table(length, _PLACE_ERROR_BINS).max(0)
    distance = np.arange(length // 2 + 1)
    either_side = np.maximum(highest[distance], highest[length - distance])
    return np.maximum.accumulate(either_side[::-1])[::-1]


def _same_direction(
    targets: Targets, own: tuple[np.ndarray, ...], other: tuple[np.ndarray, ...], array: Array
) -> np.ndarray:
    """Whether the targets at the (cell, slot) of `own` may have the directions of the `other`."""
    angles = [values[own] for values in angles_of(targets)]
    deviations = [values[own] for name, values in vars(targets).items() if name.endswith("std_deg")]
    frequency = array.frequency(*angles)
    inwards = (a - np.copysign(d, a) for a, d in zip(angles, deviations, strict=True))
    deviation = array.beamwidths(array.frequency(*inwards) - frequency)
    other_frequency = array.frequency(*(values[other] for values in angles_of(targets)))
    apart = array.beamwidths(other_frequency - frequency)
    return apart < np.minimum(_DIRECTION_DEVIATIONS * deviation, _WIDEST_BEAMWIDTHS)


def _remove(targets: Targets, cell: int, slots: list[int]) -> None:
    kept = [slot for slot in range(targets.count[cell]) if slot not in slots] or [0]
    targets.count[cell] = len(kept)
    for values in vars(targets).values():
        if values.ndim == 2:
            values[cell, : len(kept)], values[cell, len(kept) :] = values[cell, kept], np.nan
