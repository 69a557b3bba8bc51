"""`estimate` on blocks, covariances and sound, and the verbs on arbitrary arrays."""

import json
import re
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from keras_cadmm import ArbitraryArray, Estimator, LinearArray
from keras_cadmm.inference.direction_plots import directions_figure
from tests.blocks import (
    IN_SPACE,
    RING,
    ULA8,
    UNEVEN,
    coupled,
    covariance,
    direction,
    snapshots,
    table_of,
    waves,
)
from tests.support import ROOT, noise

CSV = ("--format", "csv")
RATE_HZ, SOUND = 16_000, 343.0


def block(places, angle_deg, times=100, snr_db=15, **options):
    return snapshots(
        np.random.default_rng(0), waves(places, [angle_deg]), times, snr_db, **options
    )[0]


def angles(result):
    """Rounded, by snapshot and then by angle."""
    return sorted((int(row["snapshot"]), round(row["angle_deg"])) for row in result.rows)


def test_all_rows_or_blocks_of_them(cli):
    np.save(
        "y.npy", np.concatenate([block(ULA8, [10, 17], coherent=True), block(ULA8, [-40], 130)])
    )
    flags = ("estimate", "y.npy", "--array", "ula8", *CSV)
    assert angles(cli(*flags, "--joint")) == [(0, -40), (0, 10), (0, 17)]
    result = cli(*flags, "--joint", 100)
    assert angles(result) == [(0, 10), (0, 17), (1, -40), (2, -40)]
    assert "only 30 of 100" in result.err and {row["phase_deg"] for row in result.rows} == {0}
    assert result.rows[2]["amplitude"] == pytest.approx(1, abs=0.02)
    assert len(cli(*flags, "--joint", 229, "--count", 6).rows) == 6 + 4


@pytest.mark.parametrize("gain", [0.1, 4])
def test_a_channel_that_may_be_broken_is_named(cli, gain):
    y = block(ULA8, [10, 40])
    np.save("y.npy", y * np.where(np.arange(8) == 2, gain, 1))
    assert "Channel 2 has" in cli("estimate", "y.npy", "--array", "ula8", "--joint", 20).err
    assert (
        "Channel"
        not in cli("estimate", "y.npy", "--array", "ula8", "--joint", "--channels", "3:8").err
    )


def write_long(name, y):
    if name == "y.npy":
        np.save(name, y)
    elif name == "y.npz":
        np.savez(name, note=[1], y=np.asfortranarray(y))
    elif name == "y.h5":
        with h5py.File(name, "w", userblock_size=512) as file:
            file["y"] = y
    elif name == "y.wav":
        scipy.io.wavfile.write(name, 48_000, y.view("f"))
    else:
        about = {"core:datatype": "cf32_be", "core:version": "1.2.0", "core:num_channels": 8}
        Path(name).write_text(json.dumps({"global": about, "captures": [], "annotations": []}))
        y.astype(">c8").tofile("y.sigmf-data")


@pytest.mark.parametrize("name", ["y.npy", "y.npz", "y.h5", "y.wav", "y.sigmf-meta"])
def test_a_long_file_streams(cli, name):
    y = np.tile(block(ULA8, [25], 10_000).astype("F"), (150, 1))
    write_long(name, y)
    assert angles(cli("estimate", name, "--array", "ula8", "--joint", 10**6, *CSV)) == [
        (0, 25),
        (1, 25),
    ]
    tracemalloc.start()
    result = cli("estimate", name, "--array", "ula8", "--joint", *CSV)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert angles(result) == [(0, 25)] and peak < y.nbytes / 4
    Path(name).unlink(), Path("y.sigmf-data").unlink(missing_ok=True)


def test_damage_in_a_long_archive_is_still_seen(refused):
    np.savez("y.npz", y=np.ones((600_000, 8), "F"))
    with Path("y.npz").open("r+b") as stream:
        stream.seek(30_000_000), stream.write(b"x")
    assert "CRC" in refused("estimate", "y.npz", "--array", "ula8", "--joint")


def test_merging_a_files_own_blocks_gets_a_notice(cli):
    np.save("y.npy", block(ULA8, [10]).reshape(4, 25, 8))
    assert "give --joint 25" in cli("estimate", "y.npy", "--array", "ula8", "--joint").err
    assert not cli("estimate", "y.npy", "--array", "ula8", "--joint", 25).err


