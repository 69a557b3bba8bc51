"""Recordings of software radios: raw interleaved samples, and SigMF."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError, cause, missing_extra
from keras_cadmm.files.variables import MAPPED_BYTES, Entry, Variables

_RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64"), "<f8"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "<i2"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "i1"),
}
_SIGMF = (".sigmf", ".sigmf-meta", ".sigmf-data")


def files_of(path: Path) -> list[Path]:
    """Those that are read for this one: a SigMF recording has two."""
    return [path, *map(path.with_suffix, _SIGMF)] if path.suffix.lower() in _SIGMF else [path]


def open_stream(path: Path) -> Variables | None:
    """None if the name is not a stream's. Such files have no signature."""
    if (suffix := path.suffix.lower()) in _SIGMF:
        values, kind = _read_sigmf(path), "SigMF"
    elif suffix in _RAW_TYPES:
        dtype, size, kind = np.dtype(_RAW_TYPES[suffix]), path.stat().st_size, suffix
        if size % (2 * dtype.itemsize):
            raise InputError(
                f"{path}: expected whole samples of {2 * dtype.itemsize} bytes, got {size} bytes"
            )
        values = np.memmap(path, dtype, "r").reshape(-1, 2)
    else:
        return None
    entry = Entry("samples", values.shape, values.dtype, lambda: values)
    return Variables(path, kind, [entry], is_stream=kind != "SigMF" or values.ndim == 1)


def _mapped_sigmf(recording: Any) -> np.ndarray | None:
    """`[samples, channels, 2]`, if the recording is long, signed and in a file of its own."""
    kind = re.fullmatch(r"c([fi])(\d+)(_[lb]e)?", recording.get_global_field("core:datatype"))
    if not kind or recording.data_file is None or recording.num_channels < 2:
        return None
    dtype = np.dtype(f"{'>' if kind[3] == '_be' else '<'}{kind[1]}{int(kind[2]) // 8}")
    shape = recording.sample_count, recording.num_channels, 2
    if math.prod(shape) * dtype.itemsize < MAPPED_BYTES:
        return None
    return np.memmap(recording.data_file, dtype, "r", recording.data_offset, shape)


def _read_sigmf(path: Path) -> np.ndarray:
    try:
        import sigmf
    except ImportError:
        raise missing_extra(f"Reading {path}", "sigmf") from None
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):  # as of a cut file
            recording = sigmf.fromfile(str(path), autoscale=False)
            if (mapped := _mapped_sigmf(recording)) is not None:
                return mapped
            values = np.asarray(recording.read_samples())
            unsigned = re.match(r"cu(\d+)", recording.get_global_field("core:datatype"))
    except MemoryError:
        raise
    except Exception as error:  # it passes on whatever its parsers raise
        raise InputError(f"{path} is not a complete SigMF recording: {cause(error)}.") from None
    if values.dtype.kind != "c":
        raise InputError(f"{path}: expected complex samples, got real-only data")
    # An unsigned type stores zero as half its range.
    return values - (1 + 1j) * 2 ** (int(unsigned[1]) - 1) if unsigned else values
