"""Two targets on uncalibrated eight-channel boards, beside a plain FFT."""

from collections import defaultdict

import numpy as np

from keras_cadmm.evaluation.metrics import peak_mask
from keras_cadmm.evaluation.scenes import TEST_SEED, ArrayErrors
from keras_cadmm.geometry.array import LinearArray
from keras_cadmm.geometry.grid import grid
from keras_cadmm.inference.classical.beamformers import beamformer
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.radar.inspection.array_error import measure_array_error
from keras_cadmm.radar.inspection.gains.self_calibration import self_calibrate
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import single_fit
from keras_cadmm.studies.benchmark.splits import splits
from keras_cadmm.studies.benchmark.timing import Setup, Table

# Degrees apart, from and to, and the second target's level in dB.
_PAIRS = ((20, 45, 0), (20, 45, -6), (20, 45, -10), (8, 12, 0), (8, 12, -6))
_ARRAY, _ERRORS = LinearArray.named("ula8"), ArrayErrors(0.7, 15)
_DRIFT, _NOISE, _WITHIN_DEG, _SCENES_A_BOARD = 0.01, 1e-3, 3, 32


class _Board:
    """Fixed errors, and more that change smoothly with the angle."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, (gain, phase) = rng, _ERRORS.log_gain_std
        self._gains = np.exp(rng.standard_normal((_ARRAY.size, 2)) @ np.array([gain, 1j * phase]))
        self._ripples = self._normal(5, _ARRAY.size) * np.sqrt(_DRIFT / 5)

    def scenes(self, apart: tuple[int, ...] | None) -> tuple[np.ndarray, np.ndarray]:
        """Snapshots `[B, M]` of pairs, or of lone targets, and each target's echo `[B, K, M]`."""
        rng, count = self._rng, _SCENES_A_BOARD
        angle_deg, level = rng.uniform(-45, 45, (count, 1)), np.ones(1)
        if apart is not None:
            half = rng.uniform(apart[0], apart[1], count) * rng.choice([-0.5, 0.5], count)
            angle_deg = rng.uniform(-20, 20, (count, 1)) + np.outer(half, [-1, 1])
            level = np.array([1, 10 ** (apart[2] / 20)])
        frequency = _ARRAY.frequency(angle_deg)
        pattern = 1 + np.exp(4.8j * frequency[..., None] * np.arange(-2, 3)) @ self._ripples
        echoes = self._gains * pattern * _ARRAY.steering(frequency)
        amplitude = level * np.exp(2j * np.pi * rng.random(angle_deg.shape))
        y = (amplitude[..., None] * echoes).sum(1)
        return y + np.sqrt(_NOISE) * self._normal(*y.shape), echoes

    def _normal(self, *shape: int) -> np.ndarray:
        return self._rng.standard_normal((*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def boards(setup: Setup) -> list[Table]:
    """How often pairs of targets are found, and how often single ones are split."""
    return [_pairs(setup), splits(setup)]


def _pairs(setup: Setup) -> Table:
    """A pair counts if each target is found near where the board shows it alone."""
    rng, estimator = np.random.default_rng(TEST_SEED), Estimator.for_array(_ARRAY)
    scores: dict[str, list[list[float]]] = defaultdict(list)
    for _ in range(max(setup.batch // _SCENES_A_BOARD, 1)):
        board = _Board(rng)
        lone = board.scenes(None)[0]
        error = float(single_fit(lone, _ARRAY)[0].mean())
        recording = Echoes.of_snapshots(np.concatenate([lone, board.scenes(_PAIRS[1])[0]]))
        gains, left = self_calibrate(recording, _ARRAY)
        ways: dict[str, tuple[np.ndarray | int, dict[str, float | None] | None]] = {
            "two highest peaks of an FFT": (1, None),
            "nothing given": (1, {}),
            "min_count=1": (1, {"min_count": 1}),
            "error given": (1, {"array_error": error}),
            "half the error given": (1, {"array_error": error / 2}),
            "error measured": (1, {"array_error": measure_array_error(recording, _ARRAY)}),
            "calibrated on itself": (gains, {"array_error": left}),
        }
        scenes = [board.scenes(apart) for apart in (*_PAIRS, None)]
        for name, (divisor, options) in ways.items():
            found, extra = [], []
            for y, echoes in scenes:
                if options is None:
                    angle_deg = _two_peaks(y)
                else:
                    angle_deg = estimator.estimate(y / divisor, **options).angle_deg  # type: ignore[arg-type]
                truth = _ARRAY.angle_deg(single_fit(echoes / divisor, _ARRAY)[1])
                near = np.abs(angle_deg[:, None, :] - truth[:, :, None]) <= _WITHIN_DEG
                found.append(float(near.any(-1).all(-1).mean()))
                extra.append(float((np.isfinite(angle_deg).sum(-1) > truth.shape[1]).mean()))
            scores[name].append([*found[:-1], float(np.mean(extra[:-1])), extra[-1]])
    rows = [[name, *(f"{v:.3f}" for v in np.mean(values, 0))] for name, values in scores.items()]
    pairs = [f"{low}-{high} deg, {level} dB" for low, high, level in _PAIRS]
    header = ["", *pairs, "extra in pairs", "in lone echoes"]
    return Table("Both targets found on uncalibrated ula8 boards, at 30 dB", header, rows)


def _two_peaks(y: np.ndarray) -> np.ndarray:
    magnitude = np.abs(beamformer(y, _ARRAY, 1024))
    return _ARRAY.angle_deg(grid(1024)[np.argsort(-magnitude * peak_mask(magnitude))[:, :2]])
