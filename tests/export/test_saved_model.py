import os
import sys
from itertools import product

import numpy as np
import pytest

from keras_cadmm import Estimator, LinearArray
from keras_cadmm._tensorflow import keras
from keras_cadmm.evaluation import simulate
from keras_cadmm.export.saved_model import Rehearsal, publish_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.networks import UnfoldedNetwork
from keras_cadmm.radar import write_calibration
from keras_cadmm.weights import KINDS
from tests.boards import Board
from tests.devices import placement_faults, saved_graph
from tests.support import (
    ROOT,
    SLA30,
    agreement,
    assert_close,
    noise,
    plane_waves,
    run,
    slow,
    slow_but,
)

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="the loader is called by its Linux name"
)
ULA8 = LinearArray.named("ula8")
# `.ci/older` names an environment with an older TensorFlow, whose loader then serves the models.
LOADER_PYTHON = os.environ.get("LOADER_PYTHON", sys.executable)


def serve(folder, versions, **requests):
    """The C++ loader's replies: `replies[model index][request][output]`.

    Each model must also be fit for a server with a GPU.
    """
    for version in versions:
        assert not placement_faults(saved_graph(version))
    pairs = {k: np.stack([y.real, y.imag], -1).astype(np.float32) for k, y in requests.items()}
    np.savez(folder / "requests.npz", **pairs)
    loader = ROOT / "keras_cadmm/studies/benchmark/cpp_loader.py"
    run(LOADER_PYTHON, "-P", loader, folder / "requests.npz", folder / "replies.npz", 0, *versions)
    replies = [{name: {} for name in requests} for _ in versions]
    for key, value in np.load(folder / "replies.npz").items():
        index, request, output = key.split("/")
        replies[int(index)][request][output] = value
    return replies


def assert_reply_is_the_estimators(reply, estimator, y):
    expected = estimator.estimate(y)
    assert all(len(values) == len(y) and np.isfinite(values).all() for values in reply.values())
    assert reply["angle_deg"].shape == expected.angle_deg.shape
    np.testing.assert_array_equal(reply["valid"], expected.valid)
    if len(y):
        assert_close(reply["spectrum"] @ [1, 1j], estimator.spectrum(y), 1e-3)
        assert agreement(reply["angle_deg"], np.nan_to_num(expected.angle_deg)) >= 0.99
        assert agreement(reply["amplitude"] @ [1, 1j], np.nan_to_num(expected.amplitude)) >= 0.99
        assert (reply["count"] == expected.count).mean() >= 0.99


@pytest.mark.parametrize("kind", slow_but(KINDS, "radmm"))
def test_the_cpp_loader_gives_the_estimators_results(kind, tmp_path):
    network, rng = (
        UnfoldedNetwork(kind, ULA8, depth=2, beta=0.01, normalize=True),
        np.random.default_rng(0),
    )
    network.set_weights([w * rng.uniform(0.95, 1.05, w.shape) for w in network.get_weights()])
    version = publish_model(
        tmp_path / kind, InferenceModel(ULA8, network.freeze()), {}, network.save
    )
    y = simulate(ULA8, 1000, 20).snapshots
    spoiled = y[:4].copy()
    spoiled[1, 2], spoiled[2] = np.nan, 0
    huge = y[:4].copy()
    huge[1, 2], huge[2] = 9e37, np.finfo("f").max * (1 + 1j)
    requests = {"none": y[:0], "one": y[:1], "many": y, "spoiled": spoiled}
    (replies,) = serve(
        tmp_path, [version], **requests, huge=huge, bad=spoiled[1:2], narrow=y[:2, :7], flat=y[0]
    )
    assert replies["bad"]["valid"].tolist() == [False] and replies["bad"]["count"].tolist() == [0]
    estimator = Estimator.load(version.parent)
    assert estimator.backend == ("kernel" if kind in ("cadmm", "chadmm", "radmm") else "tensorflow")
    assert_close(estimator.spectrum(requests["many"]), network(requests["many"]), 1e-3)
    assert keras.saving.load_model(version / "model.keras").kind == kind
    for name, y in requests.items():
        assert_reply_is_the_estimators(replies[name], estimator, y)
    for name, (output, expected) in product(("spoiled", "huge"), replies["many"].items()):
        assert np.isfinite(replies[name][output]).all()
        np.testing.assert_allclose(replies[name][output][[0, 3]], expected[[0, 3]], atol=1e-4)
    assert replies["huge"]["count"][2] == 1 and abs(replies["huge"]["angle_deg"][2, 0]) < 0.01
    for name in ("narrow", "flat"):
        assert set(replies[name]) == {"serving_default error", "spectrum error"}


