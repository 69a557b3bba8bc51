"""The cells of images and dense points: all that hold an echo, and not only the peaks."""

import functools

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.processing.cfar import gamma_quantile
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel import imaging
from keras_cadmm.radar.processing.kernel.imaging import Waves
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.migration import stretch_of, turns_beamwidths
from keras_cadmm.radar.processing.windows import hann_response, noise_bandwidth

# The first three were set on streets like those of `benchmark --parts images`, with other seeds.
_MOST_OTHER = 0.2  # of a cell's power, from other directions, if it only repeats its neighbour
_SAME_BEAMWIDTHS = 1 / 3  # two waves that are nearer than this have the same direction
_DIFFUSE = 0.01  # the share of a wall's cell that is no sum of a few plane waves
_SKIRT_MARGIN = 2  # in amplitude, for noise, and for a wide sweep on a long array
_SKIRT_BINS = 32  # where the window is 100 dB down


def dense_cells(rd_map: RangeDopplerMap, correction: Correction | None = None) -> Echoes:
    """Every cell with an echo of its own. Their `gathered` powers add up to the targets' own."""
    channels = len(rd_map.channels.used)
    assert rd_map.for_kernel is not None
    fields = imaging.dense_cells(
        rd_map.for_kernel,
        len(rd_map.cube.planes.values),
        noise=rd_map.noise_by_range,
        skirt=_skirt(rd_map.samples),
        threshold=gamma_quantile(channels, rd_map.settings.false_alarm) / channels,
        most_other=_MOST_OTHER,
        unit=1 / (noise_bandwidth(rd_map.chirps) * noise_bandwidth(rd_map.samples)),
    )
    return rd_map.echoes_with(**fields)


def with_thermal_noise(
    echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction | None = None
) -> Echoes:
    """The cells with the noise of their range's quietest speed.

    The CFAR takes a wall for noise, which would hide all but a cell's strongest target. But a
    wall's cell is not quite a few plane waves either, so a little of it still counts as noise.
    """
    cfar_noise = rd_map.floor.at((rd_map.rows_of(echoes), echoes.range_bin))
    thermal = echoes.noise * rd_map.noise_by_range[echoes.range_bin] / cfar_noise
    noise = np.minimum(echoes.noise, thermal + _DIFFUSE * echoes.power)
    return echoes.but(noise=thermal, extra_noise=echoes.extra_noise + noise - thermal)


def gather_skirts(
    waves: Waves,
    echoes: Echoes,
    samples: int,
    array: Array,
    sweep_share: float,
    apart: np.ndarray | None = None,
) -> np.ndarray:
    """Give each wave the power of its skirts, which are left with 0. Returns the ranges in bins.

    `sweep_share` is as in `Correction`. The cells that are `apart` `[C]` gather only among
    themselves, and so do the others.
    """
    if apart is not None and apart.any():
        ranges = np.empty(len(waves.cell), np.float32)
        for is_own in (apart[waves.cell], ~apart[waves.cell]):
            own = Waves(waves.cell[is_own], waves.values[is_own])
            ranges[is_own] = gather_skirts(own, echoes, samples, array, sweep_share)
            waves.values[is_own] = own.values
        return ranges
    return imaging.gather_skirts(
        waves,
        rows=echoes.doppler_bin,
        bins=echoes.range_bin,
        weights=echoes.gathered,
        shape=(echoes.chirps, samples),
        skirt=_skirt(samples),
        stretches=stretch_of(echoes.doppler_bin, sweep_share),
        radii=1 + turns_beamwidths(echoes, array, sweep_share) / _SAME_BEAMWIDTHS,
        scale=_direction_scale(array),
    )


@functools.lru_cache(maxsize=16)
def _direction_scale(array: Array) -> np.ndarray:
    """The matrix from frequencies to a plane on which the same direction is less than 1 away."""
    scale = array.basis.T @ np.linalg.cholesky(array.metric) / _SAME_BEAMWIDTHS
    return np.pad(scale, (0, 2 - array.axes)).astype(np.float32, order="C")


@functools.lru_cache(maxsize=16)
def _skirt(samples: int) -> np.ndarray:
    """The most power so many bins from a peak, which is where its target lies between two bins."""
    steps = np.arange(min(_SKIRT_BINS, samples // 2))
    size = _SKIRT_MARGIN * hann_response(steps - 0.5) / hann_response(np.array(0.5))
    return np.square(size, dtype=np.float32)
