"""Joint estimates, held against theory and against a few lines of NumPy."""

import functools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import ArbitraryArray, Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm.evaluation import cramer_rao_bound
from keras_cadmm.inference.covariance import in_blocks
from keras_cadmm.inference.general import GeneralFit
from tests.blocks import (
    IN_SPACE,
    RING,
    ULA8,
    UNEVEN,
    board_gains,
    coupled,
    covariance,
    direction,
    errors_deg,
    exact,
    gaussian,
    snapshots,
    table_of,
    waves,
    wishart,
)
from tests.support import noise, shared, slow_but

AOP = PlanarArray.named("aop")
PLACES = {
    "ula8": ULA8,
    "ring": RING,
    "uneven": UNEVEN,
    "space": IN_SPACE,
    "aop": np.array([[x / 2, 0, z / 2] for x, z in AOP.positions]),
}


@functools.cache
def estimator(name):
    if name == "coupled":
        angle_deg = np.random.default_rng(0).uniform(-70, 70, 150)
        return Estimator.for_array(ArbitraryArray.measured(angle_deg, table_of(coupled, angle_deg)))
    lattices = {"ula8": LinearArray.named("ula8"), "aop": AOP}
    return Estimator.for_array(lattices.get(name) or ArbitraryArray(PLACES[name]))


def response(name, *angles):
    return coupled(angles[0]) if name == "coupled" else waves(PLACES[name], *angles)


@pytest.mark.parametrize(
    ("name", "sources", "apart", "times", "snr_db", "coherent", "floor"),
    [
        ("ula8", 2, 6, 4, 15, False, 0.98),
        ("ula8", 2, 4, 100, 3, False, 0.92),
        ("ula8", 2, 7, 100, 5, True, 0.97),
        ("ula8", 2, 15, 100, -10, False, 0.92),
        ("ula8", 4, 9, 20, 10, False, 0.87),
        ("ring", 1, 10, 1, 25, False, 0.98),
        ("ring", 2, 40, 100, 10, True, 0.97),
        ("uneven", 2, 7, 1, 25, False, 0.98),
        ("coupled", 2, 7, 1, 25, False, 0.98),
        ("ula8", 7, 17, 200, 10, False, 0.98),
        ("ring", 4, 90, 200, 10, False, 0.98),
    ],
)
def test_exact_scenes_with_the_count_and_the_noise_unknown(
    name, sources, apart, times, snr_db, coherent, floor
):
    rng, reach = np.random.default_rng(0), 180 if name == "ring" else 30 if sources < 5 else 5
    angle_deg = rng.uniform(-reach, reach, (600, 1)) + apart * (
        np.arange(sources) - (sources - 1) / 2
    )
    y = snapshots(rng, response(name, angle_deg), times, snr_db, coherent)
    found = estimator(name).estimate(y, joint=True)
    assert exact(found, angle_deg, apart / 2) >= floor
    assert found.angle_deg.shape[1] == max(found.count.max(), estimator(name).max_targets)


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("name", ["aop", "space"])
def test_both_angles_of_two_sources(name, coherent):
    rng = np.random.default_rng(0)
    azimuth = rng.uniform(-1, 1, (200, 1)) * (180 if name == "space" else 30) + [-8, 8]
    elevation = rng.uniform(-30, 30, (200, 1)) + np.array([-8, 8])
    y = snapshots(rng, response(name, azimuth, elevation), 50, 15, coherent)
    assert exact(estimator(name).estimate(y, joint=True), azimuth, 4, elevation) >= 0.97


@pytest.mark.parametrize("noise_variance", [None, 1])
@pytest.mark.parametrize("times", [1, 2, 5, 30, 10_000])
@pytest.mark.parametrize(
    "name", slow_but(["ula8", "ring", "aop", "coupled", "space"], "ula8", "ring", "aop")
)
def test_false_sources_on_noise(name, times, noise_variance):
    r = wishart(np.random.default_rng(times), 2500, estimator(name).array.size, times)
    found = estimator(name).estimate_covariance(
        r, times, 0.04, noise_variance=noise_variance, effort=1
    )
    assert 0.02 < found.count.mean() < 0.08


