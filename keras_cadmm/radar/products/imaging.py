"""From a frame's cells to its image."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference.classical.beamformers import iaa
from keras_cadmm.inference.kernel.abreast import Network
from keras_cadmm.inference.kernel.imaging import Waves, lobes_by, lobes_of
from keras_cadmm.radar.cells.dense import gather_skirts
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.near_field import flattened
from keras_cadmm.radar.cells.shadows import unit
from keras_cadmm.radar.cells.unfolding import unfolded
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.products.heat_maps import HEAT_MAPS
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.pixels import Painter, Pixels
from keras_cadmm.weights import FrozenWeights

NETWORK = "cadmm"
METHODS = (NETWORK, *HEAT_MAPS, "iaa")
_IAA_ITERATIONS = 12
_IAA_VALUES_AT_ONCE = 2**20
_SKIRT_BINS = 4  # cells so far outside the image's ranges may still hold a peak of its skirts


class Imager:
    """Makes the images of one set of channels. `weights` are those of the network's method."""

    def __init__(
        self,
        radar: Radar,
        pixels: Pixels,
        samples: int,
        method: str,
        weights: FrozenWeights | None,
    ) -> None:
        self._radar, self._array = radar, radar.array
        self._pixels, self._painter = pixels, Painter(pixels, radar.array, samples)
        self._method, self._network = method, weights and Network(weights)
        self._ones = np.ones(radar.array.size, np.complex64)
        self._gains = self._ones if radar.gains is None else radar.gains.astype(np.complex64)
        self._bins_a_cycle = 0.0  # of Doppler, which adds to the beat frequency
        if chirp := radar.chirp:
            loop_s = chirp.loop_s(radar.transmitters or 1)
            self._bins_a_cycle = samples / chirp.sample_rate_hz / loop_s

    def __call__(
        self, number: int, echoes: Echoes, found: Map, gain_errors: np.ndarray | None
    ) -> Image:
        pixels, samples = self._pixels, found.power.shape[1]
        if (span := len(pixels.bins) + 2 * _SKIRT_BINS) < samples:
            echoes = echoes[(echoes.range_bin - pixels.bins[0] + _SKIRT_BINS) % samples < span]
        if not len(echoes):
            return Image(number, np.zeros(pixels.shape, np.float32), pixels, self._method)
        gains = self._gains if gain_errors is None else self._gains * gain_errors
        return Image(number, self._power(echoes, found, gains), pixels, self._method)

    def _power(self, echoes: Echoes, found: Map, gains: np.ndarray) -> np.ndarray:
        """The spectrum gives the directions, and the cell the power: a threshold shrinks it."""
        detector = found.detector
        bent_bin = detector.antennas.farthest_bent_bin if detector.antennas else -1
        if not self._network or detector.unfold_doppler or echoes.range_bin[0] <= bent_bin:
            echoes, gains = self._prepared(echoes.calibrated(gains), found, bent_bin), self._ones
        conjugate = bool(self._radar.conjugate)
        if self._network:
            timing, threads = (echoes.doppler, echoes.turn), detector.threads or usable_cores()
            waves = lobes_by(self._network, echoes.snapshots, 1 / gains, timing, conjugate, threads)
        else:
            y = echoes.aligned.conj() if conjugate else echoes.aligned
            if heat_map := HEAT_MAPS.get(self._method):
                power = echoes.power * echoes.gathered
                return heat_map(y, power, echoes, self._array, self._pixels, found.power.shape[1])
            waves = _by_iaa(y, echoes.power, self._array)
        self._painter.remove_aliases(waves)
        ranges = gather_skirts(waves, echoes, found.power.shape, self._array)
        ranges -= self._bins_a_cycle * echoes.doppler.take(waves.cell)
        return self._painter.painted(waves, ranges)

    def _prepared(self, echoes: Echoes, found: Map, bent_bin: float) -> Echoes:
        """As `prepared`, but flattened only up to that range bin, and with the power as it was."""
        if (is_bent := echoes.range_bin <= bent_bin).any():
            flat = flattened(echoes[is_bent], self._array, found.detector.antennas)
            snapshots, gathered = echoes.snapshots.copy(), echoes.gathered.copy()
            snapshots[is_bent] = flat.snapshots
            gathered[is_bent] *= echoes.power[is_bent] / np.maximum(flat.power, 1e-300)
            echoes = replace(echoes, snapshots=snapshots, gathered=gathered)
        return unfolded(echoes, self._array, found.detector.folds, len(found.power))


def _by_iaa(y: np.ndarray, power: np.ndarray, array: Array) -> Waves:
    grid: Any = tuple(2 * n for n in shape_of(array.grid_size))  # its peaks stay on the grid
    size = max(_IAA_VALUES_AT_ONCE // max(array.size**2, math.prod(grid)), 1)
    parts = []
    for first in range(0, len(y), size):
        # Its spectrum is not sparse. In power, a lobe's wide foot counts less, as it should.
        spectra = iaa(unit(y[first : first + size]), array, grid, _IAA_ITERATIONS)
        cell, values = lobes_of(np.square(np.abs(spectra)))
        shares = np.sqrt(values[:, 2])
        values[:, 2] = shares / np.bincount(cell, shares)[cell] * power[first + cell]
        parts.append((first + cell, values))
    return Waves(*map(np.concatenate, zip(*parts, strict=True)))
