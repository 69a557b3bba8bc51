"""Simulated streets, and the scores of their images and points."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.board import read_board
from keras_cadmm.radar import Capture, Chirp, Points, Recording
from keras_cadmm.radar.simulation.street import street

CHIRP = Chirp(carrier_hz=77.46e9, slope_hz_per_s=21e12, sample_rate_hz=4e6, chirp_period_s=60e-6)
SAMPLES = 128
_REACH = 0.25, 0.035, 0.1  # in metres, u and w
_GAIN_DB, _PHASE_DEG = 0.7, 15


class Scene(NamedTuple):
    """A frame from a calibrated and an uncalibrated board; and each scatterer's range, u and w."""

    frames: tuple[np.ndarray, np.ndarray]
    truth: np.ndarray


class StreetRadar(NamedTuple):
    """A board, with its loops in a frame and the time from one chirp to the next."""

    name: str
    loops: int
    period_s: float

    def recording(self, frames: np.ndarray | list[np.ndarray]) -> Recording:
        chirp = replace(CHIRP, chirp_period_s=self.period_s)
        return Recording(frames, board=self.name, chirp=chirp)

    def scene(self, seed: tuple[int, int]) -> Scene:
        """The radar drives in every second one."""
        board, rng = read_board(self.name), np.random.default_rng(seed)
        sizes = len(board.transmitters), len(board.receivers)
        shape = self.loops, sizes[0] * sizes[1], SAMPLES
        capture = Capture(SAMPLES, self.loops, transmitters=sizes[0], receivers=sizes[1])
        radar = replace(self.recording(np.zeros((1, *shape), "F")).radar, capture=capture)
        scatterers = street(rng, radar, is_driving=bool(seed[1] % 2))
        echoes, noise = scatterers.echoes(radar), rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]
        errors = [_GAIN_DB * np.log(10) / 20, 1j * np.radians(_PHASE_DEG)]
        gains = np.exp(rng.normal(size=(shape[1], 2)) @ errors)[:, None]
        range_m = np.linalg.norm(scatterers.places, axis=-1, keepdims=True)
        truth = np.c_[range_m, scatterers.places[:, ::2] / range_m][:, : 1 + radar.array.axes]
        return Scene(((echoes + noise).astype("F"), (gains * echoes + noise).astype("F")), truth)


def f_score(power: np.ndarray, axes: list[Any], truth: np.ndarray) -> float:
    """The best over all thresholds, of the image times the range squared."""
    level = (power.T * np.square(axes[0])).T
    is_right, best = np.zeros(level.shape, bool), np.zeros(len(truth))
    for index, place in enumerate(truth):
        box = np.ix_(*(np.abs(a - p) <= r for a, p, r in zip(axes, place, _REACH, strict=False)))
        is_right[box], best[index] = True, level[box].max(initial=0)
    thresholds = np.unique(best[best > 0])

    def passing(values: np.ndarray) -> np.ndarray:
        return values.size - np.searchsorted(np.sort(values, None), thresholds)

    precision, coverage = passing(level[is_right]) / passing(level), passing(best) / len(truth)
    return float((2 * precision * coverage / (precision + coverage)).max(initial=0))


def precision_and_coverage(points: Points, truth: np.ndarray) -> tuple[float, float]:
    columns = points.columns
    azimuth, elevation = (
        np.radians(columns["angle_deg"]),
        np.radians(columns.get("elevation_deg", 0)),
    )
    parts = columns["range_m"], np.sin(azimuth) * np.cos(elevation), np.sin(elevation)
    found = np.stack(parts[: truth.shape[1]], -1)
    is_near = (np.abs(found[:, None] - truth) <= _REACH[: truth.shape[1]]).all(-1)
    return float(is_near.any(1).mean()), float(is_near.any(0).mean())
