"""The kernel's waves, crossed paths and rigid bodies, against what they were made of."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import LinearArray, PlanarArray
from keras_cadmm.inference.kernel import binding
from keras_cadmm.radar.processing import fold_waves
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.crossed_paths import crossed_paths_of
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.kernel import waves
from keras_cadmm.radar.processing.multipath import _LIMITS
from tests.support import noise

# Each array with its number of transmitters.
ARRAYS = {
    "ula8": (LinearArray.named("ula8"), 2),
    "mimo12": (LinearArray.named("mimo12", 0.45), 3),
    "xwr1843": (PlanarArray.named("xwr1843"), 3),
    "ods": (PlanarArray.named("ods"), 3),
    "cascade": (PlanarArray.named("cascade"), 12),
}


@pytest.fixture(params=binding.instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("KERAS_CADMM_ISA", request.param)


def places(array):
    return np.pad(array.lattice * array.spacing, [(0, 0), (0, 2 - array.axes)])


def sines(rng, array, count):
    return rng.uniform(-0.6, 0.6, (count, 2)) * [1, 0.5 * (array.axes - 1)]


def cells(y, doppler, transmitters):
    turn = np.arange(y.shape[1]) * transmitters // y.shape[1] / transmitters
    recorded = y * np.exp(2j * np.pi * np.outer(doppler, turn))
    folded, bins = (doppler + 0.5) % 1 - 0.5, np.arange(len(y))
    return replace(Echoes.of_snapshots(recorded), doppler=folded, turn=turn, range_bin=bins)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("count", [0, 1, 19])
def test_the_strongest_wave_has_its_direction_under_its_own_fold(name, count, instruction_set):
    (array, transmitters), rng = ARRAYS[name], np.random.default_rng(count)
    true, doppler = sines(rng, array, count), rng.uniform(-4, 4, count)
    y = 1e12 * noise(rng, count, 1) * np.exp(2j * np.pi * true @ places(array).T)
    found = Correction(array=array).waves(cells(y, doppler, transmitters))
    fold = np.rint(doppler).astype(int) % transmitters
    np.testing.assert_array_equal(found.residual.argmin(0), fold)
    assert (found.residual.min(0) < 0.015).all()
    direction = found.direction[:, fold, np.arange(count)]
    np.testing.assert_allclose(direction[::2].T, true, atol=0.01)
    np.testing.assert_allclose(np.linalg.norm(direction, axis=0), 1, atol=1e-3)


@pytest.mark.parametrize("conjugate", [False, True])
def test_the_fit_stands_in_for_the_beams(conjugate, monkeypatch):
    (array, transmitters), rng = ARRAYS["mimo12"], np.random.default_rng(0)
    y = np.exp(2j * np.pi * sines(rng, array, 9) @ places(array).T) + 0.2 * noise(rng, 9, 12)
    echoes = cells(y, rng.uniform(-0.5, 0.5, 9), transmitters)
    correction = Correction(array=array, conjugate=conjugate)
    by_beams = correction.waves(echoes)
    monkeypatch.setattr(fold_waves, "beams_of", lambda *_: None)
    by_fit = correction.waves(echoes)
    np.testing.assert_allclose(by_fit.residual[0], by_beams.residual[0], atol=0.015)
    np.testing.assert_allclose(by_fit.direction[:, 0], by_beams.direction[:, 0], atol=0.005)


@pytest.mark.parametrize(
    ("turn", "period"),
    [
        ((0, 0), 1),
        ((0, 0.5), 2),
        ((0, 1 / 3), 3),
        ((0.25, 0.75), 2),
        ((0, 0.4), 5),
        ((0, 0.025), 32),
    ],
)
def test_the_period_of_the_folds(turn, period):
    assert fold_waves.period_of(turn) == period


@pytest.mark.parametrize("name", ["ula8", "xwr1843", "cascade"])
def test_two_waves_of_different_folds(name, instruction_set):
    (array, transmitters), count = ARRAYS[name], 5
    true = np.array([[-0.5, 0], [0.2, 0]])
    first, second = np.exp(2j * np.pi * true @ places(array).T)
    echoes = cells(np.tile(first, (count, 1)), np.linspace(-0.4, 0.4, count), transmitters)
    other = cells(np.tile(0.5j * second, (count, 1)), echoes.doppler + 1, transmitters)
    echoes = replace(echoes, snapshots=echoes.snapshots + other.snapshots)
    beams = fold_waves.beams_of(array, tuple(echoes.turn), False)
    pairs = waves.wave_pairs(beams, echoes, np.arange(count), np.zeros(count, int))
    assert (pairs.residual[1] < 0.002).all() and (pairs.residual[0] > 0.02).all()
    np.testing.assert_array_equal(pairs.fold[:, 1], [[0] * count, [1] * count])
    np.testing.assert_allclose(pairs.direction[0, :, 1].T, [true[:, 0]] * count, atol=0.01)
    np.testing.assert_allclose(
        np.abs(pairs.amplitude[1, 1] / pairs.amplitude[0, 1]), 0.5, atol=0.02
    )


@pytest.mark.parametrize("name", ARRAYS)
def test_a_crossed_pair_is_fitted_under_any_fold(name, instruction_set):
    (array, transmitters), rng, count = ARRAYS[name], np.random.default_rng(1), 21
    by_turn = places(array).reshape(transmitters, -1, 2)
    sent, heard = (
        np.repeat(by_turn[:, 0], by_turn.shape[1], 0),
        np.tile(by_turn[0], (transmitters, 1)),
    )
    first = sines(rng, array, count) * 0.5 - [0.2, 0]
    second = first + np.c_[rng.uniform(0.55, 0.7, count), np.zeros(count)]
    y = np.exp(2j * np.pi * (first @ sent.T + second @ heard.T))
    y += np.exp(2j * np.pi * (second @ sent.T + first @ heard.T + rng.random((count, 1))))
    doppler = rng.uniform(-2, 2, count)
    echoes, size = cells(y, doppler, transmitters), array.size
    model = crossed_paths_of(array, tuple(range(size)), size // transmitters, tuple(echoes.turn))
    fits = model.fits(echoes, np.ones((4, 32), "f"), True, _LIMITS._replace(of_two_waves=1e9))
    fits = fits[fits["fold"] == np.rint(doppler[fits["cell"]]) % transmitters]
    is_exact = fits["crossed"] < 0.01
    assert is_exact.sum() >= count - 2 and (fits["balance"][is_exact] > 0.9).all()
    fits = fits[is_exact]
    true = np.exp(2j * np.pi * np.stack([first, second], 1)[fits["cell"]] @ places(array).T)
    found = fits["middle"][:, None] + [[1], [-1]] * fits["half_apart"][:, None]
    overlaps = np.abs(np.exp(-2j * np.pi * found @ places(array).T) @ true.swapaxes(1, 2)) / size
    assert (overlaps.max(1) > 0.95).mean() > 0.9


@given(st.floats(0.05, 3.5), st.floats(-180, 180), st.integers(16, 96), st.sampled_from([2, 3, 12]))
def test_a_rigid_body_is_found_among_other_waves(speed, heading_deg, count, period):
    rng, heading = np.random.default_rng(count), np.radians(heading_deg)
    velocity = speed * np.array([np.sin(heading), np.cos(heading), 0])
    azimuth = rng.uniform(-1.1, 1.1, count + count // 3)
    direction = np.array([np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    speeds = -velocity @ direction + rng.normal(0, 0.002, len(azimuth))
    speeds[count:] = rng.uniform(0, period, count // 3)
    given_waves = np.vstack([direction, speeds % period])
    found, fits, nats = waves.rigid_bodies(given_waves, period, 4.0, (0.004, 0.005, 0, 0.003))
    np.testing.assert_allclose(found[0], velocity, atol=0.01)
    assert fits[0, :count].all() and fits[0, count:].mean() < 0.5 and nats[0, :count].min() > 1
