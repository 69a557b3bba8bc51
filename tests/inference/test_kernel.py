"""The kernel against NumPy. It imports no TensorFlow, so it runs under the sanitizers too."""

import multiprocessing
import re
from ast import literal_eval
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.geometry.grid import gram_eigenvalues
from keras_cadmm.geometry.planar import named_array
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.estimator import from_weights
from keras_cadmm.inference.kernel import binding, build
from keras_cadmm.weights import FrozenWeights
from tests.support import SLA30, agreement, assert_close, dictionary, noise, plane_waves, soft


@pytest.fixture(params=binding.instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("KERAS_CADMM_ISA", request.param)
    return request.param


def test_the_kernel_was_built():
    assert Estimator.load("cadmm-sla30").backend == "kernel"


@pytest.mark.parametrize("size", [1 << power for power in range(5, 14)])
def test_spectrum_equals_numpy_at_every_size(instruction_set, size):
    rng, array = np.random.default_rng(size), LinearArray([5, -3, 0, 5, 11, 2, 8])
    resolvents = 4 / (gram_eigenvalues(array, size) + 4) * (1 + 0.1 * noise(rng, 4, size))
    rho, beta = rng.uniform(3, 5, 4), rng.uniform(0.5, 1, 5) / size
    weights = FrozenWeights("cadmm", array, size, False, resolvents, beta, rho)
    y = noise(rng, 3, array.size)
    y_f, u = y @ dictionary(array, size).conj(), np.zeros((3, size))
    for layer in range(4):
        z = soft(u, beta[layer])
        u = np.fft.ifft(resolvents[layer] * np.fft.fft(y_f / rho[layer] + 2 * z - u)) + u - z

    estimator = from_weights(weights, "kernel")
    narrowed = (instruction_set, size) == ("avx512", 32)
    assert estimator._backend.instruction_set == ("avx2" if narrowed else instruction_set)
    assert_close(estimator.spectrum(y), soft(u, beta[-1]), 1e-3)
    found = estimator.estimate(plane_waves(array, [-20, 35], [1, 0.5j]))
    np.testing.assert_allclose(found.angle_deg[: found.count], [-20, 35], atol=0.01)


@pytest.mark.parametrize("name", ["ula8", "sla30", "ula86"])
def test_every_instruction_set_gives_the_same_targets(name, monkeypatch):
    y = simulate(LinearArray.named(name), 500, 15).snapshots
    widest = Estimator.load(f"cadmm-{name}").estimate(y)
    for narrower in binding.instruction_sets():
        monkeypatch.setenv("KERAS_CADMM_ISA", narrower)
        found = Estimator.load(f"cadmm-{name}").estimate(y)
        assert agreement(found.angle_deg, widest.angle_deg) >= 0.99


@pytest.mark.parametrize("channels", [2, 3, 15, 17, 33, 144, 1024])
def test_the_largest_fit_stays_inside_its_memory(instruction_set, channels):
    estimator = Estimator.for_array(LinearArray(range(channels)))
    y = noise(np.random.default_rng(channels), 3, channels)
    assert (estimator.estimate(y, count=estimator.max_targets).count == estimator.max_targets).all()


@given(st.lists(st.floats(width=32), min_size=16, max_size=16))
def test_any_floats_give_a_sound_result(values):
    y = np.array(values, np.float32).view(np.complex64)
    found = Estimator.load("cadmm-ula8").estimate(y)
    assert found.valid == np.isfinite(y).all()
    for field in (found.angle_deg, found.amplitude, found.angle_std_deg):
        assert np.isfinite(field).tolist() == [slot < found.count for slot in range(4)]


@pytest.mark.parametrize("name", ["ula8", "mimo12", "sla30", "aop", "cascade"])
def test_a_result_does_not_depend_on_the_snapshots_beside_it(instruction_set, name):
    """They share vectors, and have other numbers of targets, and other stages of the search."""
    estimator, rng = Estimator.for_array(named_array(name), threads=1), np.random.default_rng(0)
    most = min(estimator.max_targets, 12)
    y = np.concatenate(
        [simulate(estimator.array, 20, s, s, targets=(1, most)).snapshots for s in (0, 20, 90)]
    )
    y[3], y[30, 1] = 0, np.nan
    error = rng.choice([0, 0.02], len(y))
    whole, order = estimator.estimate(y, array_error=error), rng.permutation(len(y))
    for rows in (order, order[:11], *order[:12, None]):
        for field, values in vars(estimator.estimate(y[rows], array_error=error[rows])).items():
            np.testing.assert_array_equal(values, getattr(whole, field)[rows], field)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("channels", [5, 12, 60, 200])
def test_one_snapshots_widest_search_stays_inside_its_memory(instruction_set, channels, planar):
    rng = np.random.default_rng(channels)
    places = rng.choice(256, channels, replace=False)
    array = PlanarArray(np.c_[np.divmod(places, 16)]) if planar else LinearArray(places)
    estimator = Estimator.for_array(array)
    found = estimator.estimate(noise(rng, channels), count=estimator.max_targets, effort=32)
    assert 0 < found.unexplained < 1


def test_threads_change_nothing():
    y = simulate(SLA30, 333, 15).snapshots
    alone, estimator = (
        Estimator.load("cadmm-sla30", threads=1),
        Estimator.load("cadmm-sla30", threads=5),
    )
    np.testing.assert_array_equal(estimator.spectrum(y), alone.spectrum(y))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(estimator.estimate, [y[start:] for start in range(12)]))
    expected = alone.estimate(y)
    for start, found in enumerate(results):
        np.testing.assert_array_equal(found.amplitude, expected.amplitude[start:])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_an_estimator_works_after_a_fork():
    y, estimator = simulate(SLA30, 200, 15).snapshots, Estimator.load("cadmm-sla30", threads=2)
    expected = estimator.estimate(y).count
    context = multiprocessing.get_context("fork")
    parent, child = context.Pipe()
    process = context.Process(target=lambda: child.send(estimator.estimate(y).count), daemon=True)
    process.start()
    assert parent.poll(60)
    np.testing.assert_array_equal(parent.recv(), expected)
    process.join()


