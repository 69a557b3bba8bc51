"""The speed of a slow target, once what stands still has been taken out.

That leaves two lobes of it, on either side of zero speed, and neither is at its speed. Their ratio
gives the speed.
"""

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import STILL_REACH_BINS, RangeDopplerMap
from keras_cadmm.radar.processing.windows import hann_response

_ROWS = np.array([-3, -2, -1, 1, 2, 3])  # from zero speed; they hold both lobes
_SPEEDS = np.arange(-3, 3, 0.02) + 0.01  # those that are tried, in Doppler bins
_FARTHEST_BINS = 1.2  # from a lobe's cell to its target's speed


def without_still_remains(
    echoes: Echoes, rd_map: RangeDopplerMap, correction: Correction
) -> Echoes:
    """Slow cells at their own speed. One that belongs in the bin of zero speed counts as still."""
    if not rd_map.settings.remove_static:
        return echoes
    cells = np.flatnonzero(np.abs(echoes.doppler_bin) <= STILL_REACH_BINS)
    if not cells.size:
        return echoes
    slow = echoes[cells]
    rows, beside = rd_map.rows_of(slow), _ROWS[2 * np.abs(_ROWS) <= rd_map.chirps]
    # [rows, C]: how much of each cell's own pattern the rows around zero speed hold.
    column = rd_map.at((rd_map.centre + beside[:, None]) % rd_map.chirps, slow.range_bin)
    profile = (column * rd_map.at(rows, slow.range_bin).conj()).sum(-1).real
    likeness = np.abs(_remains(beside) @ profile)
    is_near = np.abs(_SPEEDS[:, None] - slow.doppler_bin) <= _FARTHEST_BINS
    speed = _SPEEDS[np.where(is_near, likeness, 0).argmax(0)]

    offsets = np.array([speed - slow.doppler_bin, slow.range_offset])
    placed = rd_map.echoes(rows, slow.range_bin, offsets)
    if rd_map.channels.phase_codes is None:
        placed.snapshots[:] = slow.snapshots  # which may have lost a neighbour's shadow
    placed.extra_noise[:], placed.gathered[:] = slow.extra_noise, slow.gathered
    return echoes.changed(cells, [placed[np.abs(speed) >= 0.5]])


def _remains(rows: np.ndarray) -> np.ndarray:
    """`[speeds, rows]`: what the removal leaves of a target, at unit energy."""
    remains = hann_response(rows - _SPEEDS[:, None])
    remains -= hann_response(_SPEEDS)[:, None] * hann_response(rows)
    return unit(remains * (-1.0) ** rows)
