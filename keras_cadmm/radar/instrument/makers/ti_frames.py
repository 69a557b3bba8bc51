"""What TI's profiles and chirps make of a frame, whichever file they come from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.radar.instrument.makers import CannotFollow, Settings

DOPPLER_DIVISION = (
    "Doppler-division frames, whose transmitters all send at once with turning phases. "
    "Record with transmitters that take turns"
)


class Profile(NamedTuple):
    """In hertz and seconds."""

    start: float
    idle: float
    adc_start: float
    ramp: float
    slope: float
    samples: int
    rate: float


class Slot(NamedTuple):
    """One chirp of a loop. `sending` and `inverted` have a bit for each transmitter."""

    profile: int
    sending: int
    more_idle: float = 0.0
    variations: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the start, the slope and the ADC's start
    inverted: int = 0


@dataclass
class Device:
    """A device's tables, which a file fills in any order."""

    profiles: dict[int, Profile] = field(default_factory=dict)
    slots: dict[int, Slot] = field(default_factory=dict)
    capture: dict[str, Any] = field(default_factory=dict)

    def set_slots(self, first: float, last: float, slot: Slot) -> None:
        self.slots |= dict.fromkeys(_indices(first, last), slot)

    def set_phases(self, first: float, last: float, value: int) -> None:
        """TI's value has two bits for each transmitter, and the higher counts while it sends."""
        inverted = sum((value >> (2 * n + 1) & 1) << n for n in range(4))
        for index in set(_indices(first, last)) & set(self.slots):
            self.slots[index] = self.slots[index]._replace(inverted=inverted)

    def set_adc(self, bits: float, form: float) -> None:
        self.capture |= {"bits": 12 + 2 * int(bits), "real": form in (0, 3)}

    def set_receivers(self, mask: float) -> None:
        receivers = numbers_in(int(mask))
        self.capture |= {"receivers": len(receivers), "enabled_receivers": receivers}

    def loop(self, first: float, last: float) -> list[Slot]:
        if missing := [index for index in _indices(first, last) if index not in self.slots]:
            raise CannotFollow(f"a frame with chirp {missing[0]}, which is not defined")
        return [self.slots[index] for index in _indices(first, last)]

    def frame(self, first: float, last: float, loops: float) -> Settings:
        """The frame that loops through these chirps."""
        slots = self.loop(first, last)
        if missing := [slot.profile for slot in slots if slot.profile not in self.profiles]:
            raise CannotFollow(f"a chirp of profile {missing[0]}, which is not defined")
        length = next(n for n in range(1, len(slots) + 1) if slots == slots[:n] * (len(slots) // n))
        slots, loops = slots[:length], int(loops) * len(slots) // length
        profiles = [self.profiles[slot.profile] for slot in slots]
        sweeps = {p._replace(idle=0, ramp=0) for p in profiles}
        if len(sweeps) > 1 or any(any(slot.variations) for slot in slots):
            raise CannotFollow(
                "chirps that differ in their start, slope or sampling. Record with one profile"
            )
        idle = np.array([p.idle + slot.more_idle for p, slot in zip(profiles, slots, strict=True)])
        periods = idle + [p.ramp for p in profiles]
        chirp = sweep(profiles[0]) | {"chirp_period_s": float(periods.mean())}
        if np.ptp(periods):
            starts = np.cumsum(periods) - periods + idle
            chirp |= {"turn_starts_s": (starts - starts[0]).tolist()}
        capture = self.capture | {"samples": profiles[0].samples, "chirps": loops} | sending(slots)
        unstated = {"reordered", "lanes"} - capture.keys()
        return Settings(chirp, capture, unstated=frozenset(unstated))


def sweep(profile: Profile) -> dict[str, Any]:
    if profile.slope <= 0:
        raise CannotFollow("a chirp that does not rise. Record with a positive slope")
    middle = profile.adc_start + profile.samples / profile.rate / 2
    return {
        "carrier_hz": profile.start + profile.slope * middle,
        "slope_hz_per_s": profile.slope,
        "sample_rate_hz": profile.rate,
    }


def sending(slots: list[Slot]) -> dict[str, Any]:
    """The transmitters in the order of the channels, and their codes if they share chirps."""
    senders = [numbers_in(slot.sending) for slot in slots]
    if not all(senders):
        raise CannotFollow("a chirp that no transmitter sends. Leave it out of the frame")
    if max(map(len, senders)) == 1 and not any(slot.inverted & slot.sending for slot in slots):
        return {"transmitters": len(slots), "sending_order": [numbers[0] for numbers in senders]}
    order = list(dict.fromkeys(number for numbers in senders for number in numbers))
    codes = [
        [(slot.sending >> (n - 1) & 1) * (1 - 2 * (slot.inverted >> (n - 1) & 1)) for n in order]
        for slot in slots
    ]
    if not len(slots) == len(order) == np.linalg.matrix_rank(codes):
        raise CannotFollow(
            f"transmitters {','.join(map(str, order))} that send at once with no phase code to "
            "tell them apart, as in beamforming or Doppler division. Record with transmitters "
            "that take turns, or with a binary code of one chirp for each"
        )
    return {"transmitters": len(order), "sending_order": order, "phase_codes": codes}


def numbers_in(mask: int) -> list[int]:
    return [bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1]


def _indices(first: float, last: float) -> range:
    if not 0 <= first <= last < 512:
        raise CannotFollow(f"chirps {first:g} to {last:g}, where a device has 0 to 511")
    return range(int(first), int(last) + 1)
