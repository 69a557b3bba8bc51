"""A board's samples, from the paths between its antennas and some points, and their words."""

import numpy as np

from keras_cadmm.description.chirp import Capture
from keras_cadmm.description.doppler_offsets import as_shifted
from keras_cadmm.description.radar import Radar
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT
from keras_cadmm.radar.captures.words import arranged, words_a_chirp
from keras_cadmm.radar.processing.complex_math import phasors


def echoes_of(
    radar: Radar,
    places: np.ndarray,
    velocities: np.ndarray,
    levels: np.ndarray | None = None,
    returns: np.ndarray | None = None,
) -> np.ndarray:
    """A frame `[chirps, channels, samples]` without noise, of points `[K, 3]` at its start.

    Each echo comes back from its own place, or from that in `returns`, as over a mirror.
    """
    sweep = _sweep_hz(radar)
    cycles, delays = _phases(radar, places, velocities, places if returns is None else returns)
    signal = np.zeros((*cycles.shape[:2], len(sweep)), complex)
    for point, level in enumerate(np.ones(len(places)) if levels is None else levels):
        signal += level * _tones(cycles[..., point, None] + delays[..., point, None] * sweep)
    return as_recorded(signal, radar)


def echoes_of_many(
    radar: Radar, places: np.ndarray, velocities: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """The same but for rounding, and far quicker for hundreds of points.

    A tone is a coarse one times a fine one, so the sum over the points is a matrix product.
    """
    sweep, chirps = _sweep_hz(radar), []
    steps = int(np.sqrt(len(sweep)))
    for cycles, delays in zip(*_phases(radar, places, velocities, places), strict=True):
        coarse = _tones(cycles[:, None] + delays[:, None] * sweep[::steps, None])
        fine = _tones(delays[:, None] * (sweep[:steps, None] - sweep[0]))
        product = (coarse * levels.astype(np.complex64)) @ fine.swapaxes(1, 2)
        chirps.append(product.reshape(len(product), -1)[:, : len(sweep)])
    return as_recorded(np.array(chirps), radar)


def as_recorded(signal: np.ndarray, radar: Radar) -> np.ndarray:
    """The virtual channels with their gains. With Doppler division, each receiver sums its own."""
    if radar.gains is not None:
        signal = signal * radar.gains[:, None]
    if not radar.doppler_offsets:
        return signal
    cycles = np.outer(np.arange(len(signal)), radar.doppler_offsets)
    shifts = _tones(as_shifted(cycles))
    by_sender = signal.reshape(len(signal), radar.senders, -1, signal.shape[-1])
    return np.einsum("ct,ctrs->crs", shifts, by_sender)


def _tones(cycles: np.ndarray) -> np.ndarray:
    return phasors(cycles - np.rint(cycles))


def _sweep_hz(radar: Radar) -> np.ndarray:
    """The frequency at each sample, less the carrier."""
    chirp, capture = radar.chirp, radar.capture
    assert chirp and capture
    return chirp.sweep_hz_a_sample * (np.arange(capture.samples) - capture.samples / 2)


def _phases(
    radar: Radar, places: np.ndarray, velocities: np.ndarray, returns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[chirps, channels, points]` each: the cycles in the middle of a chirp, and for each hertz.

    The second is the delay, and what the target's motion during the chirp adds to the beat.
    """
    chirp, capture = radar.chirp, radar.capture
    assert chirp and capture and radar.antennas is not None
    count = capture.transmitters
    antennas = np.insert(radar.antennas * SPEED_OF_LIGHT / chirp.carrier_hz, 1, 0, axis=-1)
    starts = np.repeat(chirp.turns(count), radar.width // count)
    times = chirp.loop_s(count) * (np.arange(capture.chirps)[:, None] + starts)
    path_m, growth_m_per_s = 2 * chirp.range_bias_m, 0.0
    for ends, antenna in zip((places, returns), antennas, strict=True):
        ways = ends + times[..., None, None] * velocities - antenna[:, None]
        length_m = np.linalg.norm(ways, axis=-1)
        path_m += length_m
        growth_m_per_s += np.einsum("cmkx,kx->cmk", ways, velocities) / length_m
    shift_m = growth_m_per_s * chirp.carrier_hz / chirp.slope_hz_per_s
    return (
        np.asarray(path_m * chirp.carrier_hz / SPEED_OF_LIGHT),
        np.asarray((path_m + shift_m) / SPEED_OF_LIGHT),
    )


def encoded(parts: np.ndarray, capture: Capture) -> list[bytes]:
    """Each chip's bytes, from a frame `[chirps, channels, samples, I and Q or I alone]`."""
    size = capture.chirps * capture.transmitters * words_a_chirp(capture)
    where = arranged(np.arange(size), capture)[:, : capture.receivers]
    values = np.rint(parts).astype(int) + capture.offset_binary * 2 ** (capture.bits - 1)
    values = values.reshape(len(where), capture.chips, *where.shape[1:]) % 2**capture.bits
    words = np.zeros((capture.chips, size), "<u2")
    words[:, where] = values.swapaxes(0, 1)
    return [chip.tobytes() for chip in words]
