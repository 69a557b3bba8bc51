"""A moving radar, on drives that are simulated apart from the package."""

import functools
import logging
from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import ArbitraryArray
from keras_cadmm.radar import Recording
from tests.radar import drives
from tests.radar.drives import Rig, body, poles, scores, sines_of, street, vehicle

LINE, PLANE = Rig(), Rig("awr1843boost", 64, 40e-6)
CASCADE = Rig("cascade", 32, 60e-6, 0.1, 2)


@functools.cache
def drive(rig, speed, seed=0):
    """A street with one slower and one faster car, its frame, and the radar's velocity."""
    rng, own = np.random.default_rng([seed, speed]), np.array([0, speed, 0.0])
    heights = (0, 0) if rig.board == "awr1642boost" else (-0.5, 1.5)
    scene = street(rng, (speed - 4.1, speed + 5.3), heights)
    return scene, replace(rig, seed=seed).frame(scene, own, rng), own


def points_of(rig, frame, **keywords):
    return next(rig.recording([frame]).points(**{"dense": True} | keywords))


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("speed", [0, 3, 14, 20, 30])
@pytest.mark.parametrize("rig", [LINE, PLANE], ids=lambda rig: rig.board)
def test_dense_points_are_right_at_any_speed(rig, speed, caplog):
    results, errors = [], []
    for seed in range(3):
        scene, frame, own = drive(rig, speed, seed)
        points = points_of(rig, frame, ego_velocity="auto")
        results.append(scores(points, scene, own))
        errors.append(points.ego_velocity - own)
    right, covered, cars, moving = np.mean(results, 0)
    assert right > 0.94 and covered > 0.96 and cars == 1 and moving < 0.03
    assert (np.abs(errors) < [0.02 + 0.04 * speed, 0.1, 0.05]).all()
    assert not warnings(caplog)


@pytest.mark.parametrize("rig", [LINE, PLANE], ids=lambda rig: rig.board)
def test_a_given_velocity_may_be_a_little_off(rig, caplog):
    scene, frame, own = drive(rig, 30)
    assert scores(points_of(rig, frame), scene, own)[0] < 0.3
    caplog.clear()
    for share in (1, 0.96, 1.04):
        points = points_of(rig, frame, ego_velocity=(0, 30 * share))
        assert points.ego_velocity.tolist() == [0, 30 * share, 0]
        assert scores(points, scene, own)[0] > (0.93 if share == 1 else 0.8)
    assert not warnings(caplog)


@pytest.mark.parametrize("wrong", [(0, 72), (20, 0), (0, -20), (0, 0)], ids=str)
def test_a_given_velocity_that_the_scene_contradicts_gets_a_notice(wrong, caplog):
    points_of(LINE, drive(LINE, 20)[1], ego_velocity=wrong)
    assert any("do not stand still at the given ego_velocity" in text for text in warnings(caplog))


def test_a_given_velocity_does_not_hide_an_inverted_transmitter(caplog):
    scene = street(np.random.default_rng(1))
    frame = LINE.frame(scene, np.array([0, 3.0, 0]), np.random.default_rng(1))
    points_of(LINE, frame * np.repeat([1, -1], 4)[:, None], ego_velocity=(0, 3))
    assert any("checks its channels" in text for text in warnings(caplog))


def test_the_ground_speed_is_that_of_each_target_along_its_line_of_sight():
    rng, own = np.random.default_rng(2), np.array([1.0, 24, 0])
    scene = body(rng, [(-4, 9)], 1, is_rough=False) + body(
        rng, [(3, 12)], 1, (-1.5, 0, 0), 1, False
    )
    scene += body(rng, [(-2, 17)], 1, (0, 29, 0), 2, False)
    rig = replace(LINE, gain_db=0, phase_deg=0)
    columns = points_of(rig, rig.frame(scene, own, rng), dense=False, ego_velocity=own).columns
    np.testing.assert_allclose(columns["range_m"], scene.truth(own)[:, 0], atol=0.02)
    np.testing.assert_allclose(columns["speed_m_per_s"], scene.truth(own)[:, 3], atol=0.02)
    np.testing.assert_allclose(columns["ground_speed_m_per_s"], scene.truth(0)[:, 3], atol=0.1)
    assert columns["ego_x_m_per_s"].tolist() == [1] * 3 and set(columns["ego_y_m_per_s"]) == {24}


