"""`--mount`, `--field-of-view` and the column `time_s`."""

from dataclasses import replace

import numpy as np
import pytest
from plyfile import PlyData
from scipy.spatial.transform import Rotation

from keras_cadmm.radar import Recording
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, record

SWEEP = Sweep([1, 2, 3], 60.7e9, 29.982e12, 4e6, 128, 32, 60e-6)
PROFILE, PLACE = hw.profile(SWEEP), ["x_m", "y_m", "z_m"]
ODS = {"board": "iwr6843ods"}


def data_of(*scene, sweep=SWEEP):
    return hw.two_lanes(record(HARDWARE["iwr6843ods"], sweep, *(scene or sweep.scene())))


def places(result):
    return np.array([[row[name] for name in PLACE] for row in result.rows])


@pytest.mark.parametrize(
    ("mount", "seen", "expected"),
    [
        ("1,2,3,0,0,0", [0, 4, 0], [1, 6, 3]),
        ("0,0,0,90,0,0", [0, 4, 0], [4, 0, 0]),
        ("0,0,5,0,-90,0", [0, 4, 0], [0, 0, 1]),
        ("0,0,0,0,0,90", [0, 4, 2], [2, 4, 0]),
    ],
    ids=["moved", "turned right", "looking down", "rolled clockwise"],
)
def test_each_part_of_a_mount(points_with, mount, seen, expected):
    result = points_with(data_of([seen], [0]), PROFILE, "--mount", mount, **ODS)
    np.testing.assert_allclose(places(result), [expected], atol=0.04)


def test_a_mount_turns_by_yaw_then_pitch_then_roll_and_changes_only_the_place(points_with):
    own = points_with(data_of(), PROFILE, **ODS)
    moved = points_with(data_of(), PROFILE, "--mount=-1,2,3,40,-25,70", **ODS)
    turn = Rotation.from_euler("ZXY", [-40, -25, 70], degrees=True)
    np.testing.assert_allclose(places(moved) - [-1, 2, 3], turn.apply(places(own)), atol=1e-4)
    rest = dict.fromkeys(PLACE)
    assert [row | rest for row in moved.rows] == [row | rest for row in own.rows]


def test_a_mount_gives_a_linear_array_a_height(points_with):
    sweep = replace(SWEEP, chirps=[1, 3])
    data = hw.two_lanes(record(HARDWARE["iwr6843isk"], sweep, [[0, 4, 0]], [0]))
    result = points_with(data, hw.profile(sweep), "--mount=0,0,3,0,-30,0", board="iwr6843isk")
    np.testing.assert_allclose(places(result), [[0, 12**0.5, 1]], atol=0.04)


@pytest.mark.parametrize(
    ("limits", "kept"), [("30", [-18, 28]), ("20", [-18]), ("30,15", [-18]), ("30,10", [])]
)
def test_a_field_of_view_keeps_the_rows_inside_it(points_with, limits, kept):
    """The targets are at 28 and 17 degrees, and at -18 and -12."""
    own = points_with(data_of(), PROFILE, **ODS).rows
    rows = points_with(data_of(), PROFILE, "--field-of-view", limits, "--plot=p.png", **ODS).rows
    assert sorted(round(row["angle_deg"]) for row in rows) == kept
    assert all(row in own for row in rows)


@pytest.mark.parametrize(
    "flag", ["--mount=1,2,3", "--mount=0,0,nan,0,0,0", "--field-of-view=0", "--field-of-view=1,2,3"]
)
def test_refusals(points_with, flag):
    assert flag.partition("=")[0] in points_with(data_of(), PROFILE, flag, **ODS, status=2).err


def test_time_follows_the_place_where_the_settings_give_a_period(points_with):
    rows = points_with(4 * data_of(), PROFILE, "--frames=1::2", **ODS).rows
    assert [row["time_s"] for row in rows] == [0.05, 0.05, 0.15, 0.15]
    assert [*rows[0]][-6:-3] == ["z_m", "time_s", "multipath"]
    (points,) = Recording("c.bin", chirp="settings.cfg", **ODS).points(
        frames="2:3", field_of_view=20
    )
    assert points.columns["time_s"].tolist() == [0.1]
    triggered = PROFILE.replace(" 50 1 0", " 50 2 0")
    assert "time_s" not in points_with(data_of(), triggered, **ODS).rows[0]


def test_cloudcompare_gets_its_scalars(cli, points_with):
    rows = points_with(data_of(), PROFILE, **ODS).rows
    cli("points", "c.bin", "--board=iwr6843ods", "--chirp=settings.cfg", "--out=p.ply")
    cloud = PlyData.read("p.ply")["vertex"]
    for name in ("speed_m_per_s", "snr_db", "frame"):
        np.testing.assert_allclose(cloud[f"scalar_{name}"], [row[name] for row in rows], 2e-3)
