"""From a frame's cells to its image."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, check_choice, option
from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.classical.beamformers import iaa, iaa_on
from keras_cadmm.inference.defaults import classical_model
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.request import Policy
from keras_cadmm.radar.cells.dense import gather_skirts, waves_of, with_own_noise
from keras_cadmm.radar.cells.detection import targets_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.near_field import flattened
from keras_cadmm.radar.cells.survey import Survey
from keras_cadmm.radar.cells.unfolding import unfolded
from keras_cadmm.radar.processing.kernel.abreast import Network
from keras_cadmm.radar.processing.kernel.imaging import Waves, lobes_by, lobes_of
from keras_cadmm.radar.products.heat_maps import HEAT_MAPS
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.pixels import Painter, Pixels
from keras_cadmm.weights import FrozenWeights

NETWORK, FIT = "cadmm", "fit"
METHODS = (NETWORK, *HEAT_MAPS, "iaa", FIT)
_IAA_ITERATIONS = 12
_IAA_VALUES_AT_ONCE = 2**20
_SKIRT_BINS = 4  # cells so far outside the image's ranges may still hold a peak of its skirts


def method_for(radar: Radar, method: str | None) -> str:
    """Checked; or the default one."""
    if method is None:
        return NETWORK if radar.array.is_lattice else FIT
    method = check_choice(option("method"), method, METHODS)
    if not radar.array.is_lattice and method not in (FIT, "iaa"):
        raise InputError(
            f"{option('method')}: expected fit or iaa for a measured or arbitrary array, got "
            f"{method}, which needs the elements on a lattice"
        )
    return method


class Imager:
    """Makes the images of one set of channels. `weights` are those of the network's method."""

    def __init__(
        self,
        radar: Radar,
        pixels: Pixels,
        samples: int,
        method: str,
        weights: FrozenWeights | None,
        survey: Survey,
    ) -> None:
        self._radar, self._array, self._survey = radar, radar.array, survey
        self._lattice = lattice_like(radar.array)
        self._pixels, self._painter = pixels, Painter(pixels, self._lattice, samples)
        self._method, self._network = method, weights and Network(weights)
        self._ones = np.ones(radar.array.size, np.complex64)
        self._gains = self._ones if radar.gains is None else radar.gains.astype(np.complex64)
        self._bins_a_cycle = 0.0  # of Doppler, which adds to the beat frequency
        if chirp := radar.chirp:
            loop_s = chirp.loop_s(radar.transmitters)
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
        conjugate = self._radar.conjugate
        if self._network:
            timing, threads = (echoes.doppler, echoes.turn), detector.threads or usable_cores()
            waves = lobes_by(self._network, echoes.snapshots, 1 / gains, timing, conjugate, threads)
        elif self._method == FIT:
            waves = self._by_fit(echoes, found)
        else:
            y = echoes.aligned.conj() if conjugate else echoes.aligned
            if heat_map := HEAT_MAPS.get(self._method):
                power = echoes.power * echoes.gathered
                return heat_map(y, power, echoes, self._array, self._pixels, found.power.shape[1])
            waves = _by_iaa(y, echoes.power, self._array)
        self._painter.remove_aliases(waves)
        ranges = gather_skirts(waves, echoes, found.power.shape, self._lattice)
        ranges -= self._bins_a_cycle * echoes.doppler.take(waves.cell)
        return self._painter.painted(waves, ranges)

    @functools.cached_property
    def _estimator(self) -> Estimator:
        model = classical_model(self._array, "nomp")
        return Estimator(replace(model, conjugate=self._radar.conjugate), "nomp")

    def _by_fit(self, echoes: Echoes, found: Map) -> Waves:
        policy, error = Policy(min_count=1, effort=0), self._survey.array_error or 0.0
        targets = targets_of(
            with_own_noise(echoes, found), self._estimator, policy, error, len(found.power)
        )
        waves = waves_of(targets, self._lattice)[0]
        power = waves.values[:, 2]
        power *= echoes.power[waves.cell] / np.maximum(
            np.bincount(waves.cell, power)[waves.cell], 1e-300
        )
        is_behind = np.abs(targets.angle_deg[np.isfinite(targets.angle_deg)]) > 90
        power[is_behind] = 0
        return waves

    def _prepared(self, echoes: Echoes, found: Map, bent_bin: float) -> Echoes:
        """As `prepared`, but flattened only up to that range bin, and with the power as it was."""
        if (is_bent := echoes.range_bin <= bent_bin).any():
            flat = flattened(echoes[is_bent], self._array, found.detector.antennas)
            snapshots, gathered = echoes.snapshots.copy(), echoes.gathered.copy()
            snapshots[is_bent] = flat.snapshots
            gathered[is_bent] *= echoes.power[is_bent] / np.maximum(flat.power, 1e-300)
            echoes = replace(echoes, snapshots=snapshots, gathered=gathered)
        return unfolded(echoes, self._array, found.detector.folds, len(found.power))


def _by_iaa(y: np.ndarray, power: np.ndarray, array: AnyArray) -> Waves:
    lattice = lattice_like(array)
    grid: Any = tuple(2 * n for n in shape_of(lattice.grid_size))  # its peaks stay on the grid
    values_a_cell = max(array.size**2, math.prod(grid))
    if isinstance(array, ArbitraryArray):
        frequency = lattice.from_vectors(np.moveaxis(np.indices(grid), 0, -1) / grid - 0.5)
        responses = np.nan_to_num(array.response(**lattice.directions(frequency))).reshape(
            -1, array.size
        )
        values_a_cell = max(values_a_cell, responses.size)
    size = max(_IAA_VALUES_AT_ONCE // values_a_cell, 1)
    parts = []
    for first in range(0, len(y), size):
        # Its spectrum is not sparse. In power, a lobe's wide foot counts less, as it should.
        rows = unit(y[first : first + size])
        if isinstance(array, ArbitraryArray):
            spectra = iaa_on(rows, responses, _IAA_ITERATIONS).reshape(-1, *grid)
        else:
            spectra = iaa(rows, lattice, grid, _IAA_ITERATIONS)
        cell, values = lobes_of(np.square(np.abs(spectra)))
        shares = np.sqrt(values[:, 2])
        values[:, 2] = shares / np.bincount(cell, shares)[cell] * power[first + cell]
        parts.append((first + cell, values))
    return Waves(*map(np.concatenate, zip(*parts, strict=True)))
