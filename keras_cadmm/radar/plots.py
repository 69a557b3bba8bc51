"""The picture of a frame."""

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.radar.chirp import Chirp
from keras_cadmm.radar.detection import Cells
from keras_cadmm.radar.frames import doppler_bins


def frame_figure(cells: Cells, chirp: Chirp | None, transmitters: int) -> Figure:
    """The range-Doppler map with its detections, and the points from above."""
    chirps, samples = cells.power.shape

    def distance(bins: np.ndarray) -> np.ndarray:
        return chirp.range_m(bins, samples) if chirp else bins

    def speed(bins: np.ndarray) -> np.ndarray:
        return chirp.speed_m_per_s(bins, chirps, transmitters) if chirp else bins

    unit, speed_label = ("m", "speed (m/s)") if chirp else ("bins", "Doppler bin")
    figure = new_figure(11, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    level = 10 * np.log10(cells.power.T.astype(float) + 1e-60)
    axes = speed(doppler_bins(chirps)), distance(np.arange(samples))
    image = left.pcolormesh(*axes, level, vmin=np.median(level) - 3, rasterized=True)
    folded = (cells.doppler_bin + chirps // 2) % chirps - chirps // 2
    left.plot(speed(folded), distance(cells.range_bin), "o", mec="r", mfc="none", ms=5)
    left.set(xlabel=speed_label, ylabel=f"range ({unit})", title="Range-Doppler map, detections")
    figure.colorbar(image, label="power (dB)")

    cell, slot = np.nonzero(np.isfinite(cells.targets.angle_deg))
    angle, radius = np.radians(cells.targets.angle_deg[cell, slot]), distance(cells.range_bin[cell])
    speeds, far = speed(cells.doppler_bin[cell]), axes[1][-1] * 1.03
    fastest = np.abs(speeds).max(initial=0) or 1
    x, y = radius * np.sin(angle), radius * np.cos(angle)
    style = {"cmap": "coolwarm", "vmin": -fastest, "vmax": fastest, "edgecolors": "k"}
    blurred = cells.targets.saturated[cell]
    dots = right.scatter(x[~blurred], y[~blurred], c=speeds[~blurred], linewidths=0.5, **style)
    figure.colorbar(dots, label=speed_label)
    if blurred.any():
        right.plot(x[blurred], y[blurred], "x", color="0.5", ms=4, label="in a saturated cell")
        right.legend(loc="lower right")
    right.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title="From above", aspect="equal")
    right.set(xlim=(-far, far), ylim=(0, far))
    right.grid(alpha=0.3)
    return figure
