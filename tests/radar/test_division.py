"""Doppler division: from frames to the right points."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import ArbitraryArray, InputError
from keras_cadmm.radar import Recording
from tests import hardware as hw
from tests.hardware import check_points
from tests.radar.divided_frames import (
    SCENE,
    STEPS,
    SWEEP,
    frame_of,
    profile,
    recording,
    rows,
    scene,
    with_errors,
)
from tests.radar.short_recording import rows_of
from tests.support import noise, shared


def matches(found, range_bins, doppler_bins, azimuth_deg, chirps=96, reach_deg=4):
    """`[points, targets]`: whether each point is near each target."""
    places = np.array(
        [[row[k] for k in ("range_bin", "doppler_bin", "angle_deg")] for row in found]
    )
    apart = np.abs(places[:, None] - np.transpose([range_bins, doppler_bins, azimuth_deg]))
    apart[..., 1] = np.minimum(apart[..., 1], chirps - apart[..., 1])
    return (apart <= (1.5, 1.5, reach_deg)).all(-1)


@pytest.mark.parametrize("part", [np.asarray, np.real], ids=["complex", "real"])
@pytest.mark.parametrize(
    "steps",
    [STEPS, (0, 1 / 8, 1 / 2, 3 / 4), (0.07, 0.2, 0.61, 0.437), (0, -1 / 5, -2 / 5, -3 / 5)],
    ids=["TI's", "uneven", "between the bins", "negative"],
)
def test_each_target_is_listed_once_at_its_own_speed(steps, part):
    check_points(rows(part(frame_of(steps=steps)), steps), SWEEP, *SCENE)


@settings(max_examples=25)
@given(
    st.floats(10, 110),
    st.floats(-47, 47),
    st.floats(-55, 55),
    st.permutations(range(11)),
    st.sampled_from([64, 70, 96]),
)
def test_a_target_anywhere_with_any_offsets(range_bin, doppler_bin, azimuth, slots, chirps):
    sweep, steps = replace(SWEEP, loops=chirps), [slot / 11 for slot in slots[:4]]
    target = scene([range_bin], [doppler_bin * chirps / 96], [azimuth], sweep=sweep)
    check_points(rows(frame_of(target, steps, sweep), steps), sweep, *target)


@pytest.mark.parametrize("level", [30, 300, 3000], ids=["37 dB", "57 dB", "77 dB"])
def test_the_leak_of_a_6_bit_phase_shifter_gives_no_ghost(level):
    check_points(rows(frame_of(level=level)), SWEEP, *SCENE)


def test_leaks_that_add_up_give_none_either():
    """The steps of all sevenths leak at speed 0, and from straight ahead they do so in phase."""
    steps, target = np.arange(1, 5) / 7, scene([10], [0], [0])
    check_points(rows(frame_of(target, list(steps)), steps), SWEEP, *target)


def test_noise_alone_gives_no_points():
    frames = [frame_of(level=0, seed=seed) for seed in range(8)]
    assert sum(map(len, recording(frames).points())) == 0


@settings(max_examples=20)
@given(st.integers(8, 40), st.integers(7, 40), st.integers(1, 3), st.integers(0, 30), st.booleans())
def test_any_frame_gives_finite_points(chirps, samples, receivers, targets, dense):
    rng, index = np.random.default_rng(targets), np.indices((chirps, receivers, samples))
    frame = noise(rng, chirps, receivers, samples) * (targets % 3)
    for steps in rng.random((targets, 3)):
        frame += 10 ** rng.uniform(0, 3) * np.exp(2j * np.pi * np.tensordot(steps, index, 1))
    source = Recording(frame, positions=range(3 * receivers), doppler_offsets="0,1/4,2/4")
    (points,) = source.points(dense=dense)
    assert np.isfinite([points.columns[key] for key in ("angle_deg", "amplitude", "snr_db")]).all()
    assert np.all(np.abs(points.columns["doppler_bin"]) <= chirps / 2)


def test_many_targets_on_an_uncalibrated_board():
    sweep, found, false = replace(SWEEP, loops=192, samples=232), [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        *truth, elevation, snr_db = rng.uniform(
            [6, -96, -50, -10, 18], [110, 96, 50, 10, 50], (24, 5)
        ).T
        board, (points, speeds) = with_errors(rng)[0], scene(*truth, elevation, sweep)
        levels = 2 * np.sqrt(10 ** (snr_db / 10) * 1.5**2 / 192 / 232)
        frame = sum(
            frame_of(([point], [speed]), STEPS, sweep, board, level=level, noise=0)
            for point, speed, level in zip(points, speeds, levels, strict=True)
        )
        listed = rows(frame.real + rng.normal(size=frame.shape))
        near = matches(listed, *truth, chirps=192)
        is_unmarked = np.array([not row["saturated"] for row in listed])
        found.append(near.any(0).mean())
        false.append(is_unmarked.sum() - near[is_unmarked].any(0).sum())
    assert np.mean(found) >= 0.98 and np.mean(false) <= 0.5


@pytest.mark.parametrize("bands", range(1, 6))
def test_two_targets_at_one_range_whole_bands_apart(bands):
    truth = [30.2, 30.2], [-44.7, -44.7 + 16 * bands], [-22, 17]
    board = with_errors(np.random.default_rng(bands))[0]
    near = matches(rows(frame_of(scene(*truth), hardware=board), array_error=0.03), *truth)
    assert near.shape == (2, 2) and near.any(0).all()


def test_ambiguous_offsets_are_said_and_the_angles_choose(caplog):
    steps = (0, 3 / 4, 1 / 4, 2 / 4)
    found = rows(frame_of(steps=steps), steps)
    check_points(found[:2], SWEEP, SCENE[0][:2], SCENE[1][:2])
    # From 41 degrees, another speed gives nearly the same snapshot on this array.
    assert [row["saturated"] for row in found] == [False, False, True]
    assert "0,3/4,1/4,2/4 are ambiguous: 4 speeds" in caplog.text


def test_a_speed_that_nothing_decides_is_the_slowest_and_is_marked():
    """Straight ahead of a uniform line, all four speeds give the same snapshot."""
    chirp, rng = np.arange(64), np.random.default_rng(0)
    lines = np.exp(2j * np.pi * np.outer(chirp, np.arange(4) / 4 + 19 / 64)).sum(1)
    frame = lines[:, None, None] * np.exp(2j * np.pi * 20 * chirp / 64) + noise(rng, 64, 4, 64)
    (row,) = rows_of(Recording(frame, array="ula16", doppler_offsets="0,1/4,2/4,3/4").points())
    assert (row["doppler_bin"], row["saturated"]) == (3, True)


def test_twelve_transmitters_with_a_measured_table():
    rng, steps = np.random.default_rng(0), np.array([0, *range(5, 16)]) / 16
    phases = rng.random(192)

    def response(angle_deg):
        cycles = np.outer(np.sin(np.radians(angle_deg)), np.arange(192) / 2) + phases
        return np.exp(2j * np.pi * cycles)

    truth = [12.3, 30, 47.8], [-60.2, 0, 21.6], [-41.3, 0.4, 22.2]
    codes = np.exp(2j * np.pi * np.outer(np.arange(128), steps))
    frame = noise(rng, 128, 16, 64)
    for range_bin, doppler_bin, angle in zip(*truth, strict=True):
        slow = np.exp(2j * np.pi * doppler_bin * np.arange(128) / 128)[:, None]
        fast = np.exp(2j * np.pi * range_bin * np.arange(64) / 64)
        frame += 0.2 * (slow * codes @ response([angle]).reshape(12, 16))[..., None] * fast
    azimuths = np.linspace(-75, 75, 751)
    table = ArbitraryArray.measured(azimuths, response(azimuths))
    found = rows_of(Recording(frame, response=table, doppler_offsets=steps).points())
    near = matches(found, *truth, chirps=128, reach_deg=0.05)
    assert near.shape == (3, 3) and near.any(0).all()


@pytest.mark.parametrize("dense", [False, True])
def test_the_real_frame_stands_still(dense):
    frame = np.load(shared("recordings/ddma_4tx4rx_frame.npz"))["frame"]
    source = Recording(frame, array="ula16", doppler_offsets="0,1/8,1/2,3/4")
    columns = next(source.points(dense=dense)).columns
    assert {5, 9} <= set(columns["range_bin"]) and np.mean(columns["doppler_bin"] == 0) >= 0.97


def test_dense_points_follow_a_wall():
    range_bins = np.arange(30, 50, 0.5)
    azimuths = np.degrees(np.arcsin(20 / range_bins))
    wall = scene(range_bins + np.random.default_rng(0).random(40) / 20, [-30.3] * 40, azimuths)
    found = rows(frame_of(wall), dense=True)
    assert len({row["range_bin"] for row in found}) >= 16
    assert np.mean([abs(row["x_m"] / SWEEP.bins[0] - 20) < 1.5 for row in found]) > 0.9
    assert all(abs(row["doppler_bin"] + 30.3) < 1 for row in found)


@pytest.mark.parametrize("method", [None, "fft", "fit"])
def test_an_image_shows_each_target_in_its_place(method):
    image = next(recording(frame_of()).images(method=method))
    power = image.power.max(2)
    for point in SCENE[0]:
        row = np.abs(image.range_m - np.linalg.norm(point)).argmin()
        sine = image.u[power[row].argmax()]
        assert sine == pytest.approx(point[0] / np.linalg.norm(point), abs=0.03)


@pytest.mark.parametrize("name", ["p.json", "p.ply", "p.pcd", "p.mcap"])
def test_the_outputs_are_written(cli, name):
    Path("p.cfg").write_text(profile())
    Path("c.bin").write_bytes(hw.words(frame_of().real))
    flags = "c.bin", "--board", "awr2944evm", "--chirp", "p.cfg"
    cli("points", *flags, "--out", name, "--plot", "p.png")
    assert Path(name).stat().st_size > 200 and Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_it_is_refused_without_the_kernel(monkeypatch):
    monkeypatch.setattr("keras_cadmm.radar.processing.kernel.imaging.library", lambda: None)
    with pytest.raises(InputError, match="Doppler-division frames cannot be made"):
        rows(frame_of())


def test_a_live_source_gives_the_same():
    hw.check_frames(rows(frame_of(seed=seed) for seed in range(3)), 3, SWEEP, *SCENE)


def test_remove_static_takes_all_lines_of_what_stands_still():
    check_points(rows(frame_of(), remove_static=True), SWEEP, SCENE[0][1:], SCENE[1][1:])


def test_interference_is_repaired(caplog):
    frame, sample = frame_of(), np.arange(12)
    for chirp in np.random.default_rng(0).choice(96, 11, replace=False):
        frame[chirp, :, chirp : chirp + 12] += 6000 * np.exp(0.3j * sample**2 + 1j * chirp)
    check_points(rows(frame), SWEEP, *SCENE)
    assert "interference" in caplog.text


@pytest.mark.parametrize(
    ("dead", "named"), [(np.arange(16) % 4 == 2, "2, 6, 10, 14"), (np.arange(16) >= 12, "12")]
)
def test_a_dead_antenna_is_left_out(caplog, dead, named):
    rng = np.random.default_rng(1)
    truth = np.arange(10, 110, 9), rng.uniform(-47, 47, 12), rng.uniform(-50, 50, 12)
    board = replace(hw.HARDWARE["awr2944evm"], signs=1 - dead)
    near = matches(rows([frame_of(scene(*truth), hardware=board, seed=n) for n in (0, 1)]), *truth)
    assert near.shape == (24, 12) and near.any(0).all()
    assert "dead" in caplog.text and named in caplog.text


def test_some_of_the_channels():
    found = rows_of(recording(frame_of(), channels=[0, 1, 2, 3, 8, 9, 10, 11]).points())
    check_points(found, SWEEP, *SCENE)


def test_a_reflector_calibrates_the_board():
    board, gains = with_errors(np.random.default_rng(0), gain_db=1.5, phase_deg=60)
    reflector = frame_of(scene([60], [0], [0]), hardware=board, level=100)
    calibration = recording(reflector).calibrate(angle_deg=0)
    relative = calibration.gains / gains
    np.testing.assert_allclose(relative / relative[0], 1, atol=0.03)
    found = rows_of(recording(frame_of(hardware=board), calibration=calibration).points())
    check_points(found, SWEEP, *SCENE)


def test_the_radars_own_velocity():
    rng = np.random.default_rng(0)
    points, _ = scene(np.linspace(12, 115, 30), [0] * 30, rng.uniform(-60, 60, 30))
    speeds = -points @ [0.8, 12, 0] / np.linalg.norm(points, axis=1)
    found = next(recording(frame_of((points, speeds))).points(ego_velocity="auto"))
    np.testing.assert_allclose(found.ego_velocity[:2], [0.8, 12], atol=0.05)
    assert len(found) == 30 and np.abs(found.columns["ground_speed_m_per_s"]).max() < 0.2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steps": "0,1/6,x"}, "such as 0,1/6,2/6,3/6"),
        ({"steps": (0, 60, 120, 180)}, "in cycles a chirp"),
        ({"steps": (0, 0.5, -0.5, 0.1)}, "another step for each"),
        ({"steps": (0, 0.01, 0.5, 0.7)}, "at least 2 Doppler bins apart"),
        ({"steps": np.arange(5) / 7}, "at most the .* 4 transmitters"),
        ({"board": None, "array": "ula8"}, "make 16 channels"),
    ],
)
def test_offsets_that_cannot_be_right_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        next(recording(frame_of(), **keywords).points())