def test_an_unknown_instruction_set_is_refused(monkeypatch):
    monkeypatch.setenv("KERAS_CADMM_ISA", "mmx")
    with pytest.raises(InputError, match="expected one of baseline"):
        Estimator.load("cadmm-sla30")


def test_the_binding_lays_its_structures_out_as_the_c_does():
    for structure, file, name in (
        (binding._Model, "portable/cadmm.h", "cadmm_model"),
        (binding._Rows, "host/batch.c", "row_arrays"),
    ):
        source = re.sub(r"/\*.*?\*/", "", (build.SOURCES / file).read_text(), flags=re.S)
        body = re.search(rf"{{([^{{}}]*)}} {name};", source)[1]
        assert re.findall(r"(\w+)[,;]", body) == [field for field, _ in structure._fields_]


def test_the_kernel_has_the_same_constants_as_python():
    source = (build.SOURCES / "portable/constants.inc").read_text()
    defined = dict(re.findall(r"#define (\w+) ([\d.e-]+)f?\b", source))
    expected = {name: value for name, value in vars(constants).items() if name.isupper()}
    assert {name: literal_eval(value) for name, value in defined.items()} == expected


@pytest.mark.parametrize("name", ["xwr1843", "aop", "cascade"])
def test_planar_arrays_on_any_input_and_every_instruction_set(name, monkeypatch):
    array, rng = PlanarArray.named(name), np.random.default_rng(0)
    waves = array.steering(rng.uniform(-0.3, 0.3, (3, 3, 2))).sum(1)
    odd = np.array([0, np.nan, np.inf, 1e-30, 1e30])[:, None] * noise(rng, 5, array.size)
    y = np.concatenate([waves + 0.01 * noise(rng, *waves.shape), odd, np.eye(1, array.size)])
    for options in ({}, {"array_error": 0.02, "min_count": 1}, {"count": 3, "effort": 32}):
        results = []
        for instruction_set in binding.instruction_sets():
            monkeypatch.setenv("KERAS_CADMM_ISA", instruction_set)
            results.append(found := Estimator.for_array(array, "kernel").estimate(y, **options))
            assert (np.isfinite(found.elevation_deg).sum(-1) == found.count).all()
            assert list(found.valid[3:6]) == [True, False, False]
            np.testing.assert_allclose(found.unexplained[:3], results[0].unexplained[:3], atol=1e-3)
