"""Whether `points` lists a single target more than once on an uncalibrated board."""

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.radar.inspection.advice.trials import quietly
from keras_cadmm.radar.recording import Recording
from keras_cadmm.radar.simulation.frames import simulate_frame
from keras_cadmm.studies.benchmark.timing import Setup, Table

_MOST_BOARDS = 1000
_TARGETS_A_FRAME = (1, 3, 6)
_ARRAY = LinearArray.named("ula8")
_TRANSMITTERS = 2
_LOOPS = 32
_SAMPLES = 64
_WINDOW_LOSS = 1.5**2  # each Hann window raises the noise by 1.5


def splits(setup: Setup) -> Table:
    """Each board gives one frame, in which each target has a cell of its own."""
    boards = min(setup.batch, _MOST_BOARDS)
    rows = []
    with quietly():  # each recording would give its notices
        for count in _TARGETS_A_FRAME:
            rng = np.random.default_rng([TEST_SEED, count])
            points = np.array([_number_of_points(_frame(rng, count)) for _ in range(boards)])
            split, lost = np.count_nonzero(points > count), np.count_nonzero(points < count)
            rows.append([str(count), str(boards), str(split), str(lost)])
    header = ["targets", "boards", "with more points", "with fewer"]
    return Table("Boards that list a single target twice, at 20 to 70 dB", header, rows)


def _gains(rng: np.random.Generator) -> np.ndarray:
    """Errors of up to 0.7 dB and 15 degrees (RMS), and up to 70 degrees between transmitters."""
    share = rng.uniform()
    gain_db = share * rng.normal(0, 0.7, _ARRAY.size)
    phase_deg = share * rng.normal(0, 15, _ARRAY.size)
    phase_deg[_ARRAY.size // _TRANSMITTERS :] += rng.uniform(-70, 70)
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))


def _frame(rng: np.random.Generator, count: int) -> np.ndarray:
    """The targets are up to 10 dB below a level of 20 to 70 dB in their cells, and above 20 dB."""
    snr_db = np.maximum(rng.uniform(20, 70) - rng.uniform(0, 10, count), 20)
    targets = np.column_stack(
        [
            8 * np.arange(1, count + 1) + rng.uniform(-0.5, 0.5, count),
            rng.uniform(-12, 12, count),
            rng.uniform(-45, 45, count),
            np.sqrt(10 ** (snr_db / 10) * _WINDOW_LOSS / (_LOOPS * _SAMPLES)),
        ]
    )
    echoes = simulate_frame(_ARRAY, targets, _LOOPS, _SAMPLES, _TRANSMITTERS)
    noise = rng.standard_normal((*echoes.shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
    return _gains(rng)[:, None] * echoes + noise


def _number_of_points(frame: np.ndarray) -> int:
    recording = Recording(frame, array=_ARRAY, transmitters=_TRANSMITTERS)
    return len(next(recording.points(threads=1)))
