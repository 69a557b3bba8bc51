"""The .cfg files of TI's demos: mmWave SDK 1 to 3, the MCU+ SDK and the L-SDK."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.inference.model import are_gains
from keras_cadmm.radar.instrument.makers import CannotFollow, Settings
from keras_cadmm.radar.instrument.makers.ti_frames import (
    DOPPLER_DIVISION,
    Device,
    Profile,
    Slot,
    numbers_in,
    sending,
    sweep,
)

COEFFICIENTS = "compRangeBiasAndRxChanPhase"
# That line is often pasted from a terminal, after a prompt or a time stamp.
_BEFORE_COEFFICIENTS = re.compile(rf"^\s*[\w\[>].*?\b(?={COEFFICIENTS}\s+[-+.\d])")
_SINGLE, _IN_TURNS, _CODED = 0, 1, 4  # the L-SDK's patterns


class AntennaNumbers(NamedTuple):
    """The transmitters in the order of sending, and the receivers. Both count from 1."""

    transmitters: Sequence[int]
    receivers: Sequence[int]


class Coefficients(NamedTuple):
    """The demos multiply by `factors`. They are listed by antenna, whatever the order of sending.

    Attributes:
        count_of_numbers: After the bias.
        is_placeholder: All are equal, as in TI's sample profiles. Such a line says nothing, not
            even which channels are inverted.
    """

    bias_m: float
    factors: np.ndarray
    count_of_numbers: int
    is_placeholder: bool

    def gains(self, antennas: AntennaNumbers | None) -> np.ndarray:
        """One for each channel, to divide the data by. Without `antennas`, all as they stand."""
        places = np.arange(len(self.factors))
        if antennas is not None:
            order, receivers = (np.array(numbers, int) - 1 for numbers in antennas)
            places = (order[:, None] * (3 if len(places) == 6 else 4) + receivers).ravel()
        is_covered = places.size and places.max() < len(self.factors)
        if not is_covered or not are_gains(self.factors[places]).all():
            raise CannotFollow(f"a {COEFFICIENTS} without a value other than 0 for each channel")
        return 1 / self.factors[places]


class _Commands:
    """A file's commands. Of several with one name, the last counts."""

    def __init__(self, text: str) -> None:
        lines = (re.split("[%#]", line)[0] for line in text.splitlines())
        self._lines = [_BEFORE_COEFFICIENTS.sub("", line).split() for line in lines]

    def __contains__(self, name: str) -> bool:
        return any(words[:1] == [name] for words in self._lines)

    def each(self, name: str, fewest: int) -> list[list[float]]:
        found = []
        for words in (words for words in self._lines if words[:1] == [name]):
            try:
                numbers = [int(w, 16) if w[:2].lower() == "0x" else float(w) for w in words[1:]]
            except ValueError:
                numbers = []
            if len(numbers) < fewest or not np.isfinite(numbers).all():
                raise CannotFollow(f"{' '.join(words)!r}, where {name} needs {fewest} numbers")
            found.append(numbers)
        return found

    def last(self, name: str, fewest: int) -> list[float]:
        if name not in self:
            raise CannotFollow(f"a profile without {name}")
        return self.each(name, fewest)[-1]


def is_profile(text: str) -> bool:
    return bool(re.search(r"^\s*(profileCfg|chirpComnCfg|channelCfg|frameCfg)\s+[-\d]", text, re.M))


def read_profile(text: str) -> Settings:
    commands, device = _Commands(text), Device()
    if "ddmPhaseShiftAntOrder" in commands:
        raise CannotFollow(DOPPLER_DIVISION)
    device.set_receivers(commands.last("channelCfg", 2)[0])
    if re.search(r"Platform:\s*[xai]WR1[24]", text, re.I):
        device.capture["lanes"] = 4
    found = (_bursts if "chirpComnCfg" in commands else _loops)(commands, device)
    if (coefficients := _coefficients(commands)) is None:
        return found
    assert found.chirp is not None
    gains = None if coefficients.is_placeholder else coefficients.gains(_antennas_of(found))
    return replace(found, chirp=found.chirp | {"range_bias_m": coefficients.bias_m}, gains=gains)


def read_coefficients(text: str) -> Coefficients | None:
    """Those of a profile, or of their line alone."""
    return _coefficients(_Commands(text))


def read_antennas(text: str) -> AntennaNumbers | None:
    """Those in use, if the text says. A part of a profile is enough, if its chirps are plain."""
    with suppress(CannotFollow):
        return _antennas_of(read_profile(text))
    commands, device = _Commands(text), Device()
    if not all(name in commands for name in ("channelCfg", "chirpCfg", "frameCfg")):
        return None
    _set_slots(commands, device)
    senders = [numbers_in(slot.sending) for slot in device.loop(*commands.last("frameCfg", 2)[:2])]
    if any(len(numbers) != 1 for numbers in senders):
        raise CannotFollow(
            "a profile without one transmitter a chirp. Give only the line of the coefficients, "
            "in the order of the channels"
        )
    receivers = numbers_in(int(commands.last("channelCfg", 1)[0]))
    return AntennaNumbers([numbers[0] for numbers in senders], receivers)


