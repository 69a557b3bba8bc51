"""The forms of the option `ego_velocity`, its files, and the simulated drive."""

import io
import itertools
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io

from keras_cadmm import InputError
from keras_cadmm.radar import Capture, Recording
from tests.radar.drives import Rig, poles

RIG, ROWS = Rig(loops=16), np.array([[0, 20.0], [0.5, 10], [-1, 30], [0, 0]])
SIMULATE = ("simulate", "--board", "awr1642boost", "--street", "--out", "drive.bin")
POINTS = ("points", "drive.bin", "--board", "awr1642boost", "--chirp", "drive.cfg")


@pytest.fixture(scope="module")
def frames():
    rng = np.random.default_rng(0)
    return [RIG.frame(poles(rng), np.array([*row, 0]), rng) for row in ROWS]


def velocities(source, value, **keywords):
    """Those that the frames were processed with. A wrong row would make their poles move."""
    found = list(RIG.recording(source).points(ego_velocity=value, **keywords))
    for points in found:
        assert not np.median(np.abs(points.columns["ground_speed_m_per_s"])) > 0.6
    return np.array([points.ego_velocity for points in found])


def with_up(rows):
    return np.pad(rows, [(0, 0), (0, 1)])


@pytest.mark.parametrize("is_live", [False, True])
@pytest.mark.parametrize(
    "form",
    [np.array, np.ndarray.tolist, iter, with_up, pandas.DataFrame, itertools.cycle],
    ids=lambda form: form.__name__,
)
def test_one_row_for_each_frame(frames, form, is_live):
    for chosen in (slice(None), slice(1, None, 2)):
        source = iter(frames) if is_live else frames
        np.testing.assert_array_equal(
            velocities(source, form(ROWS), frames=chosen), with_up(ROWS)[chosen]
        )


def test_a_live_iterator_is_read_in_step_and_goes_on_in_a_second_call(frames):
    taken = []
    rows = (taken.append(row) or row for row in ROWS)
    recording = RIG.recording(iter(frames))
    for count, _ in enumerate(recording.images(ego_velocity=rows, frames=":2"), 1):
        assert len(taken) == count
    later = [image.ego_velocity for image in recording.images(ego_velocity=rows)]
    np.testing.assert_array_equal(later, with_up(ROWS[2:]))


@pytest.mark.parametrize("form", [np.array, iter])
def test_a_live_frame_without_a_row_gets_nan_and_a_notice(frames, form, caplog):
    found = velocities(iter(frames), form(ROWS[:3]))
    assert np.isnan(found[3]).all() and np.isfinite(found[:3]).all()
    assert "Frame 3: ego_velocity gives no velocity" in caplog.text


def test_a_row_with_a_gap_is_all_nan(frames, caplog):
    found = velocities(frames, np.where([[0, 0], [1, 0], [0, 0], [0, 0]], np.nan, ROWS))
    assert np.isnan(found[1]).all() and "Frame 1: ego_velocity gives no velocity" in caplog.text


def table(**columns):
    return pandas.DataFrame(columns)


