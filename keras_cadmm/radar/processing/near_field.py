"""Making a near target, or one seen with a wide sweep, the plane wave that the estimator fits.

A near target's wavefront is curved. And a target to one side is farther from some antennas than
from others, so its peak is off the cell's range bin by more in some channels. A long array would
take either for several targets.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.radar.processing.complex_math import phasors
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import beams_of
from keras_cadmm.radar.processing.kernel.wavefronts import (
    AntennaTable,
    antenna_table,
    flattened_snapshots,
)
from keras_cadmm.radar.processing.plane_waves import single_fit
from keras_cadmm.radar.processing.windows import hann_response

# In radians, or in range bins, which change an amplitude by about the same share. It leaves 0.25%
# of an echo unexplained, which is less than a good calibration does.
_SLIGHT = 0.05
_MOST_ROUNDS = 2  # of finding the direction and flattening for it
_SETTLED_RADIANS = 0.1  # a smaller change of the phases hardly moves the direction
_FARTHEST_BINS = 1.2  # off its peak; beyond that, a channel's noise would be raised too much
_STEP_BINS = 1e-4  # of the table of the window's response
_RESPONSES = hann_response(np.arange(0, _FARTHEST_BINS + 2 * _STEP_BINS, _STEP_BINS)).astype("f")


@dataclass(frozen=True)
class Antennas:
    """Where a board's antennas are, in wavelengths.

    Attributes:
        places: `[2, M, 2]`: x and z of each channel's TX antenna, and of its RX antenna.
        bin_wavelengths: The length of a range bin.
    """

    places: np.ndarray
    bin_wavelengths: float

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The different places `[A, 2]`, and the index `[2, M]` of each channel's among them."""
        places, index = np.unique(self.places @ [1, 1j], return_inverse=True)
        return np.stack([places.real, places.imag], -1), index.reshape(2, -1)

    @functools.cached_property
    def for_kernel(self) -> AntennaTable:
        """The antennas as the kernel takes them."""
        return antenna_table(
            *self.distinct,
            most_rounds=_MOST_ROUNDS,
            bin_wavelengths=self.bin_wavelengths,
            settled_radians=_SETTLED_RADIANS,
            farthest_bins=_FARTHEST_BINS,
        )

    @functools.cached_property
    def farthest_bent_bin(self) -> float:
        """Beyond this range bin, an echo is a plane wave to within a good calibration's error."""
        endfire_offsets_bins = self.places.sum(0) / 2 / self.bin_wavelengths
        if endfire_offsets_bins.std(0).max() > _SLIGHT:
            return math.inf
        squared_distances = np.square(self.places).sum((0, 2))
        return float(np.pi * squared_distances.std() / self.bin_wavelengths / _SLIGHT)


def flattened(echoes: Echoes, array: AnyArray, antennas: Antennas | None) -> Echoes:
    """Calibrated cells, with the strongest target of each made a plane wave."""
    if antennas is None or not len(echoes):
        return echoes
    beams = beams_of(array, tuple(echoes.turn.tolist()), False)
    if beams is None:
        return _with_numpy(echoes, array, antennas)
    return echoes.but(snapshots=flattened_snapshots(echoes, beams, antennas.for_kernel))


def _with_numpy(echoes: Echoes, array: AnyArray, antennas: Antennas) -> Echoes:
    """The same where the kernel has no beams for the array."""
    lattice, sines = check_array(array), np.zeros((len(echoes), 2))
    factors = _flattening(antennas, echoes, sines)
    unsettled = np.arange(len(echoes))
    for _ in range(_MOST_ROUNDS):
        last = factors[unsettled]
        frequency = single_fit(echoes.aligned[unsettled] * last, lattice).frequency
        sines[unsettled, : lattice.axes] = lattice.vectors(frequency) / lattice.spacing
        factors[unsettled] = _flattening(antennas, echoes[unsettled], sines[unsettled])
        change_radians = np.abs((factors[unsettled] * last.conj()).imag).max(-1)
        unsettled = unsettled[change_radians >= _SETTLED_RADIANS]
        if not len(unsettled):
            break
    return replace(echoes, snapshots=echoes.snapshots * factors)


def flattened_where_bent(echoes: Echoes, array: AnyArray, antennas: Antennas | None) -> Echoes:
    """The same for an image: only the cells that need it, and counting with their old power."""
    if antennas is None or not len(echoes) or echoes.range_bin[0] > antennas.farthest_bent_bin:
        return echoes
    is_bent = echoes.range_bin <= antennas.farthest_bent_bin
    flat = flattened(echoes[is_bent], array, antennas)
    snapshots, gathered = echoes.snapshots.copy(), echoes.gathered.copy()
    snapshots[is_bent] = flat.snapshots
    gathered[is_bent] *= echoes.power[is_bent] / np.maximum(flat.power, 1e-300)
    return replace(echoes, snapshots=snapshots, gathered=gathered)


def flattened_towards(
    echoes: Echoes, antennas: Antennas | None, angle_deg: float, elevation_deg: float
) -> Echoes:
    """The same for a target in a known direction. The cells need not be calibrated."""
    if antennas is None:
        return echoes
    azimuth, elevation = np.radians([angle_deg, elevation_deg])
    sines = np.tile([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], (len(echoes), 1))
    return replace(echoes, snapshots=echoes.snapshots * _flattening(antennas, echoes, sines))


def _flattening(antennas: Antennas, echoes: Echoes, sines: np.ndarray) -> np.ndarray:
    """The factors `[C, M]` that flatten a target in each of the directions `sines` `[C, 2]`."""
    sines = sines / np.maximum(np.linalg.norm(sines, axis=-1, keepdims=True), 1)
    places, of_channel = antennas.distinct

    def out_and_back(of_antenna: np.ndarray) -> np.ndarray:
        return of_antenna.astype(np.float32)[:, of_channel].sum(1)

    # In wavelengths, [C, antennas]: how far each antenna lies towards the target, and its path.
    towards = sines @ places.T
    distance = np.maximum(echoes.fine_range_bin, 1)[:, None] * antennas.bin_wavelengths
    paths = np.sqrt(np.maximum(distance**2 - 2 * distance * towards + np.square(places).sum(-1), 0))
    curvature = out_and_back(paths - distance + towards)
    farther_bins = out_and_back((paths - distance) / 2 / antennas.bin_wavelengths)
    mean_offset = echoes.range_offset[:, None].astype(np.float32)
    own_offset = mean_offset + farther_bins - farther_bins.mean(-1, keepdims=True)
    return phasors(-curvature) * (_response(mean_offset) / _response(own_offset))


def _response(offsets: np.ndarray) -> np.ndarray:
    """`hann_response` from a table, since a long array has many channels."""
    steps = np.minimum(np.abs(offsets), _FARTHEST_BINS) / _STEP_BINS
    return _RESPONSES.take((steps + 0.5).astype(int))