def test_a_car_and_a_pole_in_one_cell_keep_their_own_folds():
    rng, own = np.random.default_rng(3), np.array([0, 20.0, 0])
    pole = body(rng, [(-6, 8)], 1, is_rough=False)
    folded_alike = (20 * -0.8 + LINE.speed_bin * LINE.loops) / 0.96 + 20
    scene = pole + body(rng, [(2.78, 9.54)], 0.7, (0, folded_alike, 0), 1, False)
    scene += body(rng, [(1, 5), (-2, 14), (4, 18), (3, 22)], 1, is_rough=False)
    points = points_of(LINE, LINE.frame(scene, own, rng), dense=False, ego_velocity=own)
    assert len(points) == 6 and scores(points, scene, own)[:3] == (1, 1, 1)
    assert points.columns["range_bin"][1] == points.columns["range_bin"][2]


@pytest.mark.parametrize("yaw_deg", [40, -90])
def test_velocities_are_in_the_axes_of_the_vehicle(yaw_deg):
    rng, (sine, cosine) = (
        np.random.default_rng(4),
        (f(np.radians(yaw_deg)) for f in (np.sin, np.cos)),
    )
    places = rng.uniform([-14, 3], [14, 20], (40, 2))
    scene, own = body(rng, places, is_rough=False), 18 * np.array([-sine, cosine, 0])
    rig = replace(LINE, phase_deg=1)
    frame, mount = rig.frame(scene, own, rng), (0.8, 3, 0.5, yaw_deg, 0, 0)
    measured = points_of(rig, frame, ego_velocity="auto", mount=mount)
    np.testing.assert_allclose(measured.ego_velocity, [0, 18, 0], atol=0.15)
    np.testing.assert_allclose(
        points_of(rig, frame, ego_velocity="auto").ego_velocity, own, atol=0.15
    )
    given = points_of(rig, frame, ego_velocity=(0, 18), mount=mount)
    assert scores(given, scene, own)[0] > 0.9 and scores(given, scene, own)[3] < 0.05


def test_a_plane_measures_a_climb():
    rng, own = np.random.default_rng(5), np.array([1.0, 15, -3])
    scene = body(rng, rng.uniform([-12, 5, -4], [12, 20, 4], (40, 3)), is_rough=False)
    rig = Rig("iwr6843ods", 64, 40e-6, 0.1, 1)
    frame = rig.frame(scene, own, rng)
    np.testing.assert_allclose(
        points_of(rig, frame, ego_velocity="auto").ego_velocity, own, atol=0.4
    )
    pitched = (0, 0, 0, 0, np.degrees(np.arctan2(3, 15)), 0)
    level = points_of(rig, frame, ego_velocity="auto", mount=pitched).ego_velocity
    np.testing.assert_allclose(level, [1, np.hypot(15, 3), 0], atol=0.2)


@pytest.mark.parametrize("kind", ["conjugate", "arbitrary", "one transmitter", "dead receiver"])
def test_other_descriptions_of_the_array(kind):
    scene, frame, own = drive(LINE, 20)
    positions = 0.4934 * np.arange(8)
    recording = {
        "conjugate": lambda: Recording(
            [frame],
            positions=-np.arange(8),
            spacing=0.4934,
            conjugate=True,
            transmitters=2,
            chirp=LINE.chirp,
        ),
        "arbitrary": lambda: Recording(
            [frame], array=ArbitraryArray(positions), transmitters=2, chirp=LINE.chirp
        ),
        "one transmitter": lambda: LINE.recording([frame], channels="0:4"),
        "dead receiver": lambda: LINE.recording([frame * np.array([1, 0, 1, 1] * 2)[:, None]]),
    }[kind]()
    points = next(recording.points(dense=True, ego_velocity="auto"))
    assert points.ego_velocity[1] == pytest.approx(20, abs=0.1)
    assert scores(points, scene, own)[0] > (0.6 if kind == "one transmitter" else 0.85)


def lorry_beside(rng, speed):
    return vehicle(rng, 3.2, 1.5, speed, 3, size=(2.5, 17), level=4)


def test_a_lorry_does_not_pass_for_the_street():
    for seed, lorry_speed in enumerate((20, 17, 23.5)):
        rng = np.random.default_rng(seed)
        scene = street(rng) + lorry_beside(rng, lorry_speed)
        points = points_of(
            LINE, LINE.frame(scene, np.array([0, 20.0, 0]), rng), ego_velocity="auto"
        )
        assert points.ego_velocity[1] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("kind", ["lorry", "lorry at the same speed", "two cars", "poles", "noise"])
