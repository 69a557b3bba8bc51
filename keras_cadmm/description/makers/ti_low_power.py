"""The chirps in a .cfg file of TI's L-SDK: version 5 for the xWRL6432, and 6 for the xWRL6844."""

from typing import Any

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_commands import Commands
from keras_cadmm.description.makers.ti_frames import (
    Profile,
    Slot,
    numbers_in,
    sending,
    sweep,
    without_code,
)
from keras_cadmm.description.makers.ti_subframes import in_bursts

_AT_ONCE, _IN_TURNS, _CODED = 0, 1, 4  # the patterns of sending
_OVER_DCA1000, _OVER_SPI = 1, 2
_KNOWN_SWIZZLING = 2
_PAIRED_RECEIVERS = 0b10_01_10_01  # the one bit of each pair that version 6 sets


def read_bursts(commands: Commands) -> Settings:
    divider, _, _, samples, pattern, ramp, *_ = commands.last("chirpComnCfg", 6)
    idle, skipped, _, slope, start, *_ = commands.last("chirpTimingCfg", 5)
    in_burst, summed, burst_us, bursts, *period_ms = commands.last("frameCfg", 4)
    heard, sent = map(int, commands.last("channelCfg", 2)[:2])
    is_version_6 = (
        heard > 7 or sent > 3 or "antGeometryBoard" in commands or "antGeometryTX" in commands
    )
    # Its plain demo has two bits for each antenna, and its people tracking demo has one.
    is_paired = is_version_6 and (max(heard, sent) > 15 or not heard & ~_PAIRED_RECEIVERS)
    receivers, senders = (
        sorted({(bit + 1) // 2 if is_paired else bit for bit in numbers_in(mask)})
        for mask in (heard, sent)
    )
    rate = (200e6 if is_version_6 else 100e6) / divider
    found = _sending(int(pattern), senders)
    assert found.capture is not None
    loops, rest = divmod(int(in_burst), turns := found.capture["transmitters"])
    if rest:
        raise CannotFollow(
            f"bursts of {in_burst:g} chirps for {turns} TDM transmitters. Record whole loops in "
            "each burst"
        )
    chirp = sweep(Profile(1e9 * start, 0, skipped / rate, 0, 1e12 * slope, int(samples), rate))
    chirp["chirp_period_s"] = 1e-6 * (idle + ramp) * max(summed, 1)
    if period_ms and period_ms[0] > 0:
        chirp["frame_period_s"] = 1e-3 * period_ms[0]
    capture: dict[str, Any] = {"receivers": len(receivers), "enabled_receivers": receivers}
    capture |= {"samples": int(samples), "chirps": loops, "real": True}
    if is_version_6:
        found = found.changed(chirp, capture, unstated=frozenset({"reordered"}))
    else:
        found = _with_logging(found.changed(chirp, capture), commands)
    return in_bursts(found, int(bursts), 1e-6 * burst_us)


def _sending(pattern: int, numbers: list[int]) -> Settings:
    mask = sum(1 << (number - 1) for number in numbers)
    if pattern == _AT_ONCE or len(numbers) < 2:
        return sending([Slot(0, mask)])
    if pattern == _IN_TURNS:
        return sending([Slot(0, 1 << (number - 1)) for number in numbers])
    if pattern != _CODED:
        raise CannotFollow(f"chirpComnCfg: the pattern {pattern}. Use 1, which is TDM")
    if len(numbers) == 2:
        return sending([Slot(0, mask), Slot(0, mask, inverted=1 << (numbers[1] - 1))])
    return without_code([Slot(0, mask)] * len(numbers))  # no source gives the code's order


def _with_logging(settings: Settings, commands: Commands) -> Settings:
    way, *more = commands.last("adcLogging", 1) if "adcLogging" in commands else [0]
    # The swizzling mode is the known one unless a side band is given, and then it is 0.
    side_band, swizzling, scrambler = [*more, 0, 0][:3] if more else (0, _KNOWN_SWIZZLING, 0)
    is_known = way != _OVER_DCA1000 or (
        swizzling == _KNOWN_SWIZZLING and not (side_band or scrambler)
    )
    reason = (
        "adcLogging: a side band, a scrambler or another swizzling mode than 2. Record with "
        "adcLogging 1 0 2 0 0"
    )
    layout = dict.fromkeys(("interleaved", "swizzled"), way != _OVER_SPI)
    return settings.changed(
        capture=layout, unstated=frozenset(layout), unreadable=None if is_known else reason
    )