@pytest.mark.parametrize("false_alarm", [0.002, 0.3])
def test_other_rates_of_false_sources(false_alarm):
    r = wishart(np.random.default_rng(0), int(50 / false_alarm) + 500, 8, 100)
    assert (
        0.5
        < estimator("ula8").estimate_covariance(r, 100, false_alarm).count.mean() / false_alarm
        < 2
    )


@pytest.mark.parametrize(("times", "snr_db"), [(1, 25), (3, 15), (100, -5), (100, 30), (2000, -14)])
@pytest.mark.parametrize("name", ["ula8", "ring", "aop", "space"])
def test_a_lone_source_is_at_the_bound_and_knows_it(name, times, snr_db):
    rng, array, blocks = np.random.default_rng(1), estimator(name).array, 1200
    truth = np.array([[20.0], [10.0]])[: array.axes]
    wave = np.tile(response(name, *truth), (blocks, 1, 1))
    if times > 100:
        found = estimator(name).estimate_covariance(
            gaussian(rng, wave * 10 ** (snr_db / 20), times), times
        )
    else:
        found = estimator(name).estimate(snapshots(rng, wave, times, snr_db), joint=True)
    bound = cramer_rao_bound(array, truth[0], 1, 10 ** (-snr_db / 10), *truth[1:], snapshots=times)
    for axis, column in enumerate(["angle", "elevation"][: array.axes]):
        rmse = np.sqrt(np.mean((getattr(found, f"{column}_deg")[:, 0] - truth[axis]) ** 2))
        stated = np.sqrt(np.mean(getattr(found, f"{column}_std_deg")[:, 0] ** 2))
        assert rmse / np.sqrt(bound.ravel()[axis]) == pytest.approx(1, abs=0.1)
        assert stated / rmse == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("times", "snr_db"), [(100, 0), (10_000, -5), (10_000, 40)])
def test_a_close_pair_is_at_the_bound(times, snr_db):
    wave = np.tile(waves(ULA8, [10, 17]) * 10 ** (snr_db / 20), (1000, 1, 1))
    found = estimator("ula8").estimate_covariance(
        gaussian(np.random.default_rng(0), wave, times), times
    )
    bound = cramer_rao_bound(
        estimator("ula8").array, [10, 17], 10 ** (snr_db / 20), 1, snapshots=times
    )
    assert np.mean(found.count == 2) > 0.99
    assert np.mean(errors_deg(found, [10, 17])[found.count == 2] ** 2, 0) / bound == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize("coherence", [0, 0.6, 1])
@pytest.mark.parametrize("name", ["ula8", "space"])
def test_the_stochastic_bound_is_the_inverse_of_fishers_information(name, coherence):
    """By Slepian and Bangs' formula, with all the sources' powers and the noise unknown too."""
    axes, c = estimator(name).array.axes, np.array([1, 0.7 * np.exp(1j)])
    shared_power = coherence * c[0] * c[1].conj()
    true = np.array(
        [*[10, 24, -5, 20][: 2 * axes], 1, 0.49, shared_power.real, shared_power.imag, 0.3]
    )

    def model(p):
        a = np.exp(
            2j
            * np.pi
            * direction(*p[:-5].reshape(axes, 2))[:, : np.size(PLACES[name][0])]
            @ PLACES[name].reshape(-1, np.size(PLACES[name][0])).T
        ).T
        sources = np.array([[p[-5], p[-3] + 1j * p[-2]], [p[-3] - 1j * p[-2], p[-4]]])
        return a @ sources @ a.conj().T + p[-1] * np.eye(len(a))

    slopes = [
        np.linalg.solve(model(true), model(true + h) - model(true - h)) / 2e-4
        for h in 1e-4 * np.eye(len(true))
    ]
    expected = np.linalg.inv(40 * np.einsum("amn,bnm->ab", slopes, slopes).real).diagonal()[
        : 2 * axes
    ]
    bound = cramer_rao_bound(
        estimator(name).array,
        true[:2],
        c,
        0.3,
        *true[2:-5].reshape(-1, 2),
        snapshots=40,
        coherence=coherence,
    )
    np.testing.assert_allclose(bound.T.ravel(), expected, rtol=1e-4)


