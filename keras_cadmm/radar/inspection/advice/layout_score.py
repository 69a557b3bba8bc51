"""How well a layout fits a capture's words.

Read rightly, a target is a few cells of the range-Doppler map. A wrong layout splits it, or
scatters it over the map. So layouts are compared by their effective number of cells: the squared
sum of the amplitudes above the noise, over their energy. That hardly depends on where a target lies
between the bins, and splitting each target in two doubles it, whatever the scene.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.radar.captures.words import (
    chirps_a_block,
    decode,
    fault_of,
    word_numbers,
    words_a_chirp,
)
from keras_cadmm.radar.inspection.advice.rough_maps import spike_limit, tidied, weighed_map
from keras_cadmm.radar.processing.cfar import gamma_quantile, peaks_of

VALUE_KEYS = (
    "bits",
    "offset_binary",
    "swizzled",
)  # which change the words' values, not their order
_FEWEST_SAMPLES = 16  # in a shorter chirp, one target fills most of the ranges in any layout
_HANN_CELLS = 8 / 3  # the effective number of a tone's cells along one axis
_HANN_BANDWIDTH = 1.5  # bins
_FALSE_CELL_RATE = 1e-5  # at which a map of noise has hardly any cell above the threshold
_LEAST_ECHO = 10  # times the threshold, in all cells together
_OTHER_VALUES = 8  # times the power, which no other order of the words gives
_ENERGY_ERROR = 0.15  # of the echoes' energy: the windows weigh other words in each layout
_NOISE_ERROR = 3  # the factor by which the noise of two layouts may differ and mean nothing
_LOOPS_FOR_THE_NOISE = 8  # in fewer, the echoes fill the map
_AS_COMPACT = 0.9  # from this gain on, the number of peaks counts too
_FINEST_SHARE = 0.01  # energy that is lost in the noise counts as cells of at least this share
_SAME_WORDS = 0.7  # the share of the words that both layouts must read, to be compared


class LayoutScore(NamedTuple):
    """The map of one layout, in units that sum to the mean power of the words.

    Attributes:
        cells, peaks: The power of each cell above the threshold, and of the peaks among them.
        total: The mean power of the words, without the receivers' offsets.
        windowed: The sum of the map.
        noise: Its part that is noise, in the channels that count.
        is_hit: Some chirps have far more noise than the others.
        cells_a_target: The effective number of cells of one target.
    """

    cells: np.ndarray
    peaks: np.ndarray
    threshold: float
    total: float
    windowed: float
    noise: float
    is_hit: bool
    cells_a_target: float
    channels: int
    loops: int

    def gain_over(self, other: LayoutScore) -> float:
        """How many times fewer cells hold the echoes in this layout. 0 rules it out."""
        power_ratio = other.total / self.total
        if power_ratio > _OTHER_VALUES:
            return power_ratio
        if self.cells.sum() < _LEAST_ECHO * self.threshold:
            return 0.0
        gain = other._targets(self) / self._targets(other)
        if gain > _AS_COMPACT:  # smeared echoes have fewer peaks too
            gain = max(gain, self._fewer_peaks(other))
        # A wrong layout mixes a noisy receiver into the others. But it can also gather hits in one.
        noise_ratio = other.noise / self.noise
        if noise_ratio < 1 / _NOISE_ERROR:
            return 0.0
        if other.is_hit:
            gain *= min(other.channels / self.channels, 1)
        elif min(self.loops, other.loops) >= _LOOPS_FOR_THE_NOISE:
            gain *= max(noise_ratio / _NOISE_ERROR, 1)
        # More channels in a cell can always hold what fewer do, so they must gain most of that.
        return gain if gain > 0.75 * self.channels / other.channels else 0.0

    def has_more_energy(self, other: LayoutScore) -> bool:
        """A wrong layout turns the receivers' offsets into tones, which look like echoes."""
        return self.total - other.total > _ENERGY_ERROR * (self.cells.sum() + self.threshold)

    def _fewer_peaks(self, other: LayoutScore) -> float:
        """How many times fewer peaks this layout has, if both have the same echoes.

        Near a quarter of the sample rate, a wrong order of the words leaves only weak images.
        """
        is_same_shape = (self.loops, self.channels) == (other.loops, other.channels)
        if not is_same_shape or abs(other.cells.sum() / self.cells.sum() - 1) > _ENERGY_ERROR / 3:
            return 0.0
        threshold = max(self.threshold, other.threshold)
        own_peaks = int(np.sum(self.peaks > threshold))
        clear_other_peaks = int(np.sum(other.peaks > 3 * threshold))
        return (clear_other_peaks - 0.5) / max(own_peaks, 1)

    def _targets(self, other: LayoutScore) -> float:
        """The effective number of cells, over that of one target.

        Echoes that the other layout shows, and this one scatters under the threshold, count too.
        """
        threshold = max(self.threshold, other.threshold)
        cells = self.cells[self.cells > threshold]
        energy = float(cells.sum()) + threshold
        other_energy = float(other.cells[other.cells > threshold].sum())
        risen_floor = self.windowed - energy - (other.windowed - other_energy)
        scattered = max(min(other_energy - energy, risen_floor) - _ENERGY_ERROR * other_energy, 0)
        amplitudes = float(np.sqrt(cells).sum()) + 2 * math.sqrt(threshold)
        amplitudes += scattered / math.sqrt(max(threshold, _FINEST_SHARE * other_energy))
        return amplitudes**2 / (energy + scattered) / self.cells_a_target


