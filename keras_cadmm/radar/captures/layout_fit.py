"""How well a layout fits a capture's words.

Read rightly, a target is a few cells of the range-Doppler map. A wrong layout splits it, or
scatters it over the map. So layouts are compared by their effective number of cells: the squared
sum of the amplitudes above the noise, over their energy. That hardly depends on where a target lies
between the bins, and splitting each target in two doubles it, whatever the scene.
"""

import math
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.radar.captures.rough_maps import spike_limit, tidied, weighed_map
from keras_cadmm.radar.captures.words import (
    chirps_a_block,
    decode,
    fault_of,
    word_numbers,
    words_a_chirp,
)
from keras_cadmm.radar.signal.thresholding import gamma_quantile, peaks_above

_FEWEST_SAMPLES = 16
VALUE_KEYS = ("bits", "offset_binary", "swizzled")
_HANN_CELLS = 8 / 3  # the effective number of a tone's, along one axis
_FALSE_CELL_RATE = 1e-5
_LEAST_ECHO = 10  # times the threshold, in all cells together
_OTHER_VALUES = 8  # times the power, which no other order of the words gives
_ENERGY_ERROR = 0.15  # of the echoes' energy: the windows weigh other words in each layout
_NOISE_ERROR = 3
_AS_COMPACT = 0.9
_FINEST_SHARE = 0.01  # energy that is lost in the noise counts as cells of at least this share


class Fit(NamedTuple):
    """A map, in units that sum to the mean power of the words.

    Attributes:
        cells, peaks: The power of each cell above the threshold, and of the peaks among them.
        total, windowed: The mean power without the receivers' offsets, and the map's sum.
        is_hit: Some chirps have far more noise than the others.
        noise: Its part that is noise, in the channels that count.
        spread: The effective number of cells of one target.
    """

    cells: np.ndarray
    peaks: np.ndarray
    threshold: float
    total: float
    windowed: float
    is_hit: bool
    noise: float
    spread: float
    channels: int
    loops: int

    def gain_over(self, other: "Fit") -> float:
        """How many times fewer cells hold the echoes in this layout."""
        if (smaller := other.total / self.total) > _OTHER_VALUES:
            return smaller
        if self.cells.sum() < _LEAST_ECHO * self.threshold:
            return 0.0
        gain = other._size(self) / self._size(other)
        if gain > _AS_COMPACT:  # smeared echoes have fewer peaks too
            gain = max(gain, self._fewer_images(other))
        # A wrong layout mixes a noisy receiver into the others. But it can also gather hits in one.
        if (quieter := other.noise / self.noise) < 1 / _NOISE_ERROR:
            return 0.0
        if min(self.loops, other.loops) >= 8 and not other.is_hit:
            gain *= max(quieter / _NOISE_ERROR, 1)
        elif other.is_hit:
            gain *= min(other.channels / self.channels, 1)
        # More channels in a cell can always hold what fewer do.
        return gain if gain > 0.75 * self.channels / other.channels else 0.0

    def has_more_energy(self, other: "Fit") -> bool:
        """A wrong layout turns the receivers' offsets into tones, which look like echoes."""
        return self.total - other.total > _ENERGY_ERROR * (self.cells.sum() + self.threshold)

    def _fewer_images(self, other: "Fit") -> float:
        """Near a quarter of the sample rate, a wrong order of the words leaves only weak images."""
        is_same = (self.loops, self.channels) == (other.loops, other.channels)
        if not is_same or abs(other.cells.sum() / self.cells.sum() - 1) > _ENERGY_ERROR / 3:
            return 0.0
        threshold = max(self.threshold, other.threshold)
        own, others = int(np.sum(self.peaks > threshold)), int(np.sum(other.peaks > 3 * threshold))
        return (others - 0.5) / max(own, 1)

    def _size(self, other: "Fit") -> float:
        threshold = max(self.threshold, other.threshold)
        own, others = self.cells[self.cells > threshold], other.cells[other.cells > threshold]
        energy, wanted = float(own.sum()) + threshold, float(others.sum())
        risen = self.windowed - energy - (other.windowed - wanted)
        lost = max(min(wanted - energy, risen) - _ENERGY_ERROR * wanted, 0)
        amplitudes = float(np.sqrt(own).sum()) + 2 * math.sqrt(threshold)
        amplitudes += lost / math.sqrt(max(threshold, _FINEST_SHARE * wanted))
        return amplitudes**2 / (energy + lost) / self.spread


def words_read(count: int, capture: Capture) -> int:
    """Of so many first words, those that make whole loops of one frame."""
    step = math.lcm(capture.transmitters, chirps_a_block(capture))
    chirps = min(count // words_a_chirp(capture), capture.chirps * capture.transmitters)
    return chirps // step * step * words_a_chirp(capture)


def fit_of(words: np.ndarray, capture: Capture, offsets: np.ndarray | None = None) -> Fit | None:
    """None if the words cannot be judged. `offsets` are taken off the words' values."""
    if capture.samples < _FEWEST_SAMPLES or fault_of(capture):
        return None
    if not len(words := words[: words_read(len(words), capture)]) or len(words) % 4:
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
    scale = frame.size / values / (2.25 if loops > 2 else 1.5)
    threshold = noise * gamma_quantile(independent, _FALSE_CELL_RATE) / independent
    if capture.real:  # each echo is there twice
        power, scale = power[:, : samples // 2 + 1], 2 * scale
    return Fit(
        cells=scale * power[power > threshold].astype(float),
        peaks=scale * power[peaks_above(np.ascontiguousarray(power), threshold)],
        threshold=scale * threshold,
        total=float(np.square(frame.view(np.float32)).sum(dtype=float)) / values,
        windowed=scale * float(power.sum(dtype=float)),
        is_hit=is_hit,
        noise=scale * noise * power.size,
        spread=_HANN_CELLS ** (1 + (loops > 2)),
        channels=channels,
        loops=loops,
    )


def fair_gain(words: np.ndarray, capture: Capture, other: Capture) -> float:
    """The gain of the first layout, once the offsets that either finds are out of both."""
    words = words[: words_read(words_read(len(words), capture), other)]
    if words_read(len(words), capture) <= 0.7 * len(words):
        return 0.0
    is_alike = all(getattr(capture, key) == getattr(other, key) for key in VALUE_KEYS)
    offsets = _offsets(words, capture, other) if is_alike else None
    own, others = fit_of(words, capture, offsets), fit_of(words, other, offsets)
    return own.gain_over(others) if own and others else 0.0


def _offsets(words: np.ndarray, *captures: Capture) -> np.ndarray:
    """For each word, the mean of those that are I, or Q, of one receiver in all these layouts."""
    groups, values = np.zeros(len(words), int), np.zeros(len(words))
    for capture in captures:
        read = words[: words_read(len(words), capture)]
        frame, numbers = decode([read], capture), word_numbers(read, capture)
        parts = frame.view(np.float32).reshape(*frame.shape, -1)
        own, kinds = np.zeros(len(read), int), np.arange(parts[0, :, 0].size)
        own[numbers] = np.broadcast_to(
            1 + kinds.reshape(parts[0, :, :1].shape), parts.shape
        ).ravel()
        groups, values[numbers] = 9 * groups + np.resize(own, len(words)), parts.ravel()
    is_usual = np.abs(deviation := values - values.mean()) <= spike_limit(deviation)
    counts = np.bincount(groups, is_usual)
    return (np.bincount(groups, values * is_usual) / np.maximum(counts, 1))[groups]
