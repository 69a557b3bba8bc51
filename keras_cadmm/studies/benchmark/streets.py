"""Simulated streets, and the scores of their images and points."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.board import read_board
from keras_cadmm.radar import Capture, Chirp, Points, Radar, Recording
from keras_cadmm.radar.simulation.paths import as_recorded
from keras_cadmm.radar.simulation.street import street

CHIRP = Chirp(carrier_hz=77.46e9, slope_hz_per_s=21e12, sample_rate_hz=4e6, chirp_period_s=60e-6)
SAMPLES = 128
TI_OFFSETS = (0, 3 / 6, 1 / 6, 2 / 6)  # of the AWR2944's four transmitters, in TI's demo
_REACH = 0.25, 0.035, 0.1  # in metres, u and w
_GAIN_DB, _PHASE_DEG = 0.7, 15


class Scene(NamedTuple):
    """A frame from a calibrated and an uncalibrated board; and each scatterer's range, u and w."""

    frames: tuple[np.ndarray, np.ndarray]
    truth: np.ndarray


class StreetRadar(NamedTuple):
    """A board, with its loops in a frame and the time from one chirp to the next.

    Attributes:
        offsets: Those of Doppler division. Without them, the transmitters take turns.
    """

    name: str
    loops: int
    period_s: float
    offsets: tuple[float, ...] | None = None

    @property
    def title(self) -> str:
        return f"{self.name} with Doppler division" if self.offsets else self.name

    def recording(self, frames: Iterable[np.ndarray]) -> Recording:
        chirp = replace(CHIRP, chirp_period_s=self.period_s)
        return Recording(frames, board=self.name, chirp=chirp, doppler_offsets=self.offsets)

    def radar(self) -> Radar:
        board = read_board(self.name)
        turns, receivers = 1 if self.offsets else len(board.transmitters), len(board.receivers)
        empty = np.zeros((self.loops, turns * receivers, SAMPLES), np.complex64)
        capture = Capture(SAMPLES, self.loops, transmitters=turns, receivers=receivers)
        return replace(self.recording([empty]).radar, capture=capture)

    def scene(self, seed: tuple[int, int]) -> Scene:
        """The radar drives in every second one."""
        radar, rng = self.radar(), np.random.default_rng(seed)
        scatterers = street(rng, radar, is_driving=bool(seed[1] % 2))
        echoes = scatterers.echoes(replace(radar, doppler_offsets=None))
        exact = as_recorded(echoes, radar)
        noise = rng.normal(0, 0.5**0.5, (*exact.shape, 2)) @ [1, 1j]
        gains = _random_gains(rng, radar.width, _GAIN_DB, _PHASE_DEG)[:, None]
        frames = exact + noise, as_recorded(gains * echoes, radar) + noise
        range_m = np.linalg.norm(scatterers.places, axis=-1, keepdims=True)
        truth = np.c_[range_m, scatterers.places[:, ::2] / range_m][:, : 1 + radar.array.axes]
        return Scene((frames[0].astype("F"), frames[1].astype("F")), truth)


def antenna_errors(
    rng: np.random.Generator, radar: Radar, gain_db: float, phase_deg: float
) -> np.ndarray:
    """The channels' gains, from errors of each antenna with these standard deviations."""
    sent = _random_gains(rng, radar.senders, gain_db, phase_deg)
    return np.outer(sent, _random_gains(rng, radar.receivers, gain_db, phase_deg)).ravel()


def _random_gains(
    rng: np.random.Generator, count: int, gain_db: float, phase_deg: float
) -> np.ndarray:
    errors = [gain_db * np.log(10) / 20, 1j * np.radians(phase_deg)]
    return np.exp(rng.normal(size=(count, 2)) @ errors)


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