def test_one_snapshots_bound_is_the_same_on_and_off_the_lattice():
    scene = [[10, 25, np.nan]] * 2, [1, 0.5j, 1], [0.1, 0.2]
    for name, more in (("ula8", ()), ("aop", ([[5, -20, 0]],))):
        expected = cramer_rao_bound(estimator(name).array, *scene, *more)
        np.testing.assert_allclose(
            cramer_rao_bound(ArbitraryArray(PLACES[name]), *scene, *more), expected, 1e-5
        )


@pytest.mark.parametrize("name", ["ula8", "ring", "uneven"])
def test_weak_sources_are_where_the_likelihood_is_highest(name):
    y = snapshots(np.random.default_rng(2), response(name, [[-25, 40]]), 400, -7)[0]
    found = estimator(name).estimate(y, joint=True)

    def left(angle_deg):
        a = response(name, angle_deg).T
        return np.sum(np.abs(y.T - a @ np.linalg.lstsq(a, y.T)[0]) ** 2) / np.sum(np.abs(y) ** 2)

    best = scipy.optimize.minimize(left, [-25, 40], method="Nelder-Mead", options={"fatol": 1e-12})
    assert found.count == 2 and (errors_deg(found, best.x) < 0.2 * found.angle_std_deg[:2]).all()
    assert found.unexplained == pytest.approx(best.fun, rel=1e-3)


def test_amplitudes_are_roots_of_the_mean_power_and_the_noise_is_measured():
    wave = np.tile(waves(ULA8, [-20, 30]) * [[0.5], [3]], (300, 1, 1))
    found = estimator("ula8").estimate(
        1e-5 * snapshots(np.random.default_rng(0), wave, 200, 0), joint=True
    )
    assert np.mean(found.amplitude[:, :2], 0) == pytest.approx([3e-5, 0.5e-5], rel=0.015)
    assert not found.amplitude[:, :2].imag.any() and not found.saturated.any()
    assert found.noise_variance.mean() == pytest.approx(1e-10, rel=0.01)
    assert np.mean(found.angle_deg[:, :2], 0) == pytest.approx([30, -20], abs=0.1)


@pytest.mark.parametrize("array_error", [None, 0.001, 0.07])
@pytest.mark.parametrize(
    ("times", "snr_db"), [(2, 25), (10, 20), (100, 0), (10_000, -8), (10_000, 30)]
)
@pytest.mark.parametrize(("name", "floor"), [("ula8", 0.96), ("aop", 0.96), ("ring", 0.9)])
def test_an_uncalibrated_board_leaves_one_source_one(name, floor, times, snr_db, array_error):
    rng, size = np.random.default_rng(0), estimator(name).array.size
    gains, angle_deg = board_gains(rng, 300, size), rng.uniform(-40, 40, (300, 1))
    r = gaussian(rng, response(name, angle_deg) * gains * 10 ** (snr_db / 20), times, np.abs(gains))
    found = estimator(name).estimate_covariance(r, times, array_error=array_error)
    assert np.mean(found.count == 1) >= floor and np.mean(found.count > 2) <= 0.02
    spread = np.nanmedian(np.abs(found.angle_deg[:, 0] - angle_deg[:, 0])) / 0.6745
    assert 0.6 < np.sqrt(np.nanmean(found.angle_std_deg[:, 0] ** 2)) / spread < 1.6


def test_a_board_that_is_called_ideal_splits_its_source():
    rng = np.random.default_rng(0)
    r = gaussian(rng, 30 * waves(ULA8, [[10]]) * board_gains(rng, 50, 8), 1000)
    assert (estimator("ula8").estimate_covariance(r, 1000, array_error=0).count > 1).all()


@pytest.mark.parametrize("times", [100, 10_000])
def test_a_board_shows_a_source_far_below_its_errors(times):
    rng = np.random.default_rng(0)
    wave = waves(ULA8, [[-15, 10]]) * [[30], [0.6]] * board_gains(rng, 300, 8)
    assert (
        exact(
            estimator("ula8").estimate_covariance(gaussian(rng, wave, times), times), [-15, 10], 5
        )
        > 0.96
    )


def test_a_dead_channel_costs_no_source():
    y = snapshots(np.random.default_rng(0), waves(ULA8, [[-15, 20]] * 100), 1000, 10)
    y[..., 2] = 0
    assert exact(estimator("ula8").estimate(y, joint=True), [-15, 20], 2) > 0.95


