import re
from pathlib import Path

import numpy as np
import pytest

from tests import hardware as hw
from tests.radar.subframe_plans import CYCLE, PLANS, as_json, as_log, as_profile

SWEEP = hw.Sweep([1, 3, 2], 77e9, 29.982e12, 4e6, 128, 32, 60e-6)
CHIRPS = hw.record(hw.HARDWARE["awr1843boost"], SWEEP, *SWEEP.scene())


@pytest.fixture
def info(cli):
    """The value and the origin of each fact."""
    Path("p.cfg").write_text(hw.profile(SWEEP, "adcbufCfg -1 0 0 1 1"))

    def call(*arguments):
        lines = cli("info", *arguments).out.splitlines()
        rows = (re.split(r"  +(?:from )?", line.strip()) for line in lines)
        return {name: rest for name, *rest in rows}

    return call


def number(fact):
    return float(fact[0].split()[0].removeprefix("+-"))


def test_settings_alone(info):
    facts = info("p.cfg")
    metres, speed = SWEEP.bins
    limits = ("range resolution", "largest range", "speed resolution", "largest speed")
    assert [number(facts[name]) for name in limits] == pytest.approx(
        [metres, 128 * metres, speed, 16 * speed], rel=1e-3
    )
    assert facts["sample rate"] == ["4 Msps", "profileCfg"]
    assert facts["sending order"] == ["TX1, TX3, TX2", "chirpCfg"]
    assert facts["q_first"] == ["false", "adcbufCfg"] and facts["lanes"] == ["2", "the default"]
    assert number(facts["bytes a frame"]) == len(hw.two_lanes(CHIRPS))
    assert "--board" in facts["board"][0] and "frames" not in facts


def test_a_capture_and_what_its_data_and_the_flags_decide(cli, info):
    Path("c.bin").write_bytes(3 * hw.pairs(CHIRPS))
    facts = info("c.bin", "p.cfg", "--board=awr1843boost", "--capture=bits=14")
    assert facts["frames"] == ["3", "the data"] and facts["last frame at"][0] == "0.1 s"
    assert facts["reordered"] == ["true", "the data"] and facts["bits"] == ["14", "--capture"]
    assert facts["board"] == ["TI AWR1843BOOST", "--board"] and facts["lanes"][1] == "the board"
    out = cli("info", "c.bin", "--chirp=p.cfg", "--board=awr1843boost").out
    assert "    .  .  T2 .  .\n    T3 .  .  .  T1\n\n    R4 R3 R2 R1\n" in out


def test_a_board_alone_and_a_cube_alone(info):
    facts = info("--board", "iwrl6432boost")
    assert (
        facts["unconfirmed"][0] == "which side is left" and "inverted" in facts["channel gains"][0]
    )
    np.save("cube.npy", np.ones((2, 16, 8, 64), complex))
    facts = info("cube.npy", "--array=ula8", "--transmitters=2")
    assert facts["frames"][0] == "2" and facts["each frame"][0].startswith("16 chirps x 8 channels")
    assert "bytes a frame" not in facts


@pytest.mark.parametrize(
    ("form", "origin"),
    [(as_profile, "profileCfg"), (as_log, "ProfileConfig"), (as_json, "rlProfiles")],
)
def test_a_subframe(info, form, origin):
    Path("s.txt").write_text(form(PLANS))
    Path("c.bin").write_bytes(2 * CYCLE)
    facts = info("c.bin", "s.txt", "--subframe=1", "--board=awr1843boost")
    assert facts["sample rate"] == ["2 Msps", origin] and facts["frames"][0] == "2"
    assert facts["subframe"] == ["1 (there are 2, from 0)", "--subframe"]


def test_notices_name_the_flags_of_points(cli):
    Path("p.cfg").write_text(hw.profile(SWEEP, "clutterRemoval -1 1"))
    assert "give --remove-static" in cli("info", "p.cfg").err


def test_refusals(info, refused):
    assert "nothing to show" in refused("info")
    assert "one settings file" in refused("info", "p.cfg", "--chirp=p.cfg")
    assert "missing.bin" in refused("info", "missing.bin", "p.cfg")
