import json
import re
from dataclasses import asdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import InputError
from keras_cadmm.radar import read_settings
from tests import hardware as hw

SWEEP = hw.Sweep([1, 3, 2], 77.15e9, 29.982e12, 10e6, 256, 128, 140e-6)
CFG = "% a comment\nsensorStop\n" + hw.profile(SWEEP, "adcbufCfg -1 0 1 1 1")
JSON = json.dumps(hw.studio_json(SWEEP), indent=1)
LOG = hw.studio_log(
    "select_chip_version,AR1642",
    "ChannelConfig,7,15",
    "AdcOutConfig,2,1",
    "DataFmtConfig,15,2,1,0,1",
    "LaneConfig,3",
    "ProfileConfig,0,1435384036,700,600,6000,0,0,1000,0,64,5000,0,0,30",
    "FrameConfig,0,0,8,16,8000000,0,128",
    "ProfileConfig,0,1435384036,10000,500,4000,0,0,621,0,256,10000,0,0,30",
    *(f"ChirpConfig,{n},{n},0,0,0,0,0,{mask}" for n, mask in enumerate([1, 4, 2])),
    "FrameConfig,0,2,8,128,8000000,0,512",
)
SUBFRAME = "subFrameCfg {} 0 0 3 {} 20 0 1 1 20\n"
ADVANCED = CFG + "dfeDataOutputMode 3\nadvFrameCfg 2 0 0 1 0\n" + SUBFRAME.format(0, 128)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("text", [CFG, JSON, LOG, ADVANCED + SUBFRAME.format(1, 128)], ids=range(4))
def test_every_form_gives_the_same_radar(tmp_path, text, ending, encoding):
    (tmp_path / "settings").write_bytes(text.replace("\n", ending).encode(encoding))
    chirp, capture = read_settings(tmp_path / "settings")
    expected = [77.15e9 + 29.982e12 * 12.8e-6, 29.982e12, 10e6, 140e-6]
    assert list(asdict(chirp).values())[:4] == pytest.approx(expected, rel=1e-4)
    assert (capture.samples, capture.chirps, capture.receivers) == (256, 128, 4)
    assert capture.sending_order == (1, 3, 2) and capture.q_first == ("adcbuf" in text)
    assert not capture.real and not capture.interleaved


def test_a_60_ghz_log_has_other_units(tmp_path):
    (tmp_path / "LogFile.txt").write_text(
        LOG.replace("1435384036", "1491308089").replace("AR1642", "IWR6843")
    )
    chirp, _ = read_settings(tmp_path / "LogFile.txt")
    assert (chirp.carrier_hz, chirp.slope_hz_per_s) == pytest.approx((60.4e9, 22.486e12), rel=1e-4)


def test_a_loop_that_repeats_itself_is_more_loops(tmp_path):
    (tmp_path / "p.cfg").write_text(
        hw.profile(hw.Sweep([1, 3] * 2, 77e9, 3e13, 5e6, 128, 16, 6e-5))
    )
    _, capture = read_settings(tmp_path / "p.cfg")
    assert (capture.chirps, capture.sending_order) == (32, (1, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ADVANCED, "no subFrameCfg for each"),
        ("ar1.ProfileConfig(0, 77, 100, 6, 60)\nos.remove('x')", "Lua script.*LogFile.txt"),
        (
            CFG + "ddmPhaseShiftAntOrder 0 2 3 1",
            "not two to four transmitters that send every chirp",
        ),
        (
            CFG + "chirpCfg 0 2 0 0 0 0 0 7\nlocalMaxCfg -1 6 40",
            "Doppler-division demo without ddmPhase",
        ),
        (CFG + "advChirpCfg 0 1 2", "advChirpCfg: chirps that change"),
        (CFG + "chirpCfg 1 1 0 0 0 0 0 0", "no transmitter sends"),
        (CFG.replace("29.982", "-29.982"), "does not rise"),
        (CFG + "chirpCfg 1 1 0 5 0 0 0 4", "chirps that differ"),
        (CFG + "frameCfg 0 5 16 0 50 1 0", "chirp 3, which is not defined"),
        (CFG + "profileCfg 0 77 x", "needs 11 numbers"),
        (CFG + "dfeDataOutputMode 2", "continuous wave"),
        (CFG.replace("frameCfg", "%"), "without frameCfg"),
        (JSON.replace("legacyFrameChirp", "advancedFrameChirp"), "rlAdvFrameCfg_t"),
        (JSON.replace("numLoops", "x"), "'numLoops' is missing"),
        (JSON[:500], "damaged"),
        ('{"DCA1000Config": {}}', "recorder's setup"),
        (LOG + "API:AdvancedFrameConfig,2,0,", "AdvancedFrameConfig with 2 values"),
        (LOG + "API:ProfileConfig_mult,1,0,", "cascade.*mmwave.json"),
        (
            "channelCfg 7 3 0\nchirpComnCfg 20 0 0 128 1 30 0\nchirpTimingCfg 6 25 0 40 60\n"
            "frameCfg 7 0 600 4 100 0",
            "bursts of 7 chirps",
        ),
    ],
    ids=lambda value: value[-30:],
)
def test_what_cannot_be_followed_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "settings").write_text(text)
    with pytest.raises(InputError, match=message):
        read_settings(tmp_path / "settings")


@given(
    st.sampled_from([CFG, JSON, LOG]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.text("0-9. ,\nx", max_size=3),
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, place, length, filler):
    at, path = int(place * len(text)), tmp_path_factory.mktemp("damaged") / "settings"
    path.write_text(text[:at] + filler + text[at + length :])
    try:
        chirp, capture = read_settings(path)
    except InputError as error:
        assert re.search("expected|is missing|is damaged|Found |neither|no radar", str(error))
    else:
        assert capture.samples / chirp.sample_rate_hz <= 1.01 * chirp.chirp_period_s
