"""Frames as an uncalibrated board gives them, with made-up or real echoes."""

import re

import numpy as np

from keras_cadmm import Estimator
from keras_cadmm.radar import correct_doppler, detect, open_frames, range_doppler
from tests.boards import PAIRS, Board, beam_peak, frame_of
from tests.support import shared

ULA8 = Estimator.load("cadmm-ula8")


def ideal(seed=0, channels=8):
    return Board(seed, channels, 0, 0, 0)


def speeds(board, count, low=-28, high=28):
    return board.rng.uniform(low, high, count)


def reported(result):
    return float(re.search(r"array error is ([\d.]+)%", result.err)[1]) / 100


def ordinary_frame(board, transmitters=2):
    """A third of its cells hold one target, a sixth two, and the rest still clutter."""
    clutter = board.snapshots(board.rng.uniform(-60, 60, (18, 8)))
    y = np.concatenate([board.lone(12)[0], board.pairs(6, *PAIRS[1])[0], clutter])
    return frame_of(y, [0, 0, *speeds(board, 16), *[0] * 18], transmitters)


def real_echoes():
    """The recording's strong cells that one target fits to 7%, at unit power."""
    (frame,) = open_frames(shared("recordings/ti_2tx4rx_frame.npy"))
    cells, cube = detect(frame, ULA8, 2), range_doppler(frame)
    y = correct_doppler(cube[cells.doppler_bin + 64, cells.range_bin], cells.doppler_bin, 128, 2)
    y = y[(cells.snr_db > 20) & (beam_peak(y)[1] < 0.07)]
    return y / np.sqrt(np.mean(np.abs(y) ** 2, -1, keepdims=True))
