"""TF Serving's warm-up requests and batching configuration."""

from pathlib import Path

import numpy as np

from keras_cadmm._tensorflow import tf

_BATCHING = """\
max_batch_size { value: 1024 }
batch_timeout_micros { value: 2000 }
max_enqueued_batches { value: 64 }
"""


def write_serving_assets(folder: Path, iq: np.ndarray) -> None:
    folder.mkdir()
    (folder / "batching_params.pbtxt").write_text(_BATCHING)
    with tf.io.TFRecordWriter(str(folder / "tf_serving_warmup_requests")) as writer:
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
