"""Making a near target, or one seen with a wide sweep, the plane wave that the estimator fits.

A near target's wavefront is curved. And a target to one side is farther from some antennas than
from others, so its peak is off the cell's range bin by more in some channels. A long array would
take either for several targets.
"""

from dataclasses import replace

import numpy as np

from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.cells.detector import Antennas
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.plane_waves import lone_fit
from keras_cadmm.radar.signal.transforms import hann_response

_ROUNDS = 2
_SETTLED_RADIANS = 0.1  # a smaller change of the phases hardly moves the direction
_FARTHEST_BINS = 1.2  # off its peak; beyond that, a channel's noise would be raised too much


def flattened(
    echoes: Echoes,
    array: Array,
    antennas: Antennas | None,
    direction: tuple[float, float] | None = None,
) -> Echoes:
    """The cells with their strongest target made a plane wave.

    That depends on the target's direction. Unless it is given, in degrees, it is found from the
    cells, which must then be calibrated.
    """
    if antennas is None or not len(echoes):
        return echoes
    sines, y = np.zeros((len(echoes), 2)), echoes.aligned()
    if direction is not None:
        azimuth, elevation = np.radians(direction)
        sines += [np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    factors = _flattening(antennas, echoes, sines)
    for _ in range(_ROUNDS if direction is None else 0):
        sines[:, : array.axes] = array.vectors(lone_fit(y * factors, array)[1]) / array.spacing
        last, factors = factors, _flattening(antennas, echoes, sines)
        if np.abs((factors * last.conj()).imag).max() < _SETTLED_RADIANS:
            break
    return replace(echoes, snapshots=echoes.snapshots * factors)


def _flattening(antennas: Antennas, echoes: Echoes, sines: np.ndarray) -> np.ndarray:
    """`[C, M]` factors."""
    sines = sines / np.maximum(np.linalg.norm(sines, axis=-1, keepdims=True), 1)
    along = np.einsum("ca,kma->ckm", sines, antennas.places)
    reach = np.maximum(echoes.fine_range_bin, 1)[:, None, None] * antennas.range_bin
    paths = np.sqrt(
        np.maximum(reach**2 - 2 * reach * along + np.square(antennas.places).sum(-1), 0)
    )
    curvature, bins = (paths - reach + along).sum(1), paths.sum(1) / 2 / antennas.range_bin
    middle = (echoes.fine_range_bin - echoes.range_bin)[:, None]
    own = middle + bins - bins.mean(-1, keepdims=True)
    at_middle, at_own = (
        hann_response(offset.clip(-_FARTHEST_BINS, _FARTHEST_BINS)) for offset in (middle, own)
    )
    return np.exp(-2j * np.pi * curvature) * at_middle / at_own
