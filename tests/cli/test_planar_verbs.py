"""Every verb on a planar array. The echoes come from path lengths in metres."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from keras_cadmm import Estimator, PlanarArray, radar
from tests.support import noise, run

WAVELENGTH = 299_792_458 / 77e9
X, Z = [0, 1, 2, 3, 2, 3, 4, 5, 4, 5, 6, 7], [1] * 4 + [0] * 4 + [1] * 4
FLAGS = ("--positions", ",".join(map(str, X)), "--elevations", ",".join(map(str, Z)))
POINTS = np.array([[1.5, 4, 2], [-3, 6, -1], [2.5, 6.5, 0.5], [0.5, 9, -4]])
SPEEDS = [0.8, -2, 1.5, 0]
CHIRP = """[chirp]
carrier_hz = 77e9
slope_hz_per_s = 30e12
sample_rate_hz = 4e6
chirp_period_s = 60e-6
"""


def echo(points, z_step=0.5):
    """Phase grows with the path, so the antennas lie towards falling x and z."""
    antennas = -WAVELENGTH * np.transpose(
        [np.multiply(X, 0.5), np.zeros(12), np.multiply(Z, z_step)]
    )
    far = 1e3 * np.asarray(points, float)[..., None, :]
    path = np.linalg.norm(far - antennas, axis=-1) - np.linalg.norm(far, axis=-1)
    return np.exp(2j * np.pi * path / WAVELENGTH)


def angles(points):
    x, y, z = np.transpose(points)
    return np.degrees([np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))]).T


def directions(result):
    return [[row["angle_deg"], row["elevation_deg"]] for row in result.rows]


def frame(speeds=SPEEDS):
    sent = 60e-6 * (3 * np.arange(32)[:, None, None] + np.arange(12)[:, None] // 4)
    cube = 0.05 * noise(np.random.default_rng(0), 32, 12, 128)
    for point, speed in zip(POINTS, speeds, strict=True):
        beat = 2 * np.linalg.norm(point) / 299_792_458 * 30e12 * np.arange(128) / 4e6
        cube += echo(point)[:, None] * np.exp(2j * np.pi * (beat + 2 * speed * sent / WAVELENGTH))
    return cube


@pytest.mark.parametrize(
    "flags",
    [
        FLAGS,
        ("--array", "xwr1843"),
        ("--tx-positions", "0,2,4", "--rx-positions", "0,1,2,3", "--elevations", "1,0,1"),
        ("--model", "cadmm-xwr1843"),
        ("--array", "xwr1843", "--model", "nomp"),
    ],
)
def test_estimate(cli, flags):
    np.save("y.npy", echo(POINTS))
    result = cli("estimate", "y.npy", *flags, "--format", "csv", "--plot", "y.png")
    np.testing.assert_allclose(directions(result), angles(POINTS), atol=0.01)
    assert list(result.rows[0])[-3:] == ["saturated", "elevation_deg", "elevation_std_deg"]
    assert Path("y.png").stat().st_size > 10_000


def test_unequal_spacings_metres_and_one_row(cli):
    np.save("y.npy", echo(POINTS, 0.8))
    metres = [",".join(map(str, np.multiply(v, s * WAVELENGTH))) for v, s in ((X, 0.5), (Z, 0.8))]
    in_metres = ("--positions", metres[0], "--elevations", metres[1], "--carrier-hz", 77e9)
    for flags in ((*FLAGS, "--spacing", "0.5,0.8"), in_metres):
        result = cli("estimate", "y.npy", *flags, "--format", "csv")
        np.testing.assert_allclose(directions(result), angles(POINTS), atol=0.01)
        assert "unambiguous only within +-38.7 degrees in elevation." in result.err
    rows = cli("estimate", "y.npy", *FLAGS, "--channels", "0:4,8:12", "--format", "csv").rows
    cone = np.degrees(np.arcsin(POINTS[:, 0] / np.linalg.norm(POINTS, axis=-1)))
    np.testing.assert_allclose([row["angle_deg"] for row in rows], cone, atol=0.01)
    assert "elevation_deg" not in rows[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--elevations", "0,1"), "needs --positions"),
        ((*FLAGS[:3], "0,1"), "one for each of 12 channels, got 2"),
        ((*FLAGS[:3], ",".join("1" * 12)), "lie on one line"),
        ((*FLAGS[:3], FLAGS[1]), "lie on one line"),
        (("--array", "ula12", "--spacing", "0.5,0.6"), "spacing"),
        ((*FLAGS, "--spacing", "0.5,-1"), "spacing"),
        ((*FLAGS, "--model", "iaa"), "planar"),
        ((*FLAGS, "--model", "cadmm-ula12"), "positions"),
    ],
)
def test_refusals(refused, flags, message):
    np.save("y.npy", echo(POINTS))
    assert message in refused("estimate", "y.npy", *flags)


@pytest.mark.parametrize("fast", [False, True])
def test_points_in_space(cli, fast):
    speeds = np.multiply(SPEEDS, 5 if fast else 1)
    np.save("frame.npy", frame(speeds))
    Path("radar.toml").write_text(CHIRP)
    flags = ("--array", "xwr1843", "--chirp", "radar.toml", *["--unfold-doppler"] * fast)
    rows = cli("points", "frame.npy", *flags, "--format", "csv", "--plot", "p.png").rows
    rows.sort(key=lambda row: row["range_m"])
    np.testing.assert_allclose([[r["x_m"], r["y_m"], r["z_m"]] for r in rows], POINTS, atol=0.1)
    np.testing.assert_allclose([r["speed_m_per_s"] for r in rows], speeds, atol=0.2)
    assert list(rows[0])[-8:-4] == ["saturated", "elevation_deg", "elevation_std_deg", "z_m"]


def test_simulate_frame_takes_an_elevation():
    array = PlanarArray.named("ods")
    cube = radar.simulate_frame(array, [(20, 3, -15, 1, 25)], 32, 64, 3, noise_variance=0.01)
    found = radar.detect(cube, Estimator.for_array(array), 3).targets
    np.testing.assert_allclose(
        [found.angle_deg[0, 0], found.elevation_deg[0, 0]], [-15, 25], atol=0.2
    )


def test_calibration_on_a_raised_reflector_serves_the_plane_and_one_row(cli):
    rng = np.random.default_rng(1)
    gains = np.exp(0.2 * rng.standard_normal(12) + 2j * rng.standard_normal(12))
    np.save("reflector.npy", noise(rng, 20, 1) * gains * echo(POINTS[0]))
    np.save("y.npy", gains * echo(POINTS))
    azimuth, elevation = angles(POINTS[0])
    cli(
        "calibrate",
        "reflector.npy",
        *FLAGS,
        "--angle",
        azimuth,
        "--elevation",
        elevation,
        "--out",
        "c.json",
    )
    use = ("estimate", "y.npy", "--calibration", "c.json", "--format", "csv")
    np.testing.assert_allclose(directions(cli(*use)), angles(POINTS), atol=0.01)
    row = cli(*use, "--channels", "0:4,8:12").rows[1]
    assert np.sin(np.radians(row["angle_deg"])) == pytest.approx(-3 / 46**0.5, abs=1e-4)


def test_self_calibration_and_the_warning_of_inverted_channels(cli):
    rng = np.random.default_rng(2)
    points = rng.uniform([-3, 4, -2], [3, 6, 2], (200, 3))
    y = echo(points) + 0.01 * noise(rng, 200, 12)
    np.save("y.npy", y * np.exp(0.1 * rng.standard_normal(12) + 0.2j * rng.standard_normal(12)))
    cli("calibrate", "y.npy", *FLAGS, "--self", "--out", "c.json")
    rows = cli("estimate", "y.npy", "--calibration", "c.json", "--count", 1, "--format", "csv").rows
    assert np.mean([row["unexplained"] for row in rows]) < 2e-4
    np.save("y.npy", y * np.tile([1, -1, -1, 1], 3))
    assert "inverted" in cli("estimate", "y.npy", *FLAGS).err


def test_simulate_evaluate_and_a_users_own_labels(cli, refused):
    cli(
        "simulate", "--array", "aop", "--snr", 25, "--scenes", 300, "--targets", 1, "--out", "s.npz"
    )
    stored = dict(np.load("s.npz"))
    assert stored["format_version"] == 2 and stored["positions"].shape == (12, 2)
    cli("evaluate", "--data", "s.npz")
    scores = np.genfromtxt("evaluation/scores.csv", delimiter=",", names=True, dtype=None)
    assert list(scores["method"]) == ["cadmm-aop", "nomp", "fft"]
    assert (scores["strict_detection"] > 0.97).all()
    np.testing.assert_allclose(scores["strict_rmse_deg"], scores["bound_deg"], rtol=0.25)

    labels = dict(zip(("angle_deg", "elevation_deg"), angles(POINTS).T, strict=True))
    scipy.io.savemat("own.mat", labels | {"snapshots": echo(POINTS)})
    assert "1.000" in cli("evaluate", "nomp", "--data", "own.mat", *FLAGS).out
    assert "elevation_deg" in refused("evaluate", "--data", "own.mat", "--array", "ula12")


def test_the_c_export(cli, tmp_path):
    cli("export", "cadmm-xwr1843", "--format", "c", "--out", "c")
    run("sh", "-c", "cc -O2 -Wall -Wextra -Werror *.c -lm", cwd=tmp_path / "c")
    y = (echo(POINTS[:2]) + 0.5 * echo(POINTS[2:][::-1])).astype(np.complex64)
    text = "\n".join(" ".join(map(str, row)) for row in y.view(np.float32))
    table = np.genfromtxt(
        io.StringIO(run(tmp_path / "c/a.out", input=text).stdout), delimiter=",", names=True
    )
    found = np.transpose([table["angle_deg"], table["elevation_deg"]])
    np.testing.assert_allclose(found, angles(POINTS[[0, 3, 1, 2]]), atol=0.02)


def test_train(cli, quick_export):
    options = ("--model", "chadmm", "--layers", 2, "--steps", 40, "--grid-size", "32,16")
    cli("train", *FLAGS, *options, "--out", "m")
    record = json.loads(Path("m/1/model.json").read_text())
    assert record["scores"]["chadmm-net"]["nmse_db"][2] < -0.1  # a dead network has 0
    assert Estimator.load("m").spectrum(echo(POINTS)).shape == (4, 32, 16)


@pytest.mark.slow
def test_serve(cli):
    from keras_cadmm._tensorflow import tf

    cli("export", "cadmm-xwr1843", *FLAGS, "--out", "m")
    served = tf.saved_model.load("m/1").signatures["serving_default"]
    y = echo(POINTS).astype(np.complex64)
    (name,) = served.structured_input_signature[1]
    found = served(**{name: tf.constant(y.view(np.float32).reshape(4, 12, 2))})
    both = np.transpose([found["angle_deg"][:, 0], found["elevation_deg"][:, 0]])
    np.testing.assert_allclose(both, angles(POINTS), atol=0.01)
    assert found["elevation_std_deg"].shape == (4, 4)
