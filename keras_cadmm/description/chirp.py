"""The chirp's settings, and the shape of a capture."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_cadmm.description.doppler_offsets import check_offsets
from keras_cadmm.errors import (
    InputError,
    as_list,
    as_numbers,
    check_integer,
    check_positive,
    check_real,
)
from keras_cadmm.geometry.limits import SPEED_OF_LIGHT

SWITCHES = ("q_first", "real", "offset_binary", "reordered", "interleaved", "swizzled")
FEWEST_LOOPS_TO_REMOVE_STATIC = 4  # the Hann window spreads a still echo over three Doppler bins


@dataclass(frozen=True)
class Chirp:
    """The frequencies and the timing of the chirps, which turn bins into metres and speeds.

    Attributes:
        carrier_hz: The frequency in the middle of the sampled sweep, in hertz.
        slope_hz_per_s: The slope of the sweep, in hertz per second.
        sample_rate_hz: The ADC's sample rate, in hertz.
        chirp_period_s: The time in seconds from the start of one chirp to the next, whichever
            transmitter sends it.
        loop_period_s: The time from one chirp of a transmitter to its next. By default one chirp
            period for each transmitter.
        turn_starts_s: When each transmitter's chirp starts in that loop, if they are not one chirp
            period apart.
        range_bias_m: A distance in metres that is subtracted from every range.
        frame_period_s: The time from the start of one frame to the next.
        frame_starts_s: When each frame starts in that period, if it holds several, such as bursts.
    """

    carrier_hz: float
    slope_hz_per_s: float
    sample_rate_hz: float
    chirp_period_s: float
    loop_period_s: float | None = None
    turn_starts_s: tuple[float, ...] | None = None
    range_bias_m: float = 0.0
    frame_period_s: float | None = None
    frame_starts_s: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("carrier_hz", "slope_hz_per_s", "sample_rate_hz", "chirp_period_s"):
            check_positive(name, getattr(self, name))
        check_positive(
            "range_bias_m", abs(check_real("range_bias_m", self.range_bias_m)), or_zero=True
        )
        for name in ("loop_period_s", "frame_period_s"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        for name in ("turn_starts_s", "frame_starts_s"):
            given = getattr(self, name)
            if given is not None:
                starts = [check_positive(name, s, or_zero=True) for s in as_list(name, given)]
                object.__setattr__(self, name, tuple(starts))

    def loop_s(self, transmitters: int) -> float:
        """The seconds from one chirp of a transmitter to its next, with so many `transmitters`."""
        return self.loop_period_s or transmitters * self.chirp_period_s

    def turns(self, transmitters: int) -> np.ndarray:
        """When each transmitter sends, as a share of the loop."""
        starts = np.array(self.turn_starts_s or self.chirp_period_s * np.arange(transmitters))
        if transmitters == 1:
            return np.zeros(1)
        if len(starts) != transmitters or np.ptp(starts) >= self.loop_s(transmitters):
            raise InputError(
                f"the chirps of {transmitters} transmitters must all start inside one loop "
                f"of {self.loop_s(transmitters):g} s, but they start at {starts.tolist()} s",
                argument="chirp",
            )
        return starts / self.loop_s(transmitters)

    def time_s(self, frame: int) -> float | None:
        """The start of a frame in seconds after the first frame, or None without a frame period.

        Args:
            frame: The frame's number, counted from 0.
        """
        if self.frame_period_s is None:
            return None
        starts = self.frame_starts_s or (0.0,)
        periods, place = divmod(frame, len(starts))
        return periods * self.frame_period_s + starts[place]

    @property
    def sweep_hz_a_sample(self) -> float:
        """How far the frequency rises from one ADC sample to the next, in hertz."""
        return self.slope_hz_per_s / self.sample_rate_hz

    def range_m(self, range_bin: Any, samples: int) -> Any:
        """The range of each bin in metres, without any correction.

        Args:
            range_bin: `[...]`, whole or fractional bins.
            samples: The number of ADC samples in a chirp.
        """
        beat_hz = range_bin * self.sample_rate_hz / samples
        return beat_hz * SPEED_OF_LIGHT / (2 * self.slope_hz_per_s)

    def speed_m_per_s(self, doppler_bin: np.ndarray, chirps: int, transmitters: int) -> np.ndarray:
        """The speed of each bin in metres per second, positive away from the radar.

        Args:
            doppler_bin: `[...]`, signed bins.
            chirps: The number of chirps that one transmitter sends in a frame.
            transmitters: The number of time-multiplexed (TDM) transmitters.
        """
        doppler_hz = doppler_bin / (chirps * self.loop_s(transmitters))
        return doppler_hz * SPEED_OF_LIGHT / (2 * self.carrier_hz)

    def cycle_m_per_s(self, transmitters: int) -> float:
        """The speed whose Doppler is one cycle a loop, which is the width of the Doppler axis."""
        return SPEED_OF_LIGHT / (2 * self.carrier_hz * self.loop_s(transmitters))

    def true_range_m(self, range_bin: Any, samples: int, speed_m_per_s: Any) -> Any:
        """The range of each target in metres, corrected for the range bias and the Doppler shift.

        Args:
            range_bin: `[...]`, whole or fractional bins.
            samples: The number of ADC samples in a chirp.
            speed_m_per_s: `[...]`, the speed of each target, positive away from the radar.
        """
        shift_m = speed_m_per_s * self.carrier_hz / self.slope_hz_per_s
        return np.maximum(self.range_m(range_bin, samples) - shift_m - self.range_bias_m, 0)


@dataclass(frozen=True)
class Capture:
    """The shape of a recording's frames, and how a `.bin` file stores them in 16-bit words.

    Attributes:
        samples: The number of ADC samples in a chirp.
        chirps: The number of chirps that each transmitter sends in a frame: TI's "chirp loops".
        receivers: Up to 4; or 8, 12 or 16 on a cascade board, which has a file for each chip.
        transmitters: The number of time-multiplexed (TDM) transmitters.
        lanes: The LVDS lanes: 2 for the xWR16xx, xWR18xx and IWR6843; 4 for the xWR12xx and
            xWR14xx.
        q_first: The device sends Q before I.
        real: The samples have no Q.
        bits: 12, 14 or 16, in the low bits of each word.
        offset_binary: Zero is stored as half the range, and not in two's complement.
        reordered: The recorder put each I next to its Q.
        interleaved: On two lanes, each sample has all receivers, as it always has on four.
        swizzled: Each four words share the bits of four 12-bit samples, as on the xWRL6432.
        sending_order: The numbers of the transmitters in the order in which they send, counted from
            1.
        enabled_receivers: The numbers of the receivers that are on, counted from 1.
        phase_codes: For each chirp of a loop, 1, -1 or 0 for each transmitter of `sending_order`.
        block_chirps: Without interleaving, each receiver sends so many chirps before the next one
            does: TI's "chirp threshold".
        idle_lanes: A two-lane device was recorded on four lanes, of which the last two are idle.
        skipped_samples: How many samples of each receiver belong to other subframes, before the
            frames and after them.
        frames_in_a_row: The number of frames between those other subframes.
        image_band: The far half of the range bins is the image band and holds no targets, as with
            TI's "complex 2x" output.
        doppler_offsets: With Doppler division (DDMA), the phase step of each transmitter of
            `sending_order`, in cycles a chirp. They all send every chirp, so `transmitters`
            becomes 1.
    """

    samples: int
    chirps: int
    receivers: int = 4
    transmitters: int = 1
    lanes: int = 2
    q_first: bool = False
    real: bool = False
    bits: int = 16
    offset_binary: bool = False
    reordered: bool = False
    interleaved: bool = False
    swizzled: bool = False
    sending_order: tuple[int, ...] | None = None
    enabled_receivers: tuple[int, ...] | None = None
    phase_codes: tuple[tuple[int, ...], ...] | None = None
    block_chirps: int = 1
    idle_lanes: bool = False
    skipped_samples: tuple[int, int] = (0, 0)
    frames_in_a_row: int = 1
    image_band: bool = False
    doppler_offsets: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        counts = ("samples", "chirps", "transmitters", "receivers", "lanes", "bits")
        for name in (*counts, "block_chirps", "frames_in_a_row"):
            check_integer(name, getattr(self, name), 1)
        skipped = [
            check_integer("skipped_samples", n, 0)
            for n in as_list("skipped_samples", self.skipped_samples)
        ]
        if len(skipped) != 2:
            raise InputError(
                f"expected those before and after, got {skipped}", argument="skipped_samples"
            )
        object.__setattr__(self, "skipped_samples", tuple(skipped))
        if self.receivers not in (8, 12, 16):
            check_integer("receivers", self.receivers, 1, 4)
        check_lanes(self.lanes)
        if self.bits not in (12, 14, 16):
            raise InputError(f"expected 12, 14 or 16, got {self.bits!r}", argument="bits")
        for name in (*SWITCHES, "idle_lanes", "image_band"):
            value = getattr(self, name)
            if not isinstance(value, bool):
                raise InputError(f"expected true or false, got {value!r}", argument=name)
        block = 2 if self.lanes == 4 or self.chips > 1 else 4 // math.gcd(self.receivers, 4)
        if self.real and (self.reordered or self.chips > 1) and self.samples % block:
            raise InputError(
                f"expected a multiple of {block} in reordered words, got {self.samples}",
                argument="samples",
            )
        if self.doppler_offsets is not None:
            self._take_offsets()
        senders = len(self.doppler_offsets or ()) or self.transmitters
        lists = {"sending_order": senders, "enabled_receivers": self.receivers}
        for name, count in lists.items():
            given = getattr(self, name)
            if given is not None:
                numbers = tuple(check_integer(name, n, 1) for n in as_list(name, given))
                if len(numbers) != count:
                    raise InputError(
                        f"expected {count} numbers, got {list(numbers)}", argument=name
                    )
                object.__setattr__(self, name, numbers)
        if self.phase_codes is not None:
            object.__setattr__(
                self, "phase_codes", check_codes(self.phase_codes, self.transmitters)
            )

    @property
    def chips(self) -> int:
        """The number of radar chips. Each has up to four receivers, and a file of its own."""
        return max(self.receivers // 4, 1)

    def _take_offsets(self) -> None:
        offsets = check_offsets("doppler_offsets", self.doppler_offsets)
        if self.phase_codes is not None:
            raise InputError("cannot be combined with phase_codes", argument="doppler_offsets")
        if self.transmitters not in (1, len(offsets)):
            raise InputError(
                f"expected one for each of {self.transmitters} transmitters, got {len(offsets)}",
                argument="doppler_offsets",
            )
        object.__setattr__(self, "doppler_offsets", offsets)
        object.__setattr__(self, "transmitters", 1)


def check_codes(phase_codes: object, transmitters: int) -> tuple[tuple[int, ...], ...]:
    """Return the codes as tuples, if the transmitters can be told apart by them."""
    try:
        codes = as_numbers("phase_codes", phase_codes, "iuf")
    except InputError:
        raise InputError(
            "expected a row of 1, -1 or 0 for each chirp of a loop. For phases that turn from "
            "chirp to chirp, give doppler_offsets in their place",
            argument="phase_codes",
        ) from None
    is_square = codes.shape == (transmitters, transmitters) and np.isfinite(codes).all()
    if not is_square or np.linalg.matrix_rank(codes) < transmitters:
        raise InputError(
            f"expected {transmitters} independent rows of {transmitters}, got {codes.tolist()}",
            argument="phase_codes",
        )
    return tuple(map(tuple, codes.tolist()))


def check_lanes(lanes: object) -> None:
    """Refuse a number of LVDS lanes that no recorder has."""
    if lanes not in (2, 4) or isinstance(lanes, float):
        raise InputError(f"expected 2 or 4, got {lanes!r}", argument="lanes")
