"""Finding the complex samples among a file's variables, however their two parts are stored."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.containers import DataFile, Variables
from keras_cadmm.files.text import read_text

_PARTNERS = {"real": "imag", "re": "im", "i": "q", "r": "i"}

logger = logging.getLogger(__name__)


@dataclass
class Samples:
    """A complex array whose parts stay in the file until `read` asks for some.

    Attributes:
        parts: One array, or the real and the imaginary part.
        channel_axis: Where the file itself shows that the channels are.
    """

    name: str
    parts: tuple[np.ndarray, ...]
    channel_axis: int | None = None
    _unsigned: bool = field(default=False, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    @property
    def is_real(self) -> bool:
        return len(self.parts) == 1 and self.parts[0].dtype.kind != "c"

    def viewed(self, view: Callable[[np.ndarray], np.ndarray]) -> Samples:
        """The same samples under other axes."""
        return Samples(self.name, tuple(view(part) for part in self.parts))

    def read(self, index: Any = ...) -> np.ndarray:
        """Those samples as complex64, with int16 values that were stored as unsigned mended."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array(self.parts[0][index], np.complex64, order="C", ndmin=1)
            if len(self.parts) == 2:
                values.imag = self.parts[1][index]
        pairs = values.view(np.float32)
        if not self._unsigned and looks_unsigned(pairs):
            logger.warning("The samples are int16 stored as unsigned. Reading them as signed.")
            self._unsigned = True
        if self._unsigned:
            pairs -= np.float32(65536) * (pairs >= 32768)
        return values


def looks_unsigned(values: np.ndarray) -> bool:
    """Whether these are whole numbers from 0 to 65535 that crowd both ends of that range."""
    if not values.size or not (values.flat[0] >= 0 and values.min() >= 0):
        return False
    if not 32768 <= values.max() <= 65535 or (values != np.round(values)).any():
        return False
    return bool((values - 65536 * (values >= 32768)).std() < 0.9 * values.std())


def find_samples(
    file: DataFile,
    variable: str | None,
    fits: Callable[[Samples], bool],
    width: int | None = None,
    *,
    real: bool = False,
) -> Samples:
    """The file's only complex array, or the only one that `fits`, or the one that `variable` names.

    `variable` is one name, or "REAL,IMAG". `width` is the number of channels, where that is known.
    With `real`, a real array that fits is taken where there is no complex one.
    """
    path, variables = file.path, file.variables
    if variables is None:
        if variable is not None:
            raise InputError(f"{path}: expected a variable named {variable!r}, got text, with none")
        table = read_text(path, width)
        return Samples("table", (table,), 1 if width == table.shape[1] else None)
    if variable is not None:
        variables = named_variables(path, variables, variable)
    found = _complex_arrays(variables, width, force_pair=variable is not None)
    if real and not found:
        found = list(filter(fits, (Samples(name, (value,)) for name, value in variables.items())))
    if not found:
        raise InputError(
            f"{path}: expected complex samples, got real-only data: {_listing(variables)}. "
            "Real data cannot tell left from right. If two variables hold the real and the "
            "imaginary part, name them with --variable REAL,IMAG."
        )
    fitting = [samples for samples in found if fits(samples)] or found
    if len(fitting) > 1:
        choices = ", ".join(f"{samples.name} {samples.shape}" for samples in fitting)
        raise InputError(
            f"{path}: expected one variable that fits, got a choice of {choices}. "
            "Pick one with --variable."
        )
    return fitting[0]


def named_variables(path: Path, variables: Variables, names: str) -> Variables:
    chosen: Variables = {}
    for name in (name.strip().lstrip("/") for name in names.split(",")):
        matches = {k: v for k, v in variables.items() if k == name or k.rpartition(".")[0] == name}
        if not matches:
            raise InputError(
                f"{path}: expected a variable named {name!r}, got {_listing(variables)}"
            )
        chosen |= matches
    return chosen


def _complex_arrays(variables: Variables, width: int | None, force_pair: bool) -> list[Samples]:
    real = {name: value for name, value in variables.items() if value.dtype.kind != "c"}
    found = [Samples(name, (value,)) for name, value in variables.items() if name not in real]
    pairs = [(name, other) for name in real for other in real if _are_partners(name, other)]
    if force_pair and not pairs and len(real) == 2:
        pairs = [(next(iter(real)), next(reversed(real)))]
    for name, other in pairs:
        if name in real and other in real and real[name].shape == real[other].shape:
            found.append(Samples(f"{name},{other}", (real.pop(name), real.pop(other))))
    for name, value in real.items():
        if value.shape[-1:] == (2,) and value.size > 2:
            found.append(Samples(name, (value[..., 0], value[..., 1])))
        elif width is not None and value.shape[-1:] == (2 * width,) and width not in value.shape:
            logger.warning("Reading %s as pairs of columns: real, imaginary, real, ...", name)
            found.append(Samples(name, (value[..., 0::2], value[..., 1::2]), value.ndim - 1))
    return [samples for samples in found if samples.shape]


def _are_partners(name: str, other: str) -> bool:
    """Whether the names differ only as "real" and "imag", "re" and "im", or "I" and "Q" do."""
    name, other = name.lower(), other.lower()
    return any(
        name[: match.start()] + second + name[match.end() :] == other
        for first, second in _PARTNERS.items()
        for match in re.finditer(first, name)
    )


def _listing(variables: Variables) -> str:
    return ", ".join(f"{k} {v.shape} {v.dtype.name}" for k, v in variables.items()) or "no numbers"
