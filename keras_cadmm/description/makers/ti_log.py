"""The LogFile.txt that mmWave Studio writes beside a capture.

It lists every call of a sitting, in the device's own units, and each ends with its status.
"""

import re
from contextlib import suppress

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_frames import (
    TEST_SOURCE,
    Device,
    Profile,
    Slot,
    frequency_step_hz,
    slope_step_hz_per_s,
)
from keras_cadmm.description.makers.ti_subframes import Subframe, read_subframes
from keras_cadmm.description.makers.vocabulary import STUDIO_LOG

_TICK_S, _FRAME_TICK_S = 1e-8, 5e-9
_SUBFRAME_VALUES = 9
# How many values come before the status.
_VALUES = {
    "ChannelConfig": 2,
    "AdcOutConfig": 2,
    "DataFmtConfig": 5,
    "LaneConfig": 1,
    "ProfileConfig": 14,
    "ChirpConfig": 8,
    "FrameConfig": 7,
}


def is_log(text: str) -> bool:
    return "API:ProfileConfig" in text


def read_log(text: str, subframe: int | None) -> Settings:
    """The last settings count."""
    sitting = Sitting(is_60_ghz=bool(re.search(r"chip_?version,\w*WR6", text, re.I)))
    calls, started = re.findall(r"API:(\w+),([-\d.,]*)", text), []
    names = [name for name, _ in calls]
    STUDIO_LOG.refuse(name for name in names if name.endswith("_mult"))
    for name, arguments in calls:
        values = [float(word) for word in arguments.split(",") if word.strip("-.")]
        if name == "SensorStart":
            with suppress(CannotFollow):
                started.append(sitting.settings(subframe))
        elif len(values) != _VALUES.get(name, len(values)) + 1 or values[-1] == 0:
            try:
                sitting.call(name, values)
            except (IndexError, ValueError):
                raise CannotFollow(f"a damaged {name} with {len(values)} values") from None
    found = sitting.settings(subframe)
    if found.usable_turns is not None:  # they may have a code after all
        STUDIO_LOG.refuse(names)
    if any((one.chirp, one.capture) != (found.chirp, found.capture) for one in started):
        found = found.noting(
            "The log also has recordings with other settings. Using its last settings. For an "
            "earlier recording, cut the log after that recording's SensorStart."
        )
    return STUDIO_LOG.explained(found.noting(*[TEST_SOURCE] * sitting.has_test_source), names)


class Sitting:
    """The state of the device after the calls so far."""

    def __init__(self, is_60_ghz: bool) -> None:
        self._device, self._is_60_ghz = Device(), is_60_ghz
        self._subframes: list[Subframe] = []
        self._last_call, self.has_test_source = "", False

    def settings(self, subframe: int | None) -> Settings:
        if not self._subframes:
            raise CannotFollow("a log without FrameConfig")
        return read_subframes(self._subframes, subframe)

    def call(self, name: str, a: list[float]) -> None:
        device = self._device
        if name == "ProfileConfig":
            device.profiles[int(a[0])] = self._profile(a)
        elif name == "ChirpConfig":
            slot = Slot(int(a[2]), int(a[7]), _TICK_S * a[5], (a[3], a[4], a[6]))
            device.set_slots(a[0], a[1], slot)
        elif name == "ChannelConfig":
            device.set_receivers(a[1])
        elif name == "AdcOutConfig":
            device.set_adc(a[0], a[1])
        elif name == "DataFmtConfig":
            device.capture |= {"q_first": bool(a[3]), "interleaved": not a[4]}
        elif name == "LaneConfig":
            device.set_lanes(int(a[0]))
        elif name == "DataPathConfig":
            device.set_packets(name, int(a[1]), int(a[2]))
        elif name == "LvdsLaneConfig":
            device.set_lane_format(name, int(a[0]), int(a[1]))
        elif name == "EnableTestSource":
            self.has_test_source = a[0] == 1
        elif name == "FrameConfig":
            self._subframes = [Subframe(device, a[0], a[1] - a[0] + 1, a[3], _FRAME_TICK_S * a[4])]
        elif name == "AdvancedFrameConfig":
            subframes = [self._subframe(a, number) for number in range(min(int(a[0]), 4))]
            # Studio repeats each FrameConfig in this form.
            is_plain = [(one.bursts, one.repeats) for one in subframes] == [(1, 1)]
            if not (is_plain and self._last_call == "FrameConfig"):
                self._subframes = subframes
        self._last_call = name

    def _profile(self, a: list[float]) -> Profile:
        # No chirp starts at 80 GHz, where the two bands' codes overlap.
        is_60_ghz = self._is_60_ghz or a[1] > 1.49e9
        start, slope = frequency_step_hz(is_60_ghz) * a[1], slope_step_hz_per_s(is_60_ghz) * a[7]
        idle, adc, ramp = (_TICK_S * value for value in a[2:5])
        return Profile(start, idle, adc, ramp, slope, int(a[9]), 1e3 * a[10], int(a[5]), int(a[6]))

    def _subframe(self, a: list[float], number: int) -> Subframe:
        start = 2 + _SUBFRAME_VALUES * number
        profile, first, count, loops, burst, shift, bursts, repeats, period = a[start:][
            :_SUBFRAME_VALUES
        ]
        return Subframe(
            self._device,
            first,
            count,
            loops,
            _FRAME_TICK_S * period,
            _FRAME_TICK_S * burst,
            shift,
            bursts,
            repeats,
            profile=int(profile) if int(a[1]) & 1 else None,
        )
