import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError, LinearArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.model_folder import shipped_names
from tests.hardware import HARDWARE
from tests.support import SLA30, agreement, assert_close, noise, plane_waves, python, slow

ULA8 = LinearArray.named("ula8")


@functools.cache
def opened(variant):
    if variant in ("kernel", "tensorflow"):
        return Estimator.load("cadmm-ula8", backend=variant)
    return Estimator.for_array(ULA8, method=variant)


@pytest.fixture(params=["kernel", "tensorflow", "nomp", "iaa", "music", "fft", "admm", "ista"])
def estimator(request):
    return opened(request.param)


def test_shipped_models():
    arrays = {
        "cadmm": "aop aop1843 cascade ods sla30 ula12 ula16 ula30 ula8 ula86 xwr1843",
        "cadmm4": "sla30",
        "chadmm": "sla30 ula30",
        "fit": "sla30 ula12 ula16 ula30 ula8 ula86",
        "image": "aop aop1843 awr2944evm bgt60tr13c cascade iwrl6432aop iwrl6432boost ods ula12 "
        "ula16 ula4 ula8 ula86 xwr1843 xwr1843-coarse xwrl6844evm",
        "radmm": "mimo12 mimo16 mra8 sla30",
        "radmm7": "sla30",
    }
    expected = [f"{kind}-{name}" for kind, names in arrays.items() for name in names.split()]
    assert shipped_names() == expected
    for name in expected:
        array = name.split("-")[1]  # an array that has no name is a board's
        assert Estimator.load(name).array.name == array or array in HARDWARE


@pytest.mark.parametrize(
    "name", ["cadmm-sla30", slow("chadmm-ula30"), slow("cadmm-ula86"), "cadmm-ula8"]
)
def test_the_back_ends_agree(name):
    kernel, graph = (Estimator.load(name, backend) for backend in ("kernel", "tensorflow"))
    y = np.concatenate([simulate(kernel.array, 150, snr, snr).snapshots for snr in (0, 15, 35)])
    assert_close(kernel.spectrum(y), graph.spectrum(y), 1e-3)
    for options in (
        {},
        {"noise_variance": 0.05},
        {"count": 2},
        {"min_count": 2},
        {"array_error": 0.01},
        {"array_error": 0.05, "count": 2},
        {"array_error": 0.05, "noise_variance": 0.05, "min_count": 1},
    ):
        plain = [each.estimate(y, effort=0, **options) for each in (kernel, graph)]
        a, b = (each.estimate(y, **options) for each in (kernel, graph))
        assert (a.saturated == b.saturated).mean() >= 0.99
        # In a saturated snapshot many fits are equally poor, and rounding steers the wider search.
        for one, other in (plain, (a[~a.saturated], b[~a.saturated])):
            assert (one.saturated == other.saturated).mean() >= 0.99
            assert agreement(one.angle_deg, other.angle_deg) >= 0.99
            for field in ("amplitude", "angle_std_deg", "noise_variance", "unexplained"):
                values = getattr(one, field), getattr(other, field)
                assert np.isclose(*values, rtol=0.02, equal_nan=True).mean() >= 0.99, field


@pytest.mark.parametrize("method", [None, "nomp"])
def test_the_back_ends_agree_on_an_odd_geometry(method):
    array = LinearArray([6, -4, 0, 6, 10, 2, 18, 14, -10, 4], spacing=0.2)
    gains = 1 + 0.2 * noise(np.random.default_rng(0), array.size)
    y = simulate(array, 400, 20).snapshots.conj() * gains
    a, b = (
        Estimator.for_array(array, name, method=method, calibration=gains, conjugate=True).estimate(
            y
        )
        for name in ("kernel", "tensorflow")
    )
    assert a.count.mean() > 1
    assert agreement(a.angle_deg, b.angle_deg) >= 0.99
    assert agreement(a.amplitude, b.amplitude) >= 0.99


