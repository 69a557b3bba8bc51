"""mmWave Studio's .mmwave.json."""

from collections.abc import Iterator
from typing import Any

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_frames import TEST_SOURCE, Device, Profile, Slot
from keras_cadmm.description.makers.ti_subframes import (
    Subframe,
    known_period_s,
    read_subframes,
)
from keras_cadmm.description.makers.vocabulary import STUDIO_JSON

_TRANSMITTERS_A_CHIP = 3
_LVDS = 1
# The field that switches each of these groups on.
_SWITCHES = {
    "rlRfPALoopbackCfg_t": "paLoopbackEn",
    "rlRfPSLoopbackCfg_t": "psLoopbackEn",
    "rlRfIFLoopbackCfg_t": "ifLoopbackEn",
    "rltestPattern_t": "testPatGenCtrl",
}

Record = dict[str, Any]


def read_json(record: Record, subframe: int | None) -> Settings:
    chips = sorted(record["mmWaveDevices"], key=lambda chip: chip.get("mmWaveDeviceId", 0))
    rf, names = chips[0]["rfConfig"], list(record)
    for chip in chips:
        STUDIO_JSON.refuse(_in_use(chip["rfConfig"]))
        names += [*chip, *chip["rfConfig"], *(chip.get("rawDataCaptureConfig") or ())]
    found = read_subframes(_subframes(_joined(chips), rf), subframe)
    if (rf.get("rlTestSourceEnable_t") or {}).get("mode"):
        found = found.noting(TEST_SOURCE)
    return STUDIO_JSON.explained(found, names)


def _in_use(rf: Record) -> Iterator[str]:
    """Studio also exports groups that are switched off."""
    kind = rf.get("waveformType") or ""
    yield from ["rlContModeCfg_t"] * kind.startswith("continuous")
    yield from ["rlAdvChirpCfg_t"] * kind.endswith("AdvChirp")
    yield from (name for name in ("rlDynChirpCfgs", "rlDynPerChirpPhShftCfgs") if rf.get(name))
    yield from (name for name, on in _SWITCHES.items() if _integer((rf.get(name) or {}).get(on, 0)))
    for shift in _entries(rf, "rlRfPhaseShiftCfgs", "rlRfPhaseShiftCfg_t"):
        if any(_integer(value) for key, value in shift.items() if key.endswith("PhaseShift")):
            yield "rlRfPhaseShiftCfgs"
    if not kind.startswith("advanced") and (rf.get("rlFrameCfg_t") or {}).get(
        "numDummyChirpsAtEnd"
    ):
        yield "numDummyChirpsAtEnd"


def _subframes(device: Device, rf: Record) -> list[Subframe]:
    if not (rf.get("waveformType") or "").startswith("advanced"):
        frame = rf["rlFrameCfg_t"]
        period_s = known_period_s(frame.get("framePeriodicity_msec", 0), frame.get("triggerSelect"))
        first = frame["chirpStartIdx"]
        count = frame["chirpEndIdx"] - first + 1
        return [Subframe(device, first, count, frame["numLoops"], period_s)]
    frame = rf["rlAdvFrameCfg_t"]["frameSeq"]
    parts = (frame["subFrameCfg"][n]["rlSubFrameCfg_t"] for n in range(frame["numOfSubFrames"]))
    return [
        Subframe(
            device,
            part["chirpStartIdx"],
            part["numOfChirps"],
            part["numLoops"],
            known_period_s(part["subFramePeriodicity_msec"], frame.get("triggerSelect")),
            1e-3 * part["burstPeriodicity_msec"],
            part["chirpStartIdxOffset"],
            part["numOfBurst"],
            part["numOfBurstLoops"],
            profile=part["forceProfileIdx"] if _integer(frame.get("forceProfile", 0)) else None,
        )
        for part in parts
    ]


def _joined(chips: list[Record]) -> Device:
    """On a cascade, each chip has its own tables, and they differ only in who sends."""
    device, *others = map(_device, chips)
    receivers = list(device.capture["enabled_receivers"])
    for other, chip in zip(others, chips[1:], strict=True):
        number = chip["mmWaveDeviceId"]
        receivers += [4 * number + receiver for receiver in other.capture["enabled_receivers"]]
        if _sweeps(other) != _sweeps(device):
            raise CannotFollow("chips with different profiles. Record with one")
        shift = _TRANSMITTERS_A_CHIP * number
        for index in device.slots.keys() & other.slots.keys():
            own, more = device.slots[index], other.slots[index]
            device.slots[index] = own._replace(
                sending=own.sending | more.sending << shift,
                inverted=own.inverted | more.inverted << shift,
            )
    if others:
        if len(receivers) != 4 * len(chips):
            raise CannotFollow("a cascade with some receivers off. Record all of each chip's")
        device.capture |= {"receivers": len(receivers), "enabled_receivers": receivers}
    return device


def _sweeps(device: Device) -> dict[int, Profile]:
    return {number: p._replace(backoff=0, shifts=0) for number, p in device.profiles.items()}


def _device(chip: Record) -> Device:
    device, rf, data = Device(), chip["rfConfig"], chip.get("rawDataCaptureConfig") or {}
    for p in _entries(rf, "rlProfiles", "rlProfileCfg_t"):
        device.profiles[p["profileId"]] = Profile(
            1e9 * p["startFreqConst_GHz"],
            1e-6 * p["idleTimeConst_usec"],
            1e-6 * p["adcStartTimeConst_usec"],
            1e-6 * p["rampEndTime_usec"],
            1e12 * p["freqSlopeConst_MHz_usec"],
            p["numAdcSamples"],
            1e3 * p["digOutSampleRate"],
            _integer(p.get("txOutPowerBackoffCode", 0)),
            _integer(p.get("txPhaseShifter", 0)),
        )
    for c in _entries(rf, "rlChirps", "rlChirpCfg_t"):
        keys = ("startFreqVar_MHz", "freqSlopeVar_KHz_usec", "adcStartTimeVar_usec")
        idle, variations = 1e-6 * c.get("idleTimeVar_usec", 0), tuple(c.get(k, 0) for k in keys)
        slot = Slot(c["profileId"], _integer(c["txEnable"]), idle, variations)
        device.set_slots(c["chirpStartIdx"], c["chirpEndIdx"], slot)
    for c in _entries(rf, "rlBpmChirps", "rlBpmChirpCfg_t"):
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
        device.set_lanes(_integer(lanes["laneEn"]))
    if path := data.get("rlDevDataPathCfg_t"):
        formats = (_integer(path[f"transferFmtPkt{number}"]) for number in "01")
        device.set_packets("rlDevDataPathCfg_t", *formats)
        if path["intfSel"] == _LVDS and (form := data.get("rlDevLvdsLaneCfg_t")):
            lane_map, bits = _integer(form["laneFmtMap"]), _integer(form["laneParamCfg"])
            device.set_lane_format("rlDevLvdsLaneCfg_t", lane_map, bits)
    return device


def _entries(rf: Record, group: str, name: str) -> list[Record]:
    return [entry[name] for entry in rf.get(group) or ()]


def _integer(value: Any) -> int:
    return int(value, 0) if isinstance(value, str) else int(value)
