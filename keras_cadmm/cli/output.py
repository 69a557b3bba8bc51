"""Rows of results on standard output, as a table, CSV or JSON."""

import logging
import shutil
import sys
from contextlib import nullcontext

import numpy as np

from keras_cadmm._files import written_to
from keras_cadmm._ledger import has_pending_outputs
from keras_cadmm.cli.terminal import Layout, line_length, main_columns

FORMATS = ("table", "csv", "json")
_DIGITS = {"angle_deg": "%.4f", "phase_deg": "%.2f", "angle_std_deg": "%.3g", "snr_db": "%.1f"}
_DIGITS |= {"elevation_deg": "%.4f", "elevation_std_deg": "%.3g", "time_s": "%.6f"}
_DIGITS |= {"target_snr_db": "%.1f", "range_std_m": "%.3g", "speed_std_m_per_s": "%.3g"}

Columns = dict[str, np.ndarray]

logger = logging.getLogger(__name__)


class RowWriter:
    """JSON is one list of objects, with the same keys as the CSV's header.

    A table of targets that is too wide for the terminal shows only its main columns.
    """

    def __init__(self, style: str) -> None:
        self._style, self._template, self._has_rows = style, "", False
        self._names: list[str] = []

    def write(self, columns: Columns) -> None:
        """The rows go out at once, so a reader never waits for them, and a kill cuts none."""
        if not self._names:
            self._start(columns)
        values = (columns[name].tolist() for name in self._names)
        rows = [self._template % row for row in zip(*values, strict=True)]
        if rows and self._style == "json":
            _send(",\n" * self._has_rows + ",\n".join(rows).replace(": nan", ": null"))
            self._has_rows = True
        elif rows:
            _send("\n".join(rows) + "\n")

    def _start(self, columns: Columns) -> None:
        forms = {
            k: _DIGITS.get(k, "%d" if v.dtype.kind in "ib" else "%.6g") for k, v in columns.items()
        }
        self._names = list(forms)
        if self._style == "json":
            fields = (f'"{name}": {form}' for name, form in forms.items())
            header, self._template = "[", "  {" + ", ".join(fields) + "}"
        elif self._style == "csv":
            header, self._template = ",".join(forms), ",".join(forms.values())
        else:
            layout = _fitted({name: (form, max(len(name), 11)) for name, form in forms.items()})
            self._names = list(layout)
            header = " ".join(name.rjust(width) for name, (_, width) in layout.items())
            self._template = " ".join(f"%{width}{form[1:]}" for form, width in layout.values())
        _send(header + "\n")

    def close(self) -> None:
        if self._style == "json":
            _send("\n" * self._has_rows + "]\n")


def _send(text: str) -> None:
    """If the reader has had enough, as `head` does, the command goes on only to write its files."""
    is_standard_output = sys.stdout is sys.__stdout__  # and not the file of --out
    try:
        with written_to("standard output") if is_standard_output else nullcontext():
            sys.stdout.write(text)
            sys.stdout.flush()
    except BrokenPipeError:
        if not (is_standard_output and has_pending_outputs()):
            raise


def _fitted(layout: Layout) -> Layout:
    width, has_targets = shutil.get_terminal_size().columns, "angle_deg" in layout
    if not has_targets or not sys.stdout.isatty() or line_length(layout) <= width:
        return layout
    shown = main_columns(layout, width)
    logger.info("Showing %d of %d columns. --out FILE.csv writes all.", len(shown), len(layout))
    return shown


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """The first column is set left, the others right."""
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]
    for first, *others in (header, *rows):
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())
