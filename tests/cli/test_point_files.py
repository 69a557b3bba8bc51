"""Point clouds and ROS 2 bags, read back by other libraries than those that wrote them."""

import importlib.util
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
from plyfile import PlyData
from pypcd4 import PointCloud
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from keras_cadmm.radar import Recording
from keras_cadmm.radar.products.bag import BagWriter
from keras_cadmm.radar.products.clouds import PcdWriter, PlyWriter
from tests import hardware as hw
from tests.support import COMMAND, run

SWEEP = hw.Sweep([1, 2, 3], 60.7e9, 29.982e12, 4e6, 128, 32, 60e-6)
# To the right, ahead and up, in metres. The first moves away, and the second comes nearer.
PLACES, SPEEDS = np.array([[1.5, 4.0, 1.0], [-3.0, 7.0, -2.0]]), [1.2, -2.0]
POINTS = ("points", "c.bin", "--board", "iwr6843ods", "--chirp", "c.cfg")
ROS = get_typestore(Stores.ROS2_JAZZY)


@pytest.fixture(autouse=True)
def capture(cli):
    """Three frames, of which the second holds only noise."""
    frames = [
        hw.record(hw.HARDWARE["iwr6843ods"], SWEEP, PLACES, SPEEDS, level=level, seed=seed)
        for seed, level in enumerate((100, 0, 100))
    ]
    Path("c.bin").write_bytes(b"".join(map(hw.two_lanes, frames)))
    Path("c.cfg").write_text(hw.profile(SWEEP))


def table(cli, *flags):
    cli(*POINTS, *flags, "--out", "p.csv")
    return pandas.read_csv("p.csv")


