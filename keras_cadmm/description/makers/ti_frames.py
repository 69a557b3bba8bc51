"""What TI's profiles and chirps make of a frame, whichever file they come from."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_commands import DDM_ORDER
from keras_cadmm.errors import option

TEST_SOURCE = (
    "The chip's test source is on, so the samples hold its made-up targets, and no echoes."
)
EMPTY_BANDS = {2: 1, 3: 1, 4: 2}  # that TI's Doppler-division demo adds to so many transmitters


class Profile(NamedTuple):
    """In hertz and seconds. `backoff` and `shifts` have a byte for each transmitter."""

    start: float
    idle: float
    adc_start: float
    ramp: float
    slope: float
    samples: int
    rate: float
    backoff: int = 0
    shifts: int = 0


class Slot(NamedTuple):
    """One chirp of a loop. `sending` and `inverted` have a bit for each transmitter."""

    profile: int
    sending: int
    more_idle: float = 0.0
    variations: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the start, the slope and the ADC's start
    inverted: int = 0


@dataclass
class Device:
    """A device's tables, which a file fills in any order.

    Attributes:
        unreadable: For each setting, why a .bin capture cannot be read with it, or None.
        ranking: With Doppler division, the numbers of the transmitters by rising phase step.
    """

    profiles: dict[int, Profile] = field(default_factory=dict)
    slots: dict[int, Slot] = field(default_factory=dict)
    capture: dict[str, Any] = field(default_factory=dict)
    unreadable: dict[str, str | None] = field(default_factory=dict)
    ranking: list[int] = field(default_factory=list)

    def set_slots(self, first: float, last: float, slot: Slot) -> None:
        self.slots |= dict.fromkeys(_indices(first, last), slot)

    def set_phases(self, first: float, last: float, value: int) -> None:
        """TI's value has two bits for each transmitter, and the higher counts while it sends."""
        inverted = sum((value >> (2 * n + 1) & 1) << n for n in range(4))
        for index in set(_indices(first, last)) & set(self.slots):
            self.slots[index] = self.slots[index]._replace(inverted=inverted)

    def set_adc(self, bits: float, form: float) -> None:
        self.capture |= {"bits": 12 + 2 * int(bits), "real": form in (0, 3)}
        self.capture["image_band"] = form == 2

    def set_receivers(self, mask: float) -> None:
        receivers = numbers_in(int(mask))
        self.capture |= {"receivers": len(receivers), "enabled_receivers": receivers}

    def set_lanes(self, mask: int) -> None:
        """A four-lane device with only its first two enabled looks like a two-lane one."""
        self.capture.pop("lanes", None)
        self.capture |= {"lanes": 4} if mask > 3 else {}

    def set_packets(self, name: str, first: int, second: int) -> None:
        """The formats of the two packets that each chirp may send."""
        reason = "chirp parameters or quality data among the samples. Record ADC data only"
        self.unreadable[name] = reason if first & 0x3F != 1 or second else None

    def set_lane_format(self, name: str, lane_map: int, bits: int) -> None:
        """Of the bits, 0 says that the highest goes first, and 2 adds a checksum."""
        reason = "reversed lanes or bits, or checksums. Record in format 0, MSB first, without CRC"
        self.unreadable[name] = reason if lane_map or bits & 5 != 1 else None

    def loop(self, first: float, last: float, profile: int | None = None) -> list[Slot]:
        """These chirps, with `profile` in place of their own if it is given."""
        if missing := [index for index in _indices(first, last) if index not in self.slots]:
            raise CannotFollow(f"a frame with chirp {missing[0]}, which is not defined")
        slots = [self.slots[index] for index in _indices(first, last)]
        return slots if profile is None else [slot._replace(profile=profile) for slot in slots]

    def profiles_of(self, slots: list[Slot]) -> list[Profile]:
        if missing := [slot.profile for slot in slots if slot.profile not in self.profiles]:
            raise CannotFollow(f"a chirp of profile {missing[0]}, which is not defined")
        return [self.profiles[slot.profile] for slot in slots]

    def frame(self, slots: list[Slot], loops: float) -> Settings:
        """The frame that loops through these chirps."""
        divided = in_doppler_bands(slots, self.ranking) if self.ranking else None
        length = next(n for n in range(1, len(slots) + 1) if slots == slots[:n] * (len(slots) // n))
        slots, loops = slots[:length], int(loops) * len(slots) // length
        profiles = self.profiles_of(slots)
        sweeps = {p._replace(idle=0, ramp=0, backoff=0, shifts=0) for p in profiles}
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
        capture = self.capture | {"samples": profiles[0].samples, "chirps": loops}
        reasons = [f"{name}: {reason}" for name, reason in self.unreadable.items() if reason]
        found = (divided or sending(slots)).changed(
            chirp,
            capture,
            unstated=frozenset({"reordered", "lanes"} - capture.keys()),
            unreadable=next(iter(reasons), None),
        )
        return found.noting(*_unequal_transmitters(slots, profiles))


def sweep(profile: Profile) -> dict[str, Any]:
    if profile.slope <= 0:
        raise CannotFollow("a chirp that does not rise. Record with a positive slope")
    middle = profile.adc_start + profile.samples / profile.rate / 2
    return {
        "carrier_hz": profile.start + profile.slope * middle,
        "slope_hz_per_s": profile.slope,
        "sample_rate_hz": profile.rate,
    }


def frequency_step_hz(is_60_ghz: bool) -> float:
    """The synthesizer counts its start frequency in these."""
    return (2.7e9 if is_60_ghz else 3.6e9) / 2**26


def slope_step_hz_per_s(is_60_ghz: bool) -> float:
    return frequency_step_hz(is_60_ghz) * 900e6


def sending(slots: list[Slot]) -> Settings:
    """The transmitters in the order of the channels, and their codes if they share chirps."""
    senders = [numbers_in(slot.sending) for slot in slots]
    if not all(senders):
        raise CannotFollow("a chirp that no transmitter sends. Leave it out of the frame")
    if max(map(len, senders)) == 1 and not any(slot.inverted & slot.sending for slot in slots):
        return _in_turns(senders)
    order = list(dict.fromkeys(number for numbers in senders for number in numbers))
    codes = [
        [(slot.sending >> (n - 1) & 1) * (1 - 2 * (slot.inverted >> (n - 1) & 1)) for n in order]
        for slot in slots
    ]
    if len(slots) == len(order) == np.linalg.matrix_rank(codes):
        capture = {"transmitters": len(order), "sending_order": order, "phase_codes": codes}
        return Settings(None, capture)
    return without_code(slots)


def without_code(slots: list[Slot]) -> Settings:
    """Transmitters that send at once are one source, which gives no virtual array.

    Its phase changes with the direction, so its channels do not go with any other chirp's.
    """
    senders = [numbers_in(slot.sending) for slot in slots]
    lone = [n for n, slot in enumerate(slots) if len(senders[n]) == 1 and not slot.inverted]
    if lone:
        remedy = "Using only the chirps that one transmitter sends."
    else:
        chirp = " of each loop's first chirp" * (len(slots) > 1)
        remedy = (
            f"Using the receivers{chirp} alone, so the angles are coarser. Targets in the nulls "
            "of the transmitters' common beam are missed."
        )
    if len(slots) == 1:
        remedy += f" If their phases turn from chirp to chirp, give {option('doppler_offsets')}."
    at_once = max(senders, key=len)
    return _in_turns(senders).changed(
        usable_turns=tuple(lone or [0]), at_once=tuple(at_once), remedy=remedy
    )


def in_doppler_bands(slots: list[Slot], ranking: list[int]) -> Settings:
    """The offsets of TI's Doppler-division demo. `ranking` has the transmitters by rising step."""
    senders = numbers_in(slots[0].sending)
    if len(set(slots)) > 1 or len(senders) not in EMPTY_BANDS:
        raise CannotFollow(f"{DDM_ORDER}, but not two to four transmitters that send every chirp")
    ranked = [number for number in ranking if number in senders]
    if sorted(ranked) != senders:
        raise CannotFollow(f"a {DDM_ORDER} that does not name each transmitter once")
    bands = len(senders) + EMPTY_BANDS[len(senders)]
    if len(slots) % bands:
        raise CannotFollow(
            f"loops of {len(slots)} chirps, where {len(senders)} transmitters with Doppler "
            f"division need {bands}"
        )
    offsets = [ranked.index(number) / bands for number in senders]
    return Settings(None, {"transmitters": 1, "sending_order": senders, "doppler_offsets": offsets})


def numbers_in(mask: int) -> list[int]:
    return [bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1]


def _in_turns(senders: list[list[int]]) -> Settings:
    order = [numbers[0] for numbers in senders]
    return Settings(None, {"transmitters": len(order), "sending_order": order})


def _unequal_transmitters(slots: list[Slot], profiles: list[Profile]) -> list[str]:
    """A notice if the turns differ in power or phase, as channel errors would make them."""
    bytes_of = {
        tuple(value >> 8 * ((number - 1) % 3) & 0xFF for value in (p.backoff, p.shifts))
        for slot, p in zip(slots, profiles, strict=True)
        for number in numbers_in(slot.sending)
    }
    notice = (
        "The transmitters have different power back-offs or phase shifts. Unless your calibration "
        "was made with these settings, the angles will be wrong."
    )
    return [notice] * (len(bytes_of) > 1 and len(slots) > 1)


def _indices(first: float, last: float) -> range:
    if not 0 <= first <= last < 512:
        raise CannotFollow(f"chirps {first:g} to {last:g}, where a device has 0 to 511")
    return range(int(first), int(last) + 1)