def test_too_small_a_count_gives_the_strongest_sources():
    wave = np.tile(waves(RING, [-100, 20, 130]) * [[0.3], [1], [0.2]], (100, 1, 1))
    y = snapshots(np.random.default_rng(0), wave, 500, 30)
    assert exact(estimator("ring").estimate(y, joint=True, count=1), [20], 3) == 1


def test_more_coherent_sources_than_fit_are_flagged():
    rng = np.random.default_rng(0)
    y = noise(rng, 200, 100, 1) * noise(rng, 200, 1, 8) + 0.01 * noise(rng, 200, 100, 8)
    found = estimator("ula8").estimate(y, joint=True)
    assert found.saturated.mean() > 0.8
    y = snapshots(rng, waves(ULA8, [[-15, 10]]) * board_gains(rng, 200, 8), 100, 20, coherent=True)
    assert estimator("ula8").estimate(y, joint=True).saturated.mean() < 0.1


@pytest.mark.parametrize(("elements", "radius"), [(4, 0.2), (6, 0.25), (8, 0.5)])
def test_a_rooms_reverberation_is_no_ring_of_sources(elements, radius):
    rng, array = np.random.default_rng(0), ArbitraryArray.circular(elements, radius)
    fit, truth = Estimator.for_array(array), rng.uniform(-180, 180, (100, 1))
    sides = rng.uniform(-180, 180, (100, 60)), np.degrees(np.arcsin(rng.uniform(-1, 1, (100, 60))))
    echoes = waves(array.positions, *sides) * noise(rng, 100, 60, 1) * (0.3 / 60) ** 0.5
    r = gaussian(rng, 30 * np.concatenate([waves(array.positions, truth), echoes], 1), 300)
    found = fit.estimate_covariance(r, 300)
    assert np.mean(found.count == 1) > 0.5 and np.mean(found.count <= fit.max_targets) > 0.95
    assert np.mean(np.abs((found.angle_deg[:, :1] - truth + 180) % 360 - 180) < 6) > 0.9
    assert found.saturated[found.count == 1].all()
    assert (fit.estimate_covariance(r, 300, min_count=2).count >= 2).all()
    assert (fit.estimate_covariance(r, 300, array_error=0).count > 1).all()
    # As many real sources are kept.
    truth = truth + np.arange(elements // 2 + 1) * 360 / (elements // 2 + 1)
    r = gaussian(rng, 10 * waves(array.positions, truth), 300)
    assert np.mean(fit.estimate_covariance(r, 300).count == truth.shape[1]) > 0.95


def test_count_min_count_and_noise_variance_hold_for_each_block():
    rng, fit = np.random.default_rng(0), estimator("ula8").estimate
    y = snapshots(rng, waves(ULA8, [[-20, 30]] * 6), 50, 10).reshape(2, 3, 50, 8)
    assert fit(y, joint=True, count=[[0, 1, 2], [3, 5, 7]]).count.tolist() == [[0, 1, 2], [3, 5, 7]]
    assert fit(y, joint=True, min_count=[0, 1, 3]).count.tolist() == [[2, 2, 3]] * 2
    assert fit(y, joint=True, noise_variance=[[0.1], [100]]).count.tolist() == [[2] * 3, [0] * 3]
    assert fit(y, joint=True, noise_variance=1e-3).saturated.all()


def test_the_network_starts_a_coherent_crowd_on_a_sparse_array():
    rng, array = np.random.default_rng(0), LinearArray.named("mimo16")
    angle_deg = np.degrees(
        np.arcsin(np.sort(rng.uniform(-0.8, 0.5, (100, 6))) + 0.06 * np.arange(6))
    )
    y = snapshots(rng, waves(np.array(array.positions) / 2, angle_deg), 10, 10, coherent=True)
    started, alone = Estimator.for_array(array), Estimator.for_array(array)
    alone._general = GeneralFit(array, None, False, None)
    shares = [exact(e.estimate(y, joint=True), angle_deg, 1) for e in (started, alone)]
    assert shares[0] > max(0.85, shares[1] + 0.1)


@pytest.mark.parametrize("times", [1, 3, 40])
@pytest.mark.parametrize("name", ["ula8", "ring", "aop"])
def test_a_covariance_gives_what_its_snapshots_give(name, times):
    y = snapshots(np.random.default_rng(0), response(name, [[-30, 35]] * 4), times, 35)
    ours, theirs = (
        estimator(name).estimate(y, joint=True, count=2),
        estimator(name).estimate_covariance(covariance(y), times, count=2),
    )
    np.testing.assert_allclose(np.sort(ours.angle_deg), np.sort(theirs.angle_deg), atol=0.05)
    np.testing.assert_allclose(ours.amplitude, theirs.amplitude, rtol=0.01)


@pytest.mark.parametrize("times", [1, 3, 40])
@pytest.mark.parametrize("name", ["mimo12", "ring"])
def test_gains_and_the_sign_are_undone(name, times):
    array = ArbitraryArray(RING) if name == "ring" else LinearArray.named(name)
    rng, places = (
        np.random.default_rng(0),
        RING if name == "ring" else np.array(array.positions) / 2,
    )
    y, gains = snapshots(rng, waves(places, [[-30, 35]]), times, 60), 1 + noise(rng, array.size) / 2
    adapted = Estimator.for_array(array, calibration=gains, conjugate=True)
    for found in (
        adapted.estimate(y.conj() * gains, joint=True),
        adapted.estimate_covariance(covariance(y.conj() * gains), times),
    ):
        assert exact(found, [-30, 35], 0.5) == 1


@pytest.mark.parametrize("times", [2, 30])
@pytest.mark.parametrize("name", ["ula8", "ring", "space"])
def test_sources_without_noise(name, times):
    y = snapshots(np.random.default_rng(0), response(name, [[-30, 35]] * 20), times, 400)
    for found in (
        estimator(name).estimate(y, joint=True),
        estimator(name).estimate_covariance(covariance(y).astype("F"), times),
    ):
        assert exact(found, [-30, 35], 0.01) == 1 and not found.saturated.any()


def test_directions_fold_as_they_do_for_one_snapshot():
    rng = np.random.default_rng(0)
    y = snapshots(rng, waves(2 * ULA8, [[50]]), 20, 40)
    found = Estimator.for_array(LinearArray(range(8), 1.0)).estimate(y, joint=True)
    assert exact(found, [np.degrees(np.arcsin(np.sin(np.radians(50)) - 1))], 0.05) == 1
    found = estimator("ula8").estimate(
        snapshots(rng, waves(ULA8, [[86]] * 200), 50, 10), joint=True
    )
    assert np.mean(found.count == 1) > 0.98 and (np.abs(found.angle_deg[:, 0]) > 80).all()
    # This phase step belongs to no direction at a quarter of a wavelength.
    y = snapshots(rng, waves(ULA8, [[40]]), 20, 40)
    found = Estimator.for_array(LinearArray(range(8), 0.25)).estimate(y, joint=True)
    assert found.count == 0 and found.unexplained > 0.99


@pytest.mark.parametrize("times", [3, 40])
def test_shapes_and_bad_blocks(times):
    fit, y = (
        estimator("ula8"),
        snapshots(np.random.default_rng(0), waves(ULA8, [[10]] * 6), times, 30),
    )
    y[1], y[2, -1, 3], y[3, 0, 0] = 0, np.nan, np.inf
    with np.errstate(invalid="ignore"):
        r = covariance(y)
    for found in (fit.estimate(y, joint=True), fit.estimate_covariance(r, times)):
        assert found.count.tolist() == [1, 0, 0, 0, 1, 1]
        assert found.valid.tolist() == [True, True, False, False, True, True]
    whole, strided = fit.estimate(y, joint=True), y.reshape(2, 3, times, 8).swapaxes(0, 1)
    np.testing.assert_array_equal(
        fit.estimate(strided, joint=True).angle_deg.swapaxes(0, 1), whole.angle_deg.reshape(2, 3, 4)
    )
    pairs = np.stack([y[0].real, y[0].imag], -1)
    assert [t.angle_deg for t in fit.estimate(pairs, joint=True)] == [
        pytest.approx(whole.angle_deg[0, 0], abs=1e-4)
    ]
    assert fit.estimate(y[:0], joint=True).angle_deg.shape == (0, 4)


def test_an_estimator_pickles_after_a_joint_estimate():
    y = snapshots(np.random.default_rng(0), coupled(np.array([[10]])), 20, 20)
    expected = estimator("coupled").estimate(y, joint=True).angle_deg
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(estimator("coupled"))).estimate(y, joint=True).angle_deg, expected
    )