@pytest.mark.parametrize("remove_static", [False, True])
def test_an_unmeasured_frame_is_processed_as_without_the_option(kind, remove_static, caplog):
    rng = np.random.default_rng(6)
    scene = {
        "lorry": lambda: lorry_beside(rng, 17) + poles(rng, count=3),
        "lorry at the same speed": lambda: lorry_beside(rng, 20) + poles(rng, count=3),
        "two cars": lambda: vehicle(rng, -3, 5, 18, 1) + vehicle(rng, 3, 6, 18.5, 2),
        "poles": lambda: poles(rng, count=4),
        "noise": lambda: poles(rng)[:0],
    }[kind]()
    frame = LINE.frame(scene, np.array([0, 20.0, 0]), rng)
    points = points_of(LINE, frame, ego_velocity="auto", remove_static=remove_static)
    (notice,) = warnings(caplog)
    assert np.isnan(points.ego_velocity).all() and "Frame 0: too few clear echoes" in notice
    plain = points_of(LINE, frame, remove_static=remove_static).columns
    assert (
        list(points.columns)[: len(plain)] == list(plain) and len(points.columns) == len(plain) + 3
    )
    for name, values in points.columns.items():
        np.testing.assert_array_equal(values, plain.get(name, np.full(len(points), np.nan)))


def test_targets_of_random_speeds_show_no_velocity():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        scene = body(rng, rng.uniform([-15, 4], [15, 20], (24, 2)), is_rough=False)
        scene = replace(scene, velocities=rng.uniform(-15, 15, (24, 3)) * [1, 1, 0])
        recording = LINE.recording([LINE.frame(scene, np.zeros(3), rng)], channels="0:4")
        assert np.isnan(next(recording.points(ego_velocity="auto")).ego_velocity).all()


def test_a_parked_radar_measures_0_on_a_few_reflectors_and_removes_them_as_before():
    rng = np.random.default_rng(7)
    walker = body(rng, [(1, 6)], 0.3, (0, 0.4, 0), 1, False)
    scene = body(rng, [(-4, 6), (1, 6), (5, 9)], is_rough=False) + walker
    frame = LINE.frame(scene, np.zeros(3), rng)
    points = points_of(LINE, frame, dense=False, ego_velocity="auto", remove_static=True)
    assert points.ego_velocity.tolist() == [0, 0, 0]
    assert points.columns["ground_speed_m_per_s"] == pytest.approx([0.4], abs=0.05)


@pytest.mark.parametrize("rig", [LINE, PLANE], ids=lambda rig: rig.board)
@pytest.mark.parametrize("speed", [3, 20])
def test_remove_static_leaves_the_cars_and_a_walker(rig, speed):
    scene, _, own = drive(rig, speed)
    rng = np.random.default_rng(8)
    scene += body(rng, [(2, 3.5)], 0.3, (0, -1.5, 0), 3, False)
    frame = rig.frame(scene, own, rng)
    every, movers = (
        points_of(rig, frame, ego_velocity="auto", remove_static=removes)
        for removes in (False, True)
    )
    of_movers = scene[scene.car > 0]
    assert scores(movers, of_movers, own)[2] == 1
    still_before, still_after = (
        len(p) * (1 - scores(p, of_movers, own)[0]) for p in (every, movers)
    )
    assert still_after < 0.08 * still_before


def near(image, truth):
    """Whether each pixel of a line's image lies at one of these scatterers."""
    ranges = np.abs(image.range_m[:, None] - truth[:, 0]) < 0.4
    return ranges.astype(float) @ (np.abs(image.u[:, None] - truth[:, 1]) < 0.06).T > 0


@pytest.mark.parametrize("method", ["cadmm", "fit", "iaa"])
def test_an_image_of_a_fast_drive_is_as_good_as_at_rest(method):
    scene, frame, own = drive(LINE, 20)

    def right_share(**keywords):
        image = next(LINE.recording([frame]).images(method=method, **keywords))
        level = image.power * np.square(image.range_m)[:, None]
        return level[near(image, scene.truth(own))].sum() / level.sum(), image.ego_velocity

    before, unknown = right_share()
    after, measured = right_share(ego_velocity="auto")
    assert before < 0.7 and after > 0.97 and np.isnan(unknown).all()
    assert measured.tolist() == points_of(LINE, frame, ego_velocity="auto").ego_velocity.tolist()


@pytest.mark.parametrize("method", ["cadmm", "fit", "fft", "capon"])
def test_an_image_without_what_stands_on_the_ground(method):
    scene, frame, own = drive(LINE, 20)
    of_cars = LINE.frame(scene[scene.car > 0], own, np.random.default_rng(0))
    every, movers, cars = (
        next(LINE.recording([one]).images(method=method, ego_velocity=own, remove_static=removes))
        for one, removes in ((frame, False), (frame, True), (of_cars, False))
    )
    at_cars = near(every, scene[scene.car > 0].truth(own))
    beyond_cars = ~at_cars.any(1)
    assert movers.power[at_cars].sum() > 0.75 * cars.power[at_cars].sum()
    assert movers.power[beyond_cars].sum() < 0.03 * every.power[beyond_cars].sum()


