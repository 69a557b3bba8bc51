"""The binding of bounces.c, which chooses the bounces among a frame's crossed pairs."""

import ctypes
import math
from ctypes import c_float, c_int32, c_void_p
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.kernel.binding import KernelBackend, address, widest_variant
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.jobs import CellMap, CellTable, run_job, table_of
from keras_cadmm.radar.processing.kernel.waves import Beams


class BounceLimits(ctypes.Structure):
    """`bounce_limits` of bounces.c. `multipath` has the values, and says what they mean."""

    _fields_ = (
        *((name, c_float) for name in ("most_excess", "roughness", "most_excess_behind")),
        *((name, c_float) for name in ("of_two_waves", "of_three_waves")),
        *((name, c_float) for name in ("least_error", "most_error", "most_single_residual")),
        *((name, c_float) for name in ("skirt_bins", "skirt_residual", "least_balance")),
    )


class _BouncesJob(ctypes.Structure):
    _fields_ = (
        ("map", CellMap),
        ("cells", CellTable),
        *((name, c_void_p) for name in ("sums", "differences", "engine", "thresholds")),
        ("limits", BounceLimits),
        *((name, c_int32) for name in ("has_motion", "count")),
        *((name, c_void_p) for name in ("fits", "of_two_folds", "doppler", "unexplained")),
        *((name, c_void_p) for name in ("skirts", "uncrossed")),
    )


class PlaneWaveFit(NamedTuple):
    """The fit of the plane waves that a crossed pair must beat."""

    backend: KernelBackend
    thresholds: np.ndarray


class Bounces(NamedTuple):
    """The bounces among a frame's cells.

    Attributes:
        cells: `[B]`, their indices, rising.
        doppler: `[B]`, their Doppler, under the fold that their crossed pair fits.
        uncrossed: `[B, M]`, two plane waves with the directions and the amplitudes of the paths.
        unexplained: `[B]`, the share of each cell that its paths leave.
        skirts: `[C]`, the power that the windows spread of the bounces into each other cell.
    """

    cells: np.ndarray
    doppler: np.ndarray
    uncrossed: np.ndarray
    unexplained: np.ndarray
    skirts: np.ndarray


def bounces_among(
    fits: np.ndarray,
    sums: Beams,
    differences: Beams,
    echoes: Echoes,
    cell_map: CellMap,
    rival: PlaneWaveFit,
    limits: BounceLimits,
    of_two_folds: np.ndarray | None,
) -> Bounces | None:
    """The bounces among one or more `crossed_fit` records, as `bounces_job` describes."""
    cells, uncrossed = table_of(echoes), np.empty(echoes.snapshots.shape, np.complex64)
    doppler, unexplained, skirts = np.zeros((3, len(echoes)))
    job = _BouncesJob(
        cell_map,
        cells,
        sums.address,
        differences.address,
        rival.backend.engine,
        address(rival.thresholds),
        limits,
        math.isfinite(echoes.motion[0, 0]),
        len(fits),
        address(fits),
        None if of_two_folds is None else address(of_two_folds),
        *map(address, (doppler, unexplained, skirts)),
        address(uncrossed),
    )
    if not run_job("bounces", job, widest_variant()):
        return None
    index = np.isfinite(unexplained).nonzero()[0]
    return Bounces(index, doppler[index], uncrossed.take(index, 0), unexplained[index], skirts)
