"""The lines of TI's .cfg files: antennas, signs, the L-SDK, and what is said about the rest."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm.radar import read_settings
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_frames, record

SWEEP = Sweep([1, 2, 3], 60.7e9, 29.982e12, 4e6, 128, 32, 60e-6)
BURSTS = Sweep([1, 2], 60.2e9, 40e12, 5e6, 128, 32, 36e-6, 2e-4)
AOP = HARDWARE["iwr6843aop"]
BOOST_LINE = "antGeometryCfg 0 0 1 1 0 2 0 1 1 2 0 3 2.418 2.418"
AOP_LINE = "antGeometryCfg 1 1 1 0 0 1 1 3 1 2 0 3 2.5 2.5"


def data_of(hardware, sweep=SWEEP, pack=hw.two_lanes):
    return pack(record(hardware, sweep, *sweep.scene()))


def line(name, values):
    return " ".join([name, *map(str, values)])


def antennas(hardware):
    signs = np.broadcast_to(hardware.signs, len(hardware.x))
    return (
        line("antGeometry0", hardware.x),
        line("antGeometry1", hardware.z),
        line("antPhaseRot", signs),
    )


def coefficients(factors):
    return line("compRangeBiasAndRxChanPhase 0", np.array(factors, complex).view(float))


def low_power(*lines, masks="7 3", divider=20, turns=2):
    return "\n".join(
        [
            f"channelCfg {masks} 0",
            f"chirpComnCfg {divider} 0 0 128 1 30 0",
            "chirpTimingCfg 6 25 0 40 60",
            f"frameCfg {turns} 0 200 32 100 0",
            *lines,
        ]
    )


@pytest.mark.parametrize("kind", ["missing", "all equal", "signs", "measured"])
def test_inversions_count_once_whichever_lines_hold_them(points_with, kind):
    errors = np.exp(0.7j * np.random.default_rng(0).standard_normal(12) * (kind == "measured"))
    gains = errors * AOP.signs
    lines = {"missing": "", "all equal": coefficients(np.ones(12))}.get(
        kind, coefficients(1 / gains)
    )
    text = hw.profile(SWEEP, lines, antennas(AOP)[2])
    result = points_with(data_of(replace(AOP, signs=gains)), text, board="iwr6843aop")
    check_frames(result.rows, 1, SWEEP)
    assert "invert other" not in result.err


@pytest.mark.parametrize("board", ["iwr6843isk", "iwr6843ods", "iwr6843aop"])
def test_the_people_tracking_demos_antennas_need_no_board(points_with, board):
    text = hw.profile(SWEEP, *antennas(HARDWARE[board]))
    result = points_with(data_of(HARDWARE[board]), text, board=None)
    check_frames(result.rows, 1, SWEEP)
    told = points_with(data_of(HARDWARE[board]), text, board=board)
    assert told.rows == result.rows and "other antennas" not in told.err


def test_antennas_of_no_shipped_board(points_with):
    x, z = np.add.outer([0, -4, -1], [0, -1, -2, -3]).ravel(), np.repeat([0, 0, -1], 4)
    custom = hw.Hardware(x, z, 61.18e9, [1, 1, -1, 1] * 3)
    result = points_with(data_of(custom), hw.profile(SWEEP, *antennas(custom)), board=None)
    check_frames(result.rows, 1, SWEEP)


@pytest.mark.parametrize(
    ("board", "stated"), [("iwrl6432boost", BOOST_LINE), ("iwrl6432aop", AOP_LINE)]
)
def test_the_l_sdks_antennas_need_no_board(points_with, board, stated):
    data = data_of(HARDWARE[board], BURSTS, hw.swizzled)
    check_frames(points_with(data, low_power(stated), board=None).rows, 1, BURSTS)
    check_frames(points_with(data, low_power(), board=board).rows, 1, BURSTS)


def test_the_awr2944s_antennas_need_no_board(points_with):
    sweep = replace(SWEEP, chirps=[1, 3, 4, 2], first_hz=78e9)
    places = [(row, first + n) for row, first in [(1, 0), (0, 2), (1, 4), (1, 8)] for n in range(4)]
    text = hw.profile(sweep, line("antGeometryCfg", [*np.ravel(places), 0.5, 0.8]), real=True)
    data = data_of(HARDWARE["awr2944evm"], sweep, lambda chirps: hw.words(chirps.real))
    check_frames(points_with(data, text, board=None).rows, 1, sweep)


@pytest.mark.parametrize(
    ("stated", "notice"),
    [
        (AOP_LINE, "other antennas than those of the TI IWRL6432BOOST: the TI IWRL6432AOP"),
        (BOOST_LINE.replace("2.418", "2.6"), "another step"),
        ("antGeometryCfg 0 0 1 1 0 2 0 1 1 2 0 9", "not used: their channels are no sums"),
    ],
)
def test_a_board_wins_over_the_settings_with_a_notice(points_with, stated, notice):
    data = data_of(HARDWARE["iwrl6432boost"], BURSTS, hw.swizzled)
    result = points_with(data, low_power(stated), board="iwrl6432boost")
    check_frames(result.rows, 1, BURSTS)
    assert notice in result.err


@pytest.mark.parametrize(
    ("masks", "stated", "board"),
    [
        ("153 255", "", "iwrl6844evm"),
        ("153 255", "antGeometryBoard xWRL6844EVM", None),
        ("15 15", "\n".join(antennas(HARDWARE["xwrl6844evm"])), None),
        (
            "153 255",
            "antGeometryTX 2 2 2 0 0 0 0 2\nantGeometryRX 1 0 0 0 0 1 1 1\n"
            "antGeometryDist 2.54 2.54",
            None,
        ),
    ],
    ids=range(4),
)
def test_l_sdk_6(points_with, masks, stated, board):
    sweep = replace(BURSTS, chirps=[1, 2, 3, 4])
    data = data_of(HARDWARE["xwrl6844evm"], sweep, lambda chirps: hw.words(chirps.real))
    text = low_power(stated, masks=masks, divider=40, turns=4)
    check_frames(points_with(data, text, board=board).rows, 1, sweep)


def test_chirps_that_the_chip_adds_up_take_longer(points_with):
    sweep = replace(BURSTS, period_s=4 * 36e-6, loop_s=4e-4)
    text = low_power().replace("frameCfg 2 0 200", "frameCfg 2 4 400")
    data = data_of(HARDWARE["iwrl6432aop"], sweep, hw.swizzled)
    check_frames(points_with(data, text, board="iwrl6432aop").rows, 1, sweep)


@pytest.mark.parametrize(
    ("values", "status"), [("1", 0), ("1 0 2 0 0", 0), ("1 0", 2), ("1 1 2", 2), ("1 0 2 1", 2)]
)
def test_only_one_form_of_adc_logging_is_known(points_with, values, status):
    data = data_of(HARDWARE["iwrl6432boost"], BURSTS, hw.swizzled)
    text = low_power(f"adcLogging {values}")
    result = points_with(data, text, board="iwrl6432boost", status=status)
    assert "Record with adcLogging" in result.err if status else len(result.rows) == 2


@pytest.mark.parametrize(
    ("alias", "board", "is_sure"),
    [
        ("IWR1843BOOST", "awr1843boost", True),
        ("awr6843isk", "iwr6843isk", True),
        ("awr6843aop", "iwr6843aop", False),
        ("awr2243boost", "iwr1443boost", False),
        ("iwrl1432boost", "xwrl1432boost", False),
    ],
)
def test_aliases_and_what_is_unconfirmed(cli, points_with, alias, board, is_sure):
    hardware = HARDWARE[board]
    sweep = replace(SWEEP, chirps=[1, 2], first_hz=hardware.design_hz)
    real = hardware.receivers == 3
    pack = (
        (lambda c: hw.words(c.real)) if real else hw.four_lanes if "443" in board else hw.two_lanes
    )
    text = hw.profile(sweep, receivers=2**hardware.receivers - 1, real=real)
    result = points_with(data_of(hardware, sweep, pack), text, board=alias)
    check_frames(result.rows, 1, sweep)
    assert ("No source confirms" not in result.err) == is_sure


@pytest.mark.parametrize(("start", "step"), [(77e9, 48.279e9), (60.5e9, 36.21e9)])
def test_the_demo_rounds_the_slope_down(tmp_path, start, step):
    (tmp_path / "p.cfg").write_text(hw.profile(replace(SWEEP, first_hz=start, slope=100.9 * step)))
    assert read_settings(tmp_path / "p.cfg")[0].slope_hz_per_s == pytest.approx(
        100 * step, rel=2e-5
    )


def test_an_unknown_command_gets_a_notice_and_a_known_one_none(points_with):
    known = ["cfarCfg -1 0 2 8 4 3 0 15 1", "staticBoundaryBox -3 3 0 6 0 3", "clutterRemoval -1 0"]
    known += ["aoaFovCfg -1 -90 90 -90 90", "sensorPosition 0 0 0", "Done", "% newCfg 1"]
    quiet = points_with(data_of(AOP), hw.profile(SWEEP, *known), board="iwr6843aop")
    told = points_with(data_of(AOP), hw.profile(SWEEP, "newCfg 1", "newCfg 2"), board="iwr6843aop")
    assert quiet.rows == told.rows and "settings" not in quiet.err
    assert told.err.count("unknown settings: newCfg.") == 1


@pytest.mark.parametrize(
    ("lines", "flags"),
    [
        (["clutterRemoval -1 1"], "--remove-static"),
        (["aoaFovCfg -1 -60 60 -15 15"], "--field-of-view 60,15"),
        (
            ["cfarFovCfg -1 0 0.5 6.5", "cfarFovCfg -1 1 -1 1"],
            "--min-range-m 0.5 --max-range-m 6.5",
        ),
        (["sensorPosition 2 0 15"], "--mount 0,0,2,0,-15,0"),
        (["sensorPosition -1 0 2 10 15"], "--mount -1,0,2,10,-15,0"),
        (["fovCfg -1 70 20", "extendedMaxVelocity -1 1"], "--unfold-doppler --field-of-view 70,20"),
    ],
)
def test_processing_gets_one_notice_whose_flags_work(points_with, lines, flags):
    text = hw.profile(SWEEP, *lines)
    error = points_with(data_of(AOP), text, board="iwr6843aop").err
    assert error.count("Not applied") == 1 and lines[0].split()[0] in error
    assert f"give {flags}." in error
    followed = points_with(data_of(AOP), text, *shlex.split(flags), board="iwr6843aop")
    assert followed.rows and "Not applied" not in followed.err


def test_simulate_writes_what_a_profile_with_antennas_says(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP, *antennas(AOP)))
    cli("simulate", "--board=iwr6843aop", "--chirp=p.cfg", "--frames=1", "--out=c.bin")
    assert len(cli("points", "c.bin", "--chirp=p.cfg", "--format", "csv").rows) == 5


RELEASED_BOARDS = {
    "iwrl6432boost": "transmitters = [[0, 0], [1, 0]]\nreceivers = [[0, 0], [1, 1], [2, 0]]\n"
    "inverted_transmitters = [2]\ninverted_receivers = [2]\nreal = true\n",
    "iwr6843isk": "transmitters = [[4, 0], [2, 1], [0, 0]]\n"
    "receivers = [[3, 0], [2, 0], [1, 0], [0, 0]]\n",
}


@pytest.mark.parametrize("way", ["--angle=30", "--self"])
@pytest.mark.parametrize("board", RELEASED_BOARDS)
def test_a_calibration_from_before_a_board_was_corrected(cli, points_with, board, way):
    sweep, text, pack = (SWEEP, hw.profile(SWEEP), hw.two_lanes)
    if board == "iwrl6432boost":
        sweep, text, pack = BURSTS, low_power(), hw.swizzled
    hardware = HARDWARE[board]
    errors = 1 + 0.2 * np.random.default_rng(0).standard_normal(len(hardware.x))
    hardware = replace(hardware, signs=errors * hardware.signs)
    angles = np.radians([30] if "angle" in way else [-40, -20, 0, 15, 30, 45])
    ranges = np.linspace(2, 8, len(angles))
    places = ranges[:, None] * np.c_[np.sin(angles), np.cos(angles), 0 * angles]
    Path("r.bin").write_bytes(pack(record(hardware, sweep, places, 0 * angles, 200)))
    Path("p.cfg").write_text(text)
    Path("old.toml").write_text(RELEASED_BOARDS[board] + "design_hz = 62e9")
    cli("calibrate", "r.bin", "--board=old.toml", "--chirp=p.cfg", way, "--out=g.json")
    result = points_with(data_of(hardware, sweep, pack), text, "--calibration=g.json", board=board)
    check_frames(result.rows, 1, sweep)
