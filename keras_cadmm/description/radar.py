"""What is known about a radar."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.makers import Settings
from keras_cadmm.errors import InputError, check_real
from keras_cadmm.geometry.arbitrary import ArbitraryArray, some_channels
from keras_cadmm.geometry.array import DEFAULT_SPACING, Array
from keras_cadmm.geometry.planar import make_array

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
        is_placeholder: They are TI's default coefficients, and were not measured.
    """

    gains: np.ndarray
    angle_deg: float | None = None
    beat_offsets: np.ndarray | None = None
    samples: float | None = None
    sweep_hz_a_sample: float | None = None
    transmitters: int | None = None
    elevation_deg: float = 0.0
    is_placeholder: bool = False

    def __post_init__(self) -> None:
        for name in ("gains", "beat_offsets"):
            object.__setattr__(self, name, _read_only(getattr(self, name)))

    def take(self, order: list[int]) -> Calibration:
        offsets = None if self.beat_offsets is None else self.beat_offsets[order]
        return replace(self, gains=self.gains[order], beat_offsets=offsets)


@dataclass(frozen=True, kw_only=True, repr=False)
class Radar:
    """The radar of a recording: `Recording.radar`, or the result of `Recording.calibrate`.

    It is read-only, and you do not construct it yourself. A part that is not known is None.

    Attributes:
        channels: `[M]`, the channels of a frame that are in use, counted from 0, in the array's
            order.
        transmitters: The number of time-multiplexed (TDM) transmitters in a frame.
        chirp: The `Chirp`: frequencies and timing.
        capture: The `Capture`: the shape of a frame, and its layout in a file.
        array_error: The share of a single echo's power that the calibrated array leaves
            unexplained.
        conjugate: True if the data have the opposite sign convention.
    """

    # The fields that are not listed above are the package's own. Each source of a description
    # gives a Radar with the parts that it knows, and `merge` makes one of them all.
    #   width: The number of channels in a recording.
    #   positions: Integers or (x, z) pairs, in units of `spacing` wavelengths, which may be a pair.
    #   arbitrary: An array off any lattice. `positions` are then the numbers of its channels.
    #   tx_positions: One entry for each transmitter, where `positions` are a MIMO radar's.
    #   unstated: The keys of `capture` that its settings file could not give.
    #   antennas: On a board, [2, width, 2]: each channel's transmitter and receiver, in
    #       wavelengths from their middle.
    #   settings: What the settings file says. Its origins also name what changed `capture`.
    width: int | None = None
    channels: tuple[int, ...] | None = None
    positions: Positions | None = None
    spacing: float | tuple[float, float] | None = None
    arbitrary: ArbitraryArray | None = None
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
    board: Board | None = field(default=None, compare=False)
    settings: Settings | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "antennas", _read_only(self.antennas))

    def __repr__(self) -> str:
        return "\n  ".join([f"<Radar {self.board_title or ''}".rstrip(), *self._summary()]) + ">"

    @property
    def array(self) -> Any:
        """The virtual array of the channels in use: linear, planar or arbitrary."""
        assert self.positions is not None
        if self.arbitrary is not None:
            return some_channels(self.arbitrary, self.positions)
        return make_array(self.positions, self.spacing or DEFAULT_SPACING)

    @property
    def kind_of_array(self) -> str:
        if self.arbitrary is not None:
            return "measured" if self.arbitrary.positions is None else "arbitrary"
        return "planar" if self.array.axes == 2 else "linear"

    @property
    def board_title(self) -> str | None:
        return None if self.board is None else self.board.title

    @property
    def gains(self) -> np.ndarray | None:
        """Complex `[M]`, one for each channel in use. The data are divided by them."""
        return None if self.calibration is None else self.calibration.gains

    @property
    def is_calibrated(self) -> bool:
        """Whether the gains say more than which channels are inverted."""
        return self.gains is not None and not np.isin(self.gains, (-1, 1)).all()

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

    def _summary(self) -> Iterator[str]:
        chirp, capture, transmitters = self.chirp, self.capture, self.transmitters or 1
        if self.positions is not None:
            turns = f", {transmitters} TX" if self.transmitters else ""
            yield f"array: {self.kind_of_array}, {self.array.size} channels{turns}"
        if chirp:
            yield (
                f"chirp: {chirp.carrier_hz / 1e9:.4g} GHz, {chirp.slope_hz_per_s / 1e12:.4g} "
                f"MHz/us, {chirp.sample_rate_hz / 1e6:.4g} Msps"
            )
        if capture:
            kind = "real" if capture.real else "complex"
            yield f"frame: {capture.chirps} loops of {capture.samples} {kind} samples"
        if chirp and capture:
            speed = chirp.speed_m_per_s(np.array(1), capture.chirps, transmitters)
            yield f"bins: {chirp.range_m(1, capture.samples):.3g} m, {speed:.3g} m/s"
        if self.gains is None:
            yield "gains: not calibrated"
        elif not self.is_calibrated:
            yield f"gains: not calibrated, {np.sum(self.gains == -1)} channels inverted"
        else:
            error = "" if self.array_error is None else f", array error {self.array_error:.2%}"
            yield f"gains: calibrated{error}"


def echo(array: Array, angle_deg: float, elevation_deg: float, conjugate: bool) -> np.ndarray:
    """What ideal channels record of a reflector. A linear array lies along x."""
    azimuth, elevation = np.radians(
        [check_angle("angle_deg", angle_deg), check_angle("elevation_deg", elevation_deg)]
    )
    sines = np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])[: array.axes]
    return array.steering(array.from_vectors((-sines if conjugate else sines) * array.spacing))


def check_angle(name: str, value: float) -> float:
    if not abs(degrees := check_real(name, value)) <= 90:
        raise InputError(f"{name}: expected -90 to 90 degrees, got {value}")
    return degrees


def _read_only(values: np.ndarray | None) -> np.ndarray | None:
    if values is not None:
        values = np.array(values)
        values.flags.writeable = False
    return values


def shape_of_capture(capture: Capture) -> Radar:
    """What the frames of such a capture say about the radar."""
    return Radar(width=capture.transmitters * capture.receivers, transmitters=capture.transmitters)
