"""Runs SavedModels through the C++ loader that TF Serving uses, with XLA disabled.

    python cpp_loader.py requests.npz replies.npz ROUNDS MODEL...

It imports neither tensorflow nor keras_cadmm. Each request goes to both signatures of each model.
A reply is stored as "MODEL INDEX/REQUEST/OUTPUT", or ".../SIGNATURE error". The models
then take turns for so many rounds, and ".../SIGNATURE seconds" has the times.
"""

import ctypes
import importlib.util
import itertools
import sys
import time
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

SIGNATURES = ("serving_default", "spectrum")
DTYPES = {1: np.float32, 3: np.int32, 10: np.bool_}
FOLDER = Path(getattr(importlib.util.find_spec("tensorflow"), "origin", "")).parent
ctypes.CDLL(str(FOLDER / "libtensorflow_framework.so.2"), ctypes.RTLD_GLOBAL)
LIBRARY = ctypes.CDLL(str(FOLDER / "libtensorflow_cc.so.2"))


class Output(ctypes.Structure):
    _fields_ = (("operation", c_void_p), ("index", c_int))


class Buffer(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("length", c_size_t), ("free", c_void_p))


class Pointer(c_void_p):
    """A subclass stays a pointer when it is returned, and does not turn into an int."""


def call(name: str, *arguments: Any, returns: Any = Pointer) -> Any:
    function = getattr(LIBRARY, name)
    function.restype = returns
    return function(*arguments)


def checked(name: str, *arguments: Any) -> Any:
    status = call("TF_NewStatus")
    result = call(name, *arguments, status)
    if call("TF_GetCode", status, returns=c_int):
        raise RuntimeError(call("TF_Message", status, returns=c_char_p).decode())
    return result


def load(path: str) -> tuple[Any, Any, Any]:
    """The session, its graph, and its signatures."""
    # TensorBoard has its own copy of TensorFlow's protobuf classes.
    from tensorboard.compat.proto.meta_graph_pb2 import MetaGraphDef

    graph, meta, tags = call("TF_NewGraph"), Buffer(), (c_char_p * 1)(b"serve")
    options = call("TF_NewSessionOptions")
    session = checked(
        "TF_LoadSessionFromSavedModel", options, None, path.encode(), tags, 1, graph, byref(meta)
    )
    return (
        session,
        graph,
        MetaGraphDef.FromString(ctypes.string_at(meta.data, meta.length)).signature_def,
    )


def ask(session: Any, graph: Any, signature: Any, iq: np.ndarray) -> tuple[dict[str, Any], float]:
    """The reply, and the seconds that the session took."""

    def port(info: Any) -> Output:
        name, index = info.name.split(":")
        return Output(call("TF_GraphOperationByName", graph, name.encode()), int(index))

    tensor = call(
        "TF_AllocateTensor", 1, (c_int64 * iq.ndim)(*iq.shape), iq.ndim, c_size_t(iq.nbytes)
    )
    ctypes.memmove(call("TF_TensorData", tensor), iq.tobytes(), iq.nbytes)
    names = list(signature.outputs)
    outputs = (Output * len(names))(*(port(signature.outputs[name]) for name in names))
    results = (Pointer * len(names))()
    feed = byref(port(signature.inputs["iq"])), byref(tensor), 1
    start = time.perf_counter()
    checked("TF_SessionRun", session, None, *feed, outputs, results, len(names), None, 0, None)
    seconds = time.perf_counter() - start
    reply = dict(zip(names, map(as_array, results), strict=True))
    for used in (tensor, *results):
        call("TF_DeleteTensor", used)
    return reply, seconds


def as_array(tensor: Any) -> np.ndarray:
    rank = call("TF_NumDims", tensor, returns=c_int)
    shape = [call("TF_Dim", tensor, axis, returns=c_int64) for axis in range(rank)]
    size = call("TF_TensorByteSize", tensor, returns=c_size_t)
    dtype = DTYPES[call("TF_TensorType", tensor, returns=c_int)]
    return np.frombuffer(ctypes.string_at(call("TF_TensorData", tensor), size), dtype).reshape(
        shape
    )


def main(requests: str, replies: str, rounds: str, *models: str) -> None:
    call("_ZN10tensorflow21DisableXlaCompilationEv")
    found: dict[str, Any] = {}
    asked, loaded = dict(np.load(requests)), list(enumerate(map(load, models)))
    turns = itertools.product(range(int(rounds) + 1), SIGNATURES, loaded, asked)
    for turn, name, (index, (session, graph, signatures)), request in turns:
        key = f"{index}/{request}"
        try:
            reply, seconds = ask(session, graph, signatures[name], asked[request])
        except RuntimeError as error:
            found[f"{key}/{name} error"] = str(error)
            continue
        if turn:
            found.setdefault(f"{key}/{name} seconds", []).append(seconds)
        found |= {f"{key}/{output}": value for output, value in reply.items()}
    assert not {"tensorflow", "keras_cadmm"} & set(sys.modules)
    np.savez(replies, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
