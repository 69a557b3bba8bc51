"""Frames with Doppler division: what is found, and in what time."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.radar import Points, Radar, Recording
from keras_cadmm.radar.processing.windows import noise_bandwidth
from keras_cadmm.radar.simulation.paths import as_recorded
from keras_cadmm.studies.benchmark.front_end import notices
from keras_cadmm.studies.benchmark.streets import TI_OFFSETS, antenna_errors
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_in_turns

_FRAMES = 100  # of each row, at the default --batch
_TIMED_FRAMES = 5
_CALLS = 3  # in a row, of one timed frame
_SNR_DB = (18, 50)  # of one channel in the target's cell
_PAIR_SNR_DB = 40
_REACH = (1.5, 1.5, 4)  # in range bins, Doppler bins and degrees of azimuth
_RADIAL_OFFSETS = tuple(slot / 16 for slot in (0, *range(5, 16)))
_RADIAL_AZIMUTHS_DEG = np.linspace(-75, 75, 751)


class _Case(NamedTuple):
    """A radar, the shape of its frames, and their targets.

    Attributes:
        response: A measured table, for a radar with 16 receivers and complex samples. Without it,
            the radar is an uncalibrated AWR2944EVM with real samples.
        weaker_db: If it is given, there are two targets at one range, whole bands apart.
    """

    name: str
    offsets: tuple[float, ...]
    chirps: int
    samples: int
    targets: int
    response: ArbitraryArray | None = None
    weaker_db: float | None = None

    def recording(self, frames: list[np.ndarray]) -> Recording:
        if self.response is None:
            return Recording(frames, board="awr2944evm", doppler_offsets=self.offsets)
        return Recording(frames, response=self.response, doppler_offsets=self.offsets)

    def radar(self) -> Radar:
        receivers = 4 if self.response is None else 16
        return self.recording([np.zeros((self.chirps, receivers, self.samples), "F")]).radar

    def truth(self, rng: np.random.Generator) -> np.ndarray:
        """`[targets, 5]`: the range bin, the Doppler bin, the two angles and the SNR in dB."""
        last_bin = (self.samples // 2 if self.response is None else self.samples) - 6
        low = 6, -self.chirps / 2, -50, -10, _SNR_DB[0]
        truth = rng.uniform(low, (last_bin, self.chirps / 2, 50, 10, _SNR_DB[1]), (self.targets, 5))
        if self.weaker_db is not None:
            truth[1, :2] = truth[0, 0], truth[0, 1] + self.chirps / 6 * rng.integers(1, 6)
            truth[1, 1] = (truth[1, 1] + self.chirps / 2) % self.chirps - self.chirps / 2
            truth[:, 4] = _PAIR_SNR_DB, _PAIR_SNR_DB - self.weaker_db
        return truth

    def frame(self, radar: Radar, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each target's lines are made on a chirp of one sample, and then given its range."""
        range_bin, doppler_bin, azimuth, elevation, snr_db = truth.T
        noise_share = np.prod([noise_bandwidth(n) / n for n in (self.chirps, self.samples)])
        amplitude = np.sqrt(10 ** (snr_db / 10) * noise_share) * _tones(rng.random(len(truth)))
        waves = amplitude[:, None] * radar.array.response(azimuth, elevation)
        if self.response is None:
            waves *= antenna_errors(rng, radar, gain_db=0.5, phase_deg=7)
        slow = _tones(np.outer(np.arange(self.chirps), doppler_bin) / self.chirps)
        fast = _tones(np.outer(range_bin, np.arange(self.samples)) / self.samples)
        signal = as_recorded(slow[:, None] * waves.T, radar) @ fast
        if self.response is None:
            return (2 * signal.real + rng.normal(size=signal.shape)).astype(np.float32)
        return (signal + rng.normal(0, 0.5**0.5, (*signal.shape, 2)) @ [1, 1j]).astype(np.complex64)


def division_table(setup: Setup) -> Table:
    """A false point has no target of its own, and is not marked as saturated."""
    table = _radial_table()
    cases = [
        _Case("AWR2944, 24 targets", TI_OFFSETS, 192, 456, 24),
        _Case("  lines between the bins", TI_OFFSETS, 128, 456, 24),
        _Case("  no empty band", (0, 3 / 4, 1 / 4, 2 / 4), 192, 456, 24),
        _Case("  two, whole bands apart", TI_OFFSETS, 192, 456, 2, weaker_db=0),
        _Case("  one of them 20 dB weaker", TI_OFFSETS, 192, 456, 2, weaker_db=20),
        _Case("RADIal's size, 24 targets", _RADIAL_OFFSETS, 256, 512, 24, table),
        _Case("  50 targets", _RADIAL_OFFSETS, 256, 512, 50, table),
    ]
    with notices():
        rows = [_row(case, setup) for case in cases]
    header = ["", "chirps x samples", "found", "false a frame", "ms a frame", "over fft2"]
    return Table("Points of Doppler-division frames, on one thread", header, rows)


def _row(case: _Case, setup: Setup) -> list[str]:
    radar, scores, taken = case.radar(), [], []
    for seed in range(max(_FRAMES * setup.batch // 4096, 1)):
        rng = np.random.default_rng((TEST_SEED, seed))
        truth = case.truth(rng)
        frame = case.frame(radar, truth, rng)
        points = case.recording([frame] * (2 + _CALLS * setup.rounds)).points(threads=1)
        scores.append(_score(next(points), truth, case.chirps))
        if seed < _TIMED_FRAMES:
            fft2 = partial(scipy.fft.fft2, frame, axes=(0, 2))
            works = {"own": partial(next, points), "fft2": fft2}
            times = time_in_turns(works, setup.rounds, _CALLS, rest_s=0)
            taken.append([np.median(each) for each in times.values()])
    (found, false), (own, reference) = np.mean(scores, 0), np.mean(taken, 0)
    figures = f"{found:.1%}", f"{false:.2f}", f"{own / 1e3:.1f}", f"{own / reference:.2f}"
    return [case.name, f"{case.chirps} x {case.samples}", *figures]


def _score(points: Points, truth: np.ndarray, chirps: int) -> tuple[float, int]:
    columns = points.columns
    places = np.transpose([columns[name] for name in ("range_bin", "doppler_bin", "angle_deg")])
    apart = np.abs(places[:, None] - truth[:, :3])
    apart[..., 1] = np.minimum(apart[..., 1], chirps - apart[..., 1])
    is_near = (apart <= _REACH).all(-1)
    is_unmarked = ~columns["saturated"].astype(bool)
    false = is_unmarked.sum() - is_near[is_unmarked].any(0).sum()
    return float(is_near.any(0).mean()), max(int(false), 0)


def _radial_table() -> ArbitraryArray:
    """A table of RADIal's size: a uniform line of 12 x 16 channels, each with its own phase."""
    sines = np.sin(np.radians(_RADIAL_AZIMUTHS_DEG))
    cycles = np.outer(sines, np.arange(192) / 2) + np.random.default_rng(TEST_SEED).random(192)
    return ArbitraryArray.measured(_RADIAL_AZIMUTHS_DEG, _tones(cycles))


def _tones(cycles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * cycles)
