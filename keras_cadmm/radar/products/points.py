"""The points of one frame."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.products.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ROWS = 10  # when a frame's points are printed


class Origin(NamedTuple):
    """What a frame's points were made from, and are drawn with.

    Attributes:
        power: The range-Doppler map.
        detections: The Doppler bins and the range bins of its detected cells.
        distance: Each point's range in metres, or without the radar's settings in bins.
        shown_bins: The range bins that can hold a point, from the first.
    """

    power: np.ndarray
    detections: tuple[np.ndarray, np.ndarray]
    distance: np.ndarray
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
        ego_velocity: `[3]`, the radar's own velocity in metres a second: right, ahead and up, along
            the vehicle's axes if there is a mount. NaN if it was not asked for, or could not be
            measured. A linear array measures no part upwards, and gives 0 for it.
        snapshots: Complex `[points, M]`, each point's cell as the estimator got it: calibrated, and
            corrected for its speed and for the near field. A plane wave in it is
            `radar.array.response`, also with `conjugate`. A faulty channel is 0.
    """

    frame: int
    columns: dict[str, np.ndarray]
    array_error: float
    _origin: Origin
    ego_velocity: np.ndarray = field(default_factory=lambda: np.full(3, np.nan))
    snapshots: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.complex64))

    def __len__(self) -> int:
        return len(self.columns["frame"])

    def __repr__(self) -> str:
        has_metres = "range_m" in self.columns
        place = ("range_m", "speed_m_per_s") if has_metres else ("range_bin", "doppler_bin")
        names = [n for n in (*place, "angle_deg", "elevation_deg", "snr_db") if n in self.columns]
        lines = [f"<Points of frame {self.frame}: {len(self)} point{'' if len(self) == 1 else 's'}"]
        if len(self):
            lines.append("  " + "  ".join(names))
        for row in range(min(len(self), _SHOWN_ROWS)):
            values = (_shown(name, self.columns[name][row]).rjust(len(name)) for name in names)
            lines.append("  " + "  ".join(values))
        if len(self) > _SHOWN_ROWS:
            lines.append(f"  and {len(self) - _SHOWN_ROWS} more")
        return "\n".join(lines) + ">"

    def plot(self) -> Figure:
        """The range-Doppler map, and the points from above; on a planar array from the side too.

        The Matplotlib figure needs no display. Write it with `figure.savefig("frame.png")`.
        """
        return figure_of(self)


def figure_of(points: Points, steady: bool = False) -> Figure:
    """The frame's picture. With `steady`, the colours of the speeds are the same in every frame."""
    from keras_cadmm.radar.products.plots import frame_figure  # Matplotlib is slow to import

    return frame_figure(points.columns, *points._origin, steady)


def _shown(name: str, value: np.number) -> str:
    decimals = 0 if name.endswith("_bin") else 1 if name.endswith(("_deg", "_db")) else 2
    return f"{value:z.{decimals}f}"
