"""mmWave Studio's log and its .mmwave.json, as Studio writes them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_frames, record

SWEEP = Sweep([1, 3, 2], 77e9, 29.981e12, 4e6, 128, 32, 60e-6)
CALLS = hw.studio_calls(SWEEP)


def data_of(sweep, *scene):
    return hw.two_lanes(record(HARDWARE["awr1843boost"], sweep, *(scene or sweep.scene())))


DATA = data_of(SWEEP)


def json_with(rf=(), data=(), sweep=SWEEP):
    settings = hw.studio_json(sweep)
    settings["mmWaveDevices"][0]["rfConfig"].update(rf)
    settings["mmWaveDevices"][0]["rawDataCaptureConfig"].update(data)
    return json.dumps(settings)


def test_a_log_whose_frame_is_repeated_as_an_advanced_frame(points_with):
    result = points_with(2 * DATA, hw.studio_log(*CALLS))
    check_frames(result.rows, 2, SWEEP)
    assert [row["time_s"] for row in result.rows] == [0, 0, 0.04, 0.04]
    assert "settings.cfg" not in result.err


def test_a_call_that_failed_changes_nothing(points_with):
    failed = "02-Apr-2021 16:24:00: API:FrameConfig,0,0,8,16,8000000,0,256,-8,\n"
    check_frames(points_with(DATA, hw.studio_log(*CALLS) + failed).rows, 1, SWEEP)


def test_of_several_recordings_the_last_counts_with_a_notice(points_with):
    result = points_with(DATA, hw.studio_log(*hw.studio_calls(replace(SWEEP, loops=8)), *CALLS))
    check_frames(result.rows, 1, SWEEP)
    assert "recordings with other settings" in result.err
    assert "other settings" not in points_with(DATA, hw.studio_log(*CALLS, *CALLS)).err


@pytest.mark.parametrize(
    ("chirps", "notice"),
    [
        ([[1, 3]], "Using the receivers alone"),
        ([1, 3, [1, 3]], "Using only the chirps that one transmitter sends"),
    ],
)
def test_transmitters_that_send_at_once(points_with, chirps, notice):
    sweep = replace(SWEEP, chirps=chirps)
    result = points_with(data_of(sweep), hw.studio_log(*hw.studio_calls(sweep)))
    # The first target is near a null of the pair's beam, but strong enough.
    sines = sorted(row["x_m"] / row["range_m"] for row in result.rows)
    places = sweep.scene()[0][::-1]
    assert sines == pytest.approx(places[:, 0] / np.linalg.norm(places, axis=-1), abs=0.02)
    assert "send at once" in result.err and notice in result.err


def test_binary_phase_codes_in_the_json_and_in_a_log(points_with):
    sweep = replace(SWEEP, chirps=[[1, 3], [1, -3]])
    chirps = [
        {"rlChirpCfg_t": {"chirpStartIdx": 0, "chirpEndIdx": 1, "profileId": 0, "txEnable": "0x5"}}
    ]
    codes = [{"rlBpmChirpCfg_t": {"chirpStartIdx": 1, "chirpEndIdx": 1, "constBpmVal": "0x30"}}]
    text = json_with(
        {"rlChirps": chirps, "rlBpmChirps": codes}, sweep=replace(SWEEP, chirps=[1, 3])
    )
    check_frames(points_with(data_of(sweep), text).rows, 1, sweep)
    calls = [*hw.studio_calls(replace(SWEEP, chirps=[[1, 3]] * 2)), "SetBpmChirpConfig,1,1,48"]
    assert (
        "SetBpmChirpConfig: phase codes" in points_with(DATA, hw.studio_log(*calls), status=2).err
    )


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (hw.studio_log(*CALLS, "EnableTestSource,1,1"), "test source is on"),
        (json_with({"rlTestSourceEnable_t": {"mode": 1}}), "test source is on"),
        (hw.studio_log(*CALLS, "NewConfig,1"), "unknown settings: NewConfig"),
        (json_with({"rlNewCfg_t": {}}), "unknown settings: rlNewCfg_t"),
        (hw.studio_log(*CALLS).replace(",4000,0,0,", ",4000,0,2048,"), "phase shifts"),
    ],
    ids=range(5),
)
def test_notices(points_with, text, notice):
    result = points_with(DATA, text)
    assert notice in result.err and len(result.rows) == 2


def test_groups_that_are_switched_off_are_passed_over(points_with):
    shift = {"chirpStartIdx": 0, "chirpEndIdx": 2, "tx0PhaseShift": 0, "tx1PhaseShift": 0}
    rf = {
        "rlRfPALoopbackCfg_t": {"paLoopbackEn": 0},
        "rlContModeCfg_t": {"startFreqConst_GHz": 77},
        "rlRfPhaseShiftCfgs": [{"rlRfPhaseShiftCfg_t": shift}],
        "rlDynChirpCfgs": [],
    }
    result = points_with(DATA, json_with(rf))
    check_frames(result.rows, 1, SWEEP)
    assert "settings.cfg" not in result.err


PATH = {"intfSel": 1, "transferFmtPkt0": "0x1", "transferFmtPkt1": "0x0"}
CRC = {"laneFmtMap": 0, "laneParamCfg": "0x5"}
SHIFT = {"rlRfPhaseShiftCfg_t": {"tx1PhaseShift": 16}}


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (json_with({"waveformType": "continuousWave"}), "rlContModeCfg_t"),
        (json_with({"waveformType": "legacyFrameAdvChirp"}), "rlAdvChirpCfg_t"),
        (json_with({"rlRfPhaseShiftCfgs": [SHIFT]}), "rlRfPhaseShiftCfgs"),
        (json_with({"rlRfIFLoopbackCfg_t": {"ifLoopbackEn": 1}}), "rlRfIFLoopbackCfg_t"),
        (json_with().replace('"numLoops"', '"numDummyChirpsAtEnd": 2, "numLoops"'), "numDummy"),
        (json_with(data={"rlDevDataPathCfg_t": PATH | {"transferFmtPkt0": "0x36"}}), "DataPath"),
        (json_with(data={"rlDevDataPathCfg_t": PATH, "rlDevLvdsLaneCfg_t": CRC}), "LvdsLane"),
        (hw.studio_log(*CALLS, "DataPathConfig,1,9,0"), "DataPathConfig"),
        (hw.studio_log(*CALLS, "LvdsLaneConfig,1,1"), "LvdsLaneConfig"),
    ],
    ids=range(9),
)
def test_what_changes_the_samples_is_refused_with_its_name_and_a_remedy(points_with, text, name):
    error = points_with(DATA, text, status=2).err
    assert name in error and "Record" in error


def test_a_cube_is_read_though_its_capture_could_not_be(cli, points_with):
    points_with(DATA, hw.studio_log(*CALLS, "DataPathConfig,1,9,0"), status=2)
    np.save("cube.npy", record(HARDWARE["awr1843boost"], SWEEP, *SWEEP.scene()))
    flags = ("--board=awr1843boost", "--chirp=settings.cfg", "--format", "csv")
    check_frames(cli("points", "cube.npy", *flags).rows, 1, SWEEP)


def test_json_that_a_script_has_rewritten(points_with):
    for kind in (float, str):
        text = json.dumps(json.loads(json_with(), parse_int=kind))
        check_frames(points_with(DATA, text).rows, 1, SWEEP)
    text = json_with().replace('"numAdcSamples": 128', '"numAdcSamples": null')
    assert "'numAdcSamples' is missing" in points_with(DATA, text, status=2).err


LINK_FILE = """#Global configuration
LinkAdvanceFrameTest=0;
#Channel config
channelTx=7;
channelRx=15;
cascading=0;
adcBits=2;
adcFormat=1;
iqSwapSel=0;
chInterleave=0;
laneEn=15;
profileId=0;
startFreqConst=1432592338;
idleTimeConst=2000;
adcStartTimeConst=500;
rampEndTime=4000;
txOutPowerBackoffCode=0;
txPhaseShifter=0;
freqSlopeConst=621;
numAdcSamples=128;
digOutSampleRate=4000;
{chirps}chirpStartIdxFCF=0;
chirpEndIdxFCF=2;
frameCount=0;
loopCount=32;
periodicity=8000000;
"""
LINK_CHIRP = """chirpStartIdx={0};
chirpEndIdx={0};
profileIdCPCFG=0;
startFreqVar=0;
freqSlopeVar=0;
idleTimeVar=0;
adcStartTimeVar=0;
txEnable={1};
"""
LINK_TEXT = LINK_FILE.format(chirps="".join(map(LINK_CHIRP.format, range(3), (1, 4, 2))))


def test_mmwavelinks_config_file(points_with):
    data = hw.four_lanes(record(HARDWARE["iwr1443boost"], SWEEP, *SWEEP.scene()))
    result = points_with(2 * data, LINK_TEXT, board="awr2243boost")
    check_frames(result.rows, 2, SWEEP)
    assert result.rows[-1]["time_s"] == 0.04 and "settings.cfg" not in result.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("FrameTest=0", "FrameTest=1", "LinkAdvanceFrameTest"),
        ("cascading=0", "cascading=1", "one chip of a cascade"),
        ("periodicity=8000000;", "", "periodicity"),
        ("idleTimeConst=2000;", "", "idleTimeConst"),
    ],
)
def test_one_that_cannot_be_followed_is_refused(points_with, old, new, message):
    assert message in points_with(DATA, LINK_TEXT.replace(old, new), status=2).err
