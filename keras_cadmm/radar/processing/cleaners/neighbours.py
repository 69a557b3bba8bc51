"""Targets close to each other: one that a neighbour's skirt hides, and each one's own place."""

import functools
import math

import numpy as np

from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.cleaners.shadows import (
    KERNEL_LIMITS,
    kernel_correction,
    separated,
)
from keras_cadmm.radar.processing.cleaners.surroundings import (
    Peaks,
    Surroundings,
    searched_map,
    surroundings,
)
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel import surroundings as kernel
from keras_cadmm.radar.processing.maps import STILL_REACH_BINS, RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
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
    settings = _kernel_settings(correction, rd_map.channels)
    is_plain = settings is not None and math.isnan(rd_map.motion[0])
    searched = searched_map(rd_map) if is_plain else None
    if settings is None or searched is None:
        return _step_by_step(rd_map, correction)
    return rd_map.echoes_with(**kernel.peaks_and_neighbours(searched, settings))


@functools.lru_cache(maxsize=16)
def _kernel_settings(
    correction: Correction, channels: FrameChannels
) -> kernel.NeighboursSettings | None:
    in_kernel = kernel_correction(correction, channels)
    if in_kernel is None:
        return None
    return kernel.NeighboursSettings(
        correction=in_kernel,
        shadows=KERNEL_LIMITS,
        leakage_bins=LEAKAGE_BINS,
        still_reach_bins=STILL_REACH_BINS,
        farthest_peak_bins=_FARTHEST_PEAK_BINS,
        least_outside=_LEAST_OUTSIDE,
        skirt_margin=_SKIRT_MARGIN,
        most_noise=_most_noise_outside(correction.array.size),
        turn_spread=channels.turn_spread,
    )


def _step_by_step(rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
    """The same with any correction. neighbours.c is its quick twin."""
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
    return own[around.energy[doubtful] < _most_noise_outside(len(echoes.turn)) * echoes.noise[own]]


def _most_noise_outside(channels: int) -> float:
    """The most energy that noise has outside a shadow, over that of one channel."""
    return gamma_quantile(max(channels - 1, 1), _BY_CHANCE)


def _shadows(peaks: Peaks, sources: np.ndarray, rd_map: RangeDopplerMap) -> np.ndarray:
    return rd_map.cube.at(peaks.rows[sources], peaks.bins[sources])[:, None]
