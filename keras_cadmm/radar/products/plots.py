"""The picture of a frame."""

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.processing.transforms import doppler_bins
from keras_cadmm.radar.products.columns import Columns
from keras_cadmm.radar.products.coordinates import coordinates
from keras_cadmm.radar.products.view import View


def frame_figure(
    columns: Columns,
    power: np.ndarray,
    detections: tuple[np.ndarray, np.ndarray],
    ranges: np.ndarray,
    radar: Radar,
    shown_bins: int,
    view: View,
    steady: bool,
) -> Figure:
    """The range-Doppler map with its detections, and the points from above and from the side.

    The arguments after the points' `columns` are those of `Origin`. With `steady`, the colours of
    the speeds are the same in every frame.
    """
    (chirps, samples), chirp, transmitters = power.shape, radar.chirp, radar.transmitters

    def distance(bins: np.ndarray) -> np.ndarray:
        return chirp.range_m(bins, samples) - chirp.range_bias_m if chirp else bins

    def speed(bins: np.ndarray) -> np.ndarray:
        return chirp.speed_m_per_s(bins, chirps, transmitters) if chirp else bins

    unit, speed_label = ("m", "speed (m/s)") if chirp else ("bins", "Doppler bin")
    elevation_deg = np.nan_to_num(columns["elevation_deg"]) if radar.array.axes == 2 else None
    x, y, *z = view.placed(coordinates(ranges, columns["angle_deg"], elevation_deg))
    figure = new_figure(11 + 3 * len(z), 4.2)
    left, above, *side = figure.subplots(1, 2 + len(z), width_ratios=(2, 3, 1.2)[: 2 + len(z)])
    level = 10 * np.log10(power.T[:shown_bins].astype(float) + 1e-60)
    axes = speed(doppler_bins(chirps)), distance(np.arange(shown_bins))
    image = left.pcolormesh(*axes, level, vmin=np.median(level) - 3, rasterized=True)
    folded = (detections[0] + chirps // 2) % chirps - chirps // 2
    left.plot(speed(folded), distance(detections[1]), "o", mec="r", mfc="none", ms=5)
    left.set(xlabel=speed_label, ylabel=f"range ({unit})", title="Range-Doppler map, detections")
    figure.colorbar(image, label="power (dB)")

    speeds, far = speed(columns["doppler_bin"]), axes[1][-1] * 1.03
    if np.isfinite(columns.get("ground_speed_m_per_s", np.nan)).any():
        speeds, speed_label = columns["ground_speed_m_per_s"], "speed over the ground (m/s)"
    fastest = np.abs(axes[0] if steady else speeds).max(initial=0) or 1
    style = {"cmap": "coolwarm", "vmin": -fastest, "vmax": fastest, "edgecolors": "k"}
    is_bounce = columns["multipath"]
    marks = {"x": columns["saturated"] & ~is_bounce, "+": is_bounce}
    plain = ~columns["saturated"] & ~is_bounce
    for panel, across, up in zip([above, *side], [x, y], [y, *z], strict=False):
        dots = panel.scatter(across[plain], up[plain], c=speeds[plain], linewidths=0.5, **style)
        for mark, label in (("x", "in a saturated cell"), ("+", "multipath")):
            if marks[mark].any():
                panel.plot(across[marks[mark]], up[marks[mark]], mark, c="0.5", ms=4, label=label)
        panel.set_aspect("equal")
        panel.grid(alpha=0.3)
    figure.colorbar(dots, label=speed_label)
    if not plain.all():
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
