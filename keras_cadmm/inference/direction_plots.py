"""The picture of a joint estimate, or of one on an arbitrary array."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_cadmm._figures import new_figure
from keras_cadmm.geometry.manifold import Manifold, vector_of
from keras_cadmm.geometry.sky import beam_power
from keras_cadmm.inference.estimator import Estimator, model_of
from keras_cadmm.inference.targets import Targets, angles_of

_RANGE_DB, _POLAR_RANGE_DB, _MAP_RANGE_DB = 40, 30, 20
_LINE_POINTS, _MAP_POINTS = 2881, (181, 721)
_TARGETS: dict[str, Any] = {"color": "C3", "label": "targets", "clip_on": False}


def directions_figure(estimator: Estimator, covariance: np.ndarray, targets: Targets) -> Figure:
    """A plain beamformer of one covariance `[M, M]` as it was recorded, with the targets marked."""
    model = model_of(estimator)
    manifold: Manifold = estimator.array.manifold
    powers, columns = np.linalg.eigh(
        covariance if np.isfinite(covariance).all() else np.zeros_like(covariance)
    )
    columns = (columns * np.sqrt(powers.clip(0)))[:, powers > 1e-6 * powers[-1]]
    if model.correction is not None:
        columns = columns * model.correction[:, None]
    columns = columns.conj() if model.conjugate else columns
    if manifold.dimensions == 2:
        return _over_both_angles(manifold, columns, targets)
    # A line's sines are taken at even angles.
    places = np.linspace(
        *(manifold.span if manifold.is_round else (-np.pi / 2, np.pi / 2)), _LINE_POINTS
    )
    vectors = manifold.vectors((places if manifold.is_round else np.sin(places))[:, None])
    shown = int(manifold.is_upright)
    angle_deg = np.unwrap(manifold.angles_deg(vectors)[:, shown], period=360)
    level = _decibels(beam_power(manifold, vectors, columns).sum(-1))
    found = (angles_of(targets)[shown] - angle_deg.min() + 1) % 360 + angle_deg.min() - 1
    heights = _decibels(np.square(np.abs(targets.amplitude), dtype=float))
    top = np.nanmax([*level, *heights]) + 3
    if manifold.goes_round:
        figure = new_figure(5.5, 5.8)
        axes: Any = figure.add_subplot(
            projection="polar", theta_offset=np.pi / 2, theta_direction=-1
        )
        bottom, ticks = top - _POLAR_RANGE_DB, np.arange(0, 360, 30)
        axes.set_thetagrids(ticks, [f"{180 - (180 - tick) % 360}\N{DEGREE SIGN}" for tick in ticks])
        axes.yaxis.set_major_formatter("{x:g} dB")
        axes.set_yticks(np.arange(np.ceil(bottom / 10), top / 10) * 10)
        angle_deg, found = np.radians(angle_deg), np.radians(found)
    else:
        figure = new_figure(8, 4)
        axes, bottom = figure.subplots(), top - _RANGE_DB
        axes.set(xlabel=f"{'elevation' if shown else 'angle'} (degrees)", ylabel="power (dB)")
        axes.set_xlim(angle_deg.min(), angle_deg.max())
    axes.plot(angle_deg, level.clip(bottom), "0.55", lw=1.2, label="beamformer")
    axes.vlines(found, bottom, heights.clip(bottom), "C3", lw=1)
    axes.plot(found, heights.clip(bottom), "o", **_TARGETS)
    axes.set_ylim(bottom, top)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _over_both_angles(manifold: Manifold, columns: np.ndarray, targets: Targets) -> Figure:
    looks_ahead = not manifold.is_round and manifold.rotation[1, 1] > 0.99
    widest = 90 if looks_ahead else 180
    elevation = np.linspace(-90, 90, _MAP_POINTS[0])
    azimuth = np.linspace(-widest, widest, _MAP_POINTS[1])
    vectors = vector_of(np.radians(azimuth), np.radians(elevation)[:, None]) @ manifold.rotation.T
    level = _decibels(beam_power(manifold, vectors.reshape(-1, 3), columns).sum(-1)).reshape(
        _MAP_POINTS
    )
    if not manifold.is_round:
        level[vectors[..., 1] < -1e-9] = np.nan
    figure = new_figure(6.5 if looks_ahead else 10, 5)
    axes, top = figure.subplots(), np.nanmax(level)
    bottom = max(np.nanmin(level), top - _MAP_RANGE_DB)
    image = axes.pcolormesh(azimuth, elevation, level, vmin=bottom, vmax=top, rasterized=True)
    axes.plot(*angles_of(targets), "o", mfc="none", ms=11, **_TARGETS)
    axes.set(
        xlabel="azimuth (degrees)",
        ylabel="elevation (degrees)",
        xlim=(-widest, widest),
        ylim=(-90, 90),
    )
    axes.legend(loc="upper right")
    figure.colorbar(image, label="beamformer's power (dB)")
    return figure


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-120))
