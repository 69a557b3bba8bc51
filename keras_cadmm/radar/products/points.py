"""The points of one frame."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.request import Policy
from keras_cadmm.inference.targets import ELEVATION_COLUMNS
from keras_cadmm.radar.cells.dense import with_own_noise
from keras_cadmm.radar.cells.detection import Cells, cells_of
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.survey import Survey
from keras_cadmm.radar.products.coordinates import coordinates, ranges_and_speeds, shown_targets
from keras_cadmm.radar.products.view import View
from keras_cadmm.radar.signal.transforms import centre_phase

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ROWS = 10


class Origin(NamedTuple):
    """What a frame's points were made from, and are drawn with.

    Attributes:
        shown_bins: The range bins that can hold a point, from the first.
    """

    cells: Cells
    radar: Radar
    shown_bins: int
    view: View


@dataclass(frozen=True, eq=False, repr=False)
class Points:
    """The points of one frame, from `Recording.points`. `len(points)` is their number.

    Attributes:
        frame: The frame's number in the recording, counted from 0.
        columns: The columns that `keras-cadmm points` writes, by name. Each is an array `[points]`
            whose name ends in its unit, so `pandas.DataFrame(points.columns)` is the frame's table.
        array_error: The array error that was allowed for in this frame, as a share of an echo's
            power. It was given, or else measured.
    """

    frame: int
    columns: dict[str, np.ndarray]
    array_error: float
    _origin: Origin

    def __len__(self) -> int:
        return len(self.columns["frame"])

    def __repr__(self) -> str:
        has_metres = "range_m" in self.columns
        place = ("range_m", "speed_m_per_s") if has_metres else ("range_bin", "doppler_bin")
        names = [n for n in (*place, "angle_deg", "elevation_deg", "snr_db") if n in self.columns]
        lines = [f"<Points of frame {self.frame}: {len(self)} point{'s' * (len(self) != 1)}"]
        lines += ["  " + "  ".join(names)] * bool(len(self))
        for row in range(min(len(self), _SHOWN_ROWS)):
            values = (_shown(name, self.columns[name][row]).rjust(len(name)) for name in names)
            lines.append("  " + "  ".join(values))
        lines += [f"  and {len(self) - _SHOWN_ROWS} more"] * (len(self) > _SHOWN_ROWS)
        return "\n".join(lines) + ">"

    def plot(self) -> Figure:
        """The range-Doppler map, and the points from above; on a planar array from the side too.

        The Matplotlib figure needs no display. Write it with `figure.savefig("frame.png")`.
        """
        return figure_of(self)


@dataclass(frozen=True)
class PointMaker:
    """With `has_elevation`, its columns are there even if faulty channels have left none."""

    radar: Radar
    estimator: Estimator
    survey: Survey
    policy: Policy
    view: View
    has_elevation: bool

    def __call__(
        self, number: int, echoes: Echoes, found: Map, gain_errors: np.ndarray | None
    ) -> Points:
        detector, estimator, survey = found.detector, self.estimator, self.survey
        policy = replace(self.policy, min_count=min(self.policy.min_count, estimator.max_targets))
        if detector.is_dense:
            echoes = with_own_noise(echoes, found).calibrated(gain_errors)
        cells = cells_of(echoes, found.power, estimator, detector, policy, survey.array_error)
        is_half = found.is_real or detector.has_image_band
        shown = detector.gate.bins_to_show(found.power.shape[1], is_half)
        return _points_of(number, Origin(cells, self.radar, shown, self.view), self.has_elevation)


def _points_of(frame: int, origin: Origin, has_elevation: bool) -> Points:
    cells, radar = origin.cells, origin.radar
    cell, targets = shown_targets(cells, origin.view)
    columns = {
        "frame": np.full(len(cell), frame),
        "range_bin": cells.range_bin[cell],
        "doppler_bin": cells.doppler_bin[cell],
    }
    del targets["noise_variance"]
    lag_deg = _lag_deg(cells)[cell] * (-1 if radar.conjugate else 1)
    targets["phase_deg"] = 180 - (180 - targets["phase_deg"] - lag_deg) % 360
    last = {
        name: targets.pop(name) for name in ("saturated", *ELEVATION_COLUMNS) if name in targets
    }
    elevation_deg, unknown = last.get("elevation_deg"), np.full(len(cell), np.nan)
    if has_elevation and elevation_deg is None:
        last |= dict.fromkeys(ELEVATION_COLUMNS, unknown)
    columns |= targets | {"snr_db": cells.snr_db[cell]}
    if radar.chirp is not None:
        range_m, speed = (
            values[cell] for values in ranges_and_speeds(cells, radar.chirp, radar.transmitters)
        )
        x, y, *z = origin.view.placed(coordinates(range_m, columns["angle_deg"], elevation_deg))
        columns |= {"range_m": range_m, "speed_m_per_s": speed, "x_m": x, "y_m": y}
        last |= {"z_m": z[0] if z else unknown} if z or has_elevation else {}
        if (time_s := radar.chirp.time_s(frame)) is not None:
            last["time_s"] = np.full(len(cell), time_s)
    return Points(frame, columns | last, cells.array_error, origin)


def _lag_deg(cells: Cells) -> np.ndarray:
    """Each bin has its own phase. Without it, a target's is that in the middle of the frame."""
    chirps, samples = cells.power.shape
    return 360 * (centre_phase(cells.range_bin, samples) + centre_phase(cells.doppler_bin, chirps))


def figure_of(points: Points, steady: bool = False) -> Figure:
    """With `steady`, the colours of the speeds are the same in every frame."""
    from keras_cadmm.radar.products.plots import frame_figure  # Matplotlib is slow to import

    return frame_figure(*points._origin, steady)


def _shown(name: str, value: np.number) -> str:
    decimals = 0 if name.endswith("_bin") else 1 if name.endswith(("_deg", "_db")) else 2
    return f"{value:z.{decimals}f}"
