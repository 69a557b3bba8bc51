"""The SavedModel as TF Serving runs it: through the C++ loader, without XLA.

The ONNX and LiteRT files are timed beside it, in their own runtimes.
"""

import functools
import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from keras_cadmm._cores import usable_cores
from keras_cadmm._files import write_npz
from keras_cadmm._reading import read_npz
from keras_cadmm.errors import InputError
from keras_cadmm.export.runtime_files import WRITERS, runtime_bytes
from keras_cadmm.studies.benchmark.timing import Setup, Table, median_and_spread, time_in_turns

_BATCH, _SINGLES = 512, 32

logger = logging.getLogger(__name__)


def served(setup: Setup) -> Table:
    if sys.platform != "linux":
        raise InputError(f"--parts served: expected Linux, like TF Serving, got {sys.platform}")
    from keras_cadmm.export.saved_model import publish_model

    with tempfile.TemporaryDirectory() as folder:
        own = publish_model(Path(folder), setup.model, {}, None)
        return time_served({"this model": own} | {str(path): path for path in setup.beside}, setup)


def time_served(versions: dict[str, Path], setup: Setup) -> Table:
    y = setup.scenes().snapshots[:_BATCH]
    iq = y.view(np.float32).reshape(*y.shape, 2)
    singles = {f"one {index}": row[None] for index, row in enumerate(iq[:_SINGLES])}
    times = _ask(list(versions.values()), {"batch": iq} | singles, setup.rounds)
    rows = []
    for signature in ("serving_default", "spectrum"):
        for index, name in enumerate(versions):
            batch, *alone = (
                1e6 * times[f"{index}/{request}/{signature} seconds"]
                for request in ("batch", *singles)
            )
            rows.append(_row(f"{signature}: {name}", batch / len(y), np.ravel(alone)))
    for format_name in WRITERS:
        try:
            rows.append(_time_file(format_name, iq, setup))
        except (InputError, ImportError) as error:
            logger.warning("Leaving out %s. %s", format_name, error)
    header = ["", f"us a snapshot of {len(y)}", "us for one", "mean for one"]
    return Table("The served model at 15 dB", header, rows)


def _row(label: str, in_a_batch: np.ndarray, alone: np.ndarray) -> list[str]:
    return [label, median_and_spread(in_a_batch), median_and_spread(alone), f"{alone.mean():.0f}"]


def _time_file(format_name: str, iq: np.ndarray, setup: Setup) -> list[str]:
    content = runtime_bytes(setup.model, format_name)
    run = _runner(format_name, content)
    batch, alone = (
        time_in_turns({"": functools.partial(run, rows)}, setup.rounds, calls, rest_s=0)[""]
        for rows, calls in ((iq, 1), (iq[:1], _SINGLES))
    )
    return _row(f"spectrum: {format_name}, {len(content) / 1000:.0f} kB", batch / len(iq), alone)


def _runner(format_name: str, content: bytes) -> Callable[[np.ndarray], object]:
    """The stock runtime, on all cores as TensorFlow is."""
    if format_name == "onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
        return lambda iq: session.run(None, {"iq": iq})
    from ai_edge_litert.interpreter import Interpreter

    runner = Interpreter(model_content=content, num_threads=usable_cores()).get_signature_runner()
    return lambda iq: runner(iq=iq)


def _ask(
    versions: Sequence[Path], requests: dict[str, np.ndarray], rounds: int
) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        asked, replies = Path(folder, "requests.npz"), Path(folder, "replies.npz")
        write_npz(asked, requests)
        script = Path(__file__).with_name("cpp_loader.py")
        command = map(str, [sys.executable, "-P", script, asked, replies, rounds, *versions])
        if (result := subprocess.run(list(command), capture_output=True, text=True)).returncode:
            raise OSError(f"the C++ loader failed: {result.stderr.strip()[-300:]}")
        return read_npz(replies)
