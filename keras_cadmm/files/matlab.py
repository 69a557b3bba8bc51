"""MATLAB v5 to v7 files, through SciPy.

SciPy trusts a file's tags: it takes the memory that they claim, and an unknown type code crashes
the process. So the tags are checked first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FIRST_OPAQUE = 1, 2, 3, 4, 5, 16
_COMPLEX_FLAG = 0x800


def read_matlab(path: Path) -> dict[str, np.ndarray]:
    """The arrays by name. A struct's fields come as "struct.field". Raises ValueError on damage."""
    content = path.read_bytes()
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            for _, matrix in _elements(memoryview(zlib.decompress(body)), order):
                _check_matrix(matrix, order)
        else:
            _check_matrix(body, order)
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = scipy.io.loadmat(io.BytesIO(content))
    except (scipy.io.matlab.MatReadError, UnboundLocalError, ZeroDivisionError) as error:
        raise ValueError(error) from None
    return dict(pair for name, value in variables.items() for pair in _arrays(name, value))


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element in turn."""
    while len(data):
        if len(data) < 8:
            raise ValueError("it is truncated inside a tag")
        kind, size = struct.unpack_from(order + "II", data)
        start = 8
        if kind >> 16:  # up to four bytes share a tag's eight
            kind, size, start = kind & 0xFFFF, kind >> 16, 4
        if size > len(data) - start:
            raise ValueError(
                f"it is truncated: an element claims {size} bytes of {len(data) - start}"
            )
        if kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
            raise ValueError(f"an element has the unknown type {kind}")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _check_matrix(body: memoryview, order: str) -> None:
    """A matrix is its flags, dimensions and name, then its numbers or the matrices inside it."""
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = int(np.frombuffer(parts[0][1], order + "u4")[0])
    kind, inner = flags & 0xFF, [content for code, content in parts if code == _MATRIX]
    if kind in (_CELL, _STRUCT, _OBJECT):
        sound = 0 <= math.prod(np.frombuffer(parts[1][1], order + "i4").tolist()) <= len(body)
    elif kind < _FIRST_OPAQUE:
        numbers = 1 + (kind != _CHAR and bool(flags & _COMPLEX_FLAG)) + 2 * (kind == _SPARSE)
        sound = len(parts) == 3 + numbers and all(code in _PLAIN_TYPES for code, _ in parts)
    else:
        sound = True
    if not sound:
        raise ValueError("a variable's parts do not match its header")
    for content in inner:
        _check_matrix(content, order)
