"""The picture of a frame."""

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.processing.targets import Cells
from keras_cadmm.radar.processing.transforms import doppler_bins
from keras_cadmm.radar.products.coordinates import coordinates, ranges_and_speeds, shown_targets
from keras_cadmm.radar.products.view import View


def frame_figure(cells: Cells, radar: Radar, shown_bins: int, view: View, steady: bool) -> Figure:
    """The range-Doppler map with its detections, and the points from above and from the side.

    With `steady`, the colours of the speeds are the same in every frame.
    """
    (chirps, samples), chirp, transmitters = cells.power.shape, radar.chirp, radar.transmitters

    def distance(bins: np.ndarray) -> np.ndarray:
        return chirp.range_m(bins, samples) - chirp.range_bias_m if chirp else bins

    def speed(bins: np.ndarray) -> np.ndarray:
        return chirp.speed_m_per_s(bins, chirps, transmitters) if chirp else bins

    unit, speed_label = ("m", "speed (m/s)") if chirp else ("bins", "Doppler bin")
    cell, targets = shown_targets(cells, view)
    ranges = ranges_and_speeds(cells, chirp, transmitters)[0] if chirp else cells.fine_range_bin
    x, y, *z = view.placed(
        coordinates(ranges[cell], targets["angle_deg"], targets.get("elevation_deg"))
    )
    figure = new_figure(11 + 3 * len(z), 4.2)
    left, above, *side = figure.subplots(1, 2 + len(z), width_ratios=(2, 3, 1.2)[: 2 + len(z)])
    level = 10 * np.log10(cells.power.T[:shown_bins].astype(float) + 1e-60)
    axes = speed(doppler_bins(chirps)), distance(np.arange(shown_bins))
    image = left.pcolormesh(*axes, level, vmin=np.median(level) - 3, rasterized=True)
    folded = (cells.doppler_bin + chirps // 2) % chirps - chirps // 2
    left.plot(speed(folded), distance(cells.range_bin), "o", mec="r", mfc="none", ms=5)
    left.set(xlabel=speed_label, ylabel=f"range ({unit})", title="Range-Doppler map, detections")
    figure.colorbar(image, label="power (dB)")

    speeds, far = speed(cells.doppler_bin[cell]), axes[1][-1] * 1.03
    fastest = np.abs(axes[0] if steady else speeds).max(initial=0) or 1
    style = {"cmap": "coolwarm", "vmin": -fastest, "vmax": fastest, "edgecolors": "k"}
    blurred = cells.targets.saturated[cell]
    for panel, across, up in zip([above, *side], [x, y], [y, *z], strict=False):
        dots = panel.scatter(
            across[~blurred], up[~blurred], c=speeds[~blurred], linewidths=0.5, **style
        )
        panel.plot(
            across[blurred], up[blurred], "x", color="0.5", ms=4, label="in a saturated cell"
        )
        panel.set_aspect("equal")
        panel.grid(alpha=0.3)
    figure.colorbar(dots, label=speed_label)
    if blurred.any():
        above.legend(loc="lower right")
    limits = _limits(view, far)
    above.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title="From above")
    above.set(xlim=limits[0], ylim=limits[1])
    for panel in side:
        panel.set(xlabel=f"y ({unit})", ylabel=f"z ({unit})", title="From the side")
        panel.set(xlim=limits[1], ylim=limits[2])
    return figure


def _limits(view: View, far: float) -> list[tuple[float, float]]:
    """Of x, y and z: a box around the half of space that the radar sees."""
    angles = np.linspace(-90, 90, 19)
    azimuth, elevation = (grid.ravel() for grid in np.meshgrid(angles, angles))
    rim = view.placed(coordinates(np.full(len(azimuth), far), azimuth, elevation))
    return [(values.min(), values.max()) for values in rim]