def test_a_target_has_its_angle_and_amplitude(estimator):
    found = estimator.estimate(plane_waves(ULA8, [20], [50j]))
    assert found.count == 1
    assert found.angle_deg[0] == pytest.approx(20, abs=0.4)
    assert found.amplitude[0] == pytest.approx(50j, abs=4)
    assert np.isnan(found.angle_deg[1:]).all() and np.isnan(found.amplitude[1:]).all()


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**17, 2.0**100])
def test_scale_changes_nothing(estimator, scale):
    y = simulate(ULA8, 20, 20).snapshots
    assert_close(estimator.spectrum(y * scale) / np.float64(scale), estimator.spectrum(y), 1e-3)
    assert agreement(estimator.estimate(y * scale).angle_deg, estimator.estimate(y).angle_deg) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_bad_rows_harm_no_other(estimator):
    clean = simulate(ULA8, 6, 30).snapshots
    y = clean.copy()
    y[1], y[2, 3], y[4, 0] = 0, np.nan, np.inf
    found, spectrum = estimator.estimate(y), estimator.spectrum(y)
    assert found.valid.tolist() == [True, True, False, True, False, True]
    assert not found.count[[1, 2, 4]].any() and not spectrum[[1, 2, 4]].any()
    assert found.unexplained[1] == 0 and np.isnan(found.unexplained[2])
    assert (
        agreement(found.angle_deg[[0, 3, 5]], estimator.estimate(clean[[0, 3, 5]]).angle_deg) == 1
    )


def test_any_leading_axes_and_memory_layout(estimator):
    y = simulate(ULA8, 6, 20).snapshots
    cube = np.asfortranarray(y.reshape(2, 3, 8).astype(">c16"))
    cube.flags.writeable = False
    np.testing.assert_array_equal(estimator.spectrum(cube), estimator.spectrum(y).reshape(2, 3, 64))
    found = estimator.estimate(cube)
    assert found.angle_deg.shape == (2, 3, 4) and found.count.shape == (2, 3)
    np.testing.assert_array_equal(found[1].angle_deg, estimator.estimate(y).angle_deg[3:])
    assert estimator.estimate(y[:0]).angle_deg.shape == (0, 4)
    assert estimator.spectrum(y[:0]).shape == (0, 64)


def test_threads_may_share_an_estimator(estimator):
    parts = np.split(simulate(ULA8, 60, 20).snapshots, 6)
    with ThreadPoolExecutor(3) as pool:
        for y, found in zip(parts, list(pool.map(estimator.estimate, parts)), strict=True):
            assert agreement(found.angle_deg, estimator.estimate(y).angle_deg) == 1


def test_blocks_change_nothing():
    y, count = simulate(ULA8, 50, 20).snapshots, np.arange(50) % 3
    estimator = Estimator.load("cadmm-ula8")
    expected = estimator.estimate(y, count=count)
    estimator._backend.block_rows = 7
    np.testing.assert_array_equal(estimator.estimate(y, count=count).amplitude, expected.amplitude)


def test_for_array_takes_a_shipped_model_shifted_and_shuffled(caplog):
    order = np.random.default_rng(0).permutation(30)
    moved = Estimator.for_array(LinearArray(np.array(SLA30.positions)[order] - 7, spacing=0.4))
    assert moved.name == "cadmm-sla30"
    y = simulate(SLA30, 5, 20).snapshots
    expected = np.abs(Estimator.load("cadmm-sla30").spectrum(y))
    assert_close(np.abs(moved.spectrum(y[:, order])), expected, 1e-3)
    assert Estimator.for_array(LinearArray([0, 1, 4, 6])).name == "untrained ADMM"
    assert "untrained ADMM" in caplog.text


def test_an_estimator_pickles_with_its_options():
    estimator = Estimator.load("cadmm-ula8", calibration=np.arange(1, 9) * 1j, conjugate=True)
    y = plane_waves(ULA8, [-33], [1]).conj() * np.arange(1, 9) * 1j
    found = pickle.loads(pickle.dumps(estimator)).estimate(y)
    assert (found.angle_deg[0], found.amplitude[0]) == pytest.approx((-33, 1), abs=1e-3)


@pytest.mark.parametrize(("kind", "backend"), [("chadmm", "kernel"), ("tlista", "tensorflow")])
def test_a_users_own_network_runs_with_the_weights_that_it_had(kind, backend):
    from keras_cadmm.networks import UnfoldedNetwork

    network = UnfoldedNetwork(kind, ULA8, depth=3, beta=0.01, normalize=True)
    gains, y = np.arange(1, 9) * 1j, plane_waves(ULA8, [[-33]], [[2]])
    estimator, expected = Estimator.from_network(network, calibration=gains), network(y)
    network.set_weights([2 * weight for weight in network.get_weights()])
    assert estimator.backend == backend
    assert_close(estimator.spectrum(y * gains), expected, 1e-3)
    assert estimator.estimate(y * gains).angle_deg[0, 0] == pytest.approx(-33, abs=1e-3)


