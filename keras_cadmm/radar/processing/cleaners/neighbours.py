"""Targets close to each other: one that a neighbour's skirt hides, and each one's own place."""

import numpy as np

from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.cleaners.shadows import separated
from keras_cadmm.radar.processing.cleaners.surroundings import Peaks, Surroundings, surroundings
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.nearby import strongest_apart
from keras_cadmm.radar.processing.range_gate import LEAKAGE_BINS

_FARTHEST_PEAK_BINS = 0.7  # from a hidden target's cell, which is not beside the stronger one's
_BY_CHANCE = 1e-3  # that a skirt's noise passes for another direction
# Of a target's energy, outside its neighbour's shadow: two thirds of a beamwidth aside. Closer
# than that, the two are mostly parts of one object.
_LEAST_OUTSIDE = 0.7
_SKIRT_MARGIN = 1.5  # what is taken out of a cell as a skirt may be so many times its largest size


def peaks_and_neighbours(rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The peaks, each at its own place, with the targets that they hide and without bare skirts."""
    rows, bins = rd_map.peaks()
    peaks = Peaks(rows, bins, rd_map.offsets(rows, bins))
    around = surroundings(rd_map, peaks) if len(rows) else None
    if around is None or not len(around.own):
        return rd_map.echoes(*peaks)

    is_clear = _is_clear(around, rd_map)
    hidden = _hidden_targets(around, is_clear, peaks, rd_map, correction)
    if hidden:  # they pull their neighbours too
        peaks = _with_peaks_of(hidden[0], peaks, rd_map)
        around = surroundings(rd_map, peaks)
        is_clear = _is_clear(around, rd_map)

    # A peak that a skirt has pulled goes to the place of what it holds outside that skirt.
    is_peak = (around.own >= 0) & (around.own < len(rows))
    moved = np.flatnonzero(is_peak & is_clear)
    peaks.offsets[:, around.own[moved]] = around.offsets[:, moved]
    echoes = rd_map.echoes(rows, bins, peaks.offsets[:, : len(rows)])
    _take_out_bent_skirts(echoes, around, moved, peaks, rd_map, correction)

    bare_skirts = _bare_skirts(echoes, around, is_peak)
    return echoes.changed(bare_skirts, hidden) if hidden or bare_skirts.size else echoes


def _is_clear(around: Surroundings, rd_map: RangeDopplerMap) -> np.ndarray:
    """Which cells hold the peak of a point target from another direction than their skirt's."""
    cells, channels = (around.rows, around.bins), len(rd_map.channels.used)
    least_own_power = np.square(np.maximum(np.sqrt(rd_map.power[cells]) - around.skirt, 0))
    threshold = gamma_quantile(channels, rd_map.settings.false_alarm)
    noise = rd_map.floor.at(cells) * threshold / channels
    is_peak = around.is_point & (np.abs(around.offsets).max(0) < _FARTHEST_PEAK_BINS)
    return is_peak & (around.energy > np.maximum(_LEAST_OUTSIDE * least_own_power, noise))


def _hidden_targets(
    around: Surroundings,
    is_clear: np.ndarray,
    peaks: Peaks,
    rd_map: RangeDopplerMap,
    correction: Correction,
) -> list[Echoes]:
    """The targets in cells that are no peaks, without the skirts. The list is empty if none are."""
    new = np.flatnonzero(is_clear & (around.own < 0) & (around.bins >= LEAKAGE_BINS))
    if not new.size:
        return []
    cells = around.rows[new], around.bins[new]
    new = new[strongest_apart(cells, around.energy[new], rd_map.power.shape)]
    echoes = rd_map.echoes(around.rows[new], around.bins[new], around.offsets[:, new])
    shadows = _shadows(peaks, around.source[new], rd_map)
    echoes, is_wave = separated(echoes, shadows, rd_map, correction)
    return [echoes[is_wave]] if is_wave.any() else []


def _with_peaks_of(echoes: Echoes, peaks: Peaks, rd_map: RangeDopplerMap) -> Peaks:
    return Peaks(
        np.concatenate([peaks.rows, rd_map.rows_of(echoes)]),
        np.concatenate([peaks.bins, echoes.range_bin]),
        np.concatenate([peaks.offsets, [echoes.doppler_offset, echoes.range_offset]], 1),
    )


def _take_out_bent_skirts(
    echoes: Echoes,
    around: Surroundings,
    entries: np.ndarray,
    peaks: Peaks,
    rd_map: RangeDopplerMap,
    correction: Correction,
) -> None:
    """Change the snapshots of these entries of `around` in place, where the fit would be misled.

    A skirt gets its cell's correction for the transmitters' turns. If that is far from its own, as
    around the end of the Doppler axis, the fit would take it for several other targets.
    """
    own, source, skirt = around.own[entries], around.source[entries], around.skirt[entries]
    rows_apart = peaks.rows[source] - peaks.rows[own]
    error = skirt * 2 * np.pi * rows_apart / rd_map.chirps * rd_map.channels.turn_spread
    is_bent = np.square(error) > len(echoes.turn) * echoes.noise[own]
    if not is_bent.any():
        return
    own, source, skirt = own[is_bent], source[is_bent], skirt[is_bent]
    shadows = _shadows(peaks, source, rd_map)
    alone = separated(echoes[own], shadows, rd_map, correction).echoes.snapshots
    is_skirt = np.linalg.norm(alone - echoes.snapshots[own], axis=-1) < _SKIRT_MARGIN * skirt
    echoes.snapshots[own[is_skirt]] = alone[is_skirt]


def _bare_skirts(echoes: Echoes, around: Surroundings, is_peak: np.ndarray) -> np.ndarray:
    """The indices of the peaks that hold nothing but another peak's skirt and noise."""
    doubtful = np.flatnonzero(is_peak & ~around.exceeds)
    own = around.own[doubtful]
    dimensions_outside = max(len(echoes.turn) - 1, 1)
    most_noise = gamma_quantile(dimensions_outside, _BY_CHANCE) * echoes.noise[own]
    return own[around.energy[doubtful] < most_noise]


def _shadows(peaks: Peaks, sources: np.ndarray, rd_map: RangeDopplerMap) -> np.ndarray:
    return rd_map.cube.at(peaks.rows[sources], peaks.bins[sources])[:, None]
