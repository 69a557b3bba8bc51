"""A board's samples, from the paths between its antennas and some points, and their words."""

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.radar import Radar
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.radar.captures.words import arranged, words_a_chirp
from keras_cadmm.radar.processing.complex_math import phasors


def echoes_of(
    radar: Radar, places: np.ndarray, velocities: np.ndarray, levels: np.ndarray | None = None
) -> np.ndarray:
    """A frame `[chirps, channels, samples]` without noise, of points `[K, 3]` at its start."""
    sweep, shape = _sweep_hz(radar), _delays(radar, places[:0], velocities[:0]).shape[:2]
    signal = np.zeros((*shape, len(sweep)), complex)
    levels = np.ones(len(places)) if levels is None else levels
    for place, velocity, level in zip(places, velocities, levels, strict=True):
        cycles = _delays(radar, place[None], velocity[None]) * sweep
        signal += level * phasors(cycles - np.rint(cycles))
    return signal if radar.gains is None else signal * radar.gains[:, None]


def echoes_of_many(
    radar: Radar, places: np.ndarray, velocities: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The same but for rounding, and far quicker for hundreds of points.

    A tone is a coarse one times a fine one, so the sum over the points is a matrix product.
    """
    sweep, chirps = _sweep_hz(radar), []
    fine = int(np.sqrt(len(sweep)))
    for delays in _delays(radar, places, velocities):
        tones = (delays[:, None] * hz[:, None] for hz in (sweep[::fine], sweep[:fine] - sweep[0]))
        first, second = (phasors(cycles - np.rint(cycles)) for cycles in tones)
        product = (first * levels.astype(np.complex64)) @ second.swapaxes(1, 2)
        chirps.append(product.reshape(len(product), -1)[:, : len(sweep)])
    return np.array(chirps) * (1 if radar.gains is None else radar.gains[:, None])


def _sweep_hz(radar: Radar) -> np.ndarray:
    chirp, capture = radar.chirp, radar.capture
    assert chirp and capture
    return chirp.carrier_hz + chirp.sweep_hz_a_sample * (
        np.arange(capture.samples) - capture.samples / 2
    )


def _delays(radar: Radar, places: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """In seconds, `[chirps, channels, points]`."""
    chirp, capture = radar.chirp, radar.capture
    assert chirp and capture and radar.antennas is not None
    count = capture.transmitters
    antennas = np.insert(radar.antennas * SPEED_OF_LIGHT / chirp.carrier_hz, 1, 0, axis=-1)
    starts = np.repeat(chirp.turns(count), capture.receivers)
    times = chirp.loop_s(count) * (np.arange(capture.chirps)[:, None] + starts)
    points = places + times[..., None, None] * velocities
    out, back = (np.linalg.norm(points - one[:, None], axis=-1) for one in antennas)
    return (out + back + 2 * chirp.range_bias_m) / SPEED_OF_LIGHT


def encoded(parts: np.ndarray, capture: Capture) -> list[bytes]:
    """Each chip's bytes, from a frame `[chirps, channels, samples, I and Q or I alone]`."""
    size = capture.chirps * capture.transmitters * words_a_chirp(capture)
    where = arranged(np.arange(size), capture)[:, : capture.receivers]
    values = np.rint(parts).astype(int) + capture.offset_binary * 2 ** (capture.bits - 1)
    values = values.reshape(len(where), capture.chips, *where.shape[1:]) % 2**capture.bits
    words = np.zeros((capture.chips, size), "<u2")
    words[:, where] = values.swapaxes(0, 1)
    return [chip.tobytes() for chip in words]
