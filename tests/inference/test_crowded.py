"""The wider search, on scenes that are drawn and scored apart from the package's own."""

import functools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import Estimator, InputError, LinearArray
from keras_cadmm.evaluation import Scenes
from keras_cadmm.evaluation.metrics import exact_scenes
from tests.support import noise, slow

FLOORS = [
    ("mra8", 3, 0.92, 0.70),
    ("mimo12", 4, 0.94, 0.92),
    ("mimo12", 5, 0.85, 0.30),
    ("mimo16", 6, 0.90, 0.82),
    ("sla30", 12, 0.80, 0.65),
]


def circular(distance):
    return np.abs(distance - np.round(distance))


def crowded(array, targets, count, seed=0, snr_db=20):
    """Snapshots, their frequencies and their noise variance."""
    rng, drawn = np.random.default_rng(seed), np.zeros((0, targets))
    while len(drawn) < count:
        f = np.sort(rng.random((4 * count, targets))) - 0.5
        apart = circular(f - np.roll(f, 1, -1)).min(-1) >= 0.5 / array.span
        drawn = np.concatenate([drawn, f[apart]])[:count]
    amplitude = rng.uniform(0.3, 1, drawn.shape) * np.exp(2j * np.pi * rng.random(drawn.shape))
    y = (amplitude[..., None] * np.exp(2j * np.pi * drawn[..., None] * array.positions)).sum(1)
    variance = np.mean(np.abs(y) ** 2, -1) / 10 ** (snr_db / 10)
    return y + np.sqrt(variance)[:, None] * noise(rng, *y.shape), drawn, variance


def exact(found, frequency, array):
    def one(angle_deg, truth):
        distance = circular(np.sin(np.radians(angle_deg[: len(truth), None])) / 2 - truth)
        return distance[scipy.optimize.linear_sum_assignment(distance)].max() <= 0.5 / array.span

    rows = zip(found.count, found.angle_deg, frequency, strict=True)
    return np.array([count == len(truth) and one(angles, truth) for count, angles, truth in rows])


@pytest.mark.parametrize(("name", "targets", "known", "unknown"), FLOORS)
def test_the_floors(name, targets, known, unknown):
    array = LinearArray.named(name)
    y, frequency, variance = crowded(array, targets, 5000)
    for estimator in (Estimator.for_array(array), Estimator.load(f"radmm-{name}")):
        for given_noise, floor in ((variance, known), (None, unknown)):
            found = estimator.estimate(y, 0.05, noise_variance=given_noise)
            assert exact(found, frequency, array).mean() >= floor


@pytest.mark.parametrize(
    ("channels", "span", "targets"), [(9, 28, 3), (14, 44, 5), (18, 64, 6), (26, 70, 9)]
)
def test_other_sparse_arrays_gain_as_much(channels, span, targets):
    inner = np.random.default_rng(span).choice(np.arange(1, span), channels - 2, replace=False)
    array = LinearArray([0, span, *inner])
    y, frequency, variance = crowded(array, targets, 1000)
    estimator = Estimator.for_array(array)
    for given_noise, floor in ((variance, 0.88), (None, 0.8)):
        plain, wider = (
            exact(estimator.estimate(y, 0.05, noise_variance=given_noise, **e), frequency, array)
            for e in ({"effort": 0}, {})
        )
        assert wider.mean() >= max(floor, plain.mean() + 0.1)


@pytest.mark.parametrize(("backend", "scenes"), [("kernel", 1000), slow("tensorflow", 300)])
def test_more_effort_lets_nomp_take_noise_for_a_larger_crowd(backend, scenes):
    array = LinearArray.named("sla30")
    y, frequency, _ = crowded(array, 12, scenes)
    estimator = Estimator.for_array(array, backend, method="nomp")
    before, after = (
        exact(estimator.estimate(y, 0.05, effort=effort), frequency, array) for effort in (10, 16)
    )
    assert after.mean() >= before.mean() + 0.08


@pytest.mark.parametrize(("name", "floor"), [("ula8", 0.9), ("ula12", 0.78)])
def test_a_full_list_of_strong_targets_is_not_given_up_for_noise(name, floor):
    """Until its last target is fitted, such a snapshot looks like noise."""
    array = LinearArray.named(name)
    y, frequency, _ = crowded(array, array.max_targets, 4000, snr_db=40)
    assert exact(Estimator.for_array(array).estimate(y), frequency, array).mean() > floor


@functools.cache
def in_tensorflow(method):
    return Estimator.for_array(LinearArray.named("mimo16"), "tensorflow", method=method)


@pytest.mark.parametrize("method", [None, slow("nomp")])
@pytest.mark.parametrize("told", ["nothing", "noise", "count", "error"])
def test_the_back_ends_solve_the_same_scenes(method, told):
    array = LinearArray.named("mimo16")

    def solve(estimator, scenes):
        y, frequency, variance = crowded(array, 6, scenes)
        options = {
            "nothing": {},
            "noise": {"noise_variance": variance},
            "count": {"count": 6},
            "error": {"array_error": 0.005, "effort": 4},
        }[told]
        found = estimator.estimate(y, 0.05, **options)
        return found, exact(found, frequency, array)

    kernel = Estimator.for_array(array, method=method)
    assert solve(kernel, 20_000)[1].mean() > 0.8  # the share of 300 scenes would scatter by 0.02
    (a, b), solved = zip(solve(kernel, 300), solve(in_tensorflow(method), 300), strict=True)
    assert (solved[0] == solved[1]).mean() >= 0.98
    both = solved[0] & solved[1]
    apart = np.abs(np.sort(a.angle_deg[both, :6]) - np.sort(b.angle_deg[both, :6]))
    assert np.quantile(apart, 0.99) < 0.05


@given(st.integers(0, 10**6), st.integers(1, 32))
def test_the_wider_search_never_ends_with_a_dearer_fit(seed, effort):
    """With the count given, the cost is the residual."""
    estimator = Estimator.load("radmm-mimo12")
    y = crowded(estimator.array, 5, 10, seed)[0]
    plain, wider = (estimator.estimate(y, count=5, effort=e).unexplained for e in (0, effort))
    assert (wider <= plain).all()


def test_effort_on_the_command_line_and_in_the_c_export(cli, refused, tmp_path):
    from tests.export.programs import check_program

    array = LinearArray.named("mimo16")
    y = crowded(array, 6, 200)[0]
    np.save("y.npy", y)
    estimator = Estimator.load("radmm-mimo16")
    for effort in (0, 6):
        rows = cli(
            "estimate", "y.npy", "--array", "mimo16", "--effort", effort, "--format", "csv"
        ).rows
        assert len(rows) == estimator.estimate(y, effort=effort).count.sum()
        cli("export", "radmm-mimo16", "--format", "c", "--effort", effort, "--out", effort)
        check_program(tmp_path / str(effort), "cc -march=native", [], estimator, y, effort=effort)
    assert "from 0 to 32, got 33" in refused("estimate", "y.npy", "--effort", 33)
    assert "does not search" in refused("estimate", "y.npy", "--model", "fft", "--effort", 3)
    with pytest.raises(InputError, match="effort: expected an integer from 0 to 32, got -1"):
        estimator.estimate(y, effort=-1)


def test_the_packages_own_scoring_agrees():
    array = LinearArray.named("mimo12")
    y, frequency, _ = crowded(array, 4, 500)
    found = Estimator.for_array(array).estimate(y, 0.05, effort=0)
    own = exact_scenes(found.angle_deg, Scenes(y, frequency, frequency), array)
    assert 0.5 < own.mean() < 0.95 and (own == exact(found, frequency, array)).mean() > 0.995