@pytest.mark.slow
def test_the_cpp_loader_serves_a_planar_model(cli, tmp_path):
    cli("export", "cadmm-aop", "--out", "model")
    estimator = Estimator.load("model")
    y = simulate(estimator.array, 300, 20).snapshots
    reply = serve(tmp_path, [tmp_path / "model/1"], many=y)[0]["many"]
    assert_reply_is_the_estimators(reply, estimator, y)
    elevation_deg = np.nan_to_num(estimator.estimate(y).elevation_deg)
    assert agreement(reply["elevation_deg"], elevation_deg) >= 0.99


def test_the_committed_model_serves_and_is_the_shipped_one(tmp_path):
    y = simulate(SLA30, 200, 15).snapshots
    singles = {f"row {index}": row[None] for index, row in enumerate(y)}
    (replies,) = serve(tmp_path, [ROOT / "saved_models/cadmm-sla30/1"], many=y, **singles)
    joined = {
        key: np.concatenate([replies[name][key] for name in singles]) for key in replies["many"]
    }
    for estimator in (
        Estimator.for_array(SLA30),
        Estimator.load(ROOT / "saved_models/cadmm-sla30"),
    ):
        assert_reply_is_the_estimators(joined, estimator, y)
        assert_reply_is_the_estimators(replies["many"], estimator, y)


@pytest.mark.parametrize("kind", ["cadmm", slow("tlista")])
def test_a_rehearsed_model_serves_its_final_weights(kind, tmp_path):
    first, final = (
        InferenceModel(ULA8, UnfoldedNetwork(kind, ULA8, depth=2, beta=beta).freeze())
        for beta in (0.1, 0.01)
    )
    version = publish_model(tmp_path / kind, final, {}, None, rehearsal=Rehearsal(first))
    y = simulate(ULA8, 100, 20).snapshots
    reply = serve(tmp_path, [version], many=y)[0]["many"]
    assert_reply_is_the_estimators(reply, Estimator(final, kind), y)


def test_a_spectrum_that_overflows_is_served_as_zeros(tmp_path, quick_export):
    """The paper's networks do not scale their input."""
    model = InferenceModel(ULA8, UnfoldedNetwork("cadmm", ULA8, depth=2).freeze())
    y = simulate(ULA8, 3, 20).snapshots
    y[1, 0] = 1e38
    reply = serve(tmp_path, [publish_model(tmp_path / "model", model, {}, None)], y=y)[0]["y"]
    assert not reply["spectrum"][1].any()
    assert_close(reply["spectrum"][::2] @ [1, 1j], Estimator(model, "").spectrum(y[::2]), 1e-3)


@pytest.mark.slow
def test_export_builds_in_the_calibration_and_the_sign(cli, tmp_path):
    gains = 1 + 0.5 * noise(np.random.default_rng(1), 8)
    write_calibration("gains.json", gains)
    cli("export", "cadmm-ula8", "--out", "model", "--calibration", "gains.json", "--conjugate")
    y = plane_waves(ULA8, [[25, -40]], [[2, 1j]]).conj() * gains
    reply = serve(tmp_path, [tmp_path / "model/1"], one=y)[0]["one"]
    np.testing.assert_allclose(reply["angle_deg"], [[25, -40, 0, 0]], atol=0.01)
    assert_reply_is_the_estimators(reply, Estimator.load("model"), y)


def test_export_builds_in_a_calibrations_error_and_the_least_count(cli, tmp_path):
    board = Board(0, drift=0.03)
    np.save("y.npy", board.lone(50)[0])
    cli("calibrate", "y.npy", "--array", "ula8", "--self", "--out", "g.json")
    cli("export", "cadmm-ula8", "--out", "model", "--calibration", "g.json", "--min-count", 1)
    y = np.concatenate([board.pairs(150, 8, 12, -6)[0], noise(board.rng, 50, 8)])
    reply = serve(tmp_path, [tmp_path / "model/1"], many=y)[0]["many"]
    expected = Estimator.load("model").estimate(y, min_count=1)
    assert agreement(reply["angle_deg"], np.nan_to_num(expected.angle_deg)) >= 0.99
    assert reply["saturated"][150:].mean() > 0.9 > 0.1 > reply["saturated"][:150].mean()
    assert (
        expected.count.sum() > Estimator.load("model").estimate(y, array_error=0).count.sum() + 50
    )
