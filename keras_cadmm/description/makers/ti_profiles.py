"""The .cfg files of TI's demos: mmWave SDK 1 to 3, the MCU+ SDK and the L-SDK."""

import math
import re
from contextlib import suppress
from dataclasses import replace

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_buffer import demo_blocks
from keras_cadmm.description.makers.ti_coefficients import AntennaNumbers, read_coefficients
from keras_cadmm.description.makers.ti_commands import DDM_COEFFICIENTS, DDM_ORDER, Commands
from keras_cadmm.description.makers.ti_frames import (
    Device,
    Profile,
    Slot,
    numbers_in,
    slope_step_hz_per_s,
)
from keras_cadmm.description.makers.ti_geometry import with_board
from keras_cadmm.description.makers.ti_low_power import read_bursts
from keras_cadmm.description.makers.ti_processing import read_processing
from keras_cadmm.description.makers.ti_subframes import (
    Subframe,
    check_subframe,
    known_period_s,
    read_subframes,
)
from keras_cadmm.description.makers.vocabulary import PROFILE

_CONTINUOUS, _ADVANCED = 2, 3  # values of dfeDataOutputMode
_DDM_DEMO_ONLY = (DDM_COEFFICIENTS, "localMaxCfg", "intfMitigCfg")


def is_profile(text: str) -> bool:
    pattern = r"^\s*(\w+:/>)?(profileCfg|chirpComnCfg|channelCfg|frameCfg)\s+[-\d]"
    return bool(re.search(pattern, text, re.M))


def read_profile(text: str, subframe: int | None = None) -> Settings:
    commands = Commands(text)
    if "chirpComnCfg" in commands:
        check_subframe(subframe or 0, 1)
        found = read_bursts(commands)
    else:
        found = _with_blocks(read_subframes(_subframes(commands), subframe), commands)
    if re.search(r"Platform:\s*[xai]WR1[24]", text, re.I):
        found = found.changed(
            capture={"lanes": 4},
            unstated=found.unstated - {"lanes"},
            origins={"lanes": "the comment on the platform"},
        )
    if any(line[:1] == [1] for line in commands.lines("profileSwitchCfg")[-1:]):
        found = found.noting(
            "profileSwitchCfg lets the demo change to another profile. Frames after such a change "
            "are read wrongly."
        )
    found = with_board(_with_coefficients(found, commands), commands)
    found = replace(found, processing=read_processing(commands, found))
    return PROFILE.explained(found, commands.names)


def read_antennas(text: str) -> AntennaNumbers | None:
    """Those in use, if the text says. A part of a profile is enough, if its chirps are plain."""
    with suppress(CannotFollow):
        return _antennas_of(read_profile(text))
    commands, device = Commands(text), Device()
    if not all(name in commands for name in ("channelCfg", "chirpCfg", "frameCfg")):
        return None
    _set_slots(commands, device)
    first, last, *_ = commands.last("frameCfg", 2)
    senders = [numbers_in(slot.sending) for slot in device.loop(first, last)]
    if any(len(numbers) != 1 for numbers in senders):
        raise CannotFollow(
            "a profile without one transmitter a chirp. Give only the line of the coefficients, "
            "in the order of the channels"
        )
    receivers = numbers_in(int(commands.last("channelCfg", 1)[0]))
    return AntennaNumbers([numbers[0] for numbers in senders], receivers)


def _subframes(commands: Commands) -> list[Subframe]:
    mode = commands.last("dfeDataOutputMode", 1)[0] if "dfeDataOutputMode" in commands else 1
    is_shared = any(int(line[7]).bit_count() > 1 for line in commands.each("chirpCfg", 8))
    PROFILE.refuse(name for name in commands.names if name != "contModeCfg")
    if mode == _CONTINUOUS:
        PROFILE.refuse(["contModeCfg"])
    if is_shared and DDM_ORDER not in commands and any(n in commands for n in _DDM_DEMO_ONLY):
        raise CannotFollow(f"a profile of the Doppler-division demo without {DDM_ORDER}")
    if mode != _ADVANCED:
        first, last, loops, *more = commands.last("frameCfg", 3)
        # The MCU+ SDK has one more value before the period.
        period_ms, trigger, _ = more[-3:] if len(more) >= 4 else (0, 0, 0)
        period_s = known_period_s(period_ms, trigger)
        return [Subframe(_device(commands, 0), first, last - first + 1, loops, period_s)]

    count, is_forced, *more = commands.last("advFrameCfg", 2)
    lines = {int(line[0]): line[1:10] for line in commands.each("subFrameCfg", 10)}
    if not 1 <= count <= 4 or not set(range(int(count))) <= lines.keys():
        raise CannotFollow(f"advFrameCfg with {count:g} subframes, and no subFrameCfg for each")
    # Without any stream, the samples were recorded in another way.
    streamed = [_stream_format(commands, number) != 0 for number in range(int(count))]
    subframes = []
    for number, is_streamed in enumerate(streamed):
        profile, first, chirps, loops, burst_ms, shift, bursts, repeats, period_ms = lines[number]
        subframes.append(
            Subframe(
                _device(commands, number),
                first,
                chirps,
                loops,
                known_period_s(period_ms, more[1] if len(more) > 1 else None),
                1e-3 * burst_ms,
                shift,
                bursts,
                repeats,
                profile=int(profile) if is_forced else None,
                is_streamed=is_streamed or not any(streamed),
            )
        )
    return subframes


