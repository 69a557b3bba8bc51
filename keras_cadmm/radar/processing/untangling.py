"""From the corrected cells of a frame to cells that are each a sum of plane waves, or a bounce."""

from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.bounces import Bounces
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.multipath import find_bounces
from keras_cadmm.radar.processing.shared_cells import shared_cells


class Untangled(NamedTuple):
    """The cells, of which one that holds two folds comes twice in a row, with one of them each.

    Attributes:
        index: Each one's index among the cells that were given.
        bounces: Those among these cells, if there are any.
    """

    echoes: Echoes
    index: np.ndarray  # type: ignore[assignment]
    bounces: Bounces | None


def untangled(
    corrected: Echoes, rd_map: RangeDopplerMap, correction: Correction, finds_bounces: bool = True
) -> Untangled:
    """Settle the folds of cells with several targets, and find the bounces."""
    shared = shared_cells(corrected, correction)
    echoes, of_two_folds, bounces = corrected, None, None
    if shared is not None:
        echoes, of_two_folds = shared.unfolded(corrected), np.ones(len(corrected))
        of_two_folds[shared.cell[shared.is_mixed]] = shared.residual[shared.is_mixed]
    if finds_bounces:
        bounces = find_bounces(echoes, rd_map, correction.array, of_two_folds)
    if shared is None:
        return Untangled(echoes, np.arange(len(echoes)), bounces)
    if bounces is None:
        return Untangled(*shared.split(echoes, shared.is_mixed), None)
    # On a plane, a bounce's two paths can pass for plane waves of two folds.
    echoes, index = shared.split(echoes, shared.is_mixed & ~np.isin(shared.cell, bounces.cells))
    cells = np.searchsorted(index, bounces.cells)
    return Untangled(echoes, index, bounces._replace(cells=cells, skirts=bounces.skirts[index]))
