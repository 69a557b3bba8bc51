"""Each fault's points on its range-Doppler map, without the cleaning and with it."""

from pathlib import Path

import numpy as np

from keras_cadmm._figures import new_figure, save
from keras_cadmm.studies.benchmark.front_end import NOISE, Scene


def draw(path: Path, frames: dict[str, tuple[Scene, np.ndarray]]) -> None:
    figure = new_figure(13, 2.5 * len(frames) / 2)
    panels = figure.subplots(len(frames) // 2, 4, sharex=True, sharey=True)
    for (title, (scene, frame)), pair in zip(frames.items(), panels.reshape(-1, 2), strict=True):
        loops, _, samples = frame.shape
        for panel, no_cleaning in zip(pair, (True, False), strict=True):
            points = scene.points(frame, no_cleaning)
            power = points._origin.cells.power
            noise = len(frame[0]) * NOISE**2 * 2.25 / loops / samples
            power_db = 10 * np.log10(power / (np.median(power) if title == "Clipping" else noise))
            extent = -0.5, samples - 0.5, -loops / 2 - 0.5, loops / 2 - 0.5
            image = panel.imshow(power_db, "Greys", origin="lower", extent=extent, aspect="auto")
            image.set_clim(-5, 45)
            panel.plot(scene.range_bin, scene.doppler_bin, "o", ms=11, mfc="none", label="target")
            cells = points.columns["range_bin"], points.columns["doppler_bin"]
            panel.plot(*cells, ".", color="tab:red", ms=5, label="point")
            flag = ", --no-cleaning" * no_cleaning
            panel.set_title(f"{title}{flag}: {len(points)} point{'s' * (len(points) != 1)}", size=9)
    figure.colorbar(image, ax=panels, label="dB over the thermal noise", shrink=0.5, pad=0.01)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("range bin")
    figure.supylabel("Doppler bin")
    save(figure, path)
