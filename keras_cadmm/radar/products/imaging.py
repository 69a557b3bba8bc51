"""From a frame's cells to its image."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm.description.models import image_weights_for
from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, check_choice, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.defaults import classical_model
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.request import Policy
from keras_cadmm.radar.processing.dense import gather_skirts, with_thermal_noise
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.abreast import Network
from keras_cadmm.radar.processing.kernel.imaging import Waves, lobes_by
from keras_cadmm.radar.processing.lobes import lobes_by_fit, lobes_by_iaa
from keras_cadmm.radar.processing.migration import with_blur
from keras_cadmm.radar.processing.multipath import without_bounces
from keras_cadmm.radar.processing.near_field import flattened_where_bent
from keras_cadmm.radar.processing.search import KEPT_CHANNEL_SETS, FrameCells
from keras_cadmm.radar.processing.targets import FitSettings
from keras_cadmm.radar.processing.untangling import untangled
from keras_cadmm.radar.products.heat_maps import HEAT_MAPS
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.pixels import Painter, Pixels
from keras_cadmm.radar.walk import InspectedFrame

NETWORK = "cadmm"
FIT = "fit"
METHODS = (NETWORK, *HEAT_MAPS, "iaa", FIT)
_SKIRT_BINS = 4  # cells so far outside the image's ranges may still hold a peak of its skirts


def method_for(radar: Radar, method: str | None) -> str:
    """The method if this radar's array has it, or else for None the default one."""
    if method is None:
        return NETWORK if radar.array.is_lattice else FIT
    method = check_choice(option("method"), method, METHODS)
    if not radar.array.is_lattice and method not in (FIT, "iaa"):
        raise InputError(
            f"{option('method')}: expected fit or iaa for a measured or arbitrary array, got "
            f"{method}, which needs the elements on a lattice"
        )
    return method


@dataclass(frozen=True)
class _Tools:
    """What an image needs for one set of channels. Only its own method's tool is there."""

    lattice: Array
    painter: Painter
    network: Network | None
    estimator: Estimator | None


class Imager:
    """Makes the images of a radar's frames.

    Args:
        samples: The length of a chirp.
        model: The network's name, if the user gave one.
        drops_bounces: Leave out the cells whose echo left and came back in different directions.
    """

    def __init__(
        self,
        radar: Radar,
        pixels: Pixels,
        samples: int,
        method: str,
        model: str | None,
        drops_bounces: bool,
        threads: int | None,
    ) -> None:
        self._radar, self._pixels, self._samples = radar, pixels, samples
        self._method, self._model, self._drops_bounces = method, model, drops_bounces
        self._threads = threads or usable_cores()
        self._tools = self._new_tools(radar)
        self._tools_without_faults = functools.lru_cache(KEPT_CHANNEL_SETS)(self._new_tools)
        self._bins_a_cycle = 0.0  # of Doppler, which adds to the beat frequency
        if radar.chirp:
            loop_s = radar.chirp.loop_s(radar.transmitters)
            self._bins_a_cycle = samples / radar.chirp.sample_rate_hz / loop_s

    def __call__(self, frame: InspectedFrame) -> Image:
        pixels, echoes = self._pixels, frame.cells.echoes
        span = len(pixels.bins) + 2 * _SKIRT_BINS
        if span < self._samples:
            first_bin = pixels.bins[0] - _SKIRT_BINS
            echoes = echoes[(echoes.range_bin - first_bin) % self._samples < span]
        power = self._power(echoes, frame) if len(echoes) else np.zeros(pixels.shape, np.float32)
        return Image(frame.number, power, pixels, self._method, frame.ego_velocity)

    def _new_tools(self, radar: Radar) -> _Tools:
        network = estimator = None
        if self._method == NETWORK:
            network = Network(image_weights_for(radar, self._model, radar is self._radar))
        elif self._method == FIT:
            model = replace(classical_model(radar.array, "nomp"), conjugate=radar.conjugate)
            estimator = Estimator(model, "nomp", threads=self._threads)
        lattice = lattice_like(radar.array)
        painter = Painter(self._pixels, lattice, self._samples)
        return _Tools(lattice, painter, network, estimator)

    def _power(self, echoes: Echoes, frame: InspectedFrame) -> np.ndarray:
        rd_map, correction = frame.cells.rd_map, frame.cells.correction
        inspection, radar = frame.inspection, frame.inspection.radar
        tools = self._tools if radar is self._radar else self._tools_without_faults(radar)
        corrected = correction(echoes.calibrated(inspection.gain_errors), flattened_where_bent)
        echoes, _, bounces = untangled(corrected, rd_map, correction, self._drops_bounces)
        echoes = without_bounces(echoes, bounces)
        if self._method in HEAT_MAPS and frame.cells.drops_still_targets:
            echoes = echoes[~_have_still_waves(echoes, frame.cells)]
        if not len(echoes):
            return np.zeros(self._pixels.shape, np.float32)

        waves: Waves
        if tools.network is not None:
            waves = lobes_by(
                tools.network,
                echoes.snapshots,
                doppler=echoes.doppler,
                turn=echoes.turn,
                conjugate=radar.conjugate,
                threads=self._threads,
            )
        elif tools.estimator is not None:
            policy = Policy(min_count=1, effort=0)
            array_error = max(inspection.array_error or 0.0, radar.least_error)
            settings = FitSettings(tools.estimator, policy, array_error)
            noisy = with_blur(with_thermal_noise(echoes, rd_map), rd_map, correction)
            waves = lobes_by_fit(noisy, settings)
        else:
            y = echoes.aligned.conj() if radar.conjugate else echoes.aligned
            if self._method in HEAT_MAPS:
                return HEAT_MAPS[self._method](y, echoes, radar.array, self._pixels, self._samples)
            waves = lobes_by_iaa(y, echoes.power, radar.array)
        tools.painter.remove_aliases(waves)
        ranges = gather_skirts(waves, echoes, self._samples, tools.lattice, correction.sweep_share)
        doppler = echoes.doppler.take(waves.cell)
        ranges -= self._bins_a_cycle * doppler
        if frame.cells.drops_still_targets:
            waves.power[frame.cells.stand_still(_directions(waves, tools.lattice), doppler)] = 0
        return tools.painter.painted(waves, ranges)


def _have_still_waves(echoes: Echoes, cells: FrameCells) -> np.ndarray:
    """Whether each cell's strongest wave stands still. A heat map has no waves of its own."""
    return cells.stand_still(cells.correction.waves(echoes).direction[:, 0], echoes.doppler)


def _directions(waves: Waves, lattice: Array) -> np.ndarray:
    """`[3, waves]`: their unit vectors. On a linear array the second frequency is 0."""
    across, up = (waves.values[:, :2] / lattice.spacing).T
    return np.array([across, np.sqrt(np.maximum(1 - across**2 - up**2, 0)), up])
