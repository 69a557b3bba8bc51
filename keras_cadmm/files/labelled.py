"""Snapshots with their true targets: what `simulate` writes, and `evaluate` and `train` read.

Format 1 has `snapshots` `[B, M]` and `angle_deg` `[B, K]`, NaN where unused. It may have
`amplitude` `[B, K]`, `noise_variance` `[B]`, `snr_db` `[B]`, `positions` `[M]` with `spacing`, and
`format_version`. Format 2 is a planar array's: it adds `elevation_deg` `[B, K]`, its `positions`
are `[M, 2]`, and its `spacing` may be a pair. A user's own file may be .npz, MATLAB or HDF5.
"""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_positive
from keras_cadmm.evaluation.scenes import Scenes
from keras_cadmm.files.containers import DataFile, is_wave
from keras_cadmm.files.variables import Variables
from keras_cadmm.geometry.array import Array, wrap
from keras_cadmm.geometry.planar import frequency_of, make_array


@dataclass(frozen=True)
class Labelled:
    """Scenes, and the SNR of each, which is NaN where the file gives none."""

    scenes: Scenes
    snr_db: np.ndarray

    def by_snr(self) -> dict[float, Scenes]:
        groups = np.unique(self.snr_db, return_inverse=True)
        return {float(snr): self.scenes[groups[1] == i] for i, snr in enumerate(groups[0])}


def labelled_npz(array: Array, by_snr: dict[float, Scenes]) -> bytes:
    """The content of the .npz file."""
    groups = list(by_snr.values())
    arrays: dict[str, Any] = {
        "format_version": np.array(array.axes),
        "positions": np.array(array.positions),
        "spacing": np.array(array.spacing),
        "snapshots": np.concatenate([scenes.snapshots for scenes in groups]),
        **array.directions(np.concatenate([scenes.frequency for scenes in groups])),
        "amplitude": np.concatenate([scenes.amplitude for scenes in groups]),
        "noise_variance": np.hstack([np.asarray(scenes.noise_variance) for scenes in groups]),
        "snr_db": np.repeat(list(by_snr), [len(scenes.snapshots) for scenes in groups]),
    }
    np.savez(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def is_labelled(variables: Variables | None) -> bool:
    return {"snapshots", "angle_deg"} <= set(variables or ())


def stored_geometry(file: DataFile) -> tuple[Any, Any]:
    """The positions and the spacing, each if these are labelled snapshots that have it."""
    if is_wave(file.path) or (variables := file.variables) is None or not is_labelled(variables):
        return None, None
    if (version := np.ravel(variables.get("format_version", 1)).tolist()) not in ([1], [2]):
        raise InputError(
            f"{file.path}: expected format 1 or 2, got {version}. "
            "A newer format needs a newer keras-cadmm."
        )
    positions: Any = variables.get("positions")
    spacing: Any = variables.get("spacing")
    is_planar = "elevation_deg" in variables
    if positions is not None:
        positions = make_array(positions if is_planar else positions.ravel()).positions
    if spacing is not None:
        x, *z = (check_positive("spacing", value) for value in spacing.ravel()[: 1 + is_planar])
        spacing = (x, *z) if z else x
    return positions, spacing


def read_labelled(file: DataFile, array: Array) -> Labelled:
    path, variables = file.path, file.variables
    if variables is None or not is_labelled(variables):
        raise InputError(
            f"{path}: expected the variables snapshots and angle_deg, got {sorted(variables or ())}"
        )
    snapshots = variables["snapshots"]
    if snapshots.dtype.kind != "c" or snapshots.ndim != 2 or snapshots.shape[1] != array.size:
        raise InputError(
            f"{path}: expected complex snapshots of shape (B, {array.size}), "
            f"got {snapshots.dtype} {snapshots.shape}"
        )
    if not len(snapshots) or not np.isfinite(snapshots).all():
        raise InputError(
            f"{path} must hold finite snapshots, but it has none, or some with NaN or Inf."
        )

    def column(name: str, slots: int | None = None) -> np.ndarray:
        values, rows = variables[name], len(snapshots)
        values = values.reshape(rows, 1) if values.size == rows else values
        if values.ndim != 2 or len(values) != rows or slots not in (None, values.shape[1]):
            raise InputError(
                f"{path}: expected {name} of shape ({rows}, {slots or 'K'}), got {values.shape}"
            )
        return values

    angle_deg = column("angle_deg").real.astype(float)
    present = ~np.isnan(angle_deg)
    if not present.any() or np.abs(angle_deg[present]).max() > 90:
        raise InputError(
            f"{path}: angle_deg must hold at least one angle, and only values from -90 to 90 or "
            "NaN."
        )
    elevation_deg = None
    if "elevation_deg" in variables:
        elevation_deg = column("elevation_deg", angle_deg.shape[1]).real.astype(float)
        if not (np.abs(elevation_deg[present]) <= 90).all():
            raise InputError(f"{path}: expected an elevation_deg from -90 to 90 for each angle")
        elevation_deg[~present] = np.nan
    frequency = wrap(frequency_of(array, angle_deg, elevation_deg))
    if "amplitude" in variables:
        amplitude = column("amplitude", angle_deg.shape[1]).astype(complex)
    else:
        steering = np.nan_to_num(array.steering(frequency)).swapaxes(1, 2)
        amplitude = (np.linalg.pinv(steering) @ snapshots[..., None])[..., 0]
    if not np.isfinite(amplitude[present]).all():
        raise InputError(f"{path}: expected a finite amplitude for each angle, got NaN or Inf")
    noise = column("noise_variance", 1)[:, 0] if "noise_variance" in variables else None
    snr_db = column("snr_db", 1)[:, 0] if "snr_db" in variables else np.full(len(snapshots), np.nan)
    amplitude = np.where(present, amplitude, np.nan)
    return Labelled(Scenes(snapshots.astype(np.complex64), frequency, amplitude, noise), snr_db)
