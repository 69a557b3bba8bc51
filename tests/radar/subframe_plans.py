"""Frames of several subframes, in each kind of settings file."""

import json

from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, record

NEAR = Sweep([1, 3, 2], 77.3e9, 59.963e12, 4e6, 128, 32, 60e-6)
FAR = Sweep([3, 1], 77.05e9, 9.994e12, 2e6, 64, 16, 90e-6)
# For each subframe: first chirp, chirps, loops, burst period (ms), bursts, period (ms)
PLANS = [(0, 3, 32, 10, 1, 20), (3, 2, 16, 5, 1, 30)]


def data_of(sweep):
    return hw.two_lanes(record(HARDWARE["awr1843boost"], sweep, *sweep.scene()))


def as_profile(plans):
    return hw.profile(
        NEAR,
        "profileCfg 1 77 50 5 40 0 0 9.994 1 64 2000 0 0 30",
        "chirpCfg 3 3 1 0 0 0 0 4",
        "chirpCfg 4 4 1 0 0 0 0 1",
        "dfeDataOutputMode 3",
        f"advFrameCfg {len(plans)} 0 0 1 0",
        *(
            f"subFrameCfg {n} 0 {first} {count} {loops} {burst} 0 {bursts} 1 {period}"
            for n, (first, count, loops, burst, bursts, period) in enumerate(plans)
        ),
    )


def as_log(plans):
    subframes = [
        [0, first, count, loops, round(2e5 * burst), 0, bursts, 1, round(2e5 * period)]
        for first, count, loops, burst, bursts, period in plans
    ]
    return hw.studio_log(
        *hw.studio_calls(NEAR)[:-1],
        "ProfileConfig,1,1435384036,5000,500,4000,0,0,207,0,64,2000,0,0,30",
        "ChirpConfig,3,3,1,0,0,0,0,4",
        "ChirpConfig,4,4,1,0,0,0,0,1",
        hw.advanced_frame(*subframes),
    )


def as_json(plans):
    settings, far = hw.studio_json(NEAR), hw.studio_json(FAR)["mmWaveDevices"][0]["rfConfig"]
    far["rlProfiles"][0]["rlProfileCfg_t"]["profileId"] = 1
    for number, chirp in enumerate(far["rlChirps"], 3):
        chirp["rlChirpCfg_t"] |= {"profileId": 1, "chirpStartIdx": number, "chirpEndIdx": number}
    keys = "chirpStartIdx numOfChirps numLoops burstPeriodicity_msec numOfBurst"
    keys += " subFramePeriodicity_msec chirpStartIdxOffset numOfBurstLoops"
    parts = [{"rlSubFrameCfg_t": dict(zip(keys.split(), (*p, 0, 1), strict=True))} for p in plans]
    rf = settings["mmWaveDevices"][0]["rfConfig"]
    rf["rlProfiles"] += far["rlProfiles"]
    rf["rlChirps"] += far["rlChirps"]
    rf["waveformType"] = "advancedFrameChirp"
    rf["rlAdvFrameCfg_t"] = {"frameSeq": {"numOfSubFrames": len(plans), "subFrameCfg": parts}}
    return json.dumps(settings)


CYCLE = data_of(NEAR) + data_of(FAR)