def _device(commands: Commands, subframe: int) -> Device:
    device = Device(ranking=commands.ranking())
    device.set_receivers(commands.last("channelCfg", 2)[0])
    for number, start, *p in commands.each("profileCfg", 11):
        idle, adc, ramp = (1e-6 * value for value in p[:3])
        step = slope_step_hz_per_s(start < 70)
        slope = step * math.trunc(1e12 * p[5] / step + 1e-6)  # as the demo rounds it
        device.profiles[int(number)] = Profile(
            1e9 * start, idle, adc, ramp, slope, int(p[7]), 1e3 * p[8], int(p[3]), int(p[4])
        )
    _set_slots(commands, device)
    for is_on, _, second in _of_subframe(commands, "bpmCfg", 3, subframe):
        if is_on and (slot := device.slots.get(int(second))):
            later = 1 << (slot.sending.bit_length() - 1)
            device.slots[int(second)] = slot._replace(inverted=later)
    for *_, first, last, value in commands.each("bpmCfgAdvanced", 3):
        device.set_phases(first, last, int(value))
    if "adcCfg" in commands:
        device.set_adc(*commands.last("adcCfg", 2)[:2])
    for _, swapped, apart, _ in _of_subframe(commands, "adcbufCfg", 4, subframe):
        device.capture |= {"q_first": bool(swapped), "interleaved": not apart}
    if _stream_format(commands, subframe) > 1:
        device.unreadable["lvdsStreamCfg"] = (
            "chirp parameters or quality data among the samples. Record in the format 1"
        )
    return device


def _of_subframe(commands: Commands, name: str, count: int, subframe: int) -> list[list[float]]:
    """The line that counts in this subframe, if there is one. A damaged one is refused."""
    commands.each(name, count)
    return commands.in_subframe(name, count, subframe)[-1:]


def _stream_format(commands: Commands, subframe: int) -> float:
    """0 is none, and 1 is the samples alone. Headers are found in the capture itself."""
    return next((line[1] for line in _of_subframe(commands, "lvdsStreamCfg", 3, subframe)), 0)


def _set_slots(commands: Commands, device: Device) -> None:
    for first, last, profile, start, slope, idle, adc, mask, *_ in commands.each("chirpCfg", 8):
        device.set_slots(
            first, last, Slot(int(profile), int(mask), 1e-6 * idle, (start, slope, adc))
        )


def _with_blocks(settings: Settings, commands: Commands) -> Settings:
    """The chirp threshold. At 0 the demo chooses it, and demos differ, so the data may decide."""
    capture = settings.capture or {}
    lines = _of_subframe(commands, "adcbufCfg", 4, settings.subframe or 0)
    if not lines or capture["interleaved"] or (threshold := int(lines[0][3])) == 1:
        return settings
    if threshold == 0:
        chirps = capture["chirps"] * capture["transmitters"]
        blocks = demo_blocks(
            chirps, capture["receivers"], capture["samples"], capture.get("real", False)
        )
        threshold = (
            blocks.sdk_2 if "peakGrouping" in commands else blocks.sdk_3
        )  # which SDK 3 lacks
    return settings.changed(
        capture={"block_chirps": threshold}, unstated=settings.unstated | {"block_chirps"}
    )


def _with_coefficients(settings: Settings, commands: Commands) -> Settings:
    if (found := read_coefficients(commands)) is None:
        return settings
    if found.line == DDM_COEFFICIENTS and not found.is_placeholder:
        settings = settings.noting(
            f"Using {DDM_COEFFICIENTS}. TI's example profiles have those of another board, which "
            "make the angles wrong. Unless they were measured on your board, delete the line."
        )
    return settings.changed(
        {"range_bias_m": found.bias_m},
        gains=None if found.is_placeholder else found.gains(_antennas_of(settings)),
        coefficients=found,
        origins=settings.origins | {"gains": found.line},
    )


def _antennas_of(found: Settings) -> AntennaNumbers:
    assert found.capture is not None
    return AntennaNumbers(found.capture["sending_order"], found.capture["enabled_receivers"])
