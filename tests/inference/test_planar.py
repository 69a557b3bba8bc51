"""Both angles, on scenes that are drawn, bounded and scored apart from the package's own."""

import functools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import assume, example, given
from hypothesis import strategies as st

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm.evaluation import cramer_rao_bound
from tests.support import noise, slow

_PLACES = np.random.default_rng(36).choice(16 * 12, 36, replace=False)
ARRAYS = {name: PlanarArray.named(name) for name in ("xwr1843", "ods", "aop", "cascade")}
ARRAYS["sparse36"] = PlanarArray(np.transpose(np.divmod(_PLACES, 12)))
ODD = {
    "three": PlanarArray([(0, 0), (1, 0), (0, 1)]),
    "L": PlanarArray([(x, 0) for x in range(6)] + [(0, z) for z in range(1, 5)]),
    "repeated": PlanarArray([(-3, 1), (-2, 1), (-2, 1), (0, -1), (1, 0), (-3, 0), (2, 2), (0, 0)]),
    "unequal": PlanarArray([(x, z) for x in range(4) for z in range(3)], (0.3, 0.7)),
    "checkerboard": PlanarArray([(x, z) for x in range(6) for z in range(4) if (x + z) % 2], 0.4),
    "strided": PlanarArray([(2 * x, 3 * z) for x in range(4) for z in range(3)], 0.2),
}


@functools.cache
def opened(array, backend="kernel", method=None):
    return Estimator.for_array(array, backend, method=method)


def waves(array, azimuth_deg, elevation_deg):
    """From the path lengths along each direction in space."""
    a, e = np.radians(azimuth_deg)[..., None], np.radians(elevation_deg)[..., None]
    x, z = np.multiply(array.positions, array.spacing).T
    return np.exp(2j * np.pi * (x * np.sin(a) * np.cos(e) + z * np.sin(e)))


def sines(azimuth_deg, elevation_deg):
    a, e = np.radians(azimuth_deg), np.radians(elevation_deg)
    return np.stack([np.sin(a) * np.cos(e), np.sin(e)], -1)


def beamwidths(array, difference):
    cycles = difference * array.spacing
    return np.linalg.norm(
        (cycles - np.round(cycles)) * (np.ptp(array.positions, axis=0) + 1), axis=-1
    )


def numerical_bound(array, azimuth, elevation, amplitude, variance):
    """The inverse of the Fisher information of all real parameters, by finite differences."""

    def model(p):
        a, e, real, imaginary = p.reshape(4, -1)
        return (real + 1j * imaginary) @ waves(array, a, e)

    p = np.ravel([azimuth, elevation, np.real(amplitude), np.imag(amplitude)]).astype(float)
    slopes = np.array([(model(p + h) - model(p - h)) / 2e-5 for h in 1e-5 * np.eye(len(p))])
    return (
        np.diag(np.linalg.inv(2 / variance * (slopes.conj() @ slopes.T).real)).reshape(4, -1)[:2].T
    )


def scenes(array, targets, count, snr_db=25, seed=0):
    rng, kept = np.random.default_rng(seed), []
    while len(kept) < count:
        angles = rng.uniform(-1, 1, (2, targets)) * [[60], [40]]
        u = sines(*angles)
        if (beamwidths(array, u[:, None] - u) + np.eye(targets)).min() >= 0.8:
            kept.append(angles)
    azimuth, elevation = np.swapaxes(kept, 0, 1)
    amplitude = rng.uniform(0.3, 1, azimuth.shape) * np.exp(2j * np.pi * rng.random(azimuth.shape))
    y = (amplitude[..., None] * waves(array, azimuth, elevation)).sum(1)
    variance = np.mean(np.abs(y) ** 2, -1) / 10 ** (snr_db / 10)
    return (
        y + np.sqrt(variance)[:, None] * noise(rng, *y.shape),
        sines(azimuth, elevation),
        variance,
    )


def matched(array, found, truth, reach=0.4):
    """Whether each scene has exactly its targets."""

    def one(estimate, true):
        distance = beamwidths(array, estimate[: len(true), None] - true)
        return distance[scipy.optimize.linear_sum_assignment(distance)].max() <= reach

    rows = zip(found.count, sines(found.angle_deg, found.elevation_deg), truth, strict=True)
    return np.array([count == len(true) and one(estimate, true) for count, estimate, true in rows])


def test_the_bound_is_the_inverse_of_the_fisher_information():
    array, scene = ODD["repeated"], ([-35, 20], [25, -40], [1, 0.4 - 0.3j])
    bound = cramer_rao_bound(array, scene[0], scene[2], 0.1, elevation_deg=scene[1])
    np.testing.assert_allclose(bound, numerical_bound(array, *scene, 0.1), rtol=1e-5)


