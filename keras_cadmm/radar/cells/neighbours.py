"""Targets close to each other: one that a neighbour's skirt hides, and each one's own place."""

import numpy as np

from keras_cadmm.radar.cells.detector import LEAKAGE_BINS
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.shadows import separated, strongest_apart
from keras_cadmm.radar.cells.surroundings import Surroundings, surroundings
from keras_cadmm.radar.signal.thresholding import gamma_quantile

_FARTHEST_PEAK_BINS = 0.7  # from a hidden target's cell, which is not beside the stronger one's
_BY_CHANCE = 1e-3  # that a skirt's noise passes for another direction
# Of a target's energy, outside its neighbour's shadow: two thirds of a beamwidth aside. Closer
# than that, the two are mostly parts of one object.
_LEAST_OUTSIDE = 0.7


def peaks_and_neighbours(found: Map) -> Echoes:
    """The peaks, each at its own place, with the targets that they hide and without bare skirts."""
    rows, bins = found.peaks()
    offsets = found.offsets(rows, bins)
    if not len(rows) or not len((around := surroundings(found, rows, bins, offsets)).own):
        return found.echoes(rows, bins, offsets)
    count, is_clear = len(rows), _is_clear(around, found)
    hidden = _hidden(around, is_clear, rows, bins, found)
    if hidden is not None:
        # They pull their neighbours too.
        rows, bins = np.r_[rows, found.rows_of(hidden)], np.r_[bins, hidden.range_bin]
        offsets = np.c_[offsets, found.offsets_of(hidden)]
        is_clear = _is_clear(around := surroundings(found, rows, bins, offsets), found)
    is_peak = (around.own >= 0) & (around.own < count)
    moved = np.flatnonzero(is_peak & is_clear)
    offsets[:, around.own[moved]] = around.offsets[:, moved]
    echoes = found.echoes(rows[:count], bins[:count], offsets[:, :count])

    # A skirt gets its cell's correction for the transmitters' turns. If that is far from its own,
    # as around the end of the Doppler axis, the fit would take it for several other targets.
    own, source, skirt = around.own[moved], around.source[moved], around.skirt[moved]
    bent = skirt * 2 * np.pi * (rows[source] - rows[own]) / len(found.power) * found.turn_spread
    if (is_bent := np.square(bent) > len(found.channels) * echoes.noise[own]).any():
        own, source, skirt = own[is_bent], source[is_bent], skirt[is_bent]
        shadows = found.cube.at(rows[source], bins[source])[:, None]
        alone = separated(echoes[own], found, shadows).echoes.snapshots
        is_skirt = np.linalg.norm(alone - echoes.snapshots[own], axis=-1) < 1.5 * skirt
        echoes.snapshots[own[is_skirt]] = alone[is_skirt]

    if (doubtful := np.flatnonzero(is_peak & ~around.exceeds)).size:
        chance = gamma_quantile(max(len(found.channels) - 1, 1), _BY_CHANCE)
        doubtful = doubtful[around.energy[doubtful] < chance * echoes.noise[around.own[doubtful]]]
    if hidden is None and not doubtful.size:
        return echoes
    return echoes.changed(around.own[doubtful], *([] if hidden is None else [hidden]))


def _is_clear(around: Surroundings, found: Map) -> np.ndarray:
    """Which cells hold the peak of a point target from another direction than their skirt's."""
    cells, channels = (around.rows, around.bins), len(found.channels)
    least = np.square(np.maximum(np.sqrt(found.power[cells]) - around.skirt, 0))
    noise = found.floor.at(cells) * gamma_quantile(channels, found.detector.false_alarm) / channels
    is_peak = around.is_point & (np.abs(around.offsets).max(0) < _FARTHEST_PEAK_BINS)
    return is_peak & (around.energy > np.maximum(_LEAST_OUTSIDE * least, noise))


def _hidden(
    around: Surroundings, is_clear: np.ndarray, rows: np.ndarray, bins: np.ndarray, found: Map
) -> Echoes | None:
    if not (
        new := np.flatnonzero(is_clear & (around.own < 0) & (around.bins >= LEAKAGE_BINS))
    ).size:
        return None
    cells = around.rows[new], around.bins[new]
    new = new[strongest_apart(*cells, around.energy[new], found.power.shape)]
    echoes = found.echoes(around.rows[new], around.bins[new], around.offsets[:, new])
    shadows = found.cube.at(rows[around.source[new]], bins[around.source[new]])[:, None]
    echoes, is_wave = separated(echoes, found, shadows)
    return echoes[is_wave] if is_wave.any() else None
