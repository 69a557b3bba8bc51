"""The cells of images and dense points: all that hold an echo, and not only the peaks."""

import functools
import math
from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.inference.kernel import imaging
from keras_cadmm.inference.targets import Targets, angles_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.signal.thresholding import gamma_quantile
from keras_cadmm.radar.signal.transforms import hann_response, noise_bandwidth

_MOST_OTHER = 0.003  # of a cell's power, from other directions, if it only repeats its neighbour
_FEWEST_LOOPS = 16  # at which a wall leaves most of its range bins' rows free
_SAME_BEAMWIDTHS = 1 / 3
_SKIRT_MARGIN = 2  # in amplitude, for noise, and for a wide sweep on a long array
_SKIRT_BINS = 32  # where the window is 100 dB down


def dense_echoes(found: Map) -> Echoes:
    """Their `gathered` powers add up to the targets' own."""
    (chirps, samples), channels = found.power.shape, len(found.channels)
    threshold = gamma_quantile(channels, found.detector.false_alarm) / channels
    noise = _noise_by_range(found)
    places, values = imaging.dense_cells(found.cube.planes, channels, noise, threshold, _MOST_OTHER)
    echoes = found.echoes(places[0], places[1], values[:2])
    echoes.gathered[:] = values[2] / (noise_bandwidth(chirps) * noise_bandwidth(samples))
    return echoes


def gather_skirts(
    cells: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
    array: Array,
    frequency: np.ndarray,
    power: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each wave's power with that of its skirts, which are left with 0; and a point's range offset.

    The waves come by range bin. `cells` are their Doppler and range bins, and `frequency` is
    `[waves, axes]`. The offset is NaN for a part of an extended target.
    """
    return imaging.gather_skirts(cells, shape, frequency @ _scale(array), power, _skirt(shape[1]))


def dense_targets(
    targets: Targets, echoes: Echoes, shape: tuple[int, ...], array: Array
) -> tuple[np.ndarray, Targets, Echoes]:
    """The targets that are no skirts, each in a cell of its own; and which cell that was.

    A point gets its own range, and a part of an extended target that of its bin.
    """
    cell, slot = np.nonzero(np.isfinite(targets.angle_deg))
    frequency = array.vectors(array.frequency(*(a[cell, slot] for a in angles_of(targets))))
    cells, size = (echoes.doppler_bin[cell], echoes.range_bin[cell]), targets.amplitude[cell, slot]
    power, offset = gather_skirts(cells, shape, array, frequency, np.square(np.abs(size)))
    cell, slot, offset = cell[power > 0], slot[power > 0], offset[power > 0]
    own, echoes = targets[cell], echoes[cell]
    own.count[:] = 1
    for values in (values for values in vars(own).values() if values.ndim == 2):
        values[:, 0], values[:, 1:] = values[np.arange(len(cell)), slot], np.nan
    return cell, own, replace(echoes, fine_range_bin=echoes.range_bin + np.nan_to_num(offset))


def _noise_by_range(found: Map) -> np.ndarray:
    """A wall raises the CFAR's estimate around it, so each range takes its quietest speed's."""
    level = found.floor.means.min(0)
    if len(found.power) < _FEWEST_LOOPS:
        level = np.minimum(level, np.quantile(level, 0.1) + math.log(2))
    return found.floor.unit * np.exp(level)


@functools.lru_cache(maxsize=16)
def _scale(array: Array) -> np.ndarray:
    """`[axes, 2]`: from frequencies to a plane on which the same direction is less than 1 away."""
    scale = array.basis.T @ np.linalg.cholesky(array.metric) / _SAME_BEAMWIDTHS
    return np.pad(scale, ((0, 0), (0, 2 - array.axes))).astype(np.float32)


@functools.lru_cache(maxsize=16)
def _skirt(samples: int) -> np.ndarray:
    """At its highest, which is where the target lies between two bins."""
    steps = np.arange(min(_SKIRT_BINS, samples // 2))
    size = _SKIRT_MARGIN * hann_response(steps - 0.5) / hann_response(np.array(0.5))
    return np.square(size, dtype=np.float32)
