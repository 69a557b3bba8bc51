"""The picture of one snapshot's spectrum and targets."""

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.geometry.array import MAX_GRID_SIZE, grid
from keras_cadmm.inference.estimator import Estimator, with_method
from keras_cadmm.inference.targets import Targets

_RANGE_DB = 50


def spectrum_figure(estimator: Estimator, snapshot: np.ndarray, targets: Targets) -> Figure:
    """One snapshot's spectrum over angle, beside a plain beamformer, with its targets marked."""
    figure = new_figure(8, 4)
    axes, array = figure.subplots(), estimator.array
    spectrum = estimator.spectrum(snapshot)
    beam = with_method(estimator, "fft", MAX_GRID_SIZE).spectrum(snapshot)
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