@pytest.mark.parametrize("snr_db", [15, 25, 35])
@pytest.mark.parametrize("name", ARRAYS)
def test_one_target_meets_the_bound_and_knows_its_deviations(name, snr_db):
    array, rng, variance = ARRAYS[name], np.random.default_rng(snr_db), 10 ** (-snr_db / 10)
    for direction in ((20.3, 30.1), (-41.7, -8.4)):
        y = waves(array, *direction) + np.sqrt(variance) * noise(rng, 1500, array.size)
        found = opened(array).estimate(y)
        error = np.transpose([found.angle_deg[:, 0], found.elevation_deg[:, 0]]) - direction
        rmse = np.sqrt(np.mean(error**2, 0))
        assert (rmse <= 1.1 * np.sqrt(numerical_bound(array, *direction, 1, variance)[0])).all()
        reported = [
            np.sqrt(np.mean(s[:, 0] ** 2)) for s in (found.angle_std_deg, found.elevation_std_deg)
        ]
        np.testing.assert_allclose(reported, rmse, rtol=0.2)


@pytest.mark.parametrize("name", [*ARRAYS, "L", "unequal", "checkerboard"])
def test_false_targets_on_noise(name):
    array = (ARRAYS | ODD)[name]
    y = noise(np.random.default_rng(0), 25_000, array.size).astype(np.complex64)
    for rate, rows in ((0.001, 25_000), (0.01, 6000), (0.1, 1500)):
        for variance in (None, 1.0):
            found = opened(array).estimate(y[:rows], rate, noise_variance=variance)
            assert 0.5 <= found.count.mean() / rate <= 2


@pytest.mark.parametrize(
    ("name", "targets"), [("xwr1843", 2), ("ods", 2), ("aop", 2), ("sparse36", 5), ("cascade", 8)]
)
def test_exact_scenes(name, targets):
    """No start gives more than 1, so this is within 0.05 of a start from the truth."""
    array = ARRAYS[name]
    y, truth, variance = scenes(array, targets, 1000)
    for given_noise in (variance, None):
        found = opened(array).estimate(y, noise_variance=given_noise)
        assert matched(array, found, truth).mean() >= 0.95


def test_two_targets_half_a_beamwidth_apart_in_elevation():
    array, rng = ARRAYS["aop"], np.random.default_rng(0)
    elevation = np.degrees(np.arcsin(rng.uniform(-0.2, 0.2, (2000, 1)) + np.array([-1, 1]) / 8))
    azimuth = rng.uniform(-30, 30, (2000, 1)) + 0 * elevation
    y = (np.exp(2j * np.pi * rng.random((2000, 2, 1))) * waves(array, azimuth, elevation)).sum(1)
    found = opened(array).estimate(y + 10**-1.25 * noise(rng, *y.shape))
    assert matched(array, found, sines(azimuth, elevation), 0.25).mean() >= 0.9


@pytest.mark.parametrize("method", [None, "nomp", "fft"])
@pytest.mark.parametrize("name", ODD)
def test_odd_layouts(name, method):
    array, rng = ODD[name], np.random.default_rng(1)
    azimuth, elevation = rng.uniform(-30, 30, (2, 50))
    found = opened(array, "auto", method).estimate(2j * waves(array, azimuth, elevation), count=1)
    tolerance = 0.5 if method == "fft" else 0.01
    np.testing.assert_allclose(found.angle_deg[:, 0], azimuth, atol=tolerance)
    np.testing.assert_allclose(found.elevation_deg[:, 0], elevation, atol=tolerance)
    np.testing.assert_allclose(found.amplitude[:, 0], 2j, atol=tolerance / 5)


@given(
    st.lists(st.tuples(st.integers(-3, 3), st.integers(-2, 3)), min_size=3, max_size=12),
    st.tuples(st.floats(0.2, 0.8), st.floats(0.2, 0.8)),
    st.tuples(st.floats(-70, 70), st.floats(-70, 70)),
)
@example(  # where one wave is also the sum of two others
    [(0, 0), (0, 1), (1, -1), (1, 2), (1, 3), (-1, -1), (2, 0), (-2, 1)], (0.25, 0.5), (0, 1)
)
@example([(0, 0), (0, 1), (1, 2), (1, -2), (-1, 2), (-1, -2), (2, 0), (3, 2)], (0.5, 0.3), (0, 1))
def test_any_layout_explains_a_wave_by_a_direction_that_exists(positions, spacing, direction):
    assume(np.linalg.matrix_rank(np.subtract(positions, positions[0])) == 2)
    array = PlanarArray(positions, spacing)
    y = waves(array, *direction)
    found = Estimator.for_array(array).estimate(y, count=1)
    rebuilt = found.amplitude[0] * waves(array, found.angle_deg[0], found.elevation_deg[0])
    np.testing.assert_allclose(rebuilt, y, atol=0.02)


