"""What is known about a radar."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, check_real
from keras_cadmm.geometry.array import DEFAULT_SPACING, Array
from keras_cadmm.geometry.planar import make_array
from keras_cadmm.radar.instrument.chirp import Capture, Chirp

Positions = tuple[Any, ...]  # integers, or (x, z) pairs of them


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a calibration found.

    Attributes:
        gains: Complex, one a channel. The data are divided by them.
        angle_deg, elevation_deg: The reflector on which they were measured, if there was one.
        beat_offsets: How much higher each channel's beat frequency is, in cycles a sample.
        samples, sweep_hz_a_sample: The length of the chirp that those were measured with, and its
            slope over its sample rate.
        transmitters: The number of rows, if the gains came as a matrix.
    """

    gains: np.ndarray
    angle_deg: float | None = None
    beat_offsets: np.ndarray | None = None
    samples: float | None = None
    sweep_hz_a_sample: float | None = None
    transmitters: int | None = None
    elevation_deg: float = 0.0

    def take(self, order: list[int]) -> Calibration:
        offsets = None if self.beat_offsets is None else self.beat_offsets[order]
        return replace(self, gains=self.gains[order], beat_offsets=offsets)


@dataclass(frozen=True, kw_only=True)
class Radar:
    """The instrument. Any part may be unknown, which is None.

    Attributes:
        width: The number of channels in its recordings.
        channels: Those of them that `positions` and `calibration` describe, in that order.
        positions: Integers or (x, z) pairs, in units of `spacing` wavelengths, which may be a pair.
        tx_positions: Where `positions` were given as a MIMO radar's, one entry a transmitter.
        transmitters: How many take turns in a frame, whether or not their channels are used.
        conjugate: Whether its data have the opposite sign convention.
        array_error: The share of a lone echo that its channels leave unexplained, once calibrated.
        unstated: The keys of `capture` that its settings file could not give.
        antennas: On a board, `[2, width, 2]`: each channel's transmitter and receiver, in
            wavelengths from their middle.
    """

    width: int | None = None
    channels: tuple[int, ...] | None = None
    positions: Positions | None = None
    spacing: float | tuple[float, float] | None = None
    tx_positions: Positions | None = None
    transmitters: int | None = None
    conjugate: bool | None = None
    carrier_hz: float | None = None
    chirp: Chirp | None = None
    capture: Capture | None = None
    calibration: Calibration | None = None
    array_error: float | None = None
    unstated: frozenset[str] | None = None
    antennas: np.ndarray | None = field(default=None, compare=False)

    @property
    def array(self) -> Array:
        assert self.positions is not None
        return make_array(self.positions, self.spacing or DEFAULT_SPACING)

    @property
    def gains(self) -> np.ndarray | None:
        return None if self.calibration is None else self.calibration.gains

    @property
    def is_coded(self) -> bool:
        return bool(self.capture and self.capture.phase_codes)

    @property
    def beat_offsets(self) -> tuple[np.ndarray, float] | None:
        """The calibration's, for this chirp, and the sample at which its gains hold.

        They stand for delays, so they grow with the slope.
        """
        if (found := self.calibration) is None or found.beat_offsets is None:
            return None
        then = found.sweep_hz_a_sample
        ratio = self.chirp.sweep_hz_a_sample / then if self.chirp and then else 1
        return found.beat_offsets * ratio, (found.samples or 0) / 2 / ratio

    def echo(self, angle_deg: float, elevation_deg: float) -> np.ndarray:
        """What ideal channels record of a target in this direction."""
        return echo(self.array, angle_deg, elevation_deg, bool(self.conjugate))


def echo(array: Array, angle_deg: float, elevation_deg: float, conjugate: bool) -> np.ndarray:
    """What ideal channels record of a reflector. A linear array lies along x."""
    for name, value in (("angle", angle_deg), ("elevation", elevation_deg)):
        if not abs(check_real(name, value)) <= 90:
            raise InputError(f"{name}: expected -90 to 90 degrees, got {value}")
    azimuth, elevation = np.radians([angle_deg, elevation_deg])
    sines = np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])[: array.axes]
    return array.steering(array.from_vectors((-sines if conjugate else sines) * array.spacing))
