"""The kernel's part in a frame, against plain NumPy. It runs under the sanitizers too."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import psi

from keras_cadmm.inference.kernel import binding
from keras_cadmm.radar import cfar
from keras_cadmm.radar.captures import words
from keras_cadmm.radar.processing.cube import NotFinite, cube_of
from keras_cadmm.radar.processing.kernel import frames
from tests.support import assert_close, noise

WAYS = [*binding.instruction_sets(), "no kernel"]


def choose(way, patch):
    if way == "no kernel":
        patch.setattr(frames, "library", lambda: None)
        patch.setattr(words, "library", lambda: None)
    else:
        patch.setenv("KERAS_CADMM_ISA", way)


def windowed_dft(bins):
    time = np.arange(length := len(bins))
    window = np.sin(np.pi * time / length) ** 2 if length > 2 else np.ones(length)
    return np.exp(-2j * np.pi * np.outer(bins, time) / length) * window / window.sum()


@pytest.mark.parametrize("way", WAYS)
@given(chirps=st.integers(1, 70), samples=st.integers(1, 130))
def test_the_cube_is_the_windowed_dft_at_any_size(way, chirps, samples):
    rng, channels = np.random.default_rng(chirps), [3, 0, 1]
    frame, tuning = noise(rng, chirps, 4, samples), noise(rng, 3, samples)
    slow, fast = windowed_dft(np.arange(chirps) - chirps // 2), windowed_dft(np.arange(samples))
    expected = np.einsum("dc,cms,rs->drm", slow, frame[:, channels] * tuning, fast, optimize=True)
    with pytest.MonkeyPatch.context() as patch:
        choose(way, patch)
        cube = cube_of(frame, channels, 2, tuning, 2)
    assert_close(cube.at(np.arange(chirps)[:, None], np.arange(samples)), expected, 1e-5)
    assert_close(cube.power, np.sum(np.abs(expected[..., :2]) ** 2, -1), 1e-5)
    assert (cube.highest == cube.power.max(0)).all()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf, 1e30])
def test_one_sample_without_a_finite_power_is_refused(way, value, monkeypatch):
    choose(way, monkeypatch)
    frame = noise(np.random.default_rng(0), 20, 3, 50)
    frame[11, 2, 30] = value
    with pytest.raises(NotFinite):
        cube_of(frame, range(3), 3, None, 1)


def test_threads_change_nothing():
    frame = noise(np.random.default_rng(0), 256, 12, 512)  # enough for four parts
    one, *more = (cube_of(frame, range(12), 12, None, threads).power for threads in (1, 2, 5))
    assert all((one == power).all() for power in more)
    assert one.mean() == pytest.approx(12 * 1.5**2 / frame[:, 0].size, rel=0.02)


@pytest.mark.parametrize("way", WAYS)
@given(
    chirps=st.integers(1, 30), samples=st.integers(21, 50), scale=st.sampled_from([1e-30, 1, 1e30])
)
def test_the_noise_is_the_greater_geometric_mean(way, chirps, samples, scale):
    power = (scale * np.random.default_rng(samples).gamma(4, 1, (chirps, samples))).astype("f")
    power[chirps // 3, 0] *= 1e3
    with pytest.MonkeyPatch.context() as patch:
        choose(way, patch)
        found, floor = cfar(power, 4)
    rows, level = np.arange(min(21, chirps)) - min(21, chirps) // 2, np.log(power.astype(float))
    sides = [
        np.mean([np.roll(level, (-row, side * k), (0, 1)) for row in rows for k in range(3, 11)], 0)
        for side in (-1, 1)
    ]
    np.testing.assert_allclose(floor, 4 * np.exp(np.maximum(*sides) - psi(4)), rtol=1e-4)
    assert found[chirps // 3, 0] and found.sum() <= 2


@pytest.mark.parametrize("way", WAYS[-2:])
def test_words_are_arranged(way, monkeypatch):
    choose(way, monkeypatch)
    given, out = np.arange(-15, 15, dtype="i2").reshape(3, 10), np.zeros((3, 2, 7), "f")
    words._arrange(given, order := np.array([9, 0, 3, 3, 1, 8, 2], "i4"), out[:, 1])
    assert (out[:, 1] == given[:, order]).all() and not out[:, 0].any()
