"""Spectra against their truth, and the pictures of a training run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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


def spectra_picture(spectra: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """An RGBA picture of up to four spectra, `[B, N]` or `[B, Nx, Nz]`, against their truth."""
    figure = new_figure(7, 4)
    panels = figure.subplots(2, 2, sharex=True).flat
    for axes, spectrum, true in zip(panels, spectra, truth, strict=False):
        if true.ndim == 1:
            draw_against_truth(axes, {"network": spectrum}, true)
        else:
            x, z = map(grid, true.shape)
            figure.colorbar(axes.pcolormesh(x, z, np.abs(spectrum).T), label="amplitude")
            across, up = np.nonzero(true)
            axes.plot(x[across], z[up], "o", mec="r", mfc="none", label="truth")
            axes.set(xlabel="spatial frequency along x", ylabel="along z")
            axes.legend(fontsize=8)
    for axes in figure.axes[:2]:
        axes.set_xlabel("")
    return _pixels(figure)


def layers_picture(curves: dict[str, list[float]]) -> np.ndarray:
    """An RGBA picture of learned values over the layers, with a panel for each name."""
    figure = new_figure(5.5, 3.2)
    panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        axes.plot(range(1, len(values) + 1), values, ".-")
        axes.set(ylabel=name, ylim=(0, None))
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("layer")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return _pixels(figure)


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())
