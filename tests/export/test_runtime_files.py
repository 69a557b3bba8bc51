"""The ONNX and LiteRT files, in their stock runtimes."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from ai_edge_litert.interpreter import Interpreter
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_cadmm import Estimator, InputError, LinearArray, PlanarArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.export.runtime_files import runtime_bytes
from keras_cadmm.inference.folder import write_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.model_folder import shipped_names
from keras_cadmm.weights import FrozenWeights
from tests.support import SLA30, assert_close, noise, plane_waves, python, slow_but, soft

each_format = pytest.mark.parametrize("form", ["onnx", "litert"])


def runner(form, content):
    """From complex snapshots to complex spectra."""
    if form == "onnx":
        session = onnxruntime.InferenceSession(content)
    else:
        signature = Interpreter(model_content=content).get_signature_runner("serving_default")

    def run(y):
        iq = np.stack([y.real, y.imag], -1).astype(np.float32)
        if form == "onnx":
            (pairs,) = session.run(["spectrum"], {"iq": iq})
        else:
            pairs = signature(iq=iq)["spectrum"]
        assert pairs.dtype == np.float32
        return pairs @ [1, 1j]

    return run


def exported(cli, form, *arguments):
    assert cli("export", *arguments, "--format", form, "--out", "file").out == "file\n"
    return runner(form, Path("file").read_bytes())


def assert_each_row_close(actual, expected):
    assert actual.shape == expected.shape
    for row, wanted in zip(actual, expected, strict=True):
        np.testing.assert_allclose(row, wanted, rtol=0, atol=1e-3 * np.abs(wanted).max())


@each_format
@pytest.mark.parametrize(
    "name", slow_but(shipped_names(), "chadmm-sla30", "radmm-mimo12", "cadmm-xwr1843", "image-ula4")
)
def test_a_file_agrees_with_the_kernel_at_any_scale_and_batch_size(cli, form, name):
    # Only the kernel's images take a grid as coarse as this model's.
    backend = "tensorflow" if name == "image-xwr1843-coarse" else "kernel"
    run, kernel = exported(cli, form, name), Estimator.load(name, backend)
    sizes = np.array([1, 1, 0, 1e-25, 1e-6, 32767, 1e7, 1e25], "f")[:, None]
    y = sizes * simulate(kernel.array, len(sizes), 20, seed=3).snapshots
    for rows in (y, y[:1], y[2:5]):
        assert_each_row_close(run(rows), kernel.spectrum(rows))


@each_format
def test_a_row_that_is_not_finite_gives_zeros_and_changes_no_other(cli, form):
    run, y = exported(cli, form, "cadmm-ula8"), noise(np.random.default_rng(0), 4, 8)
    expected = run(y) * [[1], [0], [0], [1]]
    y[1, 2], y[2, 0] = np.nan, np.inf
    np.testing.assert_array_equal(run(y), expected)


@each_format
def test_the_calibration_the_sign_and_the_channel_order_are_built_in(cli, form):
    array = LinearArray([7, 6, 0, 1, 2, 3, 4, 5])
    gains = (1 + 0.1 * np.arange(8)) * np.exp(1j * np.arange(8) ** 2)
    np.save("gains.npy", gains)
    flags = "--calibration", "gains.npy", "--conjugate", "--positions", "7,6,0,1,2,3,4,5"
    y = gains * plane_waves(array, [[30], [-14.48]], [[100], [2j]]).conj()
    spectra = np.abs(exported(cli, form, "cadmm-ula8", *flags)(y))
    assert spectra.argmax(-1).tolist() == [48, 24]  # 64 (1 + sin(angle)) / 2
    assert spectra.sum(-1) / spectra.sum(-1)[1] == pytest.approx([50, 1], rel=1e-3)


def by_the_equations(weights, y):
    """The paper's layers in float64, with the steering vectors written out."""
    shape, axes = weights.operators.shape[1:], range(1, weights.operators.ndim)
    frequency = np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5
    steering = np.exp(2j * np.pi * frequency @ weights.array.lattice.T)
    y_f = np.einsum("bm,...m->b...", y, steering.conj())
    u = np.zeros_like(y_f)
    for gain, rho, beta in zip(weights.operators, weights.rho, weights.beta, strict=False):
        z = soft(u, beta)
        u = np.fft.ifftn(gain * np.fft.fftn(y_f / rho + 2 * z - u, axes=axes), axes=axes) + u - z
    return soft(u, weights.beta[-1])