@pytest.mark.parametrize("backend", ["kernel", "tensorflow"])
def test_a_wave_from_no_direction_is_not_reported(backend):
    array = ARRAYS["aop"]
    y = np.exp(2j * np.pi * np.dot(array.positions, [0.48, -0.47])) + 0.5 * waves(array, 10, -20)
    found = opened(array, backend).estimate(y)
    assert found.count == 1 and found.unexplained > 0.5
    np.testing.assert_allclose([found.angle_deg[0], found.elevation_deg[0]], [10, -20], atol=0.01)


@pytest.mark.parametrize("told", ["nothing", "noise", "count", "error"])
@pytest.mark.parametrize(("name", "targets"), [("aop", 2), ("sparse36", 7), slow("cascade", 8)])
def test_the_back_ends_agree(name, targets, told):
    array = ARRAYS[name]
    y, _, variance = scenes(array, targets, 100)
    options = {
        "nothing": {},
        "noise": {"noise_variance": variance},
        "count": {"count": targets},
        "error": {"array_error": 0.01, "min_count": 1},
    }[told]
    a, b = (opened(array, backend).estimate(y, **options) for backend in ("kernel", "tensorflow"))
    same = a.count == b.count
    assert same.mean() >= 0.97 and a.count.mean() > 0.9 * targets
    for field, values in vars(a).items():
        close = np.isclose(values[same], getattr(b, field)[same], 0.03, 0.02, equal_nan=True)
        assert close.mean() > 0.98, field


def test_array_errors_and_calibration():
    array, rng = ARRAYS["ods"], np.random.default_rng(2)
    y, truth, variance = scenes(array, 2, 500, 35)
    gains = np.exp(0.1 * rng.standard_normal(12) + 0.15j * rng.standard_normal(12))
    told = {"noise_variance": variance, "min_count": 1}
    blind, allowing = (
        matched(array, opened(array).estimate(y * gains, **told, **more), truth).mean()
        for more in ({}, {"array_error": 0.03})
    )
    assert blind < 0.3 and allowing > 0.8
    calibrated = Estimator.for_array(array, calibration=gains.conj(), conjugate=True)
    assert matched(array, calibrated.estimate((y * gains).conj()), truth).mean() > 0.95


@pytest.mark.parametrize("turn", [[[1, 0], [0, 1]], [[-1, 0], [0, 1]], [[0, -1], [1, 0]]])
def test_a_shipped_model_serves_its_layout_mirrored_turned_and_shifted(turn):
    own = ARRAYS["cascade"]  # which, unlike the others, is no mirror image of itself
    moved = PlanarArray((np.dot(own.positions, turn) + np.array([3, -2]))[::-1])
    y = scenes(own, 2, 5)[0]
    assert opened(moved).name == opened(own).name == "cadmm-cascade"
    a, b = (
        np.sort(np.abs(spectrum).reshape(5, -1))
        for spectrum in (opened(own).spectrum(y), opened(moved).spectrum(y[:, ::-1]))
    )
    np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PlanarArray([(0, 0), (1, 1), (3, 3)]), "one line.*LinearArray"),
        (lambda: PlanarArray([(0, 2), (1, 2)]), "one line.*LinearArray"),
        (lambda: PlanarArray([0, 1, 2]), r"list of \(x, z\)"),
        (lambda: PlanarArray([(0, 0), (1, 0), (0, 0.5)]), "expected integers"),
        (lambda: PlanarArray([(0, 0), (1, 0), (0, 1)], (1, 2, 3)), "one number or a pair"),
        (lambda: PlanarArray([(0, 0), (200, 0), (0, 200)]), "at most 65536 bins"),
        (lambda: Estimator.for_array(ARRAYS["aop"], method="music"), "planar"),
        (lambda: Estimator.load("cadmm-ula12", array=ARRAYS["aop"]), "positions"),
        (lambda: cramer_rao_bound(ARRAYS["aop"], 0, 1, 1), "elevation_deg: expected some"),
        (lambda: cramer_rao_bound(LinearArray([0, 1]), 0, 1, 1, 5), "elevation_deg: expected none"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