def read_bag(path):
    """Each message's time, the message as ROS's own definition decodes it, and its points."""
    found = []
    with AnyReader([Path(path)]) as reader:
        (topic,) = reader.connections
        assert (topic.topic, topic.msgtype) == ("/radar/points", "sensor_msgs/msg/PointCloud2")
        for name, (_, fields) in get_types_from_msg(topic.msgdef.data, topic.msgtype).items():
            assert fields == ROS.fielddefs[name][1]
        for _, time_ns, data in reader.messages():
            cloud = ROS.deserialize_cdr(data, topic.msgtype)
            assert {(field.datatype, field.count) for field in cloud.fields} == {(7, 1)}
            assert (cloud.height, cloud.is_bigendian, cloud.is_dense) == (1, False, True)
            assert len(cloud.data) == cloud.row_step == cloud.width * cloud.point_step
            assert cloud.header.stamp.sec * 10**9 + cloud.header.stamp.nanosec == time_ns
            values = cloud.data.view("<f4").reshape(cloud.width, cloud.point_step // 4)
            points = {field.name: values[:, field.offset // 4] for field in cloud.fields}
            found.append((time_ns, cloud, pandas.DataFrame(points)))
        assert reader.message_count == len(found)
    return found


def test_a_pcd_file_has_the_true_places_and_every_column(cli):
    rows = table(cli)
    assert cli(*POINTS, "--out", "p.PCD").out == ""
    cloud = PointCloud.from_path("p.PCD")
    np.testing.assert_allclose(cloud.numpy(("x", "y", "z")), [*PLACES] * 2, atol=0.06)
    rows = rows.rename(columns={"x_m": "x", "y_m": "y", "z_m": "z"}).assign(intensity=rows.snr_db)
    assert {*cloud.fields} == {*rows} and cloud.pc_data["frame"].tolist() == [0, 0, 2, 2]
    for name in rows:
        rounding = 0.051 if name.endswith(("snr_db", "intensity")) else 0.006 * ("_deg" in name)
        digits = 5e-3 if "_std_m" in name else 1e-5
        np.testing.assert_allclose(cloud.pc_data[name], rows[name], digits, rounding)


@pytest.mark.skipif(not shutil.which("pcl_pcd2ply"), reason="no pcl-tools")
def test_pcl_reads_the_pcd_file(cli):
    cli(*POINTS, "--out", "p.pcd")
    run("pcl_pcd2ply", "p.pcd", "pcl.ply")
    cloud = PlyData.read("pcl.ply")["vertex"]
    np.testing.assert_allclose(np.transpose([cloud[n] for n in "xyz"]), [*PLACES] * 2, atol=0.06)
    np.testing.assert_allclose(cloud["speed_m_per_s"], SPEEDS * 2, atol=0.05)


@pytest.mark.skipif(not importlib.util.find_spec("open3d"), reason="no Open3D")
def test_open3d_reads_the_pcd_file(cli):
    import open3d

    cli(*POINTS, "--out", "p.pcd")
    np.testing.assert_allclose(open3d.io.read_point_cloud("p.pcd").points, [*PLACES] * 2, atol=0.06)
    speeds = open3d.t.io.read_point_cloud("p.pcd").point["speed_m_per_s"].numpy()
    np.testing.assert_allclose(speeds.ravel(), SPEEDS * 2, atol=0.05)


def test_a_bag_has_one_cloud_a_frame_in_the_axes_of_ros(cli):
    rows = table(cli)
    cli(*POINTS, "--out", "p.mcap")
    times, clouds, points = zip(*read_bag("p.mcap"), strict=True)
    assert times == (0, 50_000_000, 100_000_000)
    assert [(c.width, c.header.frame_id) for c in clouds] == [(n, "radar") for n in (2, 0, 2)]
    found = pandas.concat(points)
    ahead_left_up = [[4.0, -1.5, 1.0], [7.0, 3.0, -2.0]]
    np.testing.assert_allclose(found[["x", "y", "z"]], ahead_left_up * 2, atol=0.06)
    np.testing.assert_allclose(found.speed_m_per_s, SPEEDS * 2, atol=0.05)
    np.testing.assert_array_equal(found.intensity, found.snr_db)
    for name in found.columns[4:]:
        np.testing.assert_allclose(found[name], rows[name], 1e-5, 0.051)


def test_the_columns_of_a_moving_radar_go_into_clouds_and_bags(cli):
    rows = table(cli, "--ego-velocity", "0.5,2")
    new = ["multipath", "target_snr_db", "range_std_m", "speed_std_m_per_s", "ground_speed_m_per_s"]
    assert list(rows)[-7:] == [*new, "ego_x_m_per_s", "ego_y_m_per_s"]
    for ending in ("ply", "pcd", "mcap"):
        cli(*POINTS, "--ego-velocity", "0.5,2", "--out", f"p.{ending}")
    bag = pandas.concat(points for *_, points in read_bag("p.mcap"))
    for cloud in (PlyData.read("p.ply")["vertex"], PointCloud.from_path("p.pcd").pc_data, bag):
        for name in new:
            np.testing.assert_allclose(cloud[name], rows[name], 5e-3)
        ego = {*zip(cloud["ego_x_m_per_s"], cloud["ego_y_m_per_s"], strict=True)}
        assert ego == ({(2, -0.5)} if cloud is bag else {(0.5, 2)})


def test_a_mounted_radars_bag_is_in_the_vehicles_frame(cli):
    # One metre to the right, two ahead and three up, looking to the right.
    cli(*POINTS, "--mount", "1,2,3,90,0,0", "--frames", "2:", "--out", "p.mcap")
    ((time_ns, cloud, points),) = read_bag("p.mcap")
    assert (time_ns, cloud.header.frame_id) == (100_000_000, "base_link")
    np.testing.assert_allclose(points[["x", "y", "z"]], [[0.5, -5, 4], [5, -8, 1]], atol=0.06)


def test_a_line_of_antennas_gives_level_points(cli):
    cli(*POINTS, "--channels", "0,3,4,7", "--out", "p.mcap")
    cli(*POINTS, "--channels", "0,3,4,7", "--out", "p.pcd")
    points, cloud = read_bag("p.mcap")[0][2], PointCloud.from_path("p.pcd").pc_data
    assert points.z.tolist() == cloud["z"][:2].tolist() == [0, 0]
    np.testing.assert_allclose([-points.y, cloud["x"][:2]], [PLACES[:, 0]] * 2, atol=0.06)


def test_frames_without_a_period_are_stamped_evenly_with_a_notice(cli):
    Path("c.cfg").write_text(hw.profile(SWEEP).replace(" 50 1 0", " 50 2 0"))  # an outside trigger
    assert "stamped 0.1 s apart" in cli(*POINTS, "--out", "p.mcap").err
    assert [time_ns for time_ns, *_ in read_bag("p.mcap")] == [0, 10**8, 2 * 10**8]


def test_a_recording_without_points_gives_empty_files(cli):
    for name in ("p.pcd", "p.mcap"):
        cli(*POINTS, "--frames", "1:2", "--out", name)
    assert PointCloud.from_path("p.pcd").points == 0
    assert [cloud.width for _, cloud, _ in read_bag("p.mcap")] == [0]


@pytest.mark.parametrize("ending", ["pcd", "mcap"])
def test_pipes_in_and_out_give_the_files_bytes(cli, ending):
    cli(*POINTS, "--array-error", 0.01, "--out", f"p.{ending}")
    piped = subprocess.run(
        [*COMMAND, "points", "-", *POINTS[2:], "--array-error=0.01", "--format", ending],
        input=Path("c.bin").read_bytes(),
        capture_output=True,
        check=True,
    )
    assert piped.stdout == Path(f"p.{ending}").read_bytes()


@pytest.mark.parametrize("name", ["p.ply", "p.pcd", "p.mcap"])
def test_a_failure_in_a_later_frame_keeps_the_earlier_file(cli, monkeypatch, name):
    def failing(self, **options):
        yield next(points(self, **options))
        raise OSError("No space left on device")

    Path(name).write_bytes(b"the last run's points")
    points, before = Recording.points, sorted(Path().iterdir())
    monkeypatch.setattr(Recording, "points", failing)
    assert "No space" in cli(*POINTS, "--out", name, status=1).err
    assert sorted(Path().iterdir()) == before and Path(name).read_bytes().endswith(b"run's points")


@pytest.mark.parametrize("kind", [PlyWriter, PcdWriter, BagWriter])
def test_memory_does_not_grow_with_the_frames(kind):
    recording = Recording("c.bin", board="iwr6843ods", chirp="c.cfg")
    points = next(recording.points())
    points = replace(points, columns={k: np.tile(v, 250) for k, v in points.columns.items()})
    with Path("out").open("wb") as out:
        writer = kind(out, recording.radar.chirp, False) if kind is BagWriter else kind(out)
        tracemalloc.start()
        for _ in range(40 if kind is PlyWriter else 1500):
            writer.write(points if kind is BagWriter else points.columns)
        writer.close()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < Path("out").stat().st_size / 4


def test_what_is_missing_is_named(refused, monkeypatch):
    np.save("cube.npy", Recording("c.bin", board="iwr6843ods", chirp="c.cfg")[0])
    for name in ("p.pcd", "p.mcap"):
        assert "in metres. Give --chirp" in refused("points", "cube.npy", "--out", name)
    monkeypatch.setitem(sys.modules, "mcap_ros2.writer", None)
    assert 'pip install -e ".[ros]"' in refused(*POINTS, "--out", "p.mcap")
    assert not [*Path().glob("p.*")]
