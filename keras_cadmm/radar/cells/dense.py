"""The cells of images and dense points: all that hold an echo, and not only the peaks."""

import functools
from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.targets import Targets, angles_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.processing.kernel import imaging
from keras_cadmm.radar.processing.kernel.imaging import Waves
from keras_cadmm.radar.signal.thresholding import gamma_quantile
from keras_cadmm.radar.signal.transforms import hann_response, noise_bandwidth

_MOST_OTHER = 0.2  # of a cell's power, from other directions, if it only repeats its neighbour
_SAME_BEAMWIDTHS = 1 / 3
_DIFFUSE = 0.01  # of a wall's cell
_SKIRT_MARGIN = 2  # in amplitude, for noise, and for a wide sweep on a long array
_SKIRT_BINS = 32  # where the window is 100 dB down


def dense_echoes(found: Map) -> Echoes:
    """Their `gathered` powers add up to the targets' own."""
    (chirps, samples), channels = found.power.shape, len(found.channels)
    threshold = gamma_quantile(channels, found.detector.false_alarm) / channels
    unit = 1 / (noise_bandwidth(chirps) * noise_bandwidth(samples))
    places, values, cells = imaging.dense_cells(
        found.cube.planes,
        channels,
        found.noise_by_range,
        _skirt(samples),
        (threshold, _MOST_OTHER, unit),
    )
    echoes = found.echoes(places[0], places[1], values[:2], cells)
    echoes.gathered[:] = values[2]
    return echoes


def with_own_noise(echoes: Echoes, found: Map) -> Echoes:
    """For the fit. The CFAR takes a wall for noise, which would hide all but a cell's strongest.

    But a wall's cell is not quite a few plane waves either, so a little of it counts as noise.
    """
    cfar = found.floor.at((found.rows_of(echoes), echoes.range_bin))
    thermal = echoes.noise * found.noise_by_range[echoes.range_bin] / cfar
    noise = np.minimum(echoes.noise, thermal + _DIFFUSE * echoes.power)
    return replace(echoes, noise=thermal, ridge=echoes.ridge + noise - thermal)


def gather_skirts(waves: Waves, echoes: Echoes, shape: tuple[int, ...], array: Array) -> np.ndarray:
    """Give each wave the power of its skirts, which are left with 0. Returns the ranges in bins."""
    cells = echoes.doppler_bin, echoes.range_bin, echoes.gathered
    return imaging.gather_skirts(waves, cells, shape, (_skirt(shape[1]), _scale(array)))


def waves_of(targets: Targets, array: Array) -> tuple[Waves, np.ndarray]:
    """Each target as a wave, and its slot."""
    cell, slot = np.nonzero(np.isfinite(targets.angle_deg))
    values = np.zeros((len(cell), 3), np.float32)
    frequency = array.frequency(*(angle[cell, slot] for angle in angles_of(targets)))
    values[:, : array.axes] = array.vectors(frequency)
    values[:, 2] = np.square(np.abs(targets.amplitude[cell, slot]))
    return Waves(cell.astype(np.int32), values), slot


def dense_targets(
    targets: Targets, echoes: Echoes, shape: tuple[int, ...], array: Array
) -> tuple[np.ndarray, Targets, Echoes]:
    """Which cell each target that is no skirt comes from; it alone; and the cell at its range."""
    waves, slot = waves_of(targets, array)
    ranges = gather_skirts(waves, echoes, shape, array)
    cell, slot, ranges = (part[waves.values[:, 2] > 0] for part in (waves.cell, slot, ranges))
    own = targets[cell]
    own.count[:] = 1
    for slots in (slots for slots in vars(own).values() if slots.ndim == 2):
        slots[:, 0], slots[:, 1:] = slots[np.arange(len(cell)), slot], np.nan
    return cell, own, replace(echoes[cell], fine_range_bin=ranges.astype(float))


@functools.lru_cache(maxsize=16)
def _scale(array: Array) -> np.ndarray:
    """From frequencies to a plane on which the same direction is less than 1 away."""
    scale = array.basis.T @ np.linalg.cholesky(array.metric) / _SAME_BEAMWIDTHS
    return np.pad(scale, (0, 2 - array.axes)).astype(np.float32, order="C")


@functools.lru_cache(maxsize=16)
def _skirt(samples: int) -> np.ndarray:
    """At its highest, which is where the target lies between two bins."""
    steps = np.arange(min(_SKIRT_BINS, samples // 2))
    size = _SKIRT_MARGIN * hann_response(steps - 0.5) / hann_response(np.array(0.5))
    return np.square(size, dtype=np.float32)
