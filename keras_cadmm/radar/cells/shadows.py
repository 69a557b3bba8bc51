"""Looking past a strong echo at what else a cell holds.

What the windows, phase noise or the mixer spread of an echo into other cells, its shadow, keeps
the echo's pattern across the channels. So it lies in a small space, which the echo's own snapshot
gives without any calibration. What a cell holds outside that space is another target's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.geometry.manifold import unit
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.plane_waves import lone_wave
from keras_cadmm.radar.cells.preparing import prepared
from keras_cadmm.radar.signal.transforms import peak_offset

_LEAST_OUTSIDE = 0.3  # of a wave's energy, to tell it from a shadow: about half a beamwidth aside
MOST_LEFT = 0.15  # of a lone echo, by one wave on an uncalibrated board
MOST_BLURRED = 0.02  # of the energy around a point target, with another pattern
_MOST_ROUNDS, _SETTLED = 8, 1e-3
_FEWEST_POSITIONS = 4  # on fewer, whatever lies outside a shadow is some wave


class Peak(NamedTuple):
    """Of cells `[C]`.

    Attributes:
        offsets: `[2, C]`, from the cell to the peak, along Doppler and along the range.
        is_point: The neighbours hold the same pattern as the cell, unlike in clutter.
    """

    energy: np.ndarray
    offsets: np.ndarray
    is_point: np.ndarray


class Separated(NamedTuple):
    """Cells `[C]` without their shadows, which is right where the rest `is_wave`."""

    echoes: Echoes
    is_wave: np.ndarray


def energy(values: np.ndarray) -> np.ndarray:
    return (np.square(values.real) + np.square(values.imag)).sum(-1)


def outside(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What `values` `[..., C, M]` hold outside the space of orthonormal rows `[C, K, M]`."""
    return values - ((basis.conj() @ values[..., None]) * basis).sum(-2)


def peak_outside(found: Map, rows: np.ndarray, bins: np.ndarray, basis: np.ndarray) -> Peak:
    """What these cells and their neighbours hold outside their shadows."""
    cross = outside(found.at(*found.cross(rows, bins)), basis)
    sizes = np.abs((cross * unit(cross[1, 0]).conj()).sum(-1))
    total, noise = energy(cross).sum((0, 1)), found.floor.at((rows, bins))
    is_point = total - np.square(sizes).sum((0, 1)) < MOST_BLURRED * total + 4 * noise
    return Peak(np.square(sizes[1, 0]), peak_offset(*sizes), is_point)


def separated(
    echoes: Echoes, found: Map, shadows: np.ndarray, most_left: Any = MOST_LEFT
) -> Separated:
    """Each cell as the one wave that explains it outside its `shadows` `[C, K, taken]`.

    That wave has a part inside the shadows too, which is put back. It may leave `most_left`.
    """
    detector, array = found.detector, found.detector.array
    if array is None or array.distinct < _FEWEST_POSITIONS or not len(echoes):
        return Separated(echoes, np.zeros(len(echoes), bool))
    basis = np.stack([found.decoded(one, echoes.doppler) for one in shadows.swapaxes(0, 1)], -1)
    vectors, sizes, _ = np.linalg.svd(basis.astype(complex), full_matrices=False)
    basis = (vectors * (sizes > 1e-6 * sizes[:, :1])[:, None]).swapaxes(1, 2)
    y = rest = outside(echoes.snapshots, basis) + 1e-30
    chirps = len(found.power)
    seen = prepared(replace(echoes, snapshots=rest), array, detector.gains, detector, chirps)
    factors = seen.aligned / rest
    for _ in range(_MOST_ROUNDS):
        wave = lone_wave(y * factors, array) / factors
        visible = outside(wave, basis)
        share = energy(visible) / energy(wave)
        size = (visible.conj() * rest).sum(-1) / (np.maximum(share, _LEAST_OUTSIDE) * energy(wave))
        last, y = y, rest + size[:, None] * (wave - visible)
        if (energy(y - last) < _SETTLED**2 * energy(y) + array.size * echoes.noise).all():
            break
    left = energy(rest - size[:, None] * visible) - 2 * array.size * echoes.noise
    is_wave = (share > _LEAST_OUTSIDE) & (left < most_left * energy(rest))
    ridge = echoes.ridge + is_wave * np.maximum(left, 0) / 2  # or the fit would make targets of it
    snapshots = np.where(is_wave[:, None], y, echoes.snapshots).astype(np.complex64)
    return Separated(replace(echoes, snapshots=snapshots, ridge=ridge), is_wave)


def strongest_apart(
    rows: np.ndarray, bins: np.ndarray, strength: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Which of these cells have no stronger one beside them."""
    rank = np.argsort(np.argsort(strength))
    is_beside = are_beside(rows, rows, shape[0]) & are_beside(bins, bins, shape[1])
    return ~(is_beside & (rank[:, None] < rank)).any(1)


def are_beside(places: np.ndarray, others: np.ndarray, length: int) -> np.ndarray:
    """`[places, others]`: at most one apart, on an axis that wraps."""
    return (places[:, None] - others + 1) % length <= 2
