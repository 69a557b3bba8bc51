"""The speed of a slow target, once what stands still has been taken out.

That leaves two lobes of it, on either side of zero speed, and neither is at its speed. Their ratio
gives the speed.
"""

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.signal.transforms import hann_response

_REACH_BINS = 2  # of the cells that the removal changes, and of their neighbours
_ROWS = np.array([-3, -2, -1, 1, 2, 3])
_SPEEDS = np.arange(-3, 3, 0.02) + 0.01  # in Doppler bins


def without_still_remains(echoes: Echoes, found: Map) -> Echoes:
    """Slow cells at their own speed. One that belongs in the bin of zero speed counts as still."""
    if not found.detector.remove_static:
        return echoes
    if not (cells := np.flatnonzero(np.abs(echoes.doppler_bin) <= _REACH_BINS)).size:
        return echoes
    slow, chirps = echoes[cells], len(found.power)
    rows, beside = found.rows_of(slow), _ROWS[2 * np.abs(_ROWS) <= chirps]
    column = found.at((found.centre + beside[:, None]) % chirps, slow.range_bin)
    profile = (column * found.at(rows, slow.range_bin).conj()).sum(-1).real
    speed = _SPEEDS[
        np.where(
            np.abs(_SPEEDS[:, None] - slow.doppler_bin) <= 1.2,
            np.abs(_remains(beside) @ profile),
            0,
        ).argmax(0)
    ]
    offsets = np.array([speed - slow.doppler_bin, slow.fine_range_bin - slow.range_bin])
    placed = found.echoes(rows, slow.range_bin, offsets)
    if found.detector.phase_codes is None:
        placed.snapshots[:] = slow.snapshots  # which may have lost a neighbour's shadow
    placed.ridge[:], placed.gathered[:] = slow.ridge, slow.gathered
    return echoes.changed(cells, placed[np.abs(speed) >= 0.5])


def _remains(rows: np.ndarray) -> np.ndarray:
    """`[speeds, rows]`: what the removal leaves of a target, at unit energy."""
    left = hann_response(rows - _SPEEDS[:, None])
    left -= hann_response(_SPEEDS)[:, None] * hann_response(rows)
    return unit(left * (-1.0) ** rows)
