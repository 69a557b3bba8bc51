"""Each board, from its settings file and a capture of path delays to points in space."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from plyfile import PlyData

from keras_cadmm import Estimator, PlanarArray
from keras_cadmm.description.board import board_names, read_board
from tests import hardware as hw
from tests.hardware import HARDWARE, Sweep, check_points, record
from tests.support import ROOT, shared

SWEEP = Sweep([1, 3, 2], 77e9, 30e12, 4e6, 128, 32, 60e-6)


def points_of(cli, board, *more, files=("c.bin",), settings="p.cfg"):
    return cli("points", *files, "--board", board, "--chirp", settings, "--format", "csv", *more)


def capture(board, sweep, *lines, pack=hw.two_lanes, **options):
    Path("c.bin").write_bytes(pack(record(HARDWARE[board], sweep, *sweep.scene())))
    Path("p.cfg").write_text(hw.profile(sweep, *lines, **options))


@pytest.mark.parametrize(
    ("board", "order"),
    [
        ("awr1642boost", [1, 2]),
        ("iwr1443boost", [1, 3, 2]),
        ("AWR1843BOOST", [1, 3, 2]),
        ("awr1843boost", [3, 1]),
        ("awr1843boost", [2, 3]),
        ("awr1843boost", [2]),
        ("awr1843boost", [1, 3, 1, 2]),
        ("awr1843aop", [1, 2, 3]),
        ("iwr6843isk", [2, 1, 3]),
        ("iwr6843ods", [1, 2, 3]),
        ("iwr6843aop", [3, 2, 1]),
        ("awr2944evm", [1, 3, 4, 2]),
        ("iwr6843levm", [1, 2, 3]),
    ],
)
def test_every_coordinate(cli, board, order):
    name = board.lower()
    sweep = replace(SWEEP, chirps=order, first_hz=HARDWARE[name].design_hz - 2e9)
    packs = {"iwr1443boost": hw.four_lanes, "awr2944evm": lambda chirps: hw.words(chirps.real)}
    capture(name, sweep, pack=packs.get(name, hw.two_lanes), real=name == "awr2944evm")
    result = points_of(cli, board)
    check_points(result.rows, sweep, *sweep.scene())
    assert "contradict" not in result.err and "fit well if" not in result.err


@pytest.mark.parametrize(
    ("name", "board", "sweep"),
    [
        (
            "sdk3_xwr18xx_2tx",
            "awr1843boost",
            Sweep([1, 3], 77.49e9, 70e12, 5209e3, 256, 16, 486.14e-6),
        ),
        ("sdk3_xwr1843_3tx", "awr1843boost", Sweep([1, 3, 2], 77.7e9, 1e14, 2e6, 64, 32, 1014e-6)),
        ("sdk3_6843ods", "iwr6843ods", Sweep([1, 2, 3], 60.7e9, 1e14, 2e6, 64, 20, 500e-6)),
        (
            "mcuplus_awr2944",
            "awr2944evm",
            Sweep([1, 3, 4], 77.49e9, 70e12, 5209e3, 256, 32, 129.14e-6),
        ),
        (
            "lsdk_iwrl6432",
            "iwrl6432boost",
            Sweep([1, 2], 60.254e9, 90e12, 5e6, 128, 256, 36e-6, 3e-4),
        ),
        ("radical_indoor", "iwr1443boost", Sweep([1, 3], 77.7e9, 1e14, 9499e3, 304, 32, 98e-6)),
        ("sdk2_awr1642", "awr1642boost", Sweep([1, 2], 77.7e9, 1e14, 2e6, 64, 16, 487e-6)),
    ],
)
def test_real_profiles(cli, name, board, sweep):
    path, (points, speeds) = shared(f"settings/{name}.cfg"), sweep.scene()
    chirps = record(HARDWARE[board], sweep, points, speeds)
    packs = {
        "sdk3": lambda c: hw.two_lanes(c, q_first=True),
        "mcup": lambda c: hw.words(c.real),
        "lsdk": hw.swizzled,
        "radi": hw.four_lanes,
        "sdk2": hw.two_lanes,
    }
    Path("c.bin").write_bytes(packs[name[:4]](chirps))
    if name == "sdk3_6843ods":  # its range bias is -0.12 m
        points = points * (1 + 0.12 / np.linalg.norm(points, axis=-1, keepdims=True))
    check_points(points_of(cli, board, settings=path).rows, sweep, points, speeds)


@pytest.mark.parametrize("pack", [hw.swizzled, lambda chirps: hw.words(chirps.real)])
@pytest.mark.parametrize("coded", [False, True])
def test_bursts_with_uneven_turns(cli, pack, coded):
    sweep = Sweep([[1, 2], [1, -2]] if coded else [1, 2], 60.2e9, 40e12, 5e6, 128, 32, 36e-6, 2e-4)
    capture("iwrl6432boost", sweep, pack=pack)
    Path("p.cfg").write_text(
        f"channelCfg 7 3 0\nchirpComnCfg 20 0 0 128 {4 if coded else 1} 30 0\n"
        "chirpTimingCfg 6 25 0 40 60\nframeCfg 2 0 200 32 100 0\n"
    )
    check_points(points_of(cli, "iwrl6432boost").rows, sweep, *sweep.scene())


def test_binary_phase_codes_beside_a_lone_transmitter(cli):
    sweep = replace(SWEEP, chirps=[[1, 3], 2, [1, -3]])
    capture("awr1843boost", sweep, "bpmCfg -1 1 0 2")
    check_points(points_of(cli, "awr1843boost").rows, sweep, *sweep.scene())


def test_a_longer_idle_time_before_one_chirp_and_a_fast_target(cli):
    sweep = replace(SWEEP, starts_s=[0, 90e-6, 150e-6], loop_s=210e-6, slope=10e12)
    points, speeds = sweep.scene()[0], np.array([5.3, -6.1])
    Path("c.bin").write_bytes(hw.two_lanes(record(HARDWARE["awr1843boost"], sweep, points, speeds)))
    Path("p.cfg").write_text(hw.profile(sweep, "chirpCfg 1 1 0 0 0 30 0 4"))
    check_points(points_of(cli, "awr1843boost", "--unfold-doppler").rows, sweep, points, speeds)


def test_coefficients_replace_the_boards_signs_and_some_receivers_may_be_off(cli):
    rng, sweep = np.random.default_rng(0), replace(SWEEP, first_hz=61e9)
    gains = np.exp(2j * rng.standard_normal(12)) * HARDWARE["iwr6843ods"].signs
    chirps = record(replace(HARDWARE["iwr6843ods"], signs=gains), sweep, *sweep.scene())
    Path("c.bin").write_bytes(hw.two_lanes(chirps[:, [0, 1, 3]]))
    line = "compRangeBiasAndRxChanPhase 0 " + " ".join(map(str, (1 / gains).view(float)))
    Path("p.cfg").write_text(hw.profile(sweep, line, receivers=11))
    check_points(points_of(cli, "iwr6843ods").rows, sweep, *sweep.scene())


def test_infineons_recording(cli):
    slope = 1.5e9 / (3.1125e-6 + 128 / 2e6)  # the ADC waits so long after the start frequency
    sweep = Sweep([1], 60e9 + 3.1125e-6 * slope, slope, 2e6, 128, 32, 3e-4)
    chirps = record(HARDWARE["bgt60tr13c"], sweep, *sweep.scene())
    np.save("radar.npy", np.rint(2048 + chirps.real).astype("u2").swapaxes(0, 1)[None])
    shape = {"rx_antennas": [1, 2, 3], "tx_antennas": [1], "sample_rate_Hz": 2e6}
    shape |= {"start_frequency_Hz": 60e9, "end_frequency_Hz": 61.5e9, "num_chirps_per_frame": 32}
    shape |= {"num_samples_per_chirp": 128, "chirp_repetition_time_s": 3e-4}
    Path("config.json").write_text(json.dumps({"device_config": {"fmcw_single_shape": shape}}))
    result = points_of(cli, "bgt60tr13c", files=["radar.npy"], settings="config.json")
    check_points(result.rows, sweep, *sweep.scene())
    assert "No source confirms" in result.err


def test_the_cascade_near_and_far(cli, refused):
    sweep = Sweep([*range(12, 0, -1)], 77e9, 40e12, 4e6, 128, 16, 45e-6)
    points, speeds = np.array([[0.3, 0.95, 0.1], [0, 1.8, 0], [-3, 5, -0.5]]), [0, 0.4, -0.7]
    chirps = record(HARDWARE["cascade"], sweep, points, speeds)
    files = [f"{chip}_0000_data.bin" for chip in ("master", "slave1", "slave2", "slave3")]
    for name, part in zip(files, np.split(chirps, 4, 1), strict=True):
        Path(name).write_bytes(hw.pairs(part.swapaxes(1, 2)))
    Path("p.json").write_text(json.dumps(hw.studio_json(sweep, 4)))
    rows = points_of(cli, "cascade", files=files[::-1], settings="p.json").rows
    check_points(rows, sweep, points, speeds)
    assert "data files of 4 chips" in refused(
        "points", *files[:3], "--board=cascade", "--chirp=p.json"
    )


def test_a_users_own_board_and_its_calibration(cli):
    Path("mine.toml").write_text(
        "transmitters = [[0, 0], [0, 1]]\nreceivers = [[0, 0], [1, 0], [2, 0], [4, 0]]\n"
        "design_hz = 77e9\ninverted_transmitters = [2]\n"
    )
    errors = np.exp(0.4j * np.random.default_rng(0).standard_normal(8)) * np.repeat([1, -1], 4)
    hardware = hw.Hardware([0, 1, 2, 4] * 2, [0] * 4 + [1] * 4, 77e9, errors)
    sweep = replace(SWEEP, chirps=[2, 1])
    Path("p.cfg").write_text(hw.profile(sweep))
    Path("r.bin").write_bytes(hw.two_lanes(record(hardware, sweep, [[1, 3**0.5, 0]], [0])))
    Path("c.bin").write_bytes(hw.two_lanes(record(hardware, sweep, *sweep.scene())))
    cli("calibrate", "r.bin", "--board=mine.toml", "--chirp=p.cfg", "--angle=30", "--out=g.json")
    check_points(points_of(cli, "mine.toml", "--calibration", "g.json").rows, sweep, *sweep.scene())


def test_positions_that_a_user_gives_keep_their_sign(cli):
    """Positive angles lie towards falling positions."""
    sweep = replace(SWEEP, chirps=[1, 2], first_hz=78e9)
    hardware = hw.Hardware([*range(8)], [0] * 8, 78.5e9)
    Path("c.bin").write_bytes(hw.two_lanes(record(hardware, sweep, [[2, 2 * 3**0.5, 0]], [0])))
    Path("p.cfg").write_text(hw.profile(sweep))
    (row,) = cli("points", "c.bin", "--array", "ula8", "--chirp", "p.cfg", "--format", "csv").rows
    assert row["angle_deg"] == pytest.approx(-30, abs=0.2)


def test_range_and_speed_to_a_tenth_of_a_bin_at_20_db(cli):
    rng, sweep = np.random.default_rng(0), replace(SWEEP, chirps=[1, 3])
    truth = rng.uniform([20, -8], [50, 8], (40, 2)) * sweep.bins
    level = (100 * 2 * 20**2 * 1.5**2 / (32 * 128)) ** 0.5  # each Hann window costs 1.5
    frames = [
        record(HARDWARE["awr1843boost"], sweep, [[0, r, 0]], [v], level, seed=seed)
        for seed, (r, v) in enumerate(truth)
    ]
    Path("c.bin").write_bytes(b"".join(map(hw.two_lanes, frames)))
    Path("p.cfg").write_text(hw.profile(sweep))
    rows = {row["frame"]: row for row in points_of(cli, "awr1843boost").rows[::-1]}
    assert np.mean([row["snr_db"] for row in rows.values()]) < 20.5
    found = [[rows[frame]["range_m"], rows[frame]["speed_m_per_s"]] for frame in range(40)]
    assert np.abs((found - truth) / sweep.bins).max() < 0.1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('lanes = "2"', "lanes: expected 2 or 4, got '2'"),
        ("real = 1", "real: expected True or False"),
        ("title = 5", "title: expected str"),
        ("steps = 0.5", "steps: expected a list"),
        (None, "it lacks transmitters, receivers, design_hz"),
    ],
)
def test_a_fault_of_a_board_file_is_blamed_on_that_file(cli, refused, line, message):
    cli("simulate", "--board", "awr1642boost", "--frames", 1, "--out", "demo.bin")
    lines = "transmitters = [[0, 0], [4, 0]]", "receivers = [[0, 0], [1, 0]]", "design_hz = 77e9"
    Path("mine.toml").write_text("\n".join([*lines, line]) if line else "")
    error = refused("points", "demo.bin", "--board", "mine.toml", "--chirp", "demo.cfg")
    assert f"mine.toml is not a valid board file: {message}" in error


@pytest.mark.parametrize("order", ["0, 1", "1, 3", "1.5, 2"])
def test_a_boards_usual_order_names_its_own_transmitters(refused, order):
    lines = "transmitters = [[0, 0], [2, 0]]", "receivers = [[0, 0], [1, 0]]", "design_hz = 77e9"
    Path("mine.toml").write_text("\n".join([*lines, f"usual_order = [{order}]"]))
    assert "expected numbers from 1 to 2" in refused("info", "--board", "mine.toml")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--board", "awr9999"), "one of awr1642boost"),
        (("--board", "iwr6843isk"), "settings of another board"),
        (("--board", "awr1642boost"), "numbers from 1 to 2"),
        (("--board", "awr1843boost", "--array", "ula12"), "one of --board"),
        (("--board", "awr1843boost", "--tx-order", "1,2,4"), "numbers from 1 to 3"),
        (("--tx-order", "1,3,2"), "without --board"),
        (("--board", "p.cfg"), "not a valid board file"),
        (("--capture", "colour=1"), "to hold samples"),
    ],
)
def test_refusals(refused, flags, message):
    capture("awr1843boost", SWEEP)
    assert message in refused("points", "c.bin", "--chirp", "p.cfg", *flags)


def test_snapshots_of_some_transmitters(cli, refused):
    np.save("y.npy", np.exp(1j * np.pi * 0.5 * np.r_[4:8, 0:4]))
    rows = cli(
        "estimate", "y.npy", "--board=awr1843boost", "--tx-order=3,1", "--format", "csv"
    ).rows
    assert [row["angle_deg"] for row in rows] == pytest.approx([30], abs=0.01)
    np.save("cube.npy", np.ones((16, 8, 64), complex))
    assert "--tx-order" in refused("points", "cube.npy", "--board", "awr1843boost")


def test_the_example_as_ply_and_as_an_animation(cli, refused):
    cli("simulate", "--board", "iwr6843aop", "--frames", 3, "--out", "c.bin")
    rows = points_of(cli, "iwr6843aop", settings="c.cfg").rows
    flags = ("c.bin", "--board", "iwr6843aop", "--chirp", "c.cfg")
    text = cli("points", *flags, "--format", "ply", "--plot", "p.gif").out
    cloud = PlyData.read(io.BytesIO(text.encode()))["vertex"]
    assert len(rows) == cloud.count == 15 and rows[0]["x_m"] < 0 < rows[0]["z_m"]
    for name in ("x_m", "y_m", "z_m", "speed_m_per_s", "frame"):
        np.testing.assert_allclose(cloud[name.removesuffix("_m")], [r[name] for r in rows], 1e-5)
    assert Image.open("p.gif").n_frames == 3
    np.save("cube.npy", np.ones((16, 8, 64), complex))
    assert "--chirp" in refused("points", "cube.npy", "--format", "ply")


def test_the_named_arrays_are_the_boards():
    names = {"xwr1843": "awr1843boost", "aop1843": "awr1843aop", "cascade": "cascade"}
    for name, board in (names | {"ods": "iwr6843ods", "aop": "iwr6843aop"}).items():
        shift = np.add(
            PlanarArray.named(name).positions, np.c_[HARDWARE[board].x, HARDWARE[board].z]
        )
        assert not np.ptp(shift, axis=0).any()


def drawn(name):
    return "\n".join([name, *(f"    {line}".rstrip() for line in read_board(name).drawing())])


@pytest.mark.parametrize("name", board_names())
def test_the_docs_draw_each_board_from_its_data(name):
    assert name in HARDWARE and drawn(name) in (ROOT / "docs/board-list.md").read_text()


def ti_line(gains):
    return "compRangeBiasAndRxChanPhase 0 " + " ".join(map(str, (1 / (gains + 0j)).view(float)))


@pytest.mark.parametrize(
    ("line", "notice"),
    [
        (ti_line(np.ones(12)), "placeholder"),
        *((f"{mark} {ti_line(np.arange(1, 13) ** 1j)}", "only in a comment") for mark in "#%"),
    ],
)
def test_a_profile_without_measured_coefficients_keeps_the_boards_inversions(cli, line, notice):
    sweep = replace(SWEEP, first_hz=61e9)
    capture("iwr6843ods", sweep, line)
    result = points_of(cli, "iwr6843ods", "--calibration", "p.cfg")
    check_points(result.rows, sweep, *sweep.scene())
    assert result.rows == points_of(cli, "iwr6843ods").rows and notice in result.err


@pytest.mark.parametrize(
    ("order", "before"),
    [([1, 3, 2], ""), ([2, 1], ""), ([1, 3, 2], "mmwDemo:/>"), ([1, 3, 2], "[12:00:01] ")],
)
def test_coefficients_go_by_antenna_whichever_profile_holds_them(cli, order, before):
    gains = np.exp(2j * np.random.default_rng(0).standard_normal(12))
    sweep = replace(SWEEP, first_hz=61e9)
    chirps = record(replace(HARDWARE["iwr6843ods"], signs=gains), sweep, *sweep.scene())
    Path("c.bin").write_bytes(hw.two_lanes(chirps))
    Path("p.cfg").write_text(hw.profile(sweep))
    other = hw.profile(replace(sweep, chirps=order), before + ti_line(gains), receivers="0xF")
    Path("g.cfg").write_text(other)
    check_points(points_of(cli, "iwr6843ods", "--calibration", "g.cfg").rows, sweep, *sweep.scene())


def test_a_mistyped_key_gets_the_right_one_and_blames_its_source(refused):
    capture("awr1843boost", SWEEP)
    error = refused("points", "c.bin", "--chirp", "p.cfg", "--capture", "qfirst=true")
    assert "--capture: " in error and "Did you mean q_first?" in error
    assert "p.cfg" not in error and "swizzled" not in error
    Path("r.toml").write_text("[capture]\nsamples = 128\nchirp = 32\n")
    assert "r.toml: [capture] has no key 'chirp'. Did you mean chirps?" in refused(
        "points", "c.bin", "--chirp", "r.toml"
    )
    Path("b.toml").write_text("transmiters = [[0, 0]]\n")
    assert "Did you mean transmitters?" in refused("points", "c.bin", "--board", "b.toml")


def test_an_export_takes_its_boards_inversions(cli, quick_export):
    cli("export", "cadmm-ods", "--board", "iwr6843ods", "--out", "m")
    board = HARDWARE["iwr6843ods"]
    y = board.signs * np.exp(-1j * np.pi * np.sin(np.radians(20)) * np.array(board.x))
    (target,) = Estimator.load("m").estimate(y)
    assert (target.angle_deg, target.elevation_deg) == pytest.approx((20, 0), abs=0.01)
