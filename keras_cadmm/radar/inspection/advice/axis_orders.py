"""Which order of its axes a cube most likely has, or a .bin file that is one plain array."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.merging import DataShape
from keras_cadmm.description.radar import Radar
from keras_cadmm.radar.captures.axes import CubeAxes
from keras_cadmm.radar.captures.plain_words import PlainWords
from keras_cadmm.radar.captures.words import frame_bytes
from keras_cadmm.radar.inspection.advice.layout_score import LayoutScore, score_of
from keras_cadmm.radar.inspection.advice.trials import Trials
from keras_cadmm.radar.processing.cfar import peaks_of
from keras_cadmm.radar.processing.cube import Cube, NotFinite, cube_of
from keras_cadmm.radar.processing.multiplexing import turns
from keras_cadmm.radar.processing.plane_waves import single_residual

_MOST_PEAKS = 16  # the strongest of a map
_STRONG = 30  # times the map's median
# What scenes are usually like: so many of the echoes stand still, and lie in the nearer half.
_STILL_SHARE = 0.5
_NEAR_SHARE = 0.75
_LONGER_CHIRP_NATS = 1  # a chirp usually has more samples than a frame has chirps
_LATE_FRAMES_NATS = 4  # and frames usually come first
_FIT_NATS = 3  # for each peak, times the logarithm of what one wave leaves of it
_RESIDUAL_FLOOR = 0.05  # below it, two orders fit equally well on an uncalibrated board
CLEAR_NATS = 8  # by which another order must be likelier, if the usual one can be read
# The orders in which data sets store plain arrays. TI's own orders are layouts of a capture.
_PLAIN_ORDERS = ("tx,rx,chirp,sample", "tx,chirp,rx,sample")
AS_CAPTURED = "as captured"  # in place of axes, for a file that is no plain array
_PLAIN_GAIN = 1.2  # over each layout of a capture, as in `layout_score`


class Order(NamedTuple):
    """An order of a cube's axes, and the logarithm of its likelihood."""

    layout: CubeAxes
    nats: float


def likeliest_orders(frames: Iterable[tuple[CubeAxes, np.ndarray]], trials: Trials) -> list[Order]:
    """The orders that the description accepts, the likeliest first. Each comes with its frame."""
    orders = []
    for layout, frame in frames:
        shape = DataShape(layout.channels, True, layout.transmitters)
        radar = replace(trials, shape=shape).radar({})
        if radar is not None:
            has_late_frames = "frame" in list(layout.lengths)[1:]
            orders.append(Order(layout, _nats(frame, radar) - _LATE_FRAMES_NATS * has_late_frames))
    return sorted(orders, key=lambda order: -order.nats)


def may_be_transposed(cube: Cube) -> bool:
    """Whether many echoes move at range 0, as still ones seem to if chirps and samples swap."""
    rows, bins = _strong_peaks(cube)
    return bool(len(rows)) and np.mean((bins == 0) & (rows != 0)) > _STILL_SHARE / 2


def plain_order(data: bytes, capture: Capture, rivals: list[Capture]) -> str | None:
    """The axes of a plain array, if a frame's bytes fit those better than all these layouts."""
    if len(data) < frame_bytes(capture) or capture.transmitters * capture.receivers == 1:
        return None
    data = data[: frame_bytes(capture)]
    scores = [score_of(np.frombuffer(data, "<i2"), rival) for rival in rivals]
    return _best_of(_plain_scores(data, capture), [score for score in scores if score])


def better_than_plain(data: bytes, axes: str, capture: Capture) -> str | None:
    """Other axes that a frame's bytes fit clearly better, or `AS_CAPTURED`, or None."""
    own = _plain_score(data, axes, capture)
    if own is None:
        return None
    as_captured = score_of(np.frombuffer(data, "<i2"), capture) if capture.chips == 1 else None
    return _best_of({AS_CAPTURED: as_captured, **_plain_scores(data, capture)}, [own])


def _best_of(scores: dict[str, LayoutScore | None], rivals: list[LayoutScore]) -> str | None:
    """The name of the score that gains most over all rivals, if it gains enough."""
    best, best_gain = None, _PLAIN_GAIN
    for name, score in scores.items():
        gain = min((score.gain_over(rival) for rival in rivals), default=0.0) if score else 0.0
        if gain > best_gain:
            best, best_gain = name, gain
    return best


def _plain_scores(data: bytes, capture: Capture) -> dict[str, LayoutScore | None]:
    orders = _PLAIN_ORDERS[: 2 if capture.transmitters > 1 else 1]
    return {axes: _plain_score(data, axes, capture) for axes in orders}


def _plain_score(data: bytes, axes: str, capture: Capture) -> LayoutScore | None:
    """The score of one chip's samples in a capture that has its words in their natural order."""
    reader = PlainWords(axes, capture)
    if reader.frame_bytes != len(data):
        return None
    receivers = capture.receivers // capture.chips
    chirps = reader.frame(data).reshape(-1, capture.receivers, capture.samples)[:, :receivers]
    words = np.ascontiguousarray(chirps).view(np.float32).astype("<i2").ravel()
    sizes = capture.samples, capture.chirps, receivers, capture.transmitters
    return score_of(words, Capture(*sizes, real=capture.real, reordered=not capture.real))


def _nats(frame: np.ndarray, radar: Radar) -> float:
    chirps, channels, samples = frame.shape
    try:
        cube = cube_of(frame - frame.mean((0, 2), keepdims=True), range(channels), channels)
    except NotFinite:
        return -math.inf
    rows, bins = _strong_peaks(cube)
    if frame.dtype.kind != "c":  # the far half only mirrors the near one
        rows, bins = rows[2 * bins <= samples], bins[2 * bins <= samples]
    of_speed = np.where(rows == 0, _STILL_SHARE * chirps, 0) + 1 - _STILL_SHARE
    of_range = 2 * np.where(2 * bins < samples, _NEAR_SHARE, 1 - _NEAR_SHARE)
    nats = float(np.log(of_speed * of_range).sum()) + _LONGER_CHIRP_NATS * (samples > chirps)
    if not len(rows) or radar.doppler_offsets:
        return nats
    y = cube.at(rows + chirps // 2, bins)[:, radar.channels]
    turn = turns(radar.channels, radar.width, radar.transmitters)
    y = y * np.exp(-2j * np.pi * np.outer(rows / chirps, turn))
    residual = single_residual(y if radar.gains is None else y / radar.gains, radar.array)
    return nats - _FIT_NATS * float(np.log(residual + _RESIDUAL_FLOOR).mean()) * _MOST_PEAKS


def _strong_peaks(cube: Cube) -> tuple[np.ndarray, np.ndarray]:
    """The signed Doppler bins and the range bins of the map's strongest peaks."""
    power = cube.power
    rows, bins = peaks_of(power, np.flatnonzero(power > _STRONG * np.median(power)))
    strongest = np.argsort(-power[rows, bins])[:_MOST_PEAKS]
    return rows[strongest] - len(power) // 2, bins[strongest]
