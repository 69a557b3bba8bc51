"""The cube that the virtual channels would give if each transmitter had been heard alone."""

from collections.abc import Sequence

import numpy as np

from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.cube import Cube
from keras_cadmm.radar.processing.division.choice import settled_claims
from keras_cadmm.radar.processing.division.collisions import Collisions
from keras_cadmm.radar.processing.division.lines import Lines
from keras_cadmm.radar.processing.kernel.claims import Claims
from keras_cadmm.radar.processing.kernel.frames import Planes

_AROUND = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)  # the steps to a cell's patch of 3 x 3 cells


class VirtualCube(Cube):
    """It holds only the cells with echoes, and the cells that touch those.

    All others share the first place of the planes, which holds zeros. Their power is the noise's.

    Args:
        channels: The virtual channels to hold, which count transmitter by transmitter.
        counted: As in `Cube`.

    Attributes:
        empty_power: `[samples]`, the power of those other cells.
    """

    def __init__(self, lines: Lines, channels: Sequence[int], counted: int) -> None:
        self._lines, (sender, self._receiver) = lines, lines.index_of(channels)
        claims, is_unsure = settled_claims(lines)
        rows, bins = _with_margins(claims)
        y = lines.values(rows, bins)
        extra_noise = _separate(y[: len(claims.rows)], lines, claims)
        is_emptied = _empty_margins(y, rows, bins, lines, claims)
        margins = len(y) - len(claims.rows)
        self._extra_noise = np.pad(extra_noise, (1, margins))
        self._is_unsure = np.pad(is_unsure, (1, margins))

        values = np.zeros((len(channels), 1 + len(y)), np.complex64)
        values[:, 1:] = y[:, sender, self._receiver].T
        places = np.zeros(claims.owner.shape, np.int32)
        places[rows, bins] = np.arange(1, 1 + len(y))
        noise = lines.noise / lines.cube.counted
        self.empty_power = counted * noise
        power = np.tile(self.empty_power.astype(np.float32), (len(places), 1))
        emptied_noise = is_emptied[:, sender[:counted]].sum(1) * noise[bins]
        power[rows, bins] = energy(values[:counted, 1:].T) + emptied_noise
        super().__init__(Planes(values, power, power.max(0), places, is_by_kernel=False), counted)

    def extra_noise(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The variance that each channel of these cells has beyond the thermal noise."""
        return self._extra_noise[self.planes.places[rows, bins]]

    def is_unsure(self, rows: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Whether each of these cells may well belong to another speed."""
        return self._is_unsure[self.planes.places[rows, bins]]

    def noise(self, cells: int) -> np.ndarray:
        return self._lines.cube.noise(cells)[self._receiver]

    def remove_static(self) -> None:
        super().remove_static()
        self.planes.values[:, 0] = 0


def _with_margins(claims: Claims) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the bins of the claims, followed by those of the other cells around them."""
    chirps, samples = claims.owner.shape
    is_margin = np.zeros(claims.owner.shape, bool)
    is_margin[(claims.rows + _AROUND[0]) % chirps, (claims.bins + _AROUND[1]) % samples] = True
    is_margin[claims.rows, claims.bins] = False
    rows, bins = np.divmod(np.flatnonzero(is_margin), samples)
    return np.concatenate([claims.rows, rows]), np.concatenate([claims.bins, bins])


def _separate(y: np.ndarray, lines: Lines, claims: Claims) -> np.ndarray:
    """Leave each claim its own part of its lines `y`, in place. Returns its extra noise."""
    rows, bins, count = claims.rows, claims.bins, len(claims.rows)
    places = lines.bands.rows_of_lines(rows), bins[:, None]
    ghosts = (claims.allowance[places] * (claims.of_line[places] == 1)).mean(1)
    extra_noise = (ghosts + lines.ridge[bins]).astype(float) / lines.cube.counted

    collisions = Collisions(lines, claims)
    levels = collisions.levels[:count]
    shared = np.flatnonzero((collisions.others(rows, bins, levels, count) >= 0).any(1))
    if len(shared):
        y[shared], doubt = collisions.settled(shared, error=None).own_parts()
        extra_noise[shared] += doubt
    return extra_noise


def _empty_margins(
    y: np.ndarray, rows: np.ndarray, bins: np.ndarray, lines: Lines, claims: Claims
) -> np.ndarray:
    """Set the margins' lines that hold other echoes to 0, in place. Returns which, `[C, T]`."""
    places = lines.bands.rows_of_lines(rows), bins[:, None]
    ghosts = claims.allowance[places] + lines.ridge[bins, None]
    is_emptied = (claims.of_line[places] > 0) | (ghosts > lines.noise[bins, None])
    is_emptied[: len(claims.rows)] = False
    y[is_emptied] = 0
    return is_emptied