def test_the_kernel_path_never_imports_tensorflow(tmp_path):
    np.save(tmp_path / "y.npy", plane_waves(ULA8, [10], [1]))
    code = """
import contextlib, sys
from keras_cadmm.cli import VERBS, main
assert main(["estimate", "y.npy", "--plot", "y.png"]) == 0
for verb in VERBS:
    with contextlib.suppress(SystemExit):
        main([verb, "--help"])
assert not {"tensorflow", "keras"} & set(sys.modules)
"""
    assert "10.0000" in python(code, cwd=tmp_path).stdout


def test_without_the_kernel_tensorflow_runs_and_says_so_once(tmp_path):
    pytest.importorskip("tensorflow")
    code = """
import numpy as np
from keras_cadmm import Estimator
for _ in range(2):
    estimator = Estimator.load("cadmm-ula8")
print(estimator.backend, f"{estimator.estimate(1j ** np.arange(8)).angle_deg[0]:.2f}")
"""
    result = python(code, env={"KERAS_CADMM_LIBRARY": tmp_path / "missing.so"})
    assert result.stdout == "tensorflow 30.00\n"
    assert len(result.stderr.splitlines()) == 1 and "not built" in result.stderr


Y = np.ones((2, 8), complex)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.estimate(Y[:, :7]), r"8 channels.*\(2, 7\)"),
        (lambda e: e.spectrum(Y.real), "expected complex"),
        (lambda e: e.estimate(1j), "8 channels"),
        (lambda e: e.estimate(Y, 0), "false_alarm: .* above zero, got 0"),
        (lambda e: e.estimate(Y, 5), "at most 1 false target a snapshot, got 5"),
        (lambda e: e.estimate(Y, count=5), "from 0 to 4"),
        (lambda e: e.estimate(Y, count=1.5), "integers"),
        (lambda e: e.estimate(Y, count=[1, 1, 1]), r"the shape \(2,\), got \(3,\)"),
        (
            lambda e: e.estimate(Y, noise_variance=np.nan),
            "noise_variance: expected numbers from .*got nan",
        ),
        (lambda e: e.load("cadmm-ula9"), "cadmm-sla30.*got 'cadmm-ula9'"),
        (lambda e: e.load("cadmm-ula8", "gpu"), "auto, kernel, tensorflow"),
        (lambda e: e.load("cadmm-ula8", threads=0), "threads: .*at least 1, got 0"),
        (lambda e: e.load("cadmm-ula8", array=SLA30), "model's positions"),
        (lambda e: e.load("cadmm-ula8", calibration=np.ones(7)), "8 gains"),
        (lambda e: e.load("cadmm-ula8", calibration=np.arange(8)), "channel 0"),
        (lambda e: e.for_array([0, 1]), "expected a LinearArray or PlanarArray, got list"),
        (lambda e: e.from_network("cadmm"), "expected a Keras model, got str"),
        (lambda e: e.for_array(SLA30, method="music"), "uniform"),
        (lambda e: e.for_array(SLA30, "kernel", method="iaa"), "NumPy"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(opened("kernel"))


def test_rounding_does_not_move_the_targets_from_a_poor_start():
    """Its peaks crowd around one target. A batch's size changes the rounding, as here."""
    from keras_cadmm.networks import UnfoldedNetwork

    rng = np.random.default_rng(0)
    network = UnfoldedNetwork("admm", ULA8, depth=2, beta=0.01, normalize=True)
    network.set_weights([w * rng.uniform(0.95, 1.05, w.shape) for w in network.get_weights()])
    estimator, y = Estimator.from_network(network), simulate(ULA8, 1000, 20).snapshots
    rounded = y * (1 + 1e-7 * rng.normal(size=y.shape))
    assert agreement(estimator.estimate(y).angle_deg, estimator.estimate(rounded).angle_deg) > 0.99
