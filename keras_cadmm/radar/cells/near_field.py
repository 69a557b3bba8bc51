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
from keras_cadmm.radar.signal.transforms import hann_response, phasors

_ROUNDS = 2
_SETTLED_RADIANS = 0.1  # a smaller change of the phases hardly moves the direction
_FARTHEST_BINS = 1.2  # off its peak; beyond that, a channel's noise would be raised too much
_STEP_BINS = 1e-4
_RESPONSES = hann_response(np.arange(0, _FARTHEST_BINS + 2 * _STEP_BINS, _STEP_BINS)).astype("f")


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
    sines, y = np.zeros((len(echoes), 2)), echoes.aligned
    if direction is not None:
        azimuth, elevation = np.radians(direction)
        sines += [np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    factors = _flattening(antennas, echoes, sines)
    cells = np.arange(len(echoes))  # those that have not settled
    for _ in range(_ROUNDS if direction is None else 0):
        last = factors[cells]
        frequency = lone_fit(y[cells] * last, array)[1]
        sines[cells, : array.axes] = array.vectors(frequency) / array.spacing
        factors[cells] = _flattening(antennas, echoes[cells], sines[cells])
        cells = cells[np.abs((factors[cells] * last.conj()).imag).max(-1) >= _SETTLED_RADIANS]
        if not len(cells):
            break
    return replace(echoes, snapshots=echoes.snapshots * factors)


def _flattening(antennas: Antennas, echoes: Echoes, sines: np.ndarray) -> np.ndarray:
    """`[C, M]` factors."""
    sines = sines / np.maximum(np.linalg.norm(sines, axis=-1, keepdims=True), 1)
    places, of_channel = antennas.distinct
    along = sines @ places.T
    reach = np.maximum(echoes.fine_range_bin, 1)[:, None] * antennas.range_bin
    paths = np.sqrt(np.maximum(reach**2 - 2 * reach * along + np.square(places).sum(-1), 0))
    curvature, longer = (
        values.astype(np.float32)[:, of_channel].sum(1)
        for values in (paths - reach + along, (paths - reach) / 2 / antennas.range_bin)
    )
    middle = (echoes.fine_range_bin - echoes.range_bin)[:, None].astype(np.float32)
    own = middle + longer - longer.mean(-1, keepdims=True)
    return phasors(-curvature) * (_response(middle) / _response(own))


def _response(offsets: np.ndarray) -> np.ndarray:
    """From a table, since a long array has many channels."""
    return _RESPONSES.take(
        (np.minimum(np.abs(offsets), _FARTHEST_BINS) / _STEP_BINS + 0.5).astype(int)
    )
