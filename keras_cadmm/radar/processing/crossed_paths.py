"""The fit of an echo that left in one direction and came back from another.

Out towards a and back from b, a channel of a MIMO array has the response tx(a) rx(b). The reverse
path is as long and as strong, so the same cell holds tx(b) rx(a) too. With the middle m of the two
directions and half the step h between them, this *crossed pair* is

    exp(j m (TX + RX)) cos(h (TX - RX) + phase)

where TX and RX are the places of the channel's antennas. Its square is mostly one plane wave from
2 m. So a cell is fitted only if it is no plane wave itself, and its square is one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.array import check_array
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.fold_waves import period_of
from keras_cadmm.radar.processing.kernel.waves import Beams, can_sweep, crossed_fits

_FEWEST_TARGETS = 3  # that the array must resolve, or two plane waves would fit whatever it sees


class CrossedLimits(NamedTuple):
    """What the kernel asks of a fit. `multipath` has the values.

    Attributes:
        least_single: The share of the cell that one plane wave leaves unexplained.
        least_coherence: The share of the squared cell that is one plane wave.
        most_residual: The share of the cell that the pair leaves unexplained.
        least_balance: The amplitude of its weaker path over that of the stronger.
        least_apart: The share of a plane wave from one direction that one from the other leaves.
        of_two_waves: Its residual over that of two plane waves, unless it has a source.
        least_balance_behind: The balance of a pair that has a source.
        least_outwards: The sine by which its other direction lies farther aside than the source.
        source_share: Of the source's cell, which comes from the pair's inner direction.
        source_bins, source_doppler_bins: By how much the source may be nearer, and faster.
        empty: The share of the source's power that no cell in front of its skirt has.
    """

    least_single: float
    least_coherence: float
    most_residual: float
    least_balance: float
    least_apart: float
    of_two_waves: float
    least_balance_behind: float
    least_outwards: float
    source_share: float
    source_bins: float
    source_doppler_bins: float
    empty: float


@dataclass(frozen=True, eq=False)
class CrossedPaths:
    """Fits crossed pairs to the cells of one array, with beams at TX + RX and at TX - RX."""

    sums: Beams
    differences: Beams

    def fits(
        self, echoes: Echoes, power: np.ndarray, tries_folds: bool, limits: CrossedLimits
    ) -> np.ndarray:
        """The `crossed_fit` records of this map's calibrated cells that are within the limits."""
        folds = self.sums.folds if tries_folds else 1
        return crossed_fits(self.sums, self.differences, echoes, power, folds, limits)


@functools.lru_cache(maxsize=16)
def crossed_paths_of(
    array: AnyArray, channels: tuple[int, ...], receivers: int, turn: tuple[float, ...]
) -> CrossedPaths | None:
    """The fit for these channels of a frame, or None if their array cannot show a crossed pair.

    That takes a lattice on which each channel's place is its transmitter's plus its receiver's.
    """
    sender, receiver = np.divmod(channels, receivers)
    if not array.is_lattice or array.max_targets < _FEWEST_TARGETS:
        return None
    if not np.ptp(sender) or not np.ptp(receiver):
        return None
    lattice, spacing = check_array(array).lattice, np.ravel(check_array(array).spacing)
    is_sender, is_receiver = (kind[:, None] == np.unique(kind) for kind in (sender, receiver))
    antennas = np.hstack([is_sender, is_receiver])
    places = np.linalg.lstsq(antennas, lattice)[0]
    signs = np.repeat([1, -1], [is_sender.shape[1], is_receiver.shape[1]])
    differences = (antennas * signs) @ places
    differences = np.rint(differences - differences[0]).astype(int)
    if not np.allclose(antennas @ places, lattice, atol=1e-6):
        return None
    if not can_sweep(lattice) or not can_sweep(differences):
        return None
    return CrossedPaths(
        Beams(lattice, spacing, np.array(turn), period_of(turn)),
        Beams(differences, spacing, np.zeros(len(turn)), 1),
    )
