"""Rows of results on standard output, as a table, CSV or JSON."""

import sys

import numpy as np

FORMATS = ("table", "csv", "json")
_DIGITS = {"angle_deg": "%.4f", "phase_deg": "%.2f", "angle_std_deg": "%.3g", "snr_db": "%.1f"}
_DIGITS |= {"elevation_deg": "%.4f", "elevation_std_deg": "%.3g", "time_s": "%.6f"}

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
            sys.stdout.write(",\n" * self._has_rows + ",\n".join(rows).replace(": nan", ": null"))
            self._has_rows = True
        elif rows:
            sys.stdout.write("\n".join(rows) + "\n")

    def close(self) -> None:
        if self._style == "json":
            sys.stdout.write("\n" * self._has_rows + "]\n")


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """The first column is set left, the others right."""
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
    for first, *others in (header, *rows):
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())
