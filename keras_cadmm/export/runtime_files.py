"""A network's spectrum as one file for ONNX Runtime or LiteRT."""

from pathlib import Path

from keras_cadmm._files import atomic_file
from keras_cadmm.export.litert_file import litert_bytes
from keras_cadmm.export.onnx_file import onnx_bytes
from keras_cadmm.export.real_network import spectrum_graph
from keras_cadmm.inference.model import InferenceModel

WRITERS = {"onnx": onnx_bytes, "litert": litert_bytes}


def runtime_bytes(model: InferenceModel, format_name: str) -> bytes:
    return WRITERS[format_name](spectrum_graph(model, format_name))


def export_file(out: Path, model: InferenceModel, format_name: str) -> None:
    content = runtime_bytes(model, format_name)
    with atomic_file(out) as partial:
        partial.write_bytes(content)