RIGHT, AHEAD = ROWS.T
FILES = {
    "plain.txt": lambda path: np.savetxt(path, ROWS),
    "named.csv": lambda path: table(time=[0, 1, 2, 3], ahead=AHEAD, right=RIGHT).to_csv(path),
    "pandas.csv": lambda path: pandas.DataFrame(ROWS).to_csv(path),
    "pandas_without_index.csv": lambda path: pandas.DataFrame(ROWS).to_csv(path, index=False),
    "german.csv": lambda path: table(**{"vx (km/h)": 3.6 * RIGHT, "vy (km/h)": 3.6 * AHEAD}).to_csv(
        path, sep=";", decimal=",", index=False
    ),
    "with_places.csv": lambda path: table(x=AHEAD, y=RIGHT, vel_x=RIGHT, vel_y=AHEAD).to_csv(path),
    "numbered.csv": lambda path: table(frame=range(4), right=RIGHT, ahead_mph=AHEAD / 0.44704)[
        ::-1
    ].to_csv(path, index=False),
    "rows.npy": lambda path: np.save(path, with_up(ROWS)),
    "columns.npz": lambda path: np.savez(path, vx=RIGHT, vy=AHEAD, t=np.arange(4.0)),
    "wide.mat": lambda path: scipy.io.savemat(path, {"velocity": ROWS.T, "other": np.eye(4)}),
    "unit.h5": lambda path: (
        h5py.File(path, "w").create_dataset("v", data=3.6 * ROWS).attrs.create("units", "km/h")
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file(frames, tmp_path, name):
    FILES[name](tmp_path / name)
    np.testing.assert_allclose(velocities(frames, tmp_path / name), with_up(ROWS), atol=1e-9)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (20, "such as \\(0, 20\\)"),
        ("20", "such as \\(0, 20\\)"),
        ((0, 1, 2, 3), "expected"),
        ((0, np.nan), "expected"),
        ((0, np.inf), "Got inf"),
        ((0, 1j), "expected"),
        (True, "expected"),
        ("atuo", "atuo, which is no file"),
        (ROWS[:3], "each of the recording's 4 frames, got 3"),
        (np.tile(ROWS, (5, 1)), "got 20. Interpolate"),
        (iter(ROWS[:2]), "4 frames, got 2"),
        (iter([1, 2, 3, 4]), "expected"),
        (AHEAD[:, None], "the shape \\(4, 1\\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_value_is_refused_at_once(frames, value, message):
    with pytest.raises(InputError, match=f"ego_velocity: .*{message}"):
        RIG.recording(frames).points(ego_velocity=value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,speed\n0,20\n1,20\n2,20\n3,20\n", "expected the columns right, ahead"),
        ("left,ahead\n0,20\n1,20\n2,20\n3,20\n", "expected the columns right, ahead"),
        ("x_m,y_m\n0,20\n1,20\n2,20\n3,20\n", "expected speeds in m/s"),
        ("vx (furlong),vy (furlong)\n0,20\n1,20\n2,20\n3,20\n", "the unit 'furlong'"),
        ("frame,vx,vy\n1,0,20\n4,0,20\n", "frames, counted from 0, got 4"),
        ("frame,vx,vy\n1,0,20\n1,0,21\n", "two for frame 1"),
        ("vx,vy\n0,20\n0,fast\n0,20\n0,20\n", "line 3"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name(frames, tmp_path, text, message):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(InputError, match=f"v.csv.*{message}"):
        RIG.recording(frames).points(ego_velocity=tmp_path / "v.csv")


def test_it_needs_the_settings_and_transmitters_that_take_turns(frames):
    with pytest.raises(InputError, match="ego_velocity: needs chirp"):
        Recording(frames, array="ula8", transmitters=2).images(ego_velocity="auto")
    capture = Capture(128, 16, transmitters=2, phase_codes=((1, 1), (1, -1)))
    with pytest.raises(InputError, match="without phase codes"):
        Recording(frames, array="ula8", chirp=RIG.chirp, capture=capture).points(
            ego_velocity="auto"
        )


@pytest.mark.parametrize("speed", [0, 25])
def test_the_simulated_drive_has_its_speed_and_no_end(cli, speed):
    cli(*SIMULATE, "--speed", speed, "--frames", 31)
    result = cli(
        *POINTS, "--frames", "::10", "--dense", "--ego-velocity", "auto", "--format", "csv"
    )
    assert "warning" not in result.err.lower()
    for _, rows in pandas.read_csv(io.StringIO(result.out)).groupby("frame"):
        assert len(rows) > 150 and rows.ego_y_m_per_s.iloc[0] == pytest.approx(speed, abs=0.05)
        walls = rows[rows.ground_speed_m_per_s.abs() < 1.5].x_m.abs()
        assert len(walls) > 0.6 * len(rows) and 4 < walls.median() < 8
    assert ("give --ego-velocity auto" in cli(*POINTS, "--frames", ":1").err) == (speed > 0)


def test_a_table_of_points_gives_its_velocities_to_the_images(cli, refused):
    cli(*SIMULATE, "--speed", 20, "--frames", 2)
    cli(*POINTS, "--ego-velocity", "auto", "--out", "points.csv")
    for name, value in (("a.npz", "auto"), ("b.npz", "points.csv"), ("c.npz", "-0.01,20")):
        cli("image", *POINTS[1:], "--ego-velocity", value, "--out", name)
    first, *others = (np.load(name)["power"] for name in ("a.npz", "b.npz", "c.npz"))
    assert all(np.abs(other - first).sum() < 0.02 * first.sum() for other in others)
    before = Path("points.csv").read_bytes()
    assert "one of the inputs" in refused(*POINTS, "--ego-velocity=points.csv", "--out=points.csv")
    assert Path("points.csv").read_bytes() == before


def test_wrong_flags_are_refused(cli, refused):
    assert "without --street" in refused(*SIMULATE[:3], "--speed", 20, "--out", "drive.bin")
    assert "0 to 70 m/s" in refused(*SIMULATE, "--speed", 100)
    cli(*SIMULATE, "--frames", 1)
    assert "such as 0,20" in refused(*POINTS, "--ego-velocity", 20)