@pytest.mark.parametrize("name", ["r.npy", "r.mat", "r.csv"])
def test_covariances(cli, name):
    r = np.array([covariance(block(ULA8, angle_deg)) for angle_deg in ([10, 17], [-40], [5])])
    np.save("r.npy", r), scipy.io.savemat("r.mat", {"R": np.moveaxis(r, 0, 2)})
    np.savetxt("r.csv", r[0], "%.5f%+.5fj" + ",%.5f%+.5fj" * 7)
    expected = [(0, 10), (0, 17), (1, -40), (2, 5)][: 2 if name == "r.csv" else 4]
    for geometry in (["--array", "ula8"], ["--channels", "0:7", "--array", "ula7"]):
        assert angles(cli("estimate", name, "--covariance", 100, *geometry, *CSV)) == expected


def test_each_way_to_an_arbitrary_array(cli):
    np.save("ring.npy", block(RING, [150, -100])), np.save("line.npy", block(UNEVEN, [-20], 1, 40))
    np.savetxt("ring.csv", RING), np.savetxt("metres.csv", RING * 0.299792458)
    for flags in (
        ["--circular", "5,0.42"],
        ["--circular", f"5,{0.42 * 0.299792458}", "--carrier-hz", 1e9],
        ["--coordinates", "ring.csv"],
        ["--coordinates", "metres.csv", "--carrier-hz", 1e9],
        ["--coordinates", "ring.csv", "--channels", "4,1,2,3"],
    ):
        assert angles(cli("estimate", "ring.npy", "--joint", *flags, *CSV)) == [(0, -100), (0, 150)]
    for scale, flags in ((2, []), (1, ["--spacing", 1]), (0.299792458, ["--carrier-hz", 1e9])):
        result = cli(
            "estimate", "line.npy", "--positions", ",".join(map(str, scale * UNEVEN)), *flags, *CSV
        )
        assert angles(result) == [(0, -20)] and "fit no lattice" in result.err


def test_both_angles_off_the_lattice(cli):
    x, _, z = IN_SPACE.T * 2
    np.save("y.npy", waves(IN_SPACE * [1, 0, 1], [30], -20))
    flags = (f"--positions={','.join(map(str, x))}", f"--elevations={','.join(map(str, z))}")
    (row,) = cli("estimate", "y.npy", *flags, *CSV).rows
    assert (row["angle_deg"], row["elevation_deg"]) == pytest.approx((30, -20), abs=0.01)


def test_a_measured_response(cli, refused):
    angle_deg = np.arange(-60, 61, 2.0)
    np.savez("table.npz", angle_deg=angle_deg, response=table_of(coupled, angle_deg, 40))
    np.save("y.npy", coupled(np.array([[10, 17], [-30, 50]])).sum(1))
    result = cli("estimate", "y.npy", "--response", "table.npz", *CSV)
    assert angles(result) == [(0, 10), (0, 17), (1, -30), (1, 50)] and not result.err
    assert "table.npz" in refused(
        "estimate", "y.npy", "--response", "table.npz", "--out", "table.npz", *CSV
    )
    np.save("other.npy", noise(np.random.default_rng(0), 40, 12))
    assert "of this very array" in cli("estimate", "other.npy", "--response", "table.npz").err


def sound(places_m, angle_deg, snr_db, seed=0, seconds=4):
    """White noise from each direction, which reaches each microphone with its own delay."""
    rng, length = np.random.default_rng(seed), seconds * RATE_HZ
    early_s = direction(angle_deg)[:, :2] @ places_m.T / SOUND
    shifts = np.exp(2j * np.pi * np.fft.rfftfreq(length, 1 / RATE_HZ)[:, None, None] * early_s)
    sources = np.fft.rfft(rng.standard_normal((length, len(angle_deg), 1)), axis=0)
    heard = np.fft.irfft((sources * shifts).sum(1), axis=0)
    return (2000 * (heard + 10 ** (-snr_db / 20) * rng.standard_normal(heard.shape))).astype("i2")