LINE, PLANE = LinearArray([3, -2, 0, 3, 7]), PlanarArray([(0, 0), (1, 0), (0, 2), (2, 1), (1, 0)])
grids = st.integers(10, 600) | st.tuples(st.integers(3, 40), st.integers(3, 40))


@settings(max_examples=25)
@given(size=grids, depth=st.integers(1, 3), beta=st.sampled_from([0, 0.3]))
def test_any_grid_follows_the_equations(size, depth, beta):
    """The arrays have two channels at one position, and the networks do not scale their input."""
    array, rng = PLANE if isinstance(size, tuple) else LINE, np.random.default_rng(depth)
    plain = FrozenWeights.untrained(array, size, depth, beta=beta / np.prod(size), normalize=False)
    operators = plain.operators * (1 + 0.2 * noise(rng, *plain.operators.shape))
    weights = replace(plain, operators=operators.astype("F"), rho=rng.uniform(2, 9, depth))
    y = noise(rng, 3, array.size) * [[1], [0], [3e4]]
    for form in ("onnx", "litert"):
        run = runner(form, runtime_bytes(InferenceModel(array, weights), form))
        assert_each_row_close(run(y), by_the_equations(weights, y))


@each_format
def test_the_largest_grid_gives_a_small_file(form):
    """A dense transform would take 1 GB. The gains alone take 2 MB."""
    model = InferenceModel(SLA30, FrozenWeights.untrained(SLA30, 8192, 30, beta=0.005))
    content, y = runtime_bytes(model, form), simulate(SLA30, 2, 20).snapshots
    assert len(content) < 9e6
    assert_close(runner(form, content)(y), Estimator(model, "large").spectrum(y), 1e-3)


def test_the_onnx_file_is_valid_and_has_only_standard_operators(cli):
    cli("export", "radmm-mra8", "--format", "onnx", "--out", "m.onnx")
    onnx.checker.check_model(model := onnx.load("m.onnx"), full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    shapes = [
        [axis.dim_param or axis.dim_value for axis in end.type.tensor_type.shape.dim]
        for end in (*model.graph.input, *model.graph.output)
    ]
    assert shapes == [["batch", 8, 2], ["batch", 128, 2]]


def test_what_the_files_cannot_hold_is_refused_by_name(refused, monkeypatch):
    onnx_file = "--format", "onnx", "--out", "m.onnx"
    plain = FrozenWeights.untrained(LINE, 16, 1)
    dense = replace(plain, kind="admm", operators=np.eye(16, dtype="F")[None])
    Path("dense").mkdir()
    write_model(Path("dense"), InferenceModel(LINE, dense), {})
    assert "cadmm, chadmm and radmm, got admm" in refused("export", "dense", *onnx_file)
    assert "--effort: would have no" in refused("export", "fit-ula8", *onnx_file, "--effort=3")
    with pytest.raises(InputError, match="prime factor 2003"):
        runtime_bytes(InferenceModel(LINE, FrozenWeights.untrained(LINE, 4006, 1)), "onnx")
    for module, form in (("onnx", "onnx"), ("ai_edge_litert", "litert")):
        monkeypatch.setitem(sys.modules, module, None)
        assert f'".[{form}]"' in refused("export", "fit-ula8", "--format", form, "--out", "m.onnx")
    assert not Path("m.onnx").exists()


def test_the_export_needs_no_tensorflow(tmp_path):
    code = """
import sys
from keras_cadmm.cli import main
for form in ("onnx", "litert"):
    assert main(["export", "fit-ula8", "--format", form, "--out", form]) == 0
assert "tensorflow" not in sys.modules
"""
    python(code, cwd=tmp_path)
