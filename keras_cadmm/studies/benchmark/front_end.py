"""Random captures of every board, with the faults of a real front end."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.description.board import read_board
from keras_cadmm.description.merging import merge
from keras_cadmm.description.options import Options
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.sources import gather
from keras_cadmm.radar import Chirp, Points, Recording
from keras_cadmm.radar.captures.parts import CHIPS
from keras_cadmm.radar.simulation.paths import echoes_of, encoded

NOISE = 20  # RMS, of a complex sample
FAULTS = (
    "none",
    "interference",
    "spikes",
    "dead receiver",
    "noisy receiver",
    "phase noise",
    "I/Q imbalance",
    "clipping",
)


@dataclass(frozen=True)
class Scene:
    """Targets `[K]` before a board. `keywords` describe it rightly to a `Recording`."""

    keywords: dict[str, Any]
    radar: Radar
    range_bin: np.ndarray
    doppler_bin: np.ndarray
    directions: np.ndarray
    snr_db: np.ndarray

    def echoes(self) -> np.ndarray:
        chirp, capture = self.radar.chirp, self.radar.capture
        assert chirp and capture
        speeds = chirp.speed_m_per_s(self.doppler_bin, capture.chirps, capture.transmitters)
        places = self.directions * chirp.range_m(self.range_bin, capture.samples)[:, None]
        velocities = self.directions * speeds[:, None]
        places -= velocities * chirp.loop_s(capture.transmitters) * capture.chirps / 2
        gain = capture.chirps * capture.samples / 2.25 / (1 + capture.real)
        return echoes_of(
            self.radar, places, velocities, NOISE * (10 ** (self.snr_db / 10) / gain) ** 0.5
        )

    def points(self, frame: np.ndarray, no_cleaning: bool = False) -> Points:
        with notices():
            cube = frame.real if self.radar.capture and self.radar.capture.real else frame
            return next(Recording(cube, **self.keywords).points(no_cleaning=no_cleaning, threads=1))

    def found(self, columns: dict[str, np.ndarray], reach: float = 0.15) -> tuple[int, int]:
        """The targets with a point within 1.5 bins and `reach` in each sine; the other points."""
        assert self.radar.capture
        if not columns:
            return 0, 0
        loops = self.radar.capture.chirps
        azimuth = np.radians(columns["angle_deg"])
        elevation = np.radians(columns.get("elevation_deg", np.nan * azimuth))
        sines = np.sin(azimuth) * np.cos(np.nan_to_num(elevation)), np.sin(elevation)
        apart = (columns["doppler_bin"][:, None] - self.doppler_bin + loops / 2) % loops - loops / 2
        is_near = (np.abs(apart) < 1.5) & (
            np.abs(columns["range_bin"][:, None] - self.range_bin) < 1.5
        )
        for sine, axis in zip(sines, (0, 2), strict=True):
            is_near &= ~(np.abs(sine[:, None] - self.directions[:, axis]) > reach)
        return (count := int(is_near.any(0).sum())), len(is_near) - count


def described(board: str, capture: dict[str, Any]) -> tuple[dict[str, Any], Radar]:
    """The keywords for a board with this capture, and their radar."""
    chirp = Chirp(read_board(board).design_hz, 40e12, 5e6, 120e-6)
    keywords = {"board": board, "chirp": chirp, "capture": capture}
    with notices():
        return keywords, merge(gather(Options.among(keywords)))


def directions(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    flat = np.cos(elevation)
    return np.transpose([np.sin(azimuth) * flat, np.cos(azimuth) * flat, np.sin(elevation)])


def noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return NOISE / 2**0.5 * rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def with_fault(
    fault: str, echoes: np.ndarray, receivers: int, rng: np.random.Generator, share: float = 0.03
) -> np.ndarray:
    """The frame with its noise and this fault. Interference hits that `share` of the chirps."""
    chirps = echoes.reshape(-1, receivers, samples := echoes.shape[-1]).copy()
    thermal = noise(rng, chirps.shape)
    if fault == "interference":
        across = np.exp(1j * np.pi * rng.uniform(-0.8, 0.8) * np.arange(receivers))[:, None]
        for hit in rng.permutation(len(chirps))[: max(round(share * len(chirps)), 1)]:
            time = np.arange(samples) - rng.uniform(0, samples)
            burst = np.exp(2j * np.pi * (rng.random() + time**2 / 16)) * (np.abs(time) < 4)
            chirps[hit] += NOISE * 10 ** (50 / 20) * burst * across
    elif fault == "spikes":
        chirps.reshape(-1)[rng.integers(0, chirps.size, 10)] += rng.uniform(8000, 30000, 10)
    elif fault == "dead receiver":
        chirps[:, 1] = 0
    elif fault == "noisy receiver":
        thermal[:, 1] *= 10
    elif fault == "phase noise":
        chirps *= np.exp(1j * np.radians(0.3) * rng.standard_normal((len(chirps), 1, 1)))
    elif fault == "I/Q imbalance":
        chirps += 0.01 * np.exp(2j * np.pi * rng.random((receivers, 1))) * chirps.conj()
    chirps += thermal
    if fault == "clipping":
        chirps *= 32767 / np.quantile(np.abs(chirps.real), 0.8)
        chirps = chirps.real.clip(-32768, 32767) + 1j * chirps.imag.clip(-32768, 32767)
    return chirps.reshape(echoes.shape)


@contextmanager
def written(frames: list[np.ndarray], radar: Radar) -> Iterator[list[Path]]:
    """The files of a capture."""
    capture = radar.capture
    assert capture
    parts = [np.stack([f.real, f.imag][: 2 - capture.real], -1) for f in frames]
    chips = zip(*(encoded(part.clip(-32768, 32767), capture) for part in parts), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}_0000_data.bin") for name in CHIPS[: capture.chips]]
        for path, pieces in zip(paths, chips, strict=True):
            path.write_bytes(b"".join(pieces))
        yield paths


@contextmanager
def notices() -> Iterator[list[logging.LogRecord]]:
    """Collects the package's notices, and shows none."""
    logger, handler = logging.getLogger("keras_cadmm"), BufferingHandler(10_000)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield handler.buffer
    finally:
        logger.handlers, logger.propagate = before
