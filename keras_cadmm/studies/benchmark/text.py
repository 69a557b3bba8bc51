"""Reading snapshots from CSV, beside NumPy's reader that is told the file's form."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from keras_cadmm.files.snapshots import read_snapshots
from keras_cadmm.studies.benchmark.timing import Setup, Table, time_in_turns

_COPIES = 8


def text(setup: Setup) -> Table:
    y, rows = np.tile(setup.scenes().snapshots, (_COPIES, 1)), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "snapshots.csv")
        for form, values in (("pairs of real columns", y.view(np.float32)), ("(1+2j)", y)):
            parts = ("",) if values is y else ("_re", "_im")
            names = ",".join(f"ch{m}{part}" for m in range(y.shape[1]) for part in parts)
            np.savetxt(path, values, "%.7g", ",", header=names, comments="")
            works = {
                "ours": partial(read_snapshots, path, y.shape[1]),
                "numpy": partial(np.loadtxt, path, values.dtype, delimiter=",", skiprows=1),
            }
            times, size = time_in_turns(works, setup.rounds), path.stat().st_size
            tracemalloc.start()
            works["ours"]()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            speeds = (f"{size / np.median(taken):.0f}" for taken in times.values())
            rows.append([form, *speeds, f"{peak / size:.1f}"])
    return Table("Reading CSV", ["", "MB/s", "numpy.loadtxt's", "memory over size"], rows)
