"""The bindings of the stages that follow the fit: fitted_skirts.c and measures.c."""

import ctypes
from ctypes import c_double, c_float, c_int32, c_void_p

import numpy as np

from keras_cadmm.inference.kernel.binding import address, library
from keras_cadmm.inference.targets import PlanarTargets, Targets
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel.jobs import (
    CellMap,
    CellTable,
    SpreadTable,
    run_job,
    table_of,
)

_MEASURES = 6  # of each target


class _TargetTable(ctypes.Structure):
    """`target_table` of targets.h."""

    _fields_ = (
        ("slots", c_int32),
        *((name, c_void_p) for name in ("count", "saturated", "amplitude", "angle_deg")),
        *((name, c_void_p) for name in ("angle_std_deg", "elevation_deg", "elevation_std_deg")),
    )


class SkirtSettings(ctypes.Structure):
    """`skirt_settings` of fitted_skirts.c."""

    _fields_ = (
        *((name, SpreadTable) for name in ("slow", "fast")),
        ("envelope", c_void_p),
        *((name, c_float) for name in ("amplitude_deviations", "direction_deviations")),
        ("widest_beamwidths", c_float),
        *((name, c_float * 4) for name in ("reduction", "metric")),
    )


class _DropJob(ctypes.Structure):
    _fields_ = (
        ("cells", CellTable),
        ("targets", _TargetTable),
        *((name, c_void_p) for name in ("settings", "is_spared")),
    )


class MeasureConstants(ctypes.Structure):
    """`measure_constants` of measures.c."""

    _fields_ = (
        ("still_reach_bins", c_int32),
        *((name, c_float) for name in ("variance_in_the_middle", "more_variance_at_the_edge")),
        *((name, c_float) for name in ("width_deviations", "point_width_bins", "farthest_bins")),
        ("most_noise_gain", c_float),
    )


class _MeasuresJob(ctypes.Structure):
    _fields_ = (
        ("map", CellMap),
        *((name, CellTable) for name in ("cells", "recorded")),
        ("targets", _TargetTable),
        ("constants", c_void_p),
        ("is_dense", c_int32),
        ("stretch_a_bin", c_double),
        *((name, c_void_p) for name in ("places", "index", "is_bounce")),
        ("count", c_int32),
        ("out", c_void_p),
    )


def takes(targets: Targets) -> bool:
    """Whether there is a kernel, and targets in the types of `empty_targets`."""
    is_plain = targets.angle_deg.dtype == np.float32 and targets.count.dtype == np.int32
    return library() is not None and is_plain and len(targets.count) > 0


def drop_skirts(
    targets: Targets, echoes: Echoes, settings: SkirtSettings, is_spared: np.ndarray
) -> None:
    """Change the targets of these cells in place, as `drop_job` describes."""
    cells = table_of(echoes)
    job = _DropJob(cells, _table_of(targets), ctypes.addressof(settings), address(is_spared))
    run_job("drop_skirts", job)


def measures(
    cell_map: CellMap,
    echoes: Echoes,
    recorded: Echoes,
    targets: Targets,
    *,
    constants: MeasureConstants,
    is_dense: bool,
    stretch_a_bin: float,
    places: np.ndarray,
    index: np.ndarray,
    is_bounce: np.ndarray,
    count: int,
) -> np.ndarray:
    """The `out` of a `measures_job`, of at least one target. The keywords are its fields."""
    # A dense row has one target, and so needs no snapshot.
    tables = table_of(echoes, None if is_dense else echoes.aligned), table_of(recorded)
    index, out = np.ascontiguousarray(index, np.int64), np.empty((_MEASURES, count))
    job = _MeasuresJob(
        cell_map,
        *tables,
        _table_of(targets),
        ctypes.addressof(constants),
        is_dense,
        stretch_a_bin,
        address(places),
        address(index),
        address(is_bounce),
        count,
        address(out),
    )
    run_job("measure_targets", job)
    return out


def _table_of(targets: Targets) -> _TargetTable:
    arrays = [targets.count, targets.saturated, targets.amplitude]
    arrays += [targets.angle_deg, targets.angle_std_deg]
    if isinstance(targets, PlanarTargets):
        arrays += [targets.elevation_deg, targets.elevation_std_deg]
    return _TargetTable(targets.angle_deg.shape[1], *map(address, arrays))
