"""TF Serving's warm-up requests and batching configuration."""

from pathlib import Path

import numpy as np

from keras_cadmm._tensorflow import tf

# The server never waits for more requests, and cuts a long one into batches.
_BATCHING = """\
batch_timeout_micros { value: 0 }
max_batch_size { value: 65536 }
max_execution_batch_size { value: 1024 }
enable_large_batch_splitting { value: true }
"""


def write_serving_assets(version: Path, iq: np.ndarray) -> None:
    """Add both to a version's folder. `iq` holds the rows of the warm-up requests."""
    extra = version / "assets.extra"
    extra.mkdir()
    # The server finds the first file itself. Commands written for earlier releases name the second.
    for folder in (version, extra):
        (folder / "batching_params.pbtxt").write_text(_BATCHING)
    with tf.io.TFRecordWriter(str(extra / "tf_serving_warmup_requests")) as writer:
        for rows in (iq, iq[:1]):  # one snapshot has a graph of its own
            for signature in ("serving_default", "spectrum"):
                writer.write(_prediction_log(signature, rows))


def _prediction_log(signature: str, iq: np.ndarray) -> bytes:
    """PredictionLog{predict_log{request{model_spec{signature_name}, inputs{"iq"}}}}.

    These few fields are written by number, which saves a dependency on tensorflow-serving-api.
    """
    model_spec = _field(3, signature.encode())
    inputs = _field(1, b"iq") + _field(2, tf.make_tensor_proto(iq).SerializeToString())
    return _field(6, _field(1, _field(1, model_spec) + _field(2, inputs)))


def _field(number: int, content: bytes) -> bytes:
    """A length-delimited protobuf field."""
    header, length = bytearray([number << 3 | 2]), len(content)
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    return bytes([*header, length]) + content