@pytest.mark.parametrize("snr_db", [10, 50])
@pytest.mark.parametrize(("places", "truth"), [(RING, [-120, 40]), (np.outer(ULA8, [1, 0]), [50])])
def test_a_band_of_broadband_sound(cli, places, truth, snr_db):
    scipy.io.wavfile.write("a.wav", RATE_HZ, sound(places * SOUND / 2000, truth, snr_db))
    np.savetxt("mics.csv", places * SOUND / 2, header="x_mm y_mm")
    flags = (
        "estimate",
        "a.wav",
        "--frequency-hz",
        2000,
        "--coordinates",
        "mics.csv",
        "--wave-speed",
        SOUND,
    )
    result = cli(*flags, "--joint", *CSV)
    assert sorted(row["angle_deg"] for row in result.rows) == pytest.approx(truth, abs=1)
    rows = cli(*flags, "--joint", 83, *CSV).rows
    assert sorted({row["time_s"] for row in rows}) == pytest.approx([0, 1.328, 2.656])


def on_the_ring(name, *flags):
    return (name, "--circular", "5,0.072", "--wave-speed", SOUND, "--frequency-hz", 2000, *flags)


def test_a_block_of_sound_does_not_depend_on_later_sound(cli):
    time_s, rng = np.arange(2 * RATE_HZ)[:, None] / RATE_HZ, np.random.default_rng(0)
    tones = waves(RING, [70]) * np.exp(2j * np.pi * 2000 * time_s)
    tones += 0.02 * waves(RING, [-100]) * np.exp(2j * np.pi * 2004 * time_s)
    quiet = tones.real + 0.002 * rng.standard_normal(tones.shape)
    scipy.io.wavfile.write("a.wav", RATE_HZ, quiet)
    scipy.io.wavfile.write("b.wav", RATE_HZ, np.r_[quiet, 100 * rng.standard_normal(quiet.shape)])
    alone, before = (
        cli("estimate", *on_the_ring(n, "--joint", 60, *CSV)) for n in ("a.wav", "b.wav")
    )
    assert angles(alone)[:4] == [(0, -100), (0, 70), (1, -100), (1, 70)]
    assert before.rows[:4] == alone.rows[:4] and "speech" not in alone.err


def talkers(places_m, angle_deg, seed):
    """Voices of changing pitch, which speak in syllables, with a late reflection of each."""
    rng, heard = np.random.default_rng(seed), 0
    for azimuth in angle_deg:
        pitch_hz, pace_hz, phase = rng.uniform([100, 2, 0], [240, 5, 6])
        for way, late_s, gain in ((azimuth, 0, 1), (rng.uniform(-180, 180), 0.02, 0.3)):
            early_s = direction([way])[:, :2] @ places_m.T / SOUND - late_s
            time_s = np.arange(3 * RATE_HZ)[:, None] / RATE_HZ + early_s
            turn = 2 * np.pi * pitch_hz * (time_s + 0.02 * np.sin(7 * time_s + phase))
            voice = sum(np.cos(k * turn) / k for k in range(1, int(3500 / pitch_hz)))
            heard += gain * voice * np.maximum(np.sin(2 * np.pi * pace_hz * time_s + phase), 0)
    return heard + 0.02 * rng.standard_normal(heard.shape)


@pytest.mark.parametrize("truth", [[-150, 20], [-60, 10, 175]])
def test_speech_gets_a_notice_and_the_recipe_finds_the_talkers(cli, truth):
    page, places_m = ROOT / "docs/joint.md", RING / 0.42 * 0.072
    scipy.io.wavfile.write("talkers.wav", RATE_HZ, talkers(places_m, truth, len(truth)))
    notice = cli("estimate", *on_the_ring("talkers.wav", "--joint")).err
    heading = re.search(r'seldom serves for speech.*"(.*)" in docs/joint.md', notice)[1]
    recipe = page.read_text().partition(f"### {heading}")[2].split("```python")[2].split("```")[0]
    exec(recipe, names := {"microphones_m": places_m, "talkers": len(truth)})
    assert sorted(names["angle_deg"]) == pytest.approx(truth, abs=4)


