"""A few frames of one board, for the tests of each kind of source."""

import numpy as np
import pandas

from tests.hardware import HARDWARE, Sweep, record

SWEEP = Sweep([1, 2, 3], 61e9, 30e12, 4e6, 128, 32, 60e-6)
CHIRPS = [record(HARDWARE["iwr6843ods"], SWEEP, *SWEEP.scene(), seed=seed) for seed in range(12)]
FRAMES = np.round(CHIRPS).reshape(12, 32, 12, 128).astype(np.complex64)
BOARD = {"board": "iwr6843ods", "chirp": "p.cfg"}
FLAGS = ("--board", "iwr6843ods", "--chirp", "p.cfg", "--format", "csv")


def rows_of(found):
    return pandas.concat(pandas.DataFrame(points.columns) for points in found).to_dict("records")
