"""Echoes that leave and come back in different directions, simulated from their paths."""

import logging
from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm.radar import Recording
from tests.radar.drives import Rig, beside_a_rail, body, bounced, sines_of, street
from tests.support import shared

LINE, PLANE, AT_REST = Rig(), Rig("awr1843boost", 64, 40e-6), np.zeros(3)


def bounce(rng, first, second, range_m=12.0, speed=0.0, level=1.0):
    """Only the two crossed paths, between these sines."""
    ends = [(range_m * sine, range_m * np.sqrt(1 - sine**2)) for sine in (first, second)]
    paths = bounced(body(rng, ends[:1], level, is_rough=False), ends[1], 1)
    middle = np.array([*np.mean(ends, 0), 0])
    return replace(paths, velocities=np.tile(speed * middle * range_m / (middle @ middle), (2, 1)))


def singles(rng):
    places = [(-2, 4), (1, 7), (-9, 16), (3, 20), (12, 20)]
    return body(rng, places, is_rough=False)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "rig", [LINE, PLANE, Rig("cascade", 16, 40e-6, 0.1, 2)], ids=lambda rig: rig.board
)
def test_a_bounce_is_marked_and_lists_its_two_directions(rig, dense):
    rng = np.random.default_rng(0)
    frame = rig.frame(bounce(rng, -0.2, 0.55) + singles(rng), AT_REST, rng)
    columns = next(rig.recording([frame]).points(dense=dense)).columns
    at_bounce = (np.abs(columns["range_m"] - 12) < 0.7) & (columns["snr_db"] > 8)
    np.testing.assert_array_equal(columns["multipath"], at_bounce)
    np.testing.assert_allclose(np.sort(sines_of(columns)[0][at_bounce]), [-0.2, 0.55], atol=0.04)
    np.testing.assert_allclose(columns["amplitude"][at_bounce], 25 / 12, rtol=0.2)
    assert (columns["unexplained"][at_bounce] < 0.06).all()


@pytest.mark.parametrize("rig", [LINE, PLANE], ids=lambda rig: rig.board)
@pytest.mark.parametrize(("dense", "speed"), [(False, 0), (True, 0), (False, 25)])
def test_few_frames_beside_a_rail_keep_a_ghost_and_none_loses_the_car(rig, dense, speed):
    rng, own = np.random.default_rng(1), np.array([0, speed, 0.0])
    scenes = [beside_a_rail(rng, speed) for _ in range(24)]
    recording = rig.recording([rig.frame(scene, own, rng) for scene in scenes])
    found = recording.points(dense=dense, ego_velocity=own if speed else None, array_error=0.025)
    ghosts = lost = 0
    for points, scene in zip(found, scenes, strict=True):
        columns, truth = points.columns, scene.truth(own)[[0, 3]]
        is_at = np.abs(columns["range_m"][:, None] - truth[:, 0]) < 0.3
        is_at &= np.abs(sines_of(columns)[0][:, None] - truth[:, 1]) < 0.05
        is_plain = ~columns["multipath"] & (columns["snr_db"] > 8)
        ghosts += (is_plain & ~is_at.any(1)).any()
        lost += not is_at[is_plain, 0].any()
        assert (np.abs(columns["speed_m_per_s"][columns["multipath"]]) < 5.2).all()
    assert ghosts <= (4 if dense else 2) and lost <= 1


@pytest.mark.parametrize("targets", [1, 2, 3, 6])
def test_true_targets_are_seldom_marked(targets):
    marks = []
    for seed in range(12):
        rng, scene = np.random.default_rng([seed, targets]), None
        for range_m in np.arange(3, 27, 1.2):
            angles = np.arcsin(rng.uniform(-0.85, 0.85, targets))
            towards = np.c_[np.sin(angles), np.cos(angles), 0 * angles]
            cell = body(rng, range_m * towards, range_m / 25, is_rough=False)
            cell = replace(cell, velocities=towards * rng.uniform(-7, 7))
            scene = cell if scene is None else scene + cell
        rig = replace(LINE, seed=seed)
        marks += [
            *next(rig.recording([rig.frame(scene, AT_REST, rng)]).points()).columns["multipath"]
        ]
    assert np.mean(marks) <= (0.01 if targets > 1 else 0)