def words_read(count: int, capture: Capture) -> int:
    """How many of so many first words make whole loops of one frame."""
    step = math.lcm(capture.transmitters, chirps_a_block(capture))
    chirps = min(count // words_a_chirp(capture), capture.chirps * capture.transmitters)
    return chirps // step * step * words_a_chirp(capture)


def score_of(
    words: np.ndarray, capture: Capture, offsets: np.ndarray | None = None
) -> LayoutScore | None:
    """None if the words cannot be judged. `offsets` are taken off the words' values."""
    if capture.samples < _FEWEST_SAMPLES or fault_of(capture):
        return None
    words = words[: words_read(len(words), capture)]
    if not len(words) or len(words) % 4:
        return None
    frame = decode([words], capture)
    # Idle lanes do not count, whether this layout leaves them out or not.
    values = np.count_nonzero(np.abs(frame.view(np.float32)) > 1)
    if offsets is not None:
        frame.view(np.float32).reshape(-1)[:] -= offsets[word_numbers(words, capture)]
    frame = tidied(frame.reshape(-1, capture.transmitters * frame.shape[1], capture.samples))
    loops, channels, samples = frame.shape
    power, noise, independent, is_hit = weighed_map(frame)
    if not (noise and values):
        return None
    windowed_axes = 2 if loops > 2 else 1
    scale = frame.size / values / _HANN_BANDWIDTH**windowed_axes
    threshold = noise * gamma_quantile(independent, _FALSE_CELL_RATE) / independent
    if capture.real:  # each echo is there twice
        power, scale = np.ascontiguousarray(power[:, : samples // 2 + 1]), 2 * scale
    return LayoutScore(
        cells=scale * power[power > threshold].astype(float),
        peaks=scale * power[peaks_of(power, np.flatnonzero(power > threshold))],
        threshold=scale * threshold,
        total=float(np.square(frame.view(np.float32)).sum(dtype=float)) / values,
        windowed=scale * float(power.sum(dtype=float)),
        noise=scale * noise * power.size,
        is_hit=is_hit,
        cells_a_target=_HANN_CELLS**windowed_axes,
        channels=channels,
        loops=loops,
    )


def fair_gain(words: np.ndarray, capture: Capture, other: Capture) -> float:
    """The gain of the first layout, once the offsets that either finds are out of both."""
    words = words[: words_read(words_read(len(words), capture), other)]
    if words_read(len(words), capture) <= _SAME_WORDS * len(words):
        return 0.0
    has_same_values = all(getattr(capture, key) == getattr(other, key) for key in VALUE_KEYS)
    offsets = _offsets(words, capture, other) if has_same_values else None
    score, other_score = score_of(words, capture, offsets), score_of(words, other, offsets)
    return score.gain_over(other_score) if score and other_score else 0.0


def _offsets(words: np.ndarray, *captures: Capture) -> np.ndarray:
    """For each word, the mean of those that are I, or Q, of one receiver in all these layouts."""
    groups, values = np.zeros(len(words), int), np.zeros(len(words))
    for capture in captures:
        read = words[: words_read(len(words), capture)]
        frame, numbers = decode([read], capture), word_numbers(read, capture)
        parts = frame.view(np.float32).reshape(*frame.shape, -1)  # [chirp, receiver, sample, part]
        # Each receiver's I and Q get one of the labels 1 to 8, and a word that is not read gets 0.
        receivers, parts_a_sample = parts.shape[1], parts.shape[3]
        labels = 1 + np.arange(receivers * parts_a_sample).reshape(receivers, 1, parts_a_sample)
        label_of_word = np.zeros(len(read), int)
        label_of_word[numbers] = np.broadcast_to(labels, parts.shape).ravel()
        groups = 9 * groups + np.resize(label_of_word, len(words))
        values[numbers] = parts.ravel()
    deviation = values - values.mean()
    is_usual = np.abs(deviation) <= spike_limit(deviation)
    counts = np.bincount(groups, is_usual)
    return (np.bincount(groups, values * is_usual) / np.maximum(counts, 1))[groups]
