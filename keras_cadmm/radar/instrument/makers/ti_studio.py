"""mmWave Studio's .mmwave.json, and the LogFile.txt that it writes beside a capture."""

import re
from typing import Any

from keras_cadmm.radar.instrument.makers import CannotFollow, Settings
from keras_cadmm.radar.instrument.makers.ti_frames import DOPPLER_DIVISION, Device, Profile, Slot

_SUBFRAMES = "advanced frames, with subframes. Record plain frames"
_TICK_S = 1e-8
_TRANSMITTERS_A_CHIP = 3


def read_json(record: dict[str, Any]) -> Settings:
    """On a cascade, each chip has its own tables, and they differ only in who sends."""
    chips = sorted(record["mmWaveDevices"], key=lambda chip: chip.get("mmWaveDeviceId", 0))
    device, *others = map(_device, chips)
    receivers = list(device.capture["enabled_receivers"])
    for other, chip in zip(others, chips[1:], strict=True):
        number = chip["mmWaveDeviceId"]
        receivers += [4 * number + receiver for receiver in other.capture["enabled_receivers"]]
        if other.profiles != device.profiles:
            raise CannotFollow("chips with different profiles. Record with one")
        for index in device.slots.keys() & other.slots.keys():
            own, more, shift = (
                device.slots[index],
                other.slots[index],
                _TRANSMITTERS_A_CHIP * number,
            )
            device.slots[index] = own._replace(
                sending=own.sending | more.sending << shift,
                inverted=own.inverted | more.inverted << shift,
            )
    if others:
        if len(receivers) != 4 * len(chips):
            raise CannotFollow("a cascade with some receivers off. Record all of each chip's")
        device.capture |= {"receivers": len(receivers), "enabled_receivers": receivers}
    frame = chips[0]["rfConfig"]["rlFrameCfg_t"]
    return device.frame(frame["chirpStartIdx"], frame["chirpEndIdx"], frame["numLoops"])


def _device(chip: dict[str, Any]) -> Device:
    device, rf, data = Device(), chip["rfConfig"], chip.get("rawDataCaptureConfig", {})

    def entries(group: str, name: str) -> list[dict[str, Any]]:
        return [entry[name] for entry in rf.get(group, ())]

    if re.match("advanced|continuous", kind := rf.get("waveformType", "")):
        raise CannotFollow(_SUBFRAMES if kind[0] == "a" else "a continuous wave. Record chirps")
    shifts = entries("rlRfPhaseShiftCfgs", "rlRfPhaseShiftCfg_t")
    if any(_integer(v) for shift in shifts for k, v in shift.items() if k.endswith("PhaseShift")):
        raise CannotFollow(DOPPLER_DIVISION)
    for p in entries("rlProfiles", "rlProfileCfg_t"):
        device.profiles[p["profileId"]] = Profile(
            1e9 * p["startFreqConst_GHz"],
            1e-6 * p["idleTimeConst_usec"],
            1e-6 * p["adcStartTimeConst_usec"],
            1e-6 * p["rampEndTime_usec"],
            1e12 * p["freqSlopeConst_MHz_usec"],
            p["numAdcSamples"],
            1e3 * p["digOutSampleRate"],
        )
    for c in entries("rlChirps", "rlChirpCfg_t"):
        keys = ("startFreqVar_MHz", "freqSlopeVar_KHz_usec", "adcStartTimeVar_usec")
        idle, variations = 1e-6 * c.get("idleTimeVar_usec", 0), tuple(c.get(k, 0) for k in keys)
        slot = Slot(c["profileId"], _integer(c["txEnable"]), idle, variations)
        device.set_slots(c["chirpStartIdx"], c["chirpEndIdx"], slot)
    for c in entries("rlBpmChirps", "rlBpmChirpCfg_t"):
        device.set_phases(c["chirpStartIdx"], c["chirpEndIdx"], _integer(c["constBpmVal"]))
    device.set_receivers(_integer(rf["rlChanCfg_t"]["rxChannelEn"]))
    if form := rf.get("rlAdcOutCfg_t", {}).get("fmt"):
        device.set_adc(form["b2AdcBits"], form["b2AdcOutFmt"])
    if form := data.get("rlDevDataFmtCfg_t"):
        device.capture |= {
            "q_first": bool(form["iqSwapSel"]),
            "interleaved": not form["chInterleave"],
        }
    if lanes := data.get("rlDevLaneEnable_t"):
        _set_lanes(device, _integer(lanes["laneEn"]))
    return device


def is_log(text: str) -> bool:
    return "API:ProfileConfig" in text


def read_log(text: str) -> Settings:
    """It lists every call of a sitting, in the device's own units, so the last ones count."""
    device, frame = Device(), None
    is_60_ghz = bool(re.search(r"chip_?version,\w*WR6", text, re.I))
    for name, arguments in re.findall(r"API:(\w+),([-\d.,]*)", text):
        a = [float(word) for word in arguments.split(",") if word.strip("-.")]
        if name.endswith("_mult"):
            raise CannotFollow("a cascade's log. Give its .mmwave.json")
        if name == "ProfileConfig":
            # No chirp starts at 80 GHz, where the two bands' codes overlap.
            unit = (2.7e9 if is_60_ghz or a[1] > 1.49e9 else 3.6e9) / 2**26
            idle, adc, ramp = (_TICK_S * value for value in a[2:5])
            device.profiles[int(a[0])] = Profile(
                unit * a[1], idle, adc, ramp, unit * 900e6 * a[7], int(a[9]), 1e3 * a[10]
            )
        elif name == "ChirpConfig":
            device.set_slots(
                a[0], a[1], Slot(int(a[2]), int(a[7]), _TICK_S * a[5], (a[3], a[4], a[6]))
            )
        elif name == "ChannelConfig":
            device.set_receivers(a[1])
        elif name == "AdcOutConfig":
            device.set_adc(a[0], a[1])
        elif name == "DataFmtConfig":
            device.capture |= {"q_first": bool(a[3]), "interleaved": not a[4]}
        elif name == "LaneConfig":
            _set_lanes(device, int(a[0]))
        elif name in ("FrameConfig", "AdvancedFrameConfig"):
            frame = (name, a)
    if frame is None or frame[0] != "FrameConfig":
        raise CannotFollow(_SUBFRAMES if frame else "a log without FrameConfig")
    return device.frame(frame[1][0], frame[1][1], frame[1][3])


def _set_lanes(device: Device, mask: int) -> None:
    """A four-lane device with only its first two enabled looks like a two-lane one."""
    if mask > 3:
        device.capture["lanes"] = 4


def _integer(value: Any) -> int:
    return int(value, 0) if isinstance(value, str) else int(value)
