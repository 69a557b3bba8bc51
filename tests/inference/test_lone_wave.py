"""One noise-free wave on any small layout, whatever the caller knows about it."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from keras_cadmm import Estimator, LinearArray, PlanarArray

LINES = st.lists(st.tuples(st.integers(0, 24), st.just(0)), min_size=2, max_size=8)
PLANES = st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=3, max_size=8)
# On these, several waves can add up to exactly one.
TWO_FOR_ONE = [(1, 1), (0, 1), (0, 0), (0, 4), (4, 4), (2, 1), (4, 0), (3, 1)]
THREE_FOR_ONE = [(3, 4), (1, 4), (1, 1), (2, 0), (2, 4), (4, 4), (4, 3), (4, 1)]
KNOWLEDGE = [
    count | errors | {"effort": effort}
    for count, errors, effort in itertools.product(
        [{}, {"min_count": 1}, {"count": 1}],
        [
            {},
            {"noise_variance": 1e-4},
            {"array_error": 0.02},
            {"noise_variance": 1e-4, "array_error": 0.02},
        ],
        [0, 10],
    )
]


def waves(places, angle_deg, elevation_deg):
    azimuth, elevation = np.radians([angle_deg, elevation_deg])
    return np.exp(
        1j * np.pi * np.c_[np.sin(azimuth) * np.cos(elevation), np.sin(elevation)] @ places.T
    )


def check(places, seed, knowledge, **choice):
    places, rng = np.array(places), np.random.default_rng(seed)
    is_planar = np.ptp(places[:, 1]) > 0
    array = PlanarArray(places) if is_planar else LinearArray(places[:, 0])
    estimator = Estimator.for_array(array, **choice)
    angles = rng.uniform(-0.6, 0.6, (2, 8)) * array.field_of_view_deg * [[1], [is_planar]]
    amplitude = rng.uniform(1, 100, 8) * np.exp(2j * np.pi * rng.random(8))
    y = amplitude[:, None] * waves(places, *angles)
    for options in knowledge:
        found = estimator.estimate(y, **options)
        assert (found.count == 1).all(), options
        np.testing.assert_allclose(found.amplitude[:, 0], amplitude, 5e-3, err_msg=str(options))
        np.testing.assert_allclose(found.angle_deg[:, 0], angles[0], atol=0.05)
        if is_planar:
            np.testing.assert_allclose(found.elevation_deg[:, 0], angles[1], atol=0.05)


@given(LINES | PLANES, st.integers(0, 1000), st.sampled_from([None, "nomp"]))
@example([(0, 0), (1, 0), (0, 1)], 0, "nomp")
@example([(0, 0), (1, 0)], 0, "nomp")
@example([(0, 5), (6, 7), (5, 6), (5, 1)], 0, None)
@example([(0, 3), (5, 3), (0, 2), (1, 7)], 0, "nomp")
@example(THREE_FOR_ONE, 0, None)
@example(TWO_FOR_ONE, 0, None)
@example([(0, 0), (0, 2), (4, 1)], 0, None)
@example([(0, 2), (3, 0), (5, 3)], 0, None)
@settings(max_examples=60)
def test_it_comes_back_with_its_direction_and_amplitude(places, seed, method):
    assume(
        np.linalg.matrix_rank(np.subtract(places, places[0]))
        == 1 + any(z != places[0][1] for _, z in places)
    )
    check(places, seed, KNOWLEDGE, method=method)


@pytest.mark.parametrize("places", [[(0, 0), (1, 0), (0, 1)], THREE_FOR_ONE])
def test_in_tensorflow_too(places):
    check(places, 0, KNOWLEDGE[8:9], backend="tensorflow")
