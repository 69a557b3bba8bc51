"""Arrays off the lattice: their conventions, their halves of space, and measured tables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import ArbitraryArray, Estimator, InputError, LinearArray, radar
from keras_cadmm.evaluation import simulate
from tests.blocks import (
    IN_SPACE,
    RING,
    ULA8,
    UNEVEN,
    coupled,
    errors_deg,
    exact,
    snapshots,
    table_of,
    waves,
)
from tests.support import noise

PATCH = np.random.default_rng(0).uniform(-0.8, 0.8, (9, 2))
TILT = np.radians(20)
# Positions, a direction that they find, and one that looks the same but is not searched.
HALVES = {
    "along x": (UNEVEN, (40, 0), (140, 0)),
    "along x, in the plane": (np.outer(UNEVEN, [1, 0]) + 3, (-40, 0), (-140, 0)),
    "along y": (np.outer(UNEVEN, [0, -1]), (130, 0), (-130, 0)),
    "askew": (np.outer(UNEVEN, [0.6**0.5, 0.4**0.5]), (-110, 0), (-148.4630, 0)),
    "upright": (PATCH @ [[1, 0, 0], [0, 0, 1]], (-35, -20), (-145, -20)),
    "level": (PATCH @ [[1, 0, 0], [0, 1, 0]] - 2, (150, 35), (150, -35)),
    "on edge": (PATCH @ [[0, 1, 0], [0, 0, 1]], (120, -30), (-120, -30)),
    "tilted": (PATCH @ [[1, 0, 0], [0, -np.sin(TILT), np.cos(TILT)]], (0, -30), (180, -70)),
}
IN_SPACE_FIT = Estimator.for_array(ArbitraryArray(IN_SPACE + 5))


def left_of(model, truth):
    likeness = np.abs(np.sum(model * truth.conj(), -1)) ** 2
    return 1 - likeness / np.sum(np.abs(model) ** 2, -1) / np.sum(np.abs(truth) ** 2, -1)


def test_a_ring_starts_ahead_and_goes_clockwise():
    np.testing.assert_allclose(
        ArbitraryArray.circular(4, 2).positions, [[0, 2], [2, 0], [0, -2], [-2, 0]], atol=1e-12
    )
    array, angle_deg = ArbitraryArray.circular(5, radius=0.42), np.arange(-179, 181, 7.0)
    found = Estimator.for_array(array).estimate(waves(RING, angle_deg))
    np.testing.assert_allclose(found.angle_deg[:, 0], angle_deg, atol=1e-3)
    assert (found.count == 1).all() and not hasattr(found, "elevation_deg")


@given(st.floats(-180, 180), st.floats(-90, 90), st.floats(0, 6))
def test_any_direction_in_space_with_its_amplitude_at_the_origin(azimuth, elevation, phase):
    wave = waves(IN_SPACE + 5, azimuth, elevation)
    np.testing.assert_allclose(IN_SPACE_FIT.array.response(azimuth, elevation), wave, atol=1e-4)
    found = IN_SPACE_FIT.estimate(2 * np.exp(1j * phase) * wave)
    assert exact(found, [azimuth], 2e-3, [elevation]) == 1
    assert found.amplitude[0] == pytest.approx(2 * np.exp(1j * phase), abs=2e-3)


@pytest.mark.parametrize("name", HALVES)
def test_only_the_half_ahead_or_above_is_searched(name, caplog):
    positions, seen, hidden = HALVES[name]
    fit = Estimator.for_array(ArbitraryArray(positions))
    for angles in (seen, hidden):
        assert exact(fit.estimate(waves(positions, *angles)), seen[:1], 0.02, seen[1:]) == 1
    assert not caplog.messages


def test_a_nearly_level_array_is_still_searched_above_only():
    positions = np.c_[PATCH, np.random.default_rng(1).uniform(-0.005, 0.005, 9)]
    y = snapshots(np.random.default_rng(0), waves(positions, [[70]] * 50, 25), 100, 20)
    assert (
        exact(
            Estimator.for_array(ArbitraryArray(positions)).estimate(y, joint=True), [70], 0.5, [25]
        )
        > 0.97
    )


@pytest.mark.parametrize(
    ("axis", "seen", "unseen"), [(0, "angle", "elevation"), (2, "elevation", "angle")]
)
def test_a_line_in_space_says_which_angle_it_cannot_show(axis, seen, unseen, caplog):
    positions = np.outer(UNEVEN, np.eye(3)[axis])
    y = waves(positions, **{"angle_deg": 0, f"{seen}_deg": 25})
    (target,) = Estimator.for_array(ArbitraryArray(positions)).estimate(y)
    assert vars(target)[f"{seen}_deg"] == pytest.approx(25, abs=1e-3)
    assert vars(target)[f"{unseen}_std_deg"] == 90 and "on one line" in caplog.text


def test_it_finds_what_the_lattice_finds():
    y = simulate(LinearArray.named("ula8"), 300, 25, targets=(2, 2)).snapshots
    ours, theirs = (
        Estimator.for_array(a).estimate(y) for a in (ArbitraryArray(ULA8), LinearArray(range(8)))
    )
    is_same = np.isclose(ours.angle_deg, theirs.angle_deg, atol=0.1, equal_nan=True).all(-1)
    assert is_same.mean() > 0.9
    for name in ("amplitude", "angle_std_deg", "noise_variance"):
        ratio = (getattr(ours, name) / np.nan_to_num(getattr(theirs, name), nan=1))[is_same]
        assert np.nanmedian(np.abs(ratio - 1)) < 0.02


@pytest.mark.parametrize(
    ("positions", "is_ambiguous"),
    [
        (RING, False),
        (ULA8, False),
        ([0, 0.5], False),
        (IN_SPACE, False),
        (ArbitraryArray.circular(8, 0.6).positions, False),
        (2 * ULA8, True),
        (1.2 * ULA8, True),
        (ArbitraryArray.circular(4, 0.5).positions, True),
        (ArbitraryArray.circular(6, 1.0).positions, True),
        (np.c_[ULA8, 0.015 * (-1) ** np.arange(8)], True),
        ([[x, 0, z] for x in range(3) for z in range(3)], True),
    ],
)
def test_an_ambiguous_geometry_gets_a_warning(positions, is_ambiguous, caplog):
    Estimator.for_array(ArbitraryArray(positions))
    assert ("ambiguous" in caplog.text) == is_ambiguous


def test_metres_that_fit_no_lattice_give_an_arbitrary_array(caplog):
    array = LinearArray.from_metres(0.2 + UNEVEN * 299_792_458 / 77e9, 77e9)
    np.testing.assert_allclose(array.positions, UNEVEN, atol=1e-9)
    assert isinstance(array, ArbitraryArray) and "fit no lattice" in caplog.text


@pytest.mark.parametrize(
    ("response", "angle_deg", "snr_db", "most_left"),
    [
        (coupled, np.arange(-60, 61, 2.0), 300, 1e-6),
        (coupled, np.arange(-60, 61, 5.0), 300, 1e-4),
        (coupled, np.arange(60, -61, -1.0), 15, 0.006),
        (coupled, np.random.default_rng(0).uniform(-80, 80, 100), 30, 0.001),
        (coupled, np.repeat(np.arange(-90, 91, 3.0), 3), 25, 0.001),
        (lambda a: coupled(a, 86), np.random.default_rng(1).uniform(-70, 70, 195), 15, 0.02),
        (
            lambda a: waves(RING, a) * (1.2 + np.cos(np.radians(a[:, None] - 72 * np.arange(5)))),
            np.arange(0, 360, 10.0),
            35,
            4e-4,
        ),
        (lambda a: waves(RING + 30, a), np.arange(-180, 181, 15.0), 300, 1e-8),
        (lambda a: waves(RING, a), np.r_[120:180:5, -180:-100:5].astype(float), 40, 1e-4),
        (
            lambda a: np.exp(-(((a[:, None] - [-30, -10, 10, 30]) / 25) ** 2)) + 0j,
            np.arange(-40, 41, 2.0),
            50,
            2e-5,
        ),
    ],
    ids=[
        "exact",
        "sparse",
        "noisy",
        "uneven",
        "repeated",
        "long",
        "round",
        "off centre",
        "behind",
        "by amplitude",
    ],
)
def test_a_table_gives_the_response_between_its_angles(
    response, angle_deg, snr_db, most_left, caplog
):
    array = ArbitraryArray.measured(angle_deg, table_of(response, angle_deg, snr_db))
    between = np.random.default_rng(0).permutation(angle_deg)[:40] + 0.7
    between = between[
        np.isfinite(array.response(between)[:, 0]) & (np.abs(np.abs(between) - 90) > 15)
    ]
    assert (
        len(between) > 10 and left_of(array.response(between), response(between)).mean() < most_left
    )
    found = Estimator.for_array(array).estimate(3 * response(between), count=1)
    assert np.median(errors_deg(found, between[:, None])) < 0.15
    sizes = 3 * np.sqrt(np.mean(np.abs(response(between)) ** 2, -1))
    np.testing.assert_allclose(np.abs(found.amplitude[:, 0]), sizes, rtol=0.02)
    assert (
        array.table_error < 2 * 10 ** (-snr_db / 10) + 10 * most_left and "table" not in caplog.text
    )


def test_only_a_tables_sector_is_searched():
    angle_deg = np.arange(-20, 41.0)
    array = ArbitraryArray.measured(angle_deg, coupled(angle_deg))
    assert np.isfinite(array.response([-21, -20, 40, 41])[:, 0]).tolist() == [
        False,
        True,
        True,
        False,
    ]
    y = snapshots(np.random.default_rng(0), coupled(np.array([[40.5, 0], [39.5, -19.5]])), 50, 30)
    found = Estimator.for_array(array).estimate(y, joint=True, count=2)
    np.testing.assert_allclose(np.sort(found.angle_deg)[:, :2], [[0, 40], [-19.5, 39.5]], atol=0.1)


def test_a_noisy_table_does_not_split_a_strong_source():
    rng, angle_deg = np.random.default_rng(0), np.arange(-60, 61, 2.0)
    fit = Estimator.for_array(ArbitraryArray.measured(angle_deg, table_of(coupled, angle_deg, 20)))
    y = snapshots(rng, coupled(truth := rng.uniform(-55, 55, (200, 1))), 200, 50)
    for found in (
        fit.estimate(y, joint=True),
        fit.estimate(y[:, 0]),
        fit.estimate(y[:, 0], noise_variance=1e-5),
    ):
        assert exact(found, truth, 1) > 0.95


def test_a_bad_row_and_a_hole_are_named(caplog):
    angle_deg = np.arange(-60, 61, 2.0)
    rows = table_of(coupled, angle_deg)
    rows[40] = noise(np.random.default_rng(0), 12)
    array = ArbitraryArray.measured(angle_deg, rows)
    assert (
        "rows at 20 degrees" in caplog.text
        and left_of(array.response(20), coupled(np.array(20))) < 0.002
    )
    kept = np.abs(angle_deg + 10) > 40
    ArbitraryArray.measured(angle_deg[kept], rows[kept])
    assert "too few rows around" in caplog.text


@pytest.mark.parametrize(
    ("channels", "angle_deg"),
    [
        (12, np.arange(-60, 61, 15)),
        (12, np.arange(-90, 91, 20)),
        (8, np.arange(-90, 91, 30)),
        (32, np.arange(-60, 61, 10)),
        (86, np.arange(-60, 61, 3)),
        (86, np.degrees(np.arcsin(np.arange(-0.9, 0.9, 0.04)))),
    ],
)
def test_a_table_that_is_too_coarse_is_refused(channels, angle_deg):
    for rows in (
        waves(np.arange(channels) / 2, angle_deg),
        table_of(lambda a: coupled(a, channels), angle_deg),
    ):
        with pytest.raises(InputError, match="too coarse"):
            ArbitraryArray.measured(angle_deg, rows)


@given(st.integers(0, 10**6), st.integers(3, 16), st.floats(0.3, 3), st.sampled_from([45, 90, 180]))
def test_a_table_is_refused_or_right(seed, channels, step_beamwidths, reach):
    rng = np.random.default_rng(seed)
    places, gains = rng.uniform(0, channels / 4, (channels, 2)), 1 + 0.3 * noise(rng, channels)
    angle_deg = np.arange(-reach, reach, step_beamwidths * 57 / np.ptp(places))
    try:
        array = ArbitraryArray.measured(
            angle_deg, table_of(lambda a: waves(places, a) * gains, angle_deg)
        )
    except InputError:
        assert step_beamwidths > 0.5 or len(angle_deg) < 8
        return
    between = (angle_deg[1:] + angle_deg[:-1]) / 2
    assert left_of(array.response(between), waves(places, between) * gains).mean() < 0.01


ANGLES = np.arange(-60, 61, 4.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ArbitraryArray(np.zeros((3, 8))), r"\(M, 3\), got \(3, 8\)"),
        (lambda: ArbitraryArray([0, np.nan]), "finite"),
        (lambda: ArbitraryArray([1]), "channels"),
        (lambda: ArbitraryArray([0, 0.002, 0.005]), "in metres"),
        (lambda: Estimator.for_array(ArbitraryArray(1000 * IN_SPACE)), "unit of the positions"),
        (lambda: ArbitraryArray.circular(5, 0), "radius"),
        (lambda: ArbitraryArray.measured(ANGLES, coupled(ANGLES).T), "one row for each angle"),
        (lambda: ArbitraryArray.measured(ANGLES, np.abs(coupled(ANGLES))), "complex"),
        (
            lambda: ArbitraryArray.measured(ANGLES, coupled(ANGLES) * (ANGLES != 0)[:, None]),
            "row 15",
        ),
        (lambda: ArbitraryArray.measured(ANGLES[:4], coupled(ANGLES[:4])), "at least 5"),
        (lambda: ArbitraryArray.measured(ANGLES, coupled(0 * ANGLES)), "all rows are alike"),
        (
            lambda: ArbitraryArray.measured(ANGLES, noise(np.random.default_rng(0), 31, 12)),
            "too noisy",
        ),
        (lambda: IN_SPACE_FIT.spectrum(np.ones(10, complex)), "need the elements on a lattice"),
        (lambda: Estimator.load("cadmm-ula8", array=ArbitraryArray(ULA8)), "on a lattice"),
        (lambda: simulate(ArbitraryArray(ULA8), 1, 10), "on a lattice"),
        (
            lambda: radar.calibrate(
                np.ones((1, 12), complex), ArbitraryArray.measured(ANGLES, coupled(ANGLES)), 80
            ),
            "80 lies outside the table",
        ),
        (lambda: Estimator.for_array(ArbitraryArray(ULA8), "tensorflow"), "not in TensorFlow"),
        (lambda: Estimator.for_array(ArbitraryArray(ULA8), method="music"), "expected one of nomp"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