@pytest.mark.parametrize("speed", [0, 3, 20])
def test_a_street_is_seldom_marked(speed):
    rng, own = np.random.default_rng(speed), np.array([0, speed, 0.0])
    frames = [LINE.frame(street(rng, (speed - 3, speed + 2)), own, rng) for _ in range(4)]
    found = LINE.recording(frames).points(dense=True, ego_velocity=own)
    assert np.concatenate([points.columns["multipath"] for points in found]).mean() < 0.005


def test_a_fast_target_that_is_not_unfolded_is_no_bounce():
    rng = np.random.default_rng(2)
    frame = LINE.frame(singles(rng), np.array([0, 15.0, 0]), rng)
    assert not next(LINE.recording([frame]).points()).columns["multipath"].any()


@pytest.mark.parametrize("apart", [0.25, 0.3, 0.75])
def test_a_bounce_misleads_neither_the_unfolding_nor_the_inspection(apart, caplog):
    """With two transmitters, such a pair is two plane waves under the other fold."""
    rng, rig = np.random.default_rng(3), replace(LINE, gain_db=0.1, phase_deg=1)
    scene = singles(rng)[:2]
    for range_m, first in zip((10, 13, 16, 19, 22), (-0.6, -0.4, -0.2, 0, -0.1), strict=True):
        scene += bounce(rng, first, first + apart, range_m, speed=3, level=2)
    recording = rig.recording([rig.frame(scene, AT_REST, rng)])
    for unfolds in (False, True):
        points = next(recording.points(unfold_doppler=unfolds))
        is_marked = points.columns["multipath"]
        assert is_marked.tolist() == [False] * 2 + [True] * 10 and points.array_error < 0.003
        np.testing.assert_allclose(points.columns["speed_m_per_s"][is_marked], 3, atol=0.1)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("method", ["cadmm", "fit", "fft"])
def test_an_image_leaves_a_bounce_out_unless_it_is_not_cleaned(method):
    rng = np.random.default_rng(4)
    recording = LINE.recording([LINE.frame(bounce(rng, -0.2, 0.55) + singles(rng), AT_REST, rng)])
    cleaned, whole = (
        next(recording.images(method=method, no_cleaning=keeps)) for keeps in (False, True)
    )
    at_bounce = np.abs(whole.range_m - 12) < 0.7
    assert cleaned.power[at_bounce].sum() < 0.01 * whole.power[at_bounce].sum()
    assert cleaned.power[~at_bounce].sum() == pytest.approx(whole.power[~at_bounce].sum(), rel=0.05)
    assert next(recording.points(no_cleaning=True)).columns["multipath"].sum() == 2


def test_arrays_that_cannot_show_a_bounce_mark_nothing():
    rng = np.random.default_rng(5)
    frame = LINE.frame(bounce(rng, -0.2, 0.55), AT_REST, rng)
    for recording in (
        LINE.recording([frame], channels="0:4"),
        Recording([frame], positions=[0, 1, 2, 3, 4, 5, 6, 9], transmitters=2),
    ):
        points = next(recording.points())
        assert len(points) and not points.columns["multipath"].any()


def test_the_bounce_between_the_two_walkers_of_a_real_frame():
    """They are in range bin 60, at 6.7 and -12 degrees. The path over both is 10 bins longer."""
    recording = Recording(shared("recordings/ti_2tx4rx_frame.npy"), array="ula8", transmitters=2)
    columns = next(recording.points()).columns
    is_marked = columns["multipath"]
    at_70 = columns["angle_deg"][is_marked & (columns["range_bin"] == 70)]
    np.testing.assert_allclose(np.sort(at_70), [-12, 6.7], atol=1)
    assert columns["range_bin"][is_marked].min() > 62 and columns["doppler_bin"][is_marked].all()
