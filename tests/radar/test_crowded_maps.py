"""The searches among many cells give what a comparison of all with all gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm.radar import Recording
from keras_cadmm.radar.processing.cleaners import neighbours, surroundings
from keras_cadmm.radar.processing.nearby import pairs_within, touch_any
from tests.support import noise


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(0, 25))
def test_pairs_within_a_reach_on_an_axis_that_wraps(seed, length, most_reach):
    rng = np.random.default_rng(seed)
    places, others = (rng.integers(0, length, rng.integers(0, 12)) for _ in range(2))
    reach = rng.integers(0, most_reach + 1, len(places))
    apart = np.abs(places[:, None] - others)
    expected = np.argwhere(np.minimum(apart, length - apart) <= reach[:, None])
    found = np.column_stack(pairs_within(places, reach, others, length))
    assert sorted(found.tolist()) == expected.tolist()


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 9))
def test_cells_that_touch_on_a_map_that_wraps(seed, rows, bins):
    rng, shape = np.random.default_rng(seed), np.array([rows, bins])
    cells, others = rng.integers(0, shape, (6, 2)), rng.integers(0, shape, (3, 2))
    apart = np.abs(cells[:, None] - others)
    expected = (np.minimum(apart, shape - apart) <= 1).all(-1).any(-1)
    assert touch_any(tuple(cells.T), tuple(others.T), (rows, bins)).tolist() == expected.tolist()


def test_a_crowded_map_has_the_points_that_every_skirt_would_give(monkeypatch):
    """The kernel looks only at the skirts that reach a cell's tile, and NumPy at all."""
    rng, count = np.random.default_rng(0), 700
    slow = np.exp(2j * np.pi * np.outer(np.arange(120), rng.uniform(-0.45, 0.45, count)))
    fast = np.exp(2j * np.pi * np.outer(rng.uniform(0.02, 0.9, count), np.arange(360)))
    waves = np.exp(1j * np.outer(np.arange(8), rng.uniform(-2, 2, count)))
    waves *= 10 ** rng.uniform(-0.7, 0.7, count)
    frame = (slow[:, None] * waves) @ fast + noise(rng, 120, 8, 360)

    def columns():
        return next(Recording(frame, array="ula8", transmitters=1).points(array_error=0)).columns

    by_tiles = columns()
    for module in (neighbours, surroundings):
        monkeypatch.setattr(module, "searched_map", lambda _: None)
    for name, values in columns().items():
        if name in ("range_bin", "doppler_bin"):
            np.testing.assert_array_equal(by_tiles[name], values)
    assert len(by_tiles["range_bin"]) > 600
