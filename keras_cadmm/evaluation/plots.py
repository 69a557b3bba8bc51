"""Spectra against their truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from keras_cadmm._figures import new_figure
from keras_cadmm.geometry.grid import grid


def draw_against_truth(axes: Axes, spectra: dict[str, np.ndarray], truth: np.ndarray) -> None:
    """Magnitudes `[N]` over frequency, with the true spectrum as stems."""
    frequency, present = grid(len(truth)), truth != 0
    for label, spectrum in spectra.items():
        axes.plot(frequency, np.abs(spectrum), lw=1.2, label=label)
    axes.vlines(frequency[present], 0, np.abs(truth[present]), "k", ":", lw=0.8)
    axes.plot(frequency[present], np.abs(truth[present]), "ko", mfc="none", label="truth")
    axes.set(xlabel="spatial frequency f", ylabel="amplitude", xlim=(-0.5, 0.5), ylim=(0, None))
    axes.legend(fontsize=8)


def spectrum_image(spectrum: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """An RGBA picture of one spectrum against its truth."""
    figure = new_figure(7, 3)
    axes = figure.subplots()
    if truth.ndim == 1:
        draw_against_truth(axes, {"network": spectrum}, truth)
    else:
        x, z = map(grid, truth.shape)
        figure.colorbar(axes.pcolormesh(x, z, np.abs(spectrum).T), label="amplitude")
        across, up = np.nonzero(truth)
        axes.plot(x[across], z[up], "o", mec="r", mfc="none", label="truth")
        axes.set(xlabel="spatial frequency along x", ylabel="along z")
        axes.legend(fontsize=8)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())
