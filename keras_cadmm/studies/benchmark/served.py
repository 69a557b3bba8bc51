"""The SavedModel as TF Serving runs it: through the C++ loader, without XLA."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_cadmm._files import read_npz, write_npz
from keras_cadmm.errors import InputError
from keras_cadmm.studies.benchmark.timing import Setup, Table, median_and_spread

_BATCH, _SINGLES = 512, 32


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
            figures = median_and_spread(batch / len(y)), median_and_spread(np.ravel(alone))
            rows.append([f"{signature}: {name}", *figures, f"{np.mean(alone):.0f}"])
    header = ["", f"us a snapshot of {len(y)}", "us for one", "mean for one"]
    return Table("The served model at 15 dB", header, rows)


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
