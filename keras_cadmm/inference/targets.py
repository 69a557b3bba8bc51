"""The result of an estimate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

ELEVATION_COLUMNS = ("elevation_deg", "elevation_std_deg")


@dataclass(frozen=True, eq=False)
class Targets:
    """The targets of snapshots `[...]`, strongest first. Slots from `count` on hold NaN.

    `targets[index]` selects some of the snapshots. Iterating gives the `Targets` of each snapshot.
    Iterating over one snapshot's `Targets` gives each target, with its `amplitude` and its fields
    in degrees.

    An array that finds both angles adds `elevation_deg` and `elevation_std_deg`, in degrees and
    with the shape of `angle_deg`.

    In a joint estimate, a block of snapshots takes the place of a snapshot. A block can hold more
    than `max_targets` sources, and the last axis is then as long as the longest list.

    Attributes:
        angle_deg: `[..., max_targets]`, the azimuth in degrees from broadside.
        amplitude: Complex `[..., max_targets]`, at position 0, in the unit of the snapshots.
        count: `[...]`, the number of targets.
        valid: `[...]`, False where the snapshot held NaN, Inf or a masked sample.
        angle_std_deg: `[..., max_targets]`, the standard deviation of each angle in degrees.
        noise_variance: `[...]`, the estimated noise variance of one channel.
        unexplained: `[...]`, the share of the energy that the targets do not explain. If it is
            large in a strong snapshot, the geometry or the calibration is wrong.
        saturated: `[...]`, True where the snapshot holds more than this array can resolve. Unless
            one target stands out, the standard deviations are then at least 0.4 beamwidths.
    """

    angle_deg: np.ndarray
    amplitude: np.ndarray
    count: np.ndarray
    valid: np.ndarray
    angle_std_deg: np.ndarray
    noise_variance: np.ndarray
    unexplained: np.ndarray
    saturated: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.saturated is None:
            object.__setattr__(self, "saturated", np.zeros(np.shape(self.count), bool))

    def __getitem__(self, index: Any) -> Targets:
        return type(self)(**{name: values[index] for name, values in vars(self).items()})

    def __iter__(self) -> Iterator[Any]:
        if np.ndim(self.count):
            return (self[row] for row in range(len(self.count)))
        listed = {name: values for name, values in vars(self).items() if np.ndim(values)}
        return (
            SimpleNamespace(**{name: values[slot].item() for name, values in listed.items()})
            for slot in range(int(self.count))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanarTargets(Targets):
    """A planar array's targets. `angle_deg` is the azimuth, and the elevations are shaped alike."""

    elevation_deg: np.ndarray
    elevation_std_deg: np.ndarray


def angles_of(targets: Targets) -> list[np.ndarray]:
    """What the array's `frequency` takes."""
    return [v for name, v in vars(targets).items() if name in ("angle_deg", "elevation_deg")]


def empty_targets(rows: int, slots: int, axes: int) -> Targets:
    """Room for a back end to write into."""
    more = ELEVATION_COLUMNS if axes == 2 else ()
    return (PlanarTargets if more else Targets)(
        **{name: np.empty((rows, slots), np.float32) for name in more},
        angle_deg=np.empty((rows, slots), np.float32),
        amplitude=np.empty((rows, slots), np.complex64),
        count=np.empty(rows, np.int32),
        valid=np.empty(rows, bool),
        saturated=np.empty(rows, bool),
        angle_std_deg=np.empty((rows, slots), np.float32),
        noise_variance=np.empty(rows, np.float32),
        unexplained=np.empty(rows, np.float32),
    )


def reshaped(targets: Targets, shape: tuple[int, ...]) -> Targets:
    """Targets of rows `[B]`, under the leading axes `shape`."""
    return type(targets)(**{k: v.reshape(shape + v.shape[1:]) for k, v in vars(targets).items()})


def without_phases(targets: Targets) -> Targets:
    """With each amplitude's magnitude in its place."""
    is_used = np.isfinite(targets.amplitude)
    np.copyto(targets.amplitude, np.abs(targets.amplitude), where=is_used)
    return targets


def fill(out: Targets, **fields: np.ndarray) -> None:
    """Copy every field into `out`, with NaN in unused slots and in the figures of invalid rows."""
    for name, values in vars(out).items():
        values[...] = fields[name]
    unused = np.arange(out.angle_deg.shape[-1]) >= out.count[:, None]
    for name, values in vars(out).items():
        if name.endswith("_deg"):
            values[unused] = np.nan
    out.amplitude[unused] = complex(np.nan, np.nan)
    out.noise_variance[~out.valid] = out.unexplained[~out.valid] = np.nan


def target_columns(targets: Targets) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row a target: the index of its snapshot, and its figures."""
    row, slot = np.isfinite(targets.angle_deg).nonzero()
    amplitude = targets.amplitude[row, slot].astype(complex)
    return row, {
        "angle_deg": targets.angle_deg[row, slot],
        "amplitude": np.abs(amplitude),
        "phase_deg": np.angle(amplitude, deg=True),
        "angle_std_deg": targets.angle_std_deg[row, slot],
        "noise_variance": targets.noise_variance[row],
        "unexplained": targets.unexplained[row],
        "saturated": targets.saturated[row],
        **{name: v[row, slot] for name, v in vars(targets).items() if name in ELEVATION_COLUMNS},
    }
