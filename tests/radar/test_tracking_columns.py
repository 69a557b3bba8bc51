"""The columns that a tracker needs, against the truth and against the scatter over many frames."""

from dataclasses import replace

import numpy as np
import pytest

from keras_cadmm import Estimator
from keras_cadmm.radar import Recording
from tests.radar.drives import BIN_M, Rig, body

RIG, AT_REST = Rig(loops=32, gain_db=0, phase_deg=0), np.zeros(3)


def targets(rng, range_bins, doppler_bins, angles_deg, amplitudes, rig=RIG):
    """Radial movers whose beats lie at these bins."""
    angles, speeds = np.radians(angles_deg), np.multiply(doppler_bins, rig.speed_bin)
    towards = np.c_[np.sin(angles), np.cos(angles), 0 * angles]
    ranges = np.multiply(range_bins, BIN_M) - speeds * rig.carrier / 21e12
    scene = body(rng, ranges[:, None] * towards, is_rough=False)
    phases = scene.amplitudes / np.abs(scene.amplitudes)
    return replace(scene, velocities=speeds[:, None] * towards, amplitudes=amplitudes * phases)


def strongest(points, count=1):
    rows = np.sort(np.argsort(-points.columns["amplitude"])[:count])
    return {name: values[rows] for name, values in points.columns.items()}


@pytest.mark.parametrize("dense", [False, True])
def test_the_amplitude_is_right_anywhere_in_a_cell(dense):
    rng, steps = np.random.default_rng(0), np.mgrid[-0.5:0.6:0.25, -0.5:0.6:0.25].reshape(2, -1)
    for offsets in np.array_split(steps, 3, axis=1):
        count = offsets.shape[1]
        range_bins, angles_deg = (
            12 * np.arange(1, count + 1) + offsets[0],
            rng.uniform(-55, 55, count),
        )
        scene = targets(rng, range_bins, rng.integers(-14, 14, count) + offsets[1], angles_deg, 3.0)
        points = next(RIG.recording([RIG.frame(scene, AT_REST, rng)]).points(dense=dense))
        assert np.abs(20 * np.log10(strongest(points, count)["amplitude"] / 3)).max() < 0.25


def test_two_targets_of_one_cell_have_their_own_amplitudes_places_and_snrs():
    rng = np.random.default_rng(1)
    scene = targets(rng, [40.05, 40.45], [5.0, 4.55], [-25, 20], np.array([10, 5.0]))
    columns = next(RIG.recording([RIG.frame(scene, AT_REST, rng)]).points()).columns
    assert len(set(columns["range_bin"])) == len(set(columns["snr_db"])) == 1
    np.testing.assert_allclose(20 * np.log10(columns["amplitude"] / [10, 5]), 0, atol=0.2)
    np.testing.assert_allclose(columns["range_m"], scene.truth(0)[:, 0], atol=0.02 * BIN_M)
    np.testing.assert_allclose(columns["speed_m_per_s"], scene.truth(0)[:, 3], atol=0.02)
    # The second is 6 dB weaker, and loses 2.3 dB more between the bins.
    np.testing.assert_allclose(columns["target_snr_db"], [40, 31.7], atol=0.8)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("snr_db", "offset"), [(10, 0.1), (20, 0.45), (35, 0.25)])
def test_the_stated_deviations_are_the_scatter_from_frame_to_frame(snr_db, offset, dense):
    rng, rig = np.random.default_rng(snr_db), replace(RIG, gain_db=0.5, phase_deg=7)
    bins = np.array([20, 45, 70, 95]) + offset
    scene = targets(rng, bins, np.array([-9, 0, 4, 11]) - offset, [-30, 0, 15, 40], 1.0)
    clean = replace(rig, snr_db=200).frame(scene, AT_REST, rng)
    deviation = (rig.loops * 128 / 1.5**2 / 10 ** (snr_db / 10) / 2) ** 0.5
    frames = clean + rng.normal(0, deviation, (60, *clean.shape, 2)) @ [1, 1j]
    found = [strongest(points, 4) for points in rig.recording(frames).points(dense=dense)]
    for name, stated in (("range_m", "range_std_m"), ("speed_m_per_s", "speed_std_m_per_s")):
        values, deviations = (np.array([each[key] for each in found]) for key in (name, stated))
        ratio = np.sqrt(np.square(deviations).mean() / values.var(0, ddof=1).mean())
        assert ratio == pytest.approx(1, abs=0.2), name

    # The docs' formula for the part of the angle's deviation that changes from frame to frame.
    angles, snrs = (
        np.array([each[key] for each in found]) for key in ("angle_deg", "target_snr_db")
    )
    spread = 2 * np.pi * 0.4934 * np.arange(8).std() * np.cos(np.radians(angles))
    jitter_deg = np.degrees(1 / (spread * np.sqrt(2 * 8 * 10 ** (snrs / 10))))
    assert np.sqrt(np.square(jitter_deg).mean() / angles.var(0).mean()) == pytest.approx(
        1, abs=0.25
    )


def test_an_extended_target_states_that_its_range_wanders():
    rng, found = np.random.default_rng(2), []
    for _ in range(40):
        scene = targets(rng, 50 + rng.uniform(-0.6, 0.6, 5), [3] * 5, [10] * 5, 3.0)
        found.append(strongest(next(RIG.recording([RIG.frame(scene, AT_REST, rng)]).points())))
    stated = np.sqrt(np.mean([np.square(each["range_std_m"]) for each in found]))
    assert 0.3 < stated / np.std([each["range_m"] for each in found]) < 1.5


@pytest.mark.parametrize("kind", ["board", "conjugate", "dead channel"])
def test_the_snapshots_are_each_points_plane_waves(kind):
    rng = np.random.default_rng(3)
    scene = targets(rng, [30, 30, 60], [9.2, 9.2, -12], [-30, 10, 35], 5.0)
    gains = np.exp(2j * np.pi * rng.random(8))
    frame = RIG.frame(scene, AT_REST, rng) * gains[:, None]
    recording = RIG.recording([frame], calibration=gains)
    if kind == "conjugate":
        describe = {"positions": -np.arange(8), "spacing": 0.4934, "transmitters": 2}
        recording = Recording([frame / gains[:, None]], conjugate=True, **describe)
    if kind == "dead channel":
        recording = RIG.recording([frame * (np.arange(8) != 5)[:, None]], calibration=gains)
    points = next(recording.points(field_of_view=32))
    assert points.snapshots.shape == (2, 8) and points.snapshots.dtype == np.complex64
    assert (points.snapshots[:, 5] == 0).all() == (kind == "dead channel")
    estimator = Estimator.for_array(recording.radar.array)
    found = estimator.estimate(points.snapshots, count=2, missing=points.snapshots == 0)
    np.testing.assert_allclose(np.sort(found.angle_deg[:, :2]), [[-30, 10]] * 2, atol=0.3)
    assert next(
        recording.points(min_range_m=20 if kind != "conjugate" else 100)
    ).snapshots.shape == (0, 8)
