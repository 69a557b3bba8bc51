"""The bindings of wavefronts.h: flattening near targets, and taking shadows out of cells."""

import ctypes
from ctypes import c_float, c_int32, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, held, widest_variant
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.jobs import CellTable, run_job, table_of
from keras_cadmm.radar.processing.kernel.waves import Beams


class AntennaTable(ctypes.Structure):
    """`antenna_table` of wavefronts.h."""

    _fields_ = (
        *((name, c_int32) for name in ("count", "most_rounds")),
        *((name, c_float) for name in ("bin_wavelengths", "settled_radians", "farthest_bins")),
        *((name, c_void_p) for name in ("places", "of_channel")),
    )


class CellCorrection(ctypes.Structure):
    """`cell_correction` of wavefronts.h."""

    _fields_ = tuple((name, c_void_p) for name in ("tables", "antennas", "inverse_gains"))


class ShadowLimits(ctypes.Structure):
    """`shadow_limits` of wavefronts.h."""

    _fields_ = (
        ("most_rounds", c_int32),
        *((name, c_float) for name in ("least_outside", "settled", "most_residual")),
    )


class _FlattenJob(ctypes.Structure):
    _fields_ = (("cells", CellTable), *((name, c_void_p) for name in ("tables", "antennas", "out")))


class _SeparateJob(ctypes.Structure):
    _fields_ = (
        ("cells", CellTable),
        ("correction", CellCorrection),
        ("limits", ShadowLimits),
        ("shadow_count", c_int32),
        *((name, c_void_p) for name in ("shadows", "most_residual", "is_wave")),
    )


def antenna_table(places: np.ndarray, of_channel: np.ndarray, **numbers: float) -> AntennaTable:
    """The table of these different places `[A, 2]`. The keywords are its other fields."""
    return AntennaTable(
        count=len(places),
        places=held(np.ascontiguousarray(places, np.float32)),
        of_channel=held(np.ascontiguousarray(of_channel, np.int32)),
        **numbers,
    )


def cell_correction(
    beams: Beams, antennas: AntennaTable | None, gains: np.ndarray | None
) -> CellCorrection:
    """The correction that divides by these gains, and flattens for these antennas."""
    return CellCorrection(
        tables=beams.address,
        antennas=None if antennas is None else held(antennas),
        inverse_gains=None if gains is None else held((1 / gains).astype(np.complex64)),
    )


def flattened_snapshots(echoes: Echoes, beams: Beams, antennas: AntennaTable) -> np.ndarray:
    """The snapshots of at least one calibrated cell, with each one's strongest target flattened."""
    cells, out = table_of(echoes), np.empty(echoes.snapshots.shape, np.complex64)
    job = _FlattenJob(cells, beams.address, ctypes.addressof(antennas), address(out))
    run_job("flatten", job, widest_variant())
    return out


def separate_cells(
    echoes: Echoes,
    shadows: np.ndarray,
    correction: CellCorrection,
    limits: ShadowLimits,
    most_residual: np.ndarray,
) -> tuple[Echoes, np.ndarray]:
    """At least one cell without its `shadows` `[C, K, M]`, and whether the rest of each is a wave.

    `most_residual` `[C]` takes the place of that of the limits.
    """
    echoes = echoes.but(
        snapshots=np.array(echoes.snapshots, np.complex64, order="C"),
        extra_noise=echoes.extra_noise.astype(float),
    )
    shadows = np.ascontiguousarray(shadows.swapaxes(0, 1), np.complex64)
    most_residual, is_wave = most_residual.astype(np.float32), np.empty(len(echoes), bool)
    cells, arrays = table_of(echoes), map(address, (shadows, most_residual, is_wave))
    job = _SeparateJob(cells, correction, limits, len(shadows), *arrays)
    run_job("separate", job, widest_variant())
    return echoes, is_wave
