"""The picture of an image."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Wedge

from keras_cadmm._figures import new_figure
from keras_cadmm.radar.products.projection import Views

# The colours reach so far below the faint echoes, and span a number of decibels within these two.
_BELOW_FAINT_DB = 10
_SPAN_DB = (30, 70)


def figures_of(frames: Sequence[Views]) -> Iterator[Figure]:
    """One for each frame, all with the same colours."""
    levels = levels_of(frames)
    for views in frames:
        has_side = len(views.planes) == 2
        figure = new_figure(9 + 2.4 * has_side, 4.6)
        panels = figure.subplots(
            1, 1 + has_side, width_ratios=(4, 1)[: 1 + has_side], squeeze=False
        )
        drawn = [draw(panel, views, levels, index) for index, panel in enumerate(panels[0])]
        panels[0, 0].set_title(f"From above, by {views.method}")
        for panel in panels[0, 1:]:
            panel.set_title("From the side")
        figure.colorbar(drawn[-1], ax=panels, label="power (dB)", shrink=0.85)
        yield figure


def levels_of(frames: Sequence[Views]) -> tuple[float, float]:
    """The lowest and the highest level in dB, so that the weak echoes show too."""
    top = max(views.planes[0].max() for views in frames) or 1.0
    faint = min((views.faint for views in frames if views.faint), default=top)
    span = np.clip(10 * np.log10(top / faint) + _BELOW_FAINT_DB, *_SPAN_DB)
    return 10 * np.log10(top) - span, 10 * np.log10(top)


def draw(panel: Axes, views: Views, levels: tuple[float, float], index: int = 0) -> AxesImage:
    """The view from above, or with index 1 from the side, inside the field of view."""
    (near, far), half, unit = views.ranges, views.half_angles_deg[index], views.unit
    level = 10 * np.log10(np.maximum(views.planes[index], 1e-38))
    extent, ahead_deg = ((0, far, -far, far), 0) if index else ((-far, far, 0, far), 90)
    shown = panel.imshow(
        level.T if index else level,
        "inferno",
        vmin=levels[0],
        vmax=levels[1],
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )
    field = Wedge((0, 0), far, ahead_deg - half, ahead_deg + half, width=far - near)
    field.set(facecolor="none", edgecolor="tab:cyan", label="field of view")
    panel.add_patch(field)
    panel.set(xlabel=f"{'xy'[index]} ({unit})", ylabel=f"{'yz'[index]} ({unit})")
    if not index:
        panel.set_xlim(np.array([-far, far]) * max(np.sin(np.radians(half)), 0.5))
        panel.legend(loc="upper right", fontsize="small", facecolor="black", labelcolor="white")
    return shown