def test_a_wave_of_i_and_q(cli, refused):
    scipy.io.wavfile.write("a.wav", 48_000, block(RING, [70]).astype("F").view("f"))
    assert angles(cli("estimate", "a.wav", "--circular", "5,0.42", "--joint", *CSV)) == [(0, 70)]
    assert "--frequency-hz" in refused("estimate", "a.wav", "--circular", "10,0.42", "--joint")
    assert "Only `keras-cadmm estimate`" in refused("points", "a.wav", "--array", "ula5")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate r.npy --array ula8", "--covariance T"),
        ("estimate bad.npy --covariance 100", "Hermitian"),
        ("estimate y.npy --covariance 100", "square covariance"),
        ("estimate r.npy --covariance 100 --joint", "--joint: would have no effect"),
        ("estimate y.npy --joint 0", "--joint: expected an integer of at least 1"),
        ("estimate y.npy --joint --spectrum s.npy", "--spectrum: would have no effect"),
        ("estimate y.npy --joint --model music", "not with music"),
        ("estimate y.npy --frequency-hz 1000", "expected a WAV file"),
        ("estimate y.npy --wave-speed 343", "without --frequency-hz"),
        ("estimate y.npy --circular 8", "M,RADIUS"),
        ("estimate y.npy --circular 8,0", "--circular: expected a finite number"),
        ("estimate y.npy --circular 5,0.42", "expected 5 channels"),
        ("estimate y.npy --circular 8,0.5 --array ula8", "only one of --array and --circular"),
        ("estimate y.npy --circular 8,0.5 --spacing 0.4", "--spacing: would have no effect"),
        ("estimate y.npy --coordinates metres.csv", "Give --carrier-hz"),
        ("estimate y.npy --circular 8,0.5 --spectrum s.npy", "on a lattice"),
        ("estimate y.npy --circular 8,0.5 --model cadmm-ula8", "on a lattice"),
        ("train --model cadmm --circular 8,0.5", "on a lattice"),
        ("train --model cadmm --positions 0,1.3,2.9,3.47,5.1", "on a lattice"),
        ("estimate y.npy --positions 0,0.5,1,1.5,2,2.5,3,3.5", "give --spacing 1"),
        ("export cadmm-ula8 --circular 8,0.5 --out s", "on a lattice"),
        ("calibrate y.npy --circular 8,0.5 --self --out s.json", "all are in one direction"),
        ("calibrate y.npy --circular 8,0.5 --angle 400 --out s.json", "-360 to 360"),
        ("simulate --circular 8,0.5 --out s.npz", "on a lattice"),
    ],
)
def test_refusals(refused, arguments, message):
    (
        np.save("y.npy", y := block(ULA8, [10])),
        np.save("r.npy", covariance(y)),
        np.save("bad.npy", y.T @ y),
    )
    np.savetxt("metres.csv", ULA8, header="x_m")
    assert message in refused(*arguments.split())
    assert not list(Path().glob("s*"))


@pytest.mark.parametrize(
    ("array", "places", "truth", "kind"),
    [
        (ArbitraryArray(RING), RING, -130, "polar"),
        (ArbitraryArray(UNEVEN), UNEVEN, 25, "rectilinear"),
        (LinearArray(range(8)), ULA8, -25, "rectilinear"),
    ],
)
def test_the_plot_has_its_peak_and_its_mark_at_the_source(array, places, truth, kind):
    r, fit = covariance(2 * block(places, [truth], snr_db=40)), Estimator.for_array(array)
    (axes,) = directions_figure(fit, r, fit.estimate_covariance(r, 100)).axes
    (angle, level), (marked, height) = (line.get_data() for line in axes.lines)
    expected = np.radians(truth) if kind == "polar" else truth
    assert axes.name == kind and [angle[level.argmax()], marked[0]] == pytest.approx(
        [expected] * 2, rel=0.005
    )
    assert [level.max(), height[0]] == pytest.approx([6.02] * 2, abs=0.05)


@pytest.mark.parametrize("flags", [[], ["--joint", 50, "--plot-snapshot", 1]])
def test_plots_are_written(cli, flags):
    np.save("y.npy", block(IN_SPACE, [150])), np.save("p.npy", IN_SPACE)
    cli("estimate", "y.npy", "--coordinates", "p.npy", "--plot", "sky.png", *flags)
    assert Path("sky.png").read_bytes().startswith(b"\x89PNG")
