"""Blocks of snapshots with their true angles, on arrays of every kind."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_cadmm.geometry.any_array import AnyArray
from keras_cadmm.geometry.arbitrary import ArbitraryArray
from keras_cadmm.geometry.array import LinearArray


class Antenna(NamedTuple):
    """`array` is what an estimator is told, and `response` what the channels really record."""

    title: str
    array: AnyArray
    response: Callable[[np.ndarray], np.ndarray]
    reach_deg: float = 30  # the middle of a scene's sources lies within this angle


class Case(NamedTuple):
    """Sources of equal power with random phases. The SNR is that of one source on one channel."""

    antenna: Antenna
    sources: int
    apart_deg: float
    snapshots: int
    snr_db: float
    is_coherent: bool = False

    @property
    def title(self) -> str:
        apart = f", {self.apart_deg:g} degrees apart" * (self.sources > 1)
        sources = f"{self.sources}{' coherent' * self.is_coherent}{apart}"
        return f"{self.antenna.title}: {sources}, T = {self.snapshots}, {self.snr_db:g} dB"

    def draw(
        self, blocks: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The angles and the amplitudes `[B, K]`, and the snapshots `[B, T, M]`."""
        middle = rng.uniform(-1, 1, (blocks, 1)) * self.antenna.reach_deg
        angle_deg = middle + self.apart_deg * (np.arange(self.sources) - (self.sources - 1) / 2)
        amplitude = np.exp(2j * np.pi * rng.random(angle_deg.shape))
        waveforms = rng.random((blocks, self.snapshots, 1 if self.is_coherent else self.sources))
        y = amplitude[:, None] * np.exp(2j * np.pi * waveforms) @ self.antenna.response(angle_deg)
        return (
            angle_deg,
            amplitude,
            (y + 10 ** (-self.snr_db / 20) * noise(rng, *y.shape)).astype("F"),
        )

    def errors_deg(self, found_deg: np.ndarray, angle_deg: np.ndarray) -> np.ndarray:
        """`[B, K]`, from each source to the nearest estimate."""
        errors = (found_deg[:, None] - angle_deg[..., None] + 180) % 360 - 180
        return np.nan_to_num(np.abs(errors), nan=180).min(-1)

    def exact(self, found_deg: np.ndarray, angle_deg: np.ndarray) -> float:
        """The share of blocks with the right count, and each source within half their distance."""
        are_near = (self.errors_deg(found_deg, angle_deg) < self.apart_deg / 2).all(-1)
        return float(np.mean(are_near & (np.isfinite(found_deg).sum(-1) == self.sources)))


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def covariances(mixing: np.ndarray, snapshots: int, rng: np.random.Generator) -> np.ndarray:
    """Of so many snapshots `mixing` `[B, M, N]` times white noise, by Bartlett's decomposition."""
    blocks, _, inputs = mixing.shape
    roots = noise(rng, blocks, inputs, min(snapshots, inputs))
    if snapshots > inputs:
        lengths = np.sqrt(rng.gamma(snapshots - np.arange(inputs), size=(blocks, 1, inputs)))
        roots = np.tril(roots, -1) + lengths * np.eye(inputs)
    return (mixed := mixing @ roots) @ mixed.conj().swapaxes(1, 2) / snapshots


def antennas() -> dict[str, Antenna]:
    ring, ula8 = ArbitraryArray.circular(5, 0.42), LinearArray.named("ula8")
    uneven = ArbitraryArray([0, 0.43, 1.1, 1.52, 2.31, 2.75, 3.6, 4.17, 4.93, 5.5])
    return {
        "ula8": Antenna("ula8", ula8, lambda angle_deg: ula8.steering(ula8.frequency(angle_deg))),
        "ring": Antenna("ring of 5", ring, ring.response, 180),
        "uneven": Antenna("10 uneven", uneven, uneven.response),
        "coupled": _coupled(),
    }


def cases() -> list[Case]:
    ula8, ring, uneven, coupled = antennas().values()
    return [
        Case(ula8, 2, 6, 4, 15),
        Case(ula8, 2, 4, 100, 3),
        Case(ula8, 2, 7, 100, 5, is_coherent=True),
        Case(ula8, 2, 15, 100, -10),
        Case(ula8, 4, 9, 20, 10),
        Case(ring, 1, 10, 1, 25),
        Case(ring, 2, 40, 100, 10, is_coherent=True),
        Case(uneven, 2, 7, 1, 25),
        Case(coupled, 2, 7, 1, 25),
    ]


def _coupled() -> Antenna:
    """12 channels that leak into their neighbours, known from 140 uneven angles at 30 dB."""
    rng, channel = np.random.default_rng(0), np.arange(12)
    coupling, patterns = (
        (0.2 * np.exp(1j)) ** np.abs(channel - channel[:, None]),
        0.15 * noise(rng, 5, 12),
    )

    def response(angle_deg: np.ndarray) -> np.ndarray:
        angle = np.radians(angle_deg)[..., None]
        gains = 1 + np.exp(1.5j * angle * np.arange(-2, 3)) @ patterns / 5**0.5
        return gains * np.exp(1j * np.pi * channel * np.sin(angle)) @ coupling

    angle_deg = rng.uniform(-70, 70, 140)
    table = (response(angle_deg) + 10**-1.5 * noise(rng, 140, 12)) * noise(rng, 140, 1)
    return Antenna("12 coupled, measured", ArbitraryArray.measured(angle_deg, table), response)