def _loops(commands: _Commands, device: Device) -> Settings:
    for number, *p in commands.each("profileCfg", 11):
        idle, adc, ramp = (1e-6 * value for value in p[1:4])
        device.profiles[int(number)] = Profile(
            1e9 * p[0], idle, adc, ramp, 1e12 * p[6], int(p[8]), 1e3 * p[9]
        )
    _set_slots(commands, device)
    for *_, enabled, _, second in commands.each("bpmCfg", 3):
        if enabled and (slot := device.slots.get(int(second))):
            later = 1 << (slot.sending.bit_length() - 1)
            device.slots[int(second)] = slot._replace(inverted=later)
    for *_, first, last, value in commands.each("bpmCfgAdvanced", 3):
        device.set_phases(first, last, int(value))
    if "adcCfg" in commands:
        device.set_adc(*commands.last("adcCfg", 2)[:2])
    if "adcbufCfg" in commands:
        swapped, apart = commands.last("adcbufCfg", 4)[-3:-1]
        device.capture |= {"q_first": bool(swapped), "interleaved": not apart}

    mode = commands.last("dfeDataOutputMode", 1)[0] if "dfeDataOutputMode" in commands else 1
    if mode == 2:
        raise CannotFollow("a continuous wave (dfeDataOutputMode 2). Record chirps")
    if mode != 3:
        return device.frame(*commands.last("frameCfg", 3)[:3])
    frames = []
    for _, forced, first, count, loops, _, _, *bursts, _ in commands.each("subFrameCfg", 10):
        if math.prod(bursts) != 1 or (forced and commands.last("advFrameCfg", 2)[1]):
            raise CannotFollow("subframes of several bursts or a forced profile. Use frameCfg")
        frames.append(device.frame(first, first + count - 1, loops))
    if not frames or any(frame != frames[0] for frame in frames):
        raise CannotFollow("subframes that differ. Record one kind of frame, with frameCfg")
    return frames[0]


def _bursts(commands: _Commands, device: Device) -> Settings:
    divider, _, _, samples, pattern, ramp, *_ = commands.last("chirpComnCfg", 6)
    idle, skipped, _, slope, start, *_ = commands.last("chirpTimingCfg", 5)
    in_burst, summed, burst_us, bursts, *_ = commands.last("frameCfg", 4)
    mask, rate = int(commands.last("channelCfg", 2)[1]), 100e6 / divider
    numbers = numbers_in(mask)
    if pattern == _IN_TURNS:
        slots = [Slot(0, 1 << (number - 1)) for number in numbers]
    elif pattern == _CODED and len(numbers) == 2:
        slots = [Slot(0, mask), Slot(0, mask, inverted=1 << (numbers[1] - 1))]
    elif pattern == _SINGLE or len(numbers) == 1:
        slots = [Slot(0, mask)]
    else:
        raise CannotFollow(
            f"the pattern {pattern:g} on {len(numbers)} transmitters. Use 1, for turns"
        )
    profile = Profile(1e9 * start, 0, skipped / rate, 0, 1e12 * slope, int(samples), rate)
    period = 1e-6 * (idle + ramp) * max(summed, 1)
    chirp, (loops, rest) = sweep(profile) | {"chirp_period_s": period}, divmod(in_burst, len(slots))
    if loops == 1 and bursts > 1:
        chirp["loop_period_s"] = 1e-6 * burst_us
    elif rest or (
        bursts > 1 and not math.isclose(1e-6 * burst_us, in_burst * period, rel_tol=1e-3)
    ):
        raise CannotFollow(
            f"{bursts:g} bursts of {in_burst:g} chirps, which sample a target's motion unevenly. "
            "Record one burst a frame, or one chirp for each transmitter in a burst"
        )
    capture = (
        device.capture | sending(slots) | {"samples": int(samples), "chirps": int(loops * bursts)}
    )
    capture |= {"real": True, "interleaved": True, "swizzled": True}
    return Settings(chirp, capture, unstated=frozenset({"interleaved", "swizzled"}))


def _set_slots(commands: _Commands, device: Device) -> None:
    for first, last, profile, start, slope, idle, adc, mask, *_ in commands.each("chirpCfg", 8):
        device.set_slots(
            first, last, Slot(int(profile), int(mask), 1e-6 * idle, (start, slope, adc))
        )


def _antennas_of(found: Settings) -> AntennaNumbers:
    assert found.capture is not None
    return AntennaNumbers(found.capture["sending_order"], found.capture["enabled_receivers"])


def _coefficients(commands: _Commands) -> Coefficients | None:
    if COEFFICIENTS not in commands:
        return None
    bias_m, *numbers = commands.last(COEFFICIENTS, 3)
    factors = np.array(numbers[: len(numbers) // 2 * 2], float).view(complex)
    is_placeholder = bool((factors == factors[0]).all())
    if "antPhaseRot" in commands and not is_placeholder:
        factors = factors * commands.last("antPhaseRot", len(factors))[: len(factors)]
    return Coefficients(bias_m, factors, len(numbers), is_placeholder)
