"""Points as a PLY or PCD file: one point cloud that holds all frames."""

import shutil
import tempfile
from abc import ABC, abstractmethod
from typing import IO

import numpy as np

from keras_cadmm._files import written_to
from keras_cadmm.radar.products.columns import Columns

# CloudCompare shows a property unasked only if its name starts with "scalar_", so these come twice.
_PLY_SCALARS = ("speed_m_per_s", "snr_db", "frame")
_PLY_TYPES = {"<i4": ("int", "%d"), "<f4": ("float", "%.6g"), "<f8": ("double", "%.6f")}


def with_xyz(columns: Columns) -> Columns:
    """The columns with x, y and z first, under the names that every viewer expects."""
    rest = dict(columns)
    place = {axis: rest.pop(f"{axis}_m", np.zeros_like(columns["x_m"])) for axis in "xyz"}
    place["z"] = np.nan_to_num(place["z"])  # faulty channels may have left no elevation
    return place | rest


def packed(fields: Columns, types: dict[str, str]) -> bytes:
    """Point after point, with its fields in the order of `types` and without padding."""
    records = np.empty(len(fields["x"]), list(types.items()))
    for name in types:
        records[name] = fields[name]
    return records.tobytes()


class CloudWriter(ABC):
    """The header counts the points, so they wait in a temporary file until `close`."""

    def __init__(self, out: IO[bytes]) -> None:
        self._out = out
        self._body, self._count = tempfile.TemporaryFile(), 0  # noqa: SIM115
        self._types: dict[str, str] = {}

    def write(self, columns: Columns) -> None:
        """Add a frame's points."""
        fields = with_xyz(columns) | self._repeated(columns)
        self._types = {
            name: "<i4" if values.dtype.kind in "ib" else "<f8" if name == "time_s" else "<f4"
            for name, values in fields.items()
        }
        with written_to(tempfile.gettempdir()):
            self._append(fields)
            self._body.flush()
        self._count += len(fields["x"])

    def close(self) -> None:
        """Write the header, which needs the number of points, and then the points."""
        self._out.write("".join(f"{line}\n" for line in self._header()).encode())
        with self._body:
            self._body.seek(0)
            shutil.copyfileobj(self._body, self._out)

    @abstractmethod
    def _repeated(self, columns: Columns) -> Columns:
        """Columns under the further names by which the format's viewers find them."""

    @abstractmethod
    def _append(self, fields: Columns) -> None: ...

    @abstractmethod
    def _header(self) -> list[str]: ...


class PlyWriter(CloudWriter):
    """The text form of PLY."""

    def _repeated(self, columns: Columns) -> Columns:
        return {f"scalar_{name}": columns[name] for name in _PLY_SCALARS}

    def _append(self, fields: Columns) -> None:
        forms = [_PLY_TYPES[kind][1] for kind in self._types.values()]
        np.savetxt(self._body, np.column_stack([*fields.values()]), forms)

    def _header(self) -> list[str]:
        names = (f"property {_PLY_TYPES[kind][0]} {name}" for name, kind in self._types.items())
        return ["ply", "format ascii 1.0", f"element vertex {self._count}", *names, "end_header"]


class PcdWriter(CloudWriter):
    """The binary form of PCL's format, version 0.7."""

    def _repeated(self, columns: Columns) -> Columns:
        return {"intensity": columns["snr_db"]}  # for PCL's PointXYZI

    def _append(self, fields: Columns) -> None:
        self._body.write(packed(fields, self._types))

    def _header(self) -> list[str]:
        types = [np.dtype(kind) for kind in self._types.values()]
        return [
            "VERSION 0.7",
            "FIELDS " + " ".join(self._types),
            "SIZE " + " ".join(str(kind.itemsize) for kind in types),
            "TYPE " + " ".join(kind.kind.upper() for kind in types),
            "COUNT" + " 1" * len(types),
            f"WIDTH {self._count}",
            "HEIGHT 1",
            # A mount is in the points already, and PCL's viewer would apply a viewpoint once more.
            "VIEWPOINT 0 0 0 1 0 0 0",
            f"POINTS {self._count}",
            "DATA binary",
        ]
