"""The kernel's part in images. These tests also run under the sanitizers."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import Estimator
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.kernel import binding
from keras_cadmm.radar import Recording, range_doppler
from keras_cadmm.radar.processing.dense import dense_cells
from keras_cadmm.radar.processing.kernel import abreast, imaging
from keras_cadmm.radar.processing.maps import MapSettings, RangeDopplerMap
from keras_cadmm.radar.processing.multiplexing import FrameChannels
from tests.support import noise


def lobes(size):
    """Rows of (frequencies, share of the power), by climbing from each bin to its peak."""
    steps, sums = np.array([*itertools.product((0, -1, 1), repeat=size.ndim)]), {}
    for start in np.argwhere(size > 0.01 * size.max()):
        peak = start
        while best := size[*((peak + steps) % size.shape).T].argmax():
            peak = peak + steps[best]
        key = tuple(peak % size.shape)
        sums[key] = sums.get(key, 0) + size[*start] * np.r_[key + start - peak, 1]
    rows = np.array(sorted(sums.values(), key=lambda row: -row[-1])[:16])
    frequency = rows[:, :-1] / rows[:, -1:] / size.shape % 1 - 0.5
    return np.c_[frequency, rows[:, -1] ** 2 / np.sum(rows[:, -1] ** 2)]


def assert_lobes(values, expected, power, error):
    """Those with over a hundredth of the power."""
    found = np.c_[values[:, : expected.shape[1] - 1], values[:, 2] / power]
    for some, others in ((found, expected), (expected, found)):
        distance = np.abs(some[some[:, -1] > 0.01, None] - others).max(-1)
        assert distance.min(1).max() < error


@pytest.mark.parametrize(
    "name", ["image-ula8", "cadmm-ula12", "radmm7-sla30", "image-xwr1843", "cadmm-ods"]
)
def test_side_by_side_the_network_is_the_same(name, monkeypatch):
    estimator, rng = Estimator.load(name), np.random.default_rng(0)
    array, count = estimator.array, 19
    frequency = array.from_vectors(rng.uniform(-0.45, 0.45, (count, 2, array.axes)))
    y = (array.steering(frequency) * noise(rng, count, 2, 1)).sum(1) * 1e3
    y += 10 * noise(rng, *y.shape)
    doppler = rng.uniform(-1, 1, count)
    turn = np.arange(array.size) // 4 / 3
    recorded = y.conj() * np.exp(2j * np.pi * np.outer(doppler, turn))
    network = abreast.Network(read_model(name).weights)
    expected = [lobes(size) for size in np.abs(estimator.spectrum(y))]
    for instruction_set in binding.instruction_sets():
        monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
        waves = imaging.lobes_by(
            network,
            recorded,
            doppler=doppler,
            turn=turn,
            conjugate=True,
            threads=2,
        )
        for cell in range(count):
            power = np.mean(np.abs(y[cell]) ** 2)
            assert_lobes(waves.values[waves.cell == cell], expected[cell], power, 0.005)


@given(st.sampled_from([(32,), (256,), (16, 16), (32, 16)]), st.integers(0, 999), st.floats(0, 1))
def test_the_lobes_of_any_spectrum(shape, seed, share):
    rng = np.random.default_rng(seed)
    size = (rng.random(shape) ** 8 * (rng.random(shape) < share)).astype("f")
    size.flat[0] = 0.5
    waves = imaging.lobes_of(np.stack([0 * size, size]))
    assert (waves.cell == 1).all()
    assert_lobes(waves.values, lobes(size), 1, 1e-4)


@given(st.integers(3, 20), st.integers(24, 70), st.integers(0, 999))
def test_the_cells_of_any_frame_hold_its_echoes_power(chirps, samples, seed):
    rng = np.random.default_rng(seed)
    tone = np.outer(*(np.exp(2j * np.pi * rng.random() * np.arange(n)) for n in (chirps, samples)))
    pattern = 30 * np.exp(2j * np.pi * rng.random((5, 1)))
    frame = (tone[:, None] * pattern + 0.1 * noise(rng, chirps, 5, samples)).astype("F")
    echoes = dense_cells(
        RangeDopplerMap(frame, MapSettings(channels=FrameChannels(width=5, used=range(5))))
    )
    assert echoes.power @ echoes.gathered == pytest.approx(900, rel=0.02)
    cells = range_doppler(frame)[echoes.doppler_bin + chirps // 2, echoes.range_bin]
    np.testing.assert_allclose(echoes.snapshots, cells, atol=1e-3)


@pytest.mark.parametrize("array", ["ula8", "aop"])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e-12, 1, 1e15])
@pytest.mark.parametrize("shape", [(1, 7), (2, 9), (7, 37)])
def test_every_cell_of_noise_at_any_scale(array, scale, shape):
    channels = 8 if array == "ula8" else 12
    frame = scale * noise(np.random.default_rng(0), 1, shape[0], channels, shape[1])
    recording = Recording(frame, array=array, axes="frame,chirp,channel,sample")
    (image,) = recording.images(cfar_false_alarm=0.9, no_cleaning=True)
    assert (image.power >= 0).all() and image.power.sum() <= 2 * scale**2
    assert image.power.any() == (scale >= 1e-12)
