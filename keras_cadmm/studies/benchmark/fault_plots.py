"""Each fault's points, on the range-Doppler map and by their angle, before and after."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from keras_cadmm._figures import new_figure, save
from keras_cadmm.radar import Points
from keras_cadmm.studies.benchmark.front_end import Scene


def draw(path: Path, results: dict[str, tuple[Scene, Points, Points]]) -> None:
    figure = new_figure(12, 1.9 * len(results))
    rows = figure.subplots(len(results), 4, sharex=True)
    for (title, (scene, before, after)), row in zip(results.items(), rows, strict=True):
        noise = float(np.median(after._origin.power))
        for word, points, panels in (("before", before, row[::2]), ("after", after, row[1::2])):
            image = _panels(panels[0], panels[1], scene, points, noise)
            for panel in panels:
                panel.set_title(f"{title}, {word}: {len(points)} listed", size=9)
        row[0].set_ylabel("Doppler bin")
        row[2].set_ylabel("azimuth, degrees")
    bar = figure.colorbar(image, ax=rows[-1, :2], location="bottom", aspect=40)
    bar.set_label("dB over the noise")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    for panel in rows[-1]:
        panel.set_xlabel("range bin")
    save(figure, path)


def _panels(on_map: Axes, by_angle: Axes, scene: Scene, points: Points, noise: float) -> AxesImage:
    loops, samples = (power := points._origin.power).shape
    extent = -0.5, samples - 0.5, -loops / 2 - 0.5, loops / 2 - 0.5
    power_db = 10 * np.log10(power / noise)
    image = on_map.imshow(power_db, "Greys", origin="lower", extent=extent, aspect="auto")
    image.set_clim(-5, 45)
    azimuth_deg = np.degrees(np.arcsin(scene.directions[:, 0]))
    for panel, true, name in (
        (on_map, scene.doppler_bin, "doppler_bin"),
        (by_angle, azimuth_deg, "angle_deg"),
    ):
        panel.plot(scene.range_bin, true, "o", ms=10, mfc="none", label="target")
        found = points.columns["range_bin"], points.columns[name]
        panel.plot(*found, ".", color="tab:red", ms=4, label="point")
    by_angle.set_ylim(-95, 95)
    return image
