"""From a frame's cells to its image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.inference.classical.beamformers import iaa
from keras_cadmm.inference.kernel.binding import KernelBackend
from keras_cadmm.inference.kernel.imaging import Lobes, lobes_of
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.radar.cells.dense import gather_skirts
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.near_field import flattened
from keras_cadmm.radar.cells.survey import Survey
from keras_cadmm.radar.cells.unfolding import unfolded
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.products.heat_maps import HEAT_MAPS
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.pixels import Directions, Pixels

NETWORK = "cadmm"
METHODS = (NETWORK, *HEAT_MAPS, "iaa")
_IAA_ITERATIONS, _IAA_ERROR = 15, 1e-3
_IAA_VALUES_AT_ONCE = 2**20
_SKIRT_BINS = 4  # cells so far outside the image's ranges may still hold a peak of its skirts

# From snapshots, and the share of each that is noise.
LobeFinder = Callable[[np.ndarray, np.ndarray], Lobes]


class Imager:
    """Makes the images of one set of channels. `model` is that of the method "cadmm"."""

    def __init__(
        self,
        radar: Radar,
        survey: Survey,
        pixels: Pixels,
        method: str,
        model: InferenceModel | None,
        threads: int | None,
    ) -> None:
        self._radar, self._array = radar, radar.array
        self._survey, self._pixels, self._method = survey, pixels, method
        self._directions = Directions(self._array)
        self._lobes = (
            _by_iaa(self._array) if model is None else _by_network(model, threads or usable_cores())
        )

    def __call__(self, number: int, echoes: Echoes, found: Map) -> Image:
        pixels, (chirps, samples) = self._pixels, found.power.shape
        if (span := len(pixels.bins) + 2 * _SKIRT_BINS) < samples:
            echoes = echoes[(echoes.range_bin - pixels.bins[0] + _SKIRT_BINS) % samples < span]
        if not len(echoes):
            return Image(number, np.zeros(pixels.shape, np.float32), pixels, self._method)
        echoes = echoes.calibrated(self._radar.gains).calibrated(self._survey.gain_errors)
        power, noise = echoes.power * echoes.gathered, echoes.noise / (echoes.power + 1e-300)
        echoes = self._corrected(echoes, found.detector, chirps)
        y = echoes.aligned().conj() if self._radar.conjugate else echoes.aligned()
        if self._method in HEAT_MAPS:
            image = HEAT_MAPS[self._method](y, power, echoes, self._array, pixels, samples)
        else:
            image = self._painted(self._lobes(y, noise), power, echoes, (chirps, samples))
        return Image(number, image, pixels, self._method)

    def _corrected(self, echoes: Echoes, detector: Detector, chirps: int) -> Echoes:
        """As `prepared`, but only where the near field matters to an image."""
        array, antennas = self._array, detector.antennas
        if antennas and (is_bent := echoes.range_bin <= antennas.farthest_bent_bin).any():
            snapshots = echoes.snapshots.copy()
            snapshots[is_bent] = flattened(echoes[is_bent], array, antennas).snapshots
            echoes = replace(echoes, snapshots=snapshots)
        return unfolded(echoes, array, detector.folds, chirps)

    def _painted(
        self, lobes: Lobes, power: np.ndarray, echoes: Echoes, shape: tuple[int, int]
    ) -> np.ndarray:
        """The lobes give the directions, and the cell the power, which a threshold would bias."""
        cell, frequency = lobes.row, self._directions.unaliased(lobes.frequency)
        cells = echoes.doppler_bin[cell], echoes.range_bin[cell]
        power, offset = gather_skirts(
            cells, shape, self._array, frequency, power[cell] * lobes.share
        )
        place = cells[1] + np.where(offset == offset, offset, 0)
        if (chirp := self._radar.chirp) is not None:  # Doppler adds to the beat frequency
            loop_hz = 1 / chirp.loop_s(self._radar.transmitters or 1)
            place -= echoes.doppler[cell] * (loop_hz * shape[1] / chirp.sample_rate_hz)
        sines, is_visible = self._directions.visible(frequency)
        sines = (
            np.pad(sines, ((0, 0), (0, 1))) if sines.shape[1] < len(self._pixels.sines) else sines
        )
        bins = np.rint(place).astype(int) % shape[1]
        return self._pixels.painted(bins, sines, power * is_visible)


def _by_network(model: InferenceModel, threads: int) -> LobeFinder:
    network, grid = KernelBackend(model, threads), shape_of(model.grid_size)
    return lambda y, _: lobes_of(y, grid, network, threads)


def _by_iaa(array: Array) -> LobeFinder:
    grid = shape_of(array.grid_size)
    size = max(_IAA_VALUES_AT_ONCE // max(array.size**2, int(np.prod(grid))), 1)

    def lobes(y: np.ndarray, noise: np.ndarray) -> Lobes:
        parts = []
        for first in range(0, len(y), size):
            rows = slice(first, first + size)
            spectra = iaa(
                y[rows], array, array.grid_size, _IAA_ITERATIONS, noise[rows] + _IAA_ERROR
            )
            part = lobes_of(spectra, grid)
            parts.append(part._replace(row=part.row + first))
        return Lobes(*map(np.concatenate, zip(*parts, strict=True)))

    return lobes