@pytest.mark.parametrize("rig", [LINE, PLANE], ids=lambda rig: rig.board)
@pytest.mark.parametrize("is_live", [False, True])
def test_a_fast_drive_draws_the_right_advice_and_no_false_gains(rig, is_live, caplog):
    frames = [drive(rig, 0)[1], *[drive(rig, 20)[1]] * 3]
    caplog.set_level(logging.INFO)
    list(rig.recording(iter(frames) if is_live else frames).points(dense=True))
    (advice,) = warnings(caplog)
    assert "moves at up to 20." in advice and "give ego_velocity='auto'" in advice
    errors_deg = [record.args[1] for record in caplog.records if "Correcting" in record.msg]
    assert max(errors_deg, default=0) < 12


def test_no_advice_where_unfolding_reaches_the_speed_and_a_hint_without_settings(caplog):
    points_of(LINE, drive(LINE, 14)[1], unfold_doppler=True)
    assert not warnings(caplog)
    next(Recording([drive(LINE, 14)[1]], array="ula8", transmitters=2).points())
    assert "and its settings in chirp" in warnings(caplog)[-1]


def test_a_few_folded_poles_are_not_only_blamed_on_the_channels(caplog):
    rng = np.random.default_rng(9)
    points_of(LINE, LINE.frame(poles(rng), np.array([0, 20.0, 0]), rng))
    (advice,) = warnings(caplog)
    assert "faster than the Doppler axis" in advice and "ego_velocity" in advice


def test_a_wrong_order_of_the_transmitters_is_still_found_on_a_drive(caplog):
    frame = drive(LINE, 20)[1]
    swapped = Recording([frame], board=LINE.board, chirp=LINE.chirp, tx_order=(2, 1))
    next(swapped.points(ego_velocity=(0, 20)))
    assert warnings(caplog) and not any("are inverted" in text for text in warnings(caplog))


def test_a_board_calibrates_itself_on_a_fast_drive():
    rig, rng = replace(LINE, phase_deg=12, seed=3), np.random.default_rng(10)
    frames = [rig.frame(street(rng), np.array([0, 20.0, 0]), rng) for _ in range(2)]
    at_rest = [rig.frame(poles(rng, count=12), np.zeros(3), rng) for _ in range(2)]
    ratio = rig.recording(frames).calibrate().gains / rig.recording(at_rest).calibrate().gains
    assert np.abs(np.fft.fft(ratio, 256)).max() ** 2 > 0.99 * 8 * np.sum(np.abs(ratio) ** 2)


def test_the_cascade_lists_each_pole_once_and_a_still_street_as_still():
    rng, own = np.random.default_rng(11), np.array([0, 8.0, 0])
    places = [(-4.7, 5.7), (1.8, 8.8), (5, 10), (-4.1, 13.5), (3.2, 17), (-1, 22)]
    scene = body(rng, places, 3, is_rough=False)
    frame = CASCADE.frame(scene, own, rng)
    for dense in (False, True):
        points = points_of(CASCADE, frame, dense=dense, ego_velocity=own)
        assert (points.columns["snr_db"] > 3).sum() == 6 and scores(points, scene, own)[1] == 1
    scene = street(rng)
    points = points_of(CASCADE, CASCADE.frame(scene, own, rng), ego_velocity="auto")
    right, covered, _, moving = scores(points, scene, own)
    assert right > 0.95 and covered > 0.95 and moving < 0.02
    np.testing.assert_allclose(points.ego_velocity, own, atol=0.05)


@pytest.mark.parametrize("dense", [False, True])
def test_a_target_that_crosses_five_range_bins_is_one_point_with_its_amplitude(dense):
    rig, own = Rig(loops=320, gain_db=0, phase_deg=0), np.array([0, 30.0, 0])
    assert 30 * 320 * 120e-6 / drives.BIN_M > 5
    rng = np.random.default_rng(12)
    scene = body(rng, [(1, 20)], is_rough=False)
    columns = points_of(rig, rig.frame(scene, own, rng), dense=dense, ego_velocity=own).columns
    (row,) = np.flatnonzero(columns["snr_db"] > 8)
    assert columns["range_m"][row] == pytest.approx(20.025, abs=0.1)
    assert sines_of(columns)[0][row] == pytest.approx(0.05, abs=0.005)
    assert 20 * np.log10(columns["amplitude"][row] / np.abs(scene.amplitudes[0])) == pytest.approx(
        0, abs=0.4
    )
