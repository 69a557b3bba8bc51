"""Single echoes on a board, with noise and interference, and their recording."""

import numpy as np

from keras_cadmm.radar import Chirp, Recording
from tests.hardware import HARDWARE, Sweep, record
from tests.support import noise

SWEEP = Sweep([1, 3, 2], 77e9, 30e12, 4e6, 128, 32, 60e-6)
BIN_M, BIN_M_PER_S = SWEEP.bins


def at(range_bin, azimuth_deg):
    azimuth = np.radians(azimuth_deg)
    return range_bin * BIN_M * np.array([[np.sin(azimuth), np.cos(azimuth), 0]])


def echo(places, speeds, level, sweep=SWEEP, board="awr1843boost"):
    return record(HARDWARE[board], sweep, places, speeds, level, noise=0)


def noisy(chirps, seed=0):
    return chirps + 20 * noise(np.random.default_rng(seed), *chirps.shape)


def recording(frames, sweep=SWEEP, board="awr1843boost"):
    carrier = sweep.first_hz + sweep.slope * sweep.samples / sweep.rate / 2
    chirp = Chirp(carrier, sweep.slope, sweep.rate, sweep.period_s)
    frames = np.reshape(
        frames, (-1, sweep.loops, len(sweep.chirps) * frames[0].shape[-2], sweep.samples)
    )
    return Recording(frames, board=board, chirp=chirp, tx_order=sweep.chirps)


def with_bursts(chirps, share, seed=1):
    """Another radar's chirp crosses the band in eight samples, 50 dB over the noise."""
    rng, chirps = np.random.default_rng(seed), chirps.copy()
    for hit in rng.permutation(len(chirps))[: round(share * len(chirps))]:
        time = np.arange(chirps.shape[-1]) - rng.uniform(10, 118)
        burst = np.exp(1j * (rng.uniform(0, 7) + np.pi * time**2 / 8)) * (np.abs(time) < 4)
        chirps[hit] += 6300 * burst * np.exp(2j * np.arange(chirps.shape[1]))[:, None]
    return chirps
