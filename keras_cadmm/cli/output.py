"""Rows of results on standard output, as a table, CSV, JSON or PLY."""

import shutil
import sys
import tempfile

import numpy as np

from keras_cadmm.inference.targets import Targets

FORMATS = ("table", "csv", "json")
ELEVATION_COLUMNS = ("elevation_deg", "elevation_std_deg")
_DIGITS = {"angle_deg": "%.4f", "phase_deg": "%.2f", "angle_std_deg": "%.3g", "snr_db": "%.1f"}
_DIGITS |= {"elevation_deg": "%.4f", "elevation_std_deg": "%.3g"}

Columns = dict[str, np.ndarray]


class RowWriter:
    """JSON is one list of objects, with the same keys as the CSV's header."""

    def __init__(self, style: str) -> None:
        self._style = style
        self._started = self._has_rows = False

    def write(self, columns: Columns) -> None:
        specs = [
            _DIGITS.get(k, "%d" if v.dtype.kind in "ib" else "%.6g") for k, v in columns.items()
        ]
        if self._style == "json":
            fields = (f'"{name}": {spec}' for name, spec in zip(columns, specs, strict=True))
            header, template = "[", "  {" + ", ".join(fields) + "}"
        elif self._style == "csv":
            header, template = ",".join(columns), ",".join(specs)
        else:
            widths = [max(len(name), 11) for name in columns]
            header = " ".join(map(str.rjust, columns, widths))
            template = " ".join(f"%{w}{spec[1:]}" for w, spec in zip(widths, specs, strict=True))
        if not self._started:
            sys.stdout.write(header + "\n")
            self._started = True
        rows = [template % row for row in zip(*(v.tolist() for v in columns.values()), strict=True)]
        if rows and self._style == "json":
            sys.stdout.write(",\n" * self._has_rows + ",\n".join(rows))
            self._has_rows = True
        elif rows:
            sys.stdout.write("\n".join(rows) + "\n")

    def close(self) -> None:
        if self._style == "json":
            sys.stdout.write("\n" * self._has_rows + "]\n")


class PlyWriter:
    """A point cloud as text. Its header counts the points, so they wait in a temporary file."""

    def __init__(self) -> None:
        self._body, self._count = tempfile.TemporaryFile("w+"), 0  # noqa: SIM115
        self._types: dict[str, str] = {}

    def write(self, columns: Columns) -> None:
        rest = dict(columns)
        place = {axis: rest.pop(f"{axis}_m", 0 * columns["x_m"]) for axis in "xyz"}
        self._types = {
            k: "int" if v.dtype.kind in "ib" else "float" for k, v in (place | rest).items()
        }
        specs = ["%d" if kind == "int" else "%.6g" for kind in self._types.values()]
        np.savetxt(self._body, np.column_stack([*place.values(), *rest.values()]), specs)
        self._count += len(place["x"])

    def close(self) -> None:
        sys.stdout.write(f"ply\nformat ascii 1.0\nelement vertex {self._count}\n")
        sys.stdout.writelines(f"property {kind} {name}\n" for name, kind in self._types.items())
        sys.stdout.write("end_header\n")
        with self._body:
            self._body.seek(0)
            shutil.copyfileobj(self._body, sys.stdout)


def target_columns(targets: Targets) -> tuple[np.ndarray, Columns]:
    """One row a target: the index of its snapshot, and its figures."""
    row, slot = np.nonzero(np.isfinite(targets.angle_deg))
    amplitude = targets.amplitude[row, slot].astype(complex)
    return row, {
        "angle_deg": targets.angle_deg[row, slot],
        "amplitude": np.abs(amplitude),
        "phase_deg": np.angle(amplitude, deg=True),
        "angle_std_deg": targets.angle_std_deg[row, slot],
        "noise_variance": targets.noise_variance[row],
        "unexplained": targets.unexplained[row],
        "saturated": targets.saturated[row],
        **{name: v[row, slot] for name, v in vars(targets).items() if name in ELEVATION_COLUMNS},
    }


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """The first column is set left, the others right."""
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
    for first, *others in (header, *rows):
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())