def test_memory_does_not_grow_with_the_snapshots():
    fit = estimator("ula8").estimate
    y = np.broadcast_to(
        snapshots(np.random.default_rng(0), waves(ULA8, [[10]]), 1, 60)[0].astype("F"),
        (1_000_000, 8),
    )
    fit(y[:20], joint=True)
    tracemalloc.start()
    found, peak = fit(y, joint=True), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.angle_deg[0] == pytest.approx(10, abs=0.05) and peak < y.nbytes / 20


@given(st.lists(st.integers(1, 9), min_size=1, max_size=6), st.integers(1, 12))
def test_a_stream_gives_the_covariances_of_its_blocks(sizes, length):
    y = noise(np.random.default_rng(0), sum(sizes), 3)
    found = [
        (r, n) for part, n in in_blocks(np.split(y, np.cumsum(sizes)[:-1]), length) for r in part
    ]
    blocks = [y[start : start + length] for start in range(0, len(y), length)]
    assert [n for _, n in found] == list(map(len, blocks))
    np.testing.assert_allclose([r for r, _ in found], list(map(covariance, blocks)), atol=1e-12)


Y = snapshots(np.random.default_rng(0), waves(ULA8, [[10]]), 20, 10)[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.estimate(Y[0], joint=True), r"\[..., T, 8\]"),
        (lambda e: e.estimate(Y[:0], joint=True), "T of at least 1"),
        (lambda e: e.estimate(Y, joint=20), "True or False"),
        (lambda e: e.estimate(Y, joint=True, count=8), "from 0 to 7"),
        (lambda e: e.estimate_covariance(Y, 20), r"shape \[..., 8, 8\]"),
        (lambda e: e.estimate_covariance([covariance(Y), Y.T @ Y], 20), "Hermitian .* matrix 1"),
        (lambda e: e.estimate_covariance(covariance(Y).real, 20), "left from right"),
        (lambda e: e.estimate_covariance(covariance(Y) * (1 - np.eye(8)), 20), "semidefinite"),
        (lambda e: e.estimate_covariance(covariance(Y) - np.eye(8) / 2, 20), "semidefinite"),
        (lambda e: e.estimate_covariance(covariance(Y), 0), "snapshots"),
        (
            lambda e: Estimator.for_array(e.array, method="music").estimate(Y, joint=True),
            "not with music",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(estimator("ula8"))


def test_the_radio_sky_of_a_lofar_station():
    data = np.load(shared("recordings/lofar_covariance.npz"))
    fit = Estimator.for_array(ArbitraryArray(data["xyz"]))
    for count in (2, None):
        found = fit.estimate_covariance(data["covariance"], 100_000, count=count)
        assert exact(found, data["angle_deg"][:2], 1, data["elevation_deg"][:2]) == 1


@pytest.mark.parametrize("is_counted", [True, False])
def test_loudspeakers_around_a_tetrahedron_of_microphones(is_counted):
    data, rng = np.load(shared("recordings/pyramic_turntable.npz")), np.random.default_rng(0)
    fit, y = Estimator.for_array(ArbitraryArray(data["xyz"])), data["snapshots"].reshape(-1, 48)
    azimuth, elevation = data["angle_deg"].ravel(), data["elevation_deg"].ravel()
    found = fit.estimate(y, count=1 if is_counted else None)
    assert errors_deg(found, azimuth[:, None], elevation[:, None]).max() < 4
    pairs = rng.integers(0, len(y), (600, 2))
    pairs = pairs[direction(azimuth[pairs], elevation[pairs]).prod(1).sum(-1) <= 0.5]
    sums = (y[pairs] * np.exp(2j * np.pi * rng.random((len(pairs), 2, 1)))).sum(1)
    found = fit.estimate(sums, count=2 if is_counted else None)
    assert (errors_deg(found, azimuth[pairs], elevation[pairs]) < 4).all(-1).mean() > 0.97
