"""From corrected cells to their lobes, for the methods of an image that are not the network.

A cell's lobes are the waves that its power is shared among. The spectrum gives their directions,
and the cell itself their total power, since a threshold or a fit may shrink that.
"""

import math
from typing import Any

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.grid import shape_of
from keras_cadmm.geometry.manifold import unit
from keras_cadmm.geometry.similar_lattice import lattice_like
from keras_cadmm.inference.classical.beamformers import iaa, iaa_on
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.imaging import Waves, lobes_of
from keras_cadmm.radar.processing.targets import FitSettings, fit_cells, waves_of

_IAA_ITERATIONS = 12  # it settles in 10 to 15
_IAA_VALUES_AT_ONCE = 2**20  # which bounds the memory


def lobes_by_fit(echoes: Echoes, settings: FitSettings) -> Waves:
    """The fit's targets. One behind the array has no pixel, and gets no power."""
    targets = fit_cells(echoes, settings)
    waves = waves_of(targets, lattice_like(settings.estimator.array))[0]
    fitted_power = np.maximum(np.bincount(waves.cell, waves.power)[waves.cell], 1e-300)
    waves.power[:] *= echoes.power[waves.cell] / fitted_power
    is_behind = np.abs(targets.angle_deg[np.isfinite(targets.angle_deg)]) > 90
    waves.power[is_behind] = 0
    return waves


def lobes_by_iaa(y: np.ndarray, power: np.ndarray, array: AnyArray) -> Waves:
    """The lobes of the spectrum of the iterative adaptive approach (IAA), of at least one cell."""
    lattice = lattice_like(array)
    grid: Any = tuple(2 * n for n in shape_of(lattice.grid_size))  # its peaks stay on the grid
    responses = None if array.is_lattice else _responses(array, grid)
    values_a_cell = max(array.size**2, math.prod(grid) if responses is None else responses.size)
    cells_at_once = max(_IAA_VALUES_AT_ONCE // values_a_cell, 1)
    parts = []
    for first in range(0, len(y), cells_at_once):
        rows = unit(y[first : first + cells_at_once])
        if responses is None:
            spectra = iaa(rows, lattice, grid, _IAA_ITERATIONS)
        else:
            spectra = iaa_on(rows, responses, _IAA_ITERATIONS).reshape(-1, *grid)
        # The spectrum is not sparse. In power, a lobe's wide foot counts less, as it should.
        lobes = lobes_of(np.square(np.abs(spectra)))
        shares = np.sqrt(lobes.power)
        cell = first + lobes.cell
        lobes.power[:] = shares / np.bincount(lobes.cell, shares)[lobes.cell] * power[cell]
        parts.append(Waves(cell, lobes.values))
    return Waves(*map(np.concatenate, zip(*parts, strict=True)))


def _responses(array: AnyArray, grid: tuple[int, ...]) -> np.ndarray:
    """`[bins, M]`: the response at each bin of a lattice's grid, or 0 where it has no direction."""
    lattice = lattice_like(array)
    frequency = lattice.from_vectors(np.moveaxis(np.indices(grid), 0, -1) / grid - 0.5)
    return np.nan_to_num(array.response(**lattice.directions(frequency))).reshape(-1, array.size)
