"""The picture of one snapshot's spectrum and targets."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.geometry.array import MAX_GRID_SIZE, LinearArray
from keras_cadmm.geometry.grid import flat_bins, grid
from keras_cadmm.geometry.planar import MAX_PLANAR_BINS
from keras_cadmm.inference.estimator import Estimator, with_method
from keras_cadmm.inference.targets import Targets, angles_of

_RANGE_DB = 50


def spectrum_figure(estimator: Estimator, snapshot: np.ndarray, targets: Targets) -> Figure:
    """One snapshot's spectrum over angle, beside a plain beamformer, with its targets marked."""
    if not isinstance(array := estimator.array, LinearArray):
        return _over_both_angles(estimator, snapshot, targets)
    figure = new_figure(8, 4)
    axes = figure.subplots()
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


def _over_both_angles(estimator: Estimator, snapshot: np.ndarray, targets: Targets) -> Figure:
    figure, array = new_figure(11, 4.6), estimator.array
    finer = tuple(max(length, min(256, 8 * length)) for length in estimator.grid_size)
    fine: Any = finer if np.prod(finer) <= MAX_PLANAR_BINS else estimator.grid_size
    spectra = {
        "FFT beamformer": with_method(estimator, "fft", fine).spectrum(snapshot),
        estimator.name: estimator.spectrum(snapshot),
    }
    top = _decibels(max(np.abs(values).max() for values in spectra.values()) or 1)
    azimuth, elevation = np.linspace(-90, 90, 721), np.linspace(-90, 90, 361)
    frequency = array.frequency(azimuth, elevation[:, None])
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, values) in zip(panels, spectra.items(), strict=True):
        nearest = flat_bins(np.round((frequency + 0.5) * values.shape).astype(int), values.shape)
        level = _decibels(values.ravel()[nearest])
        image = axes.pcolormesh(azimuth, elevation, level, vmin=top - 30, vmax=top, rasterized=True)
        axes.plot(*angles_of(targets), "o", mec="r", mfc="none", ms=9, label="targets")
        axes.set(title=name, xlabel="azimuth (degrees)", xlim=(-90, 90), ylim=(-90, 90))
    panels[0].set_ylabel("elevation (degrees)")
    panels[1].legend(loc="upper right")
    figure.colorbar(image, label="amplitude (dB)")
    return figure


def _decibels(values: np.ndarray | float) -> np.ndarray:
    return 20 * np.log10(np.maximum(np.abs(values).astype(float), 1e-60))
