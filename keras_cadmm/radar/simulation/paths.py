"""A board's samples, from the paths between its antennas and some points, and their words."""

import numpy as np

from keras_cadmm.geometry.array import SPEED_OF_LIGHT
from keras_cadmm.radar.captures.words import arranged, words_a_chirp
from keras_cadmm.radar.instrument.chirp import Capture
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.signal.transforms import phasors


def echoes_of(
    radar: Radar, places: np.ndarray, velocities: np.ndarray, levels: np.ndarray | None = None
) -> np.ndarray:
    """A frame `[chirps, channels, samples]` without noise, of points `[K, 3]` at its start."""
    chirp, capture = radar.chirp, radar.capture
    assert chirp and capture and radar.antennas is not None
    count = capture.transmitters
    antennas = np.insert(radar.antennas * SPEED_OF_LIGHT / chirp.carrier_hz, 1, 0, axis=-1)
    starts = np.repeat(chirp.turns(count), capture.receivers)
    times = chirp.loop_s(count) * (np.arange(capture.chirps)[:, None] + starts)
    sweep = chirp.carrier_hz + chirp.sweep_hz_a_sample * (
        np.arange(capture.samples) - capture.samples / 2
    )
    signal = np.zeros((*times.shape, capture.samples), complex)
    levels = np.ones(len(places)) if levels is None else levels
    for place, velocity, level in zip(places, velocities, levels, strict=True):
        point = place + times[..., None] * velocity
        path = np.linalg.norm(point - antennas[:, None], axis=-1).sum(0) + 2 * chirp.range_bias_m
        cycles = path[..., None] / SPEED_OF_LIGHT * sweep
        signal += level * phasors(cycles - np.rint(cycles))
    return signal if radar.gains is None else signal * radar.gains[:, None]


def encoded(parts: np.ndarray, capture: Capture) -> list[bytes]:
    """Each chip's bytes, from a frame `[chirps, channels, samples, I and Q or I alone]`."""
    size = capture.chirps * capture.transmitters * words_a_chirp(capture)
    where = arranged(np.arange(size), capture)[:, : capture.receivers]
    values = np.rint(parts).astype(int) + capture.offset_binary * 2 ** (capture.bits - 1)
    values = values.reshape(len(where), capture.chips, *where.shape[1:]) % 2**capture.bits
    words = np.zeros((capture.chips, size), "<u2")
    words[:, where] = values.swapaxes(0, 1)
    return [chip.tobytes() for chip in words]
