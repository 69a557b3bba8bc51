"""The picture of a frame."""

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.radar.cells.detection import Cells, coordinates
from keras_cadmm.radar.instrument.chirp import Chirp
from keras_cadmm.radar.signal.transforms import doppler_bins


def frame_figure(
    cells: Cells,
    chirp: Chirp | None,
    transmitters: int,
    is_real: bool = False,
    steady: bool = False,
) -> Figure:
    """The range-Doppler map with its detections, and the points from above and from the side.

    With `steady`, the colours of the speeds are the same in every frame.
    """
    chirps, samples = cells.power.shape

    def distance(bins: np.ndarray) -> np.ndarray:
        return chirp.range_m(bins, samples) if chirp else bins

    def speed(bins: np.ndarray) -> np.ndarray:
        return chirp.speed_m_per_s(bins, chirps, transmitters) if chirp else bins

    unit, speed_label = ("m", "speed (m/s)") if chirp else ("bins", "Doppler bin")
    found = np.isfinite(cells.targets.angle_deg)
    x, y, *z = (
        values[found] for values in coordinates(cells.targets, distance(cells.fine_range_bin))
    )
    figure = new_figure(11 + 3 * len(z), 4.2)
    left, above, *side = figure.subplots(1, 2 + len(z), width_ratios=(2, 3, 1.2)[: 2 + len(z)])
    shown = (samples + 1) // 2 if is_real else samples
    level = 10 * np.log10(cells.power.T[:shown].astype(float) + 1e-60)
    axes = speed(doppler_bins(chirps)), distance(np.arange(shown))
    image = left.pcolormesh(*axes, level, vmin=np.median(level) - 3, rasterized=True)
    folded = (cells.doppler_bin + chirps // 2) % chirps - chirps // 2
    left.plot(speed(folded), distance(cells.range_bin), "o", mec="r", mfc="none", ms=5)
    left.set(xlabel=speed_label, ylabel=f"range ({unit})", title="Range-Doppler map, detections")
    figure.colorbar(image, label="power (dB)")

    cell = np.nonzero(found)[0]
    speeds, far = speed(cells.doppler_bin[cell]), axes[1][-1] * 1.03
    fastest = np.abs(axes[0] if steady else speeds).max(initial=0) or 1
    style = {"cmap": "coolwarm", "vmin": -fastest, "vmax": fastest, "edgecolors": "k"}
    blurred = cells.targets.saturated[cell]
    for view, across, up in zip([above, *side], [x, y], [y, *z], strict=False):
        dots = view.scatter(
            across[~blurred], up[~blurred], c=speeds[~blurred], linewidths=0.5, **style
        )
        view.plot(across[blurred], up[blurred], "x", color="0.5", ms=4, label="in a saturated cell")
        view.set_aspect("equal")
        view.grid(alpha=0.3)
    figure.colorbar(dots, label=speed_label)
    if blurred.any():
        above.legend(loc="lower right")
    above.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title="From above")
    above.set(xlim=(-far, far), ylim=(0, far))
    for view in side:
        view.set(xlabel=f"y ({unit})", ylabel=f"z ({unit})", title="From the side")
        view.set(xlim=(0, far), ylim=(-far, far))
    return figure
