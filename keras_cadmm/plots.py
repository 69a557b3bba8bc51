"""Pictures of spectra and targets, and what all the package's figures share."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from keras_cadmm._files import atomic_file, check_writable
from keras_cadmm.array import grid
from keras_cadmm.errors import InputError
from keras_cadmm.inference.estimator import Estimator, beamformer_like
from keras_cadmm.inference.targets import Targets

_RANGE_DB = 50


def new_figure(width: float, height: float) -> Figure:
    """A figure, sized in inches, that needs no display."""
    figure = Figure((width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def check_picture_path(path: Path) -> None:
    """Refuse an ending that names no picture format, or a folder that cannot be written."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{path}: expected a name that ends in .png, .pdf, .svg or .jpg")
    check_writable(path.parent)


def save(figure: Figure, path: Path) -> None:
    check_picture_path(path)
    with atomic_file(path) as partial:
        figure.savefig(partial)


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
    draw_against_truth(figure.subplots(), {"network": spectrum}, truth)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def spectrum_figure(estimator: Estimator, snapshot: np.ndarray, targets: Targets) -> Figure:
    """One snapshot's spectrum over angle, beside a plain beamformer, with its targets marked."""
    figure = new_figure(8, 4)
    axes, array = figure.subplots(), estimator.array
    spectrum, beam = estimator.spectrum(snapshot), beamformer_like(estimator).spectrum(snapshot)
    top = _decibels(np.abs([*beam, *spectrum, *targets.amplitude[: targets.count]]).max() or 1) + 6
    for values, label, color in ((beam, "FFT beamformer", "0.7"), (spectrum, estimator.name, "C0")):
        axes.plot(array.angle_deg(grid(len(values))), _decibels(values), color, lw=1.2, label=label)
    axes.plot(targets.angle_deg, _decibels(targets.amplitude), "o", color="C3", label="targets")
    view = array.field_of_view_deg
    axes.set(xlim=(-view, view), ylim=(top - _RANGE_DB, top))
    axes.set(xlabel="angle (degrees)", ylabel="amplitude (dB)")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def _decibels(values: np.ndarray | float) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(values).astype(float), 1e-60))
