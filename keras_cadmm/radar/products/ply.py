"""Points as a PLY file."""

import shutil
import tempfile
from typing import TextIO

import numpy as np

# CloudCompare shows a property unasked only if its name starts with "scalar_", so these come twice.
_SHOWN = ("speed_m_per_s", "snr_db", "frame")
_FORMS = {"int": "%d", "float": "%.6g", "double": "%.6f"}


class PlyWriter:
    """A point cloud as text. Its header counts the points, so they wait in a temporary file."""

    def __init__(self, out: TextIO) -> None:
        self._out = out
        self._body, self._count = tempfile.TemporaryFile("w+"), 0  # noqa: SIM115
        self._types: dict[str, str] = {}

    def write(self, columns: dict[str, np.ndarray]) -> None:
        rest = dict(columns)
        place = {axis: rest.pop(f"{axis}_m", 0 * columns["x_m"]) for axis in "xyz"}
        place["z"] = np.nan_to_num(place["z"])  # faulty channels may have left no elevation
        rest |= {f"scalar_{name}": rest[name] for name in _SHOWN}
        self._types = {
            name: "int" if values.dtype.kind in "ib" else "double" if name == "time_s" else "float"
            for name, values in (place | rest).items()
        }
        specs = [_FORMS[kind] for kind in self._types.values()]
        np.savetxt(self._body, np.column_stack([*place.values(), *rest.values()]), specs)
        self._count += len(place["x"])

    def close(self) -> None:
        self._out.write(f"ply\nformat ascii 1.0\nelement vertex {self._count}\n")
        self._out.writelines(f"property {kind} {name}\n" for name, kind in self._types.items())
        self._out.write("end_header\n")
        with self._body:
            self._body.seek(0)
            shutil.copyfileobj(self._body, self._out)
