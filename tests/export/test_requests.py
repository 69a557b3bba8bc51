"""The manual's REST and gRPC requests, and the warm-up requests."""

import json
import re
import shlex
import shutil
import socket
import subprocess
import time
import urllib.request

import numpy as np
import pytest
from tensorflow_serving.apis import prediction_log_pb2

from keras_cadmm._tensorflow import tf
from keras_cadmm.cli import main
from tests.docs import blocks, run_python
from tests.support import ROOT

EXAMPLES = [text for _, text in blocks(ROOT / "docs/serving.md")]
DOCKER, BATCHING_DOCKER = (shlex.split(text) for text in EXAMPLES if text.startswith("docker"))
(CURL,) = (shlex.split(text) for text in EXAMPLES if text.startswith("curl"))
GRPC = next(text for text in EXAMPLES if "grpc" in text)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("requests") / "cadmm"
    assert main(["export", "cadmm-ula8", "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="module")
def model(folder):
    return tf.saved_model.load(str(folder / "1"))


def answer(model, request):
    inputs = {name: tf.constant(tf.make_ndarray(proto)) for name, proto in request.inputs.items()}
    return model.signatures[request.model_spec.signature_name](**inputs)


def test_the_rest_request_fits_the_signature(model):
    assert CURL[1].endswith("/v1/models/cadmm:predict") and "MODEL_NAME=cadmm" in DOCKER
    reply = model.signatures["serving_default"](
        iq=tf.constant(json.loads(CURL[3])["instances"], "float32")
    )
    np.testing.assert_allclose(reply["angle_deg"], [[30, 0, 0, 0]], atol=1e-3)


def test_the_grpc_request_fits_the_signature(model):
    namespace = {}
    exec(GRPC.partition("with grpc")[0], namespace)
    reply = answer(model, namespace["request"])
    np.testing.assert_allclose(reply["angle_deg"], [[30, 0, 0, 0]], atol=1e-3)


def test_batching_is_off_at_first_and_its_command_names_no_version(folder):
    assert DOCKER[-1] == "tensorflow/serving"
    flags = ["--enable_batching", "--enable_per_model_batching_parameters"]
    assert [*DOCKER, *flags] == BATCHING_DOCKER
    text = (folder / "1/batching_params.pbtxt").read_text()
    assert dict(re.findall(r"^(\w+) \{ value: (\w+) \}$", text, re.M)) == {
        "batch_timeout_micros": "0",
        "max_batch_size": "65536",
        "max_execution_batch_size": "1024",
        "enable_large_batch_splitting": "true",
    }
    assert (folder / "1/assets.extra/batching_params.pbtxt").read_text() == text


def test_warm_up_requests_are_where_the_server_looks(folder, model):
    records = tf.data.TFRecordDataset(str(folder / "1/assets.extra/tf_serving_warmup_requests"))
    logs = map(prediction_log_pb2.PredictionLog.FromString, records.as_numpy_iterator())
    targets, spectra, *singles = (answer(model, log.predict_log.request) for log in logs)
    assert singles[0]["valid"].numpy().tolist() == [True] and len(singles[1]["spectrum"]) == 1
    assert targets["valid"].numpy().all() and spectra["spectrum"].shape == (2, 64, 2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.skipif(
    not shutil.which("tensorflow_model_server"), reason="no tensorflow_model_server"
)
@pytest.mark.parametrize("docker", [DOCKER, BATCHING_DOCKER], ids=["plain", "batching"])
def test_the_requests_against_the_real_server(docker, folder, capsys):
    grpc_port, rest_port = free_port(), free_port()
    flags = docker[len(DOCKER) :]
    flags += [f"--port={grpc_port}", f"--rest_api_port={rest_port}"]
    flags += ["--model_name=cadmm", f"--model_base_path={folder}"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    url = CURL[1].replace("localhost:8501", f"127.0.0.1:{rest_port}")
    with subprocess.Popen(["tensorflow_model_server", *flags]) as server:
        try:
            for _ in range(120):
                try:
                    reply = json.load(opener.open(url, CURL[3].encode(), timeout=30))
                    break
                except OSError:
                    assert server.poll() is None
                    time.sleep(0.5)
            assert reply["predictions"][0]["angle_deg"][0] == pytest.approx(30, abs=1e-3)
            run_python(GRPC.replace("localhost:8500", f"127.0.0.1:{grpc_port}"), {}, capsys)
        finally:
            server.kill()
