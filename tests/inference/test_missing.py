"""`estimate(y, missing=mask)` fits each snapshot on its other channels."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import ArbitraryArray, Estimator, InputError, LinearArray, PlanarArray
from tests.support import noise

ULA10 = Estimator.for_array(LinearArray(range(10)), method="nomp")


def waves(positions, angle_deg, amplitude):
    """Written out, for positions in half wavelengths."""
    phase = np.pi * np.sin(np.radians(angle_deg))[..., None] * np.asarray(positions)
    return (np.asarray(amplitude)[..., None] * np.exp(1j * phase)).sum(-2)


def random_mask(rng, rows, channels, missing):
    return rng.random((rows, channels)).argsort(1) < missing


@pytest.mark.parametrize(
    ("apart", "floor"), [(2, 0.87), (4, 0.94), (6, 0.96), (10, 0.99), (20, 0.99)]
)
def test_two_targets_are_found_with_three_of_ten_channels_missing(apart, floor):
    rng = np.random.default_rng(apart)
    truth = rng.uniform(-30, 30 - apart, (4000, 1)) + np.array([0, apart])
    y = waves(range(10), truth, np.exp(2j * np.pi * rng.random(truth.shape)))
    y += 0.01 * noise(rng, *y.shape)
    mask = random_mask(rng, *y.shape, 3)
    found = ULA10.estimate(np.where(mask, 0, y), missing=mask)
    is_near = np.abs(np.sort(found.angle_deg[:, :2]) - truth) <= 2
    assert np.mean((found.count == 2) & is_near.all(1)) >= floor


@pytest.mark.parametrize("name", ["ula8", "ula30", "sla30"])
@pytest.mark.parametrize("options", [{}, {"noise_variance": 0.01}, {"array_error": 0.02}])
def test_a_row_gets_the_result_of_the_array_of_its_channels(name, options):
    rng, array = np.random.default_rng(0), LinearArray.named(name)
    gains = np.exp(0.3 * noise(rng, array.size))
    angle_deg = rng.uniform(-50, 0, (6, 1)) + np.array([0, 40])
    y = gains * (waves(array.positions, angle_deg, [1, 0.7j]) + 0.1 * noise(rng, 6, array.size))
    mask = random_mask(rng, *y.shape, array.size // 5)
    mask[0] = np.arange(array.size) == 0  # the amplitude's phase is still that at position 0
    whole = Estimator.for_array(array, calibration=gains)
    found = whole.estimate(y, missing=mask, count=2, **options)
    for row, is_kept in enumerate(~mask):
        part = LinearArray(np.array(array.positions)[is_kept])
        alone = Estimator.for_array(part, method="nomp", calibration=gains[is_kept])
        expected = alone.estimate(y[row, is_kept], count=2, **options)
        for field, share in [("angle_std_deg", 0.03), ("amplitude", 0.01)]:
            values = getattr(found, field)[row, :2]
            assert values == pytest.approx(getattr(expected, field)[:2], rel=share)
        assert found.angle_deg[row, :2] == pytest.approx(expected.angle_deg[:2], abs=0.03)
        assert found.noise_variance[row] == pytest.approx(expected.noise_variance, rel=0.02)


@given(st.integers(0, 2**32), st.sampled_from([0, np.nan, np.inf, 1e30]), st.integers(0, 10))
def test_a_row_depends_neither_on_its_gaps_nor_on_its_batch(seed, filler, most):
    rng = np.random.default_rng(seed)
    y = waves(range(10), rng.uniform(-60, 60, (20, 2)), noise(rng, 20, 2)) + 0.1 * noise(
        rng, 20, 10
    )
    mask = random_mask(rng, 20, 10, rng.integers(0, most + 1, (20, 1)))
    together = ULA10.estimate(np.where(mask, filler, y), missing=mask, array_error=0.01)
    assert together.valid.tolist() == ((~mask).sum(1) >= 2).tolist()
    for row in range(0, 20, 4):
        given_mask = mask[row] if mask[row].any() else None
        alone = ULA10.estimate(y[row], missing=given_mask, array_error=0.01)
        for name, values in vars(alone).items():
            np.testing.assert_array_equal(getattr(together, name)[row], values)


@pytest.mark.parametrize(
    "mask",
    [np.arange(30) % 3 == 1, np.arange(30) >= 10, np.arange(30) % 2 == 1],
    ids=["spread", "short", "every second"],
)
@pytest.mark.parametrize("options", [{}, {"noise_variance": 1}])
def test_the_false_alarm_rate_holds_for_any_spread_of_the_channels(mask, options):
    y = noise(np.random.default_rng(1), 40_000, 30)
    found = Estimator.load("fit-ula30").estimate(y, 0.01, missing=mask, **options)
    assert found.count.mean() == pytest.approx(0.01, rel=0.3)


def test_with_every_second_channel_the_alias_nearest_to_broadside_is_given():
    found = ULA10.estimate(waves(range(10), [20, 50], [1, 0]), missing=np.arange(10) % 2 == 0)
    assert found.angle_deg[0] == pytest.approx(20, abs=0.01)


OTHERS = {
    "planar": lambda: Estimator.for_array(PlanarArray.named("aop")),
    "arbitrary": lambda: Estimator.for_array(
        ArbitraryArray([[x, 0, 0] for x in (0, 0.43, 0.95, 1.3, 1.87, 2.2, 2.81, 3.1)])
    ),
    "repeated positions": lambda: Estimator.for_array(LinearArray([0, 1, 2, 3, 3, 4, 5, 6])),
    "classical": lambda: Estimator.for_array(LinearArray.named("ula8"), method="iaa"),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_every_kind_of_estimator_takes_a_mask(kind):
    rng, estimator = np.random.default_rng(2), OTHERS[kind]()
    truth = rng.uniform(-40, 40, (2, 3))
    y = estimator.array.response(truth) + 0.003 * noise(rng, 2, 3, estimator.array.size)
    mask = random_mask(rng, 6, y.shape[-1], 2).reshape(y.shape)
    mask[0, 0], mask[0, 1, 1:], mask[0, 1, 0] = False, True, False
    found = estimator.estimate(np.where(mask, np.nan, y), missing=mask, count=[[1, 3, 1], [1] * 3])
    assert found.valid.tolist() == [[True, False, True], [True] * 3]
    assert found.count.tolist() == [[1, 0, 1], [1] * 3] and np.isnan(found.angle_deg[0, 1]).all()
    assert found.angle_deg[found.valid, 0] == pytest.approx(truth[found.valid], abs=0.5)


def test_a_block_takes_one_pattern():
    rng = np.random.default_rng(3)
    y = waves(range(10), [-10, 5], noise(rng, 2, 50, 2)) + 0.05 * noise(rng, 2, 50, 10)
    mask = random_mask(rng, 2, 10, 3)[:, None]
    found = ULA10.estimate(np.where(mask, 9, y), joint=True, missing=mask)
    assert found.count.tolist() == [2, 2]
    np.testing.assert_allclose(np.sort(found.angle_deg[:, :2]), [[-10, 5]] * 2, atol=0.2)
    with pytest.raises(InputError, match="the same channels to be missing in all snapshots"):
        ULA10.estimate(y, joint=True, missing=random_mask(rng, 50, 10, 1))


def test_a_count_is_cut_to_what_the_other_channels_resolve():
    y = noise(np.random.default_rng(4), 10)
    assert ULA10.estimate(y, missing=np.arange(10) >= 4, count=5).count == 2


@pytest.mark.parametrize(
    ("mask", "message"),
    [([2, 5], "expected True for each missing sample"), ([True] * 9, r"broadcasts to .*\(3, 10\)")],
)
def test_a_bad_mask_is_named(mask, message):
    with pytest.raises(InputError, match=message):
        ULA10.estimate(np.ones((3, 10), complex), missing=mask)


def test_many_small_arrays_give_one_notice(caplog):
    with caplog.at_level(logging.WARNING):
        for last in range(5, 12):
            Estimator.for_array(LinearArray([0, 1, 3, last]))
    assert caplog.text.count("No shipped model fits") == 1
