"""A complete description of a radar."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.board import Board
from keras_cadmm.description.calibration import Calibration, are_signs, read_only
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.doppler_offsets import LEAK_ERROR, offsets_as_text
from keras_cadmm.description.makers import Settings
from keras_cadmm.errors import InputError, check_real, option
from keras_cadmm.geometry.any_array import AnyArray


class BeatOffsets(NamedTuple):
    """How much higher each channel's beat frequency is than it should be.

    Attributes:
        cycles_a_sample: `[M]`, the offsets.
        pivot_sample: The sample whose phases stay as they are when the offsets are taken out.
    """

    cycles_a_sample: np.ndarray
    pivot_sample: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Radar:
    """The radar of a recording: `Recording.radar`, or the result of `Recording.calibrate`.

    It is read-only, and you do not construct it yourself.

    Attributes:
        array: The virtual array of the channels in use: linear, planar or arbitrary.
        channels: `[M]`, the channels of a frame that are in use, counted from 0, in the array's
            order.
        transmitters: The number of time-multiplexed (TDM) transmitters in a frame. It is 1 with
            Doppler division.
        doppler_offsets: With Doppler division, each transmitter's phase step in cycles a chirp. The
            channels are then those of all transmitters, one after the other.
        chirp: The `Chirp`: frequencies and timing. None without settings.
        capture: The `Capture`: the shape of a frame, and its layout in a file. None without
            settings.
        array_error: The share of a single echo's power that the calibrated array leaves
            unexplained. None if no calibration or option gives it.
        conjugate: True if the data have the opposite sign convention.
    """

    # The fields that are not listed above are the package's own.
    #   width: The number of channels in the recording, of which some may be unused.
    #   calibration: The gains and delays of the channels in use, if any are known.
    #   board, settings: The board and what the settings file says, if they were given.
    #   sending_order: On a board, the numbers of its transmitters in the order in which they send.
    #   antennas: On a board, [2, width, 2]: x and z of each channel's TX and RX antenna, in
    #       wavelengths from the middle of the antennas.
    array: Any
    width: int
    channels: tuple[int, ...]
    transmitters: int
    doppler_offsets: tuple[float, ...] | None = None
    conjugate: bool = False
    chirp: Chirp | None = None
    capture: Capture | None = None
    calibration: Calibration | None = None
    array_error: float | None = None
    sending_order: tuple[int, ...] = ()
    antennas: np.ndarray | None = field(default=None, compare=False)
    board: Board | None = field(default=None, compare=False)
    settings: Settings | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "antennas", read_only(self.antennas))

    def __repr__(self) -> str:
        title = f"<Radar {self.board.title}" if self.board else "<Radar"
        return "\n  ".join([title, *self._summary()]) + ">"

    @property
    def gains(self) -> np.ndarray | None:
        """Complex `[M]`, one for each channel in use. The data are divided by them."""
        return None if self.calibration is None else self.calibration.gains

    @property
    def is_calibrated(self) -> bool:
        """Whether the gains say more than which channels are inverted."""
        return self.gains is not None and not are_signs(self.gains)

    @property
    def phase_codes(self) -> tuple[tuple[int, ...], ...] | None:
        """The capture's phase codes, if the transmitters send together."""
        return None if self.capture is None else self.capture.phase_codes

    @property
    def receivers(self) -> int:
        """The number of channels of each transmitter, whether they are in use or not."""
        return self.width // self.senders

    @property
    def senders(self) -> int:
        """The number of transmitters, whether they take turns or divide the Doppler axis."""
        return len(self.doppler_offsets or ()) or self.transmitters

    @property
    def least_error(self) -> float:
        """The array error that it has even with a perfect calibration."""
        return LEAK_ERROR if self.doppler_offsets else 0.0

    @property
    def beat_offsets(self) -> BeatOffsets | None:
        """The calibration's offsets for this chirp. They are delays, and grow with the slope."""
        calibration = self.calibration
        if calibration is None or calibration.beat_offsets is None:
            return None
        steeper = 1.0
        if self.chirp and calibration.sweep_hz_a_sample:
            steeper = self.chirp.sweep_hz_a_sample / calibration.sweep_hz_a_sample
        middle_sample = (calibration.samples or 0) / 2
        return BeatOffsets(calibration.beat_offsets * steeper, middle_sample / steeper)

    def echo(self, angle_deg: float, elevation_deg: float) -> np.ndarray:
        """What ideal channels record of a target in this direction."""
        return ideal_echo(self.array, angle_deg, elevation_deg, self.conjugate)

    def without(self, channels: Collection[int]) -> Radar:
        """The radar on its other channels. Raises `InputError` if those make no array."""
        kept = [place for place, channel in enumerate(self.channels) if channel not in channels]
        if len(kept) == len(self.channels):
            return self
        check_two_channels(len(kept))
        return replace(
            self,
            array=self.array.take(kept),
            channels=tuple(self.channels[place] for place in kept),
            calibration=self.calibration and self.calibration.take(kept),
        )

    def _summary(self) -> Iterator[str]:
        chirp, capture = self.chirp, self.capture
        yield f"array: {self.array.kind}, {self.array.size} channels, {self.senders} TX"
        if self.doppler_offsets:
            yield f"Doppler offsets: {offsets_as_text(self.doppler_offsets)}"
        if chirp:
            yield (
                f"chirp: {chirp.carrier_hz / 1e9:.4g} GHz, {chirp.slope_hz_per_s / 1e12:.4g} "
                f"MHz/us, {chirp.sample_rate_hz / 1e6:.4g} Msps"
            )
        if capture:
            kind = "real" if capture.real else "complex"
            yield f"frame: {capture.chirps} loops of {capture.samples} {kind} samples"
        if chirp and capture:
            speed = chirp.speed_m_per_s(np.array(1), capture.chirps, self.transmitters)
            yield f"bins: {chirp.range_m(1, capture.samples):.3g} m, {speed:.3g} m/s"
        if self.gains is None:
            yield "gains: not calibrated"
        elif not self.is_calibrated:
            yield f"gains: not calibrated, {np.sum(self.gains == -1)} channels inverted"
        else:
            error = "" if self.array_error is None else f", array error {self.array_error:.2%}"
            yield f"gains: calibrated{error}"


def ideal_echo(
    array: AnyArray, angle_deg: float, elevation_deg: float, conjugate: bool
) -> np.ndarray:
    """What ideal channels record of a reflector. A linear array lies along x."""
    # Only a lattice is known to look ahead. Other arrays' azimuths may also count from 0 to 360.
    azimuth = check_angle("angle_deg", angle_deg, 90 if array.is_lattice else 360)
    response = array.response(azimuth, check_angle("elevation_deg", elevation_deg, 90))
    if np.isnan(response).any():
        raise InputError(f"{option('angle_deg')}: {azimuth:g} lies outside the table of {array!r}")
    return response.conj() if conjugate else response


def check_angle(keyword: str, value: float, limit: int) -> float:
    """Return `value` if it is an angle within so many degrees to either side."""
    degrees = check_real(option(keyword), value)
    if abs(degrees) > limit:
        raise InputError(f"{option(keyword)}: expected -{limit} to {limit} degrees, got {value}")
    return degrees


def check_two_channels(count: int) -> None:
    """Refuse a number of channels that gives no angle."""
    if count < 2:
        raise InputError(
            "angles need at least two channels, but only one is in use. Record with more receivers "
            "or transmitters."
        )
