"""The mmwaveconfig.txt of TI's mmWaveLink example, which sets up an AWR1243 or AWR2243.

It holds the arguments of the same calls that mmWave Studio logs, in the same units.
"""

import re

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.ti_log import Sitting
from keras_cadmm.description.makers.vocabulary import LINK

# Each call, and the fields of its arguments. The last field ends the call in the file. An empty
# name stands for an argument that has no effect on the samples.
_CALLS = {
    "ChannelConfig": ("channelTx", "channelRx"),
    "AdcOutConfig": ("adcBits", "adcFormat"),
    "DataFmtConfig": ("", "", "", "iqSwapSel", "chInterleave"),
    "DataPathConfig": ("", "transferFmtPkt0", "transferFmtPkt1"),
    "LaneConfig": ("laneEn",),
    "LvdsLaneConfig": ("laneFmtMap", "laneParamCfg"),
    "ProfileConfig": (
        *("profileId", "startFreqConst", "idleTimeConst", "adcStartTimeConst", "rampEndTime"),
        *("txOutPowerBackoffCode", "txPhaseShifter", "freqSlopeConst", "", "numAdcSamples"),
        "digOutSampleRate",
    ),
    "ChirpConfig": (
        *("chirpStartIdx", "chirpEndIdx", "profileIdCPCFG", "startFreqVar", "freqSlopeVar"),
        *("idleTimeVar", "adcStartTimeVar", "txEnable"),
    ),
    "FrameConfig": ("chirpStartIdxFCF", "chirpEndIdxFCF", "", "loopCount", "periodicity"),
}
_FIELD = re.compile(r"^\s*(\w+)\s*=\s*(-?\d+|0x[\da-f]+)\s*(?:;|#|$)", re.M | re.I)


def is_link_file(text: str) -> bool:
    return bool(re.search(r"^\s*startFreqConst\s*=", text, re.M))


def read_link_file(text: str, subframe: int | None) -> Settings:
    fields = [
        (name, int(value, 16 if "x" in value else 10)) for name, value in _FIELD.findall(text)
    ]
    LINK.refuse(name for name, value in fields if value)
    sitting, values = Sitting(is_60_ghz=False), {"": 0}
    ends = {names[-1]: call for call, names in _CALLS.items()}
    for name, value in fields:
        values[name] = value
        if name in ends:
            sitting.call(ends[name], [values[field] for field in _CALLS[ends[name]]])
    for needed in ("channelRx", "periodicity"):
        if needed not in values:
            raise CannotFollow(f"an mmwaveconfig.txt without {needed}")
    return LINK.explained(sitting.settings(subframe), [name for name, _ in fields])
