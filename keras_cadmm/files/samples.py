"""Finding the complex samples among a file's variables, however their two parts are stored."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.files.columns import Counted, counted_by
from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import is_labelled
from keras_cadmm.files.numbering import channel_order, numberings_in
from keras_cadmm.files.text import read_text
from keras_cadmm.files.units import has_word
from keras_cadmm.files.variables import PARTNERS, Variables

Arrays = Mapping[str, np.ndarray]

logger = logging.getLogger(__name__)


@dataclass
class Samples:
    """A complex array whose parts stay in the file until `read` asks for some.

    Attributes:
        parts: One array, or the real and the imaginary part.
        channel_axis: Where the file itself shows that the channels are.
        axes: The names that the file gives to the axes, between commas.
        is_unsigned: They have been seen to be int16 values that were stored as unsigned.
    """

    name: str
    parts: tuple[np.ndarray, ...]
    channel_axis: int | None = None
    is_unsigned: bool = False
    axes: str = ""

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
        if not self.is_unsigned and looks_unsigned(pairs):
            logger.warning("The samples are int16 stored as unsigned. Reading them as signed.")
            self.is_unsigned = True
        if self.is_unsigned:
            pairs -= np.float32(65536) * (pairs >= 32768)
        return values

    def as_they_are(self, index: int) -> np.ndarray | None:
        """What `read` gives, without a copy, if it is in memory in that form."""
        values = self.parts[0][index]
        if len(self.parts) > 1 or values.dtype != np.complex64 or not values.flags.carray:
            return None
        return None if self.is_unsigned or looks_unsigned(values.view(np.float32)) else values


def looks_unsigned(values: np.ndarray) -> bool:
    """Whether these are whole numbers from 0 to 65535 that crowd both ends of that range."""
    if not values.size or not (values.flat[:64].min() >= 0 and values.min() >= 0):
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
    outline: bool = False,
    naming: Callable[[str], str] = lambda name: option("variable", name),
) -> Samples:
    """The file's only complex array, or the only one that `fits`, or the one that `variable` names.

    `variable` is one name, or "REAL,IMAG". `width` is the number of channels, where that is known.
    With `real`, a real array that fits is taken where there is no complex one. With `outline`, only
    the shape and the type are read. `naming` says how the user would name a variable.
    """
    path, variables = file.path, file.variables
    if variables is None:
        if variable is not None:
            raise InputError(f"{path}: expected a variable named {variable!r}, got text, with none")
        table, channel_axis = read_text(path, width)
        return Samples("table", (table,), channel_axis)
    outlines = variables.outlines if variable is None else variables.named(variable)
    found = _complex_arrays(outlines, width, force_pair=variable is not None)
    if real and not found:
        found = [c for name in outlines if fits((c := _Choice((name,), _whole)).of(outlines))]
    if not found and variables.unreadable:
        raise InputError(
            f"{path} has no complex samples that can be read. It holds {variables.listing()}."
        )
    if not found:
        raise InputError(
            f"{path}: expected complex samples, got {'real-only data: ' * bool(variables)}"
            f"{variables.listing()}. Real data cannot tell left from right. If two variables hold "
            f"the real and the imaginary part, name them with {naming('REAL,IMAG')}."
        )
    fitting = [choice for choice in found if fits(choice.of(outlines))] or found
    if len(fitting) > 1:
        choices = ", ".join(f"{s.name} {s.shape}" for s in (c.of(outlines) for c in fitting[:20]))
        raise InputError(
            f"{path}: expected one variable that fits, got a choice of {choices}. "
            f"Pick one with {naming('NAME')}."
        )
    samples = fitting[0].of(outlines if outline else variables)
    if fitting[0].split is _neighbours:
        logger.warning("Reading %s as pairs of columns: real, imaginary, real, ...", samples.name)
        samples.channel_axis = len(samples.shape) - 1
    labels = variables.note(fitting[0].names[0], "DIMENSION_LABELS").split(",")
    samples.axes = ",".join(labels[: len(samples.shape)]).strip(",")
    for axis, label in enumerate(labels[: len(samples.shape)]):
        if counted_by(label) in (Counted.CHANNELS, Counted.ANTENNAS):
            samples.channel_axis = axis
    if outline or is_labelled(variables):
        return samples
    return _by_channel(path, variables, samples, width)


def _by_channel(path: Path, variables: Variables, samples: Samples, width: int | None) -> Samples:
    """The samples in the order of the numbers that a variable such as `channel` gives them."""
    for numbering in numberings_in(variables):
        count = len(numbering.numbers)
        axes = [axis for axis, size in enumerate(samples.shape) if size == count]
        axes = [samples.channel_axis] if samples.channel_axis in axes else axes
        # A list of another kind may hold the radio channel of each snapshot.
        fits = count == width if width else (np.diff(np.sort(numbering.numbers)) == 1).all()
        is_of_channels = axes and fits and has_word(numbering.name, "ch|chans?|channels?")
        order = channel_order(path, [numbering]) if is_of_channels else None
        if order is None:
            continue
        if len(axes) > 1:
            raise InputError(
                f"{path}: its {numbering.name} are not in order, and fit several axes of "
                f"{samples.name} {samples.shape}. Save it in the order of the channels."
            )
        return replace(samples, parts=tuple(part.take(order, axes[0]) for part in samples.parts))
    return samples


def samples_in(arrays: Arrays) -> Samples:
    """Those of an array in memory, or of a record's fields: complex, two parts, or else real."""
    found = _complex_arrays(arrays, None, False) or [_Choice((name,), _whole) for name in arrays]
    if len(found) != 1:
        raise InputError(f"expected one array of samples, got the fields {', '.join(arrays)}")
    return found[0].of(arrays)


class _Choice(NamedTuple):
    """One way to samples: these variables, split into the parts."""

    names: tuple[str, ...]
    split: Callable[..., tuple[np.ndarray, ...]]

    def of(self, arrays: Arrays) -> Samples:
        if isinstance(arrays, Variables) and len(self.names) == 1:  # whose parts may stay mapped
            return Samples(self.names[0], self.split(*arrays.parts(self.names[0])))
        return Samples(",".join(self.names), self.split(*(arrays[name] for name in self.names)))


def _whole(*parts: np.ndarray) -> tuple[np.ndarray, ...]:
    return parts


def _last_axis(value: np.ndarray) -> tuple[np.ndarray, ...]:
    return value[..., 0], value[..., 1]


def _neighbours(value: np.ndarray) -> tuple[np.ndarray, ...]:
    return value[..., 0::2], value[..., 1::2]


def _complex_arrays(outlines: Arrays, width: int | None, force_pair: bool) -> list[_Choice]:
    real = {name: value for name, value in outlines.items() if value.dtype.kind != "c"}
    found = [_Choice((name,), _whole) for name in outlines if name not in real]
    lowered = {name.lower(): name for name in real}
    pairs = [
        (name, lowered[other]) for name in real for other in _partners(name) if other in lowered
    ]
    if force_pair and not pairs and len(real) == 2:
        pairs = [(next(iter(real)), next(reversed(real)))]
    for name, other in pairs:
        if name in real and other in real and real[name].shape == real[other].shape:
            found.append(_Choice((name, other), _whole))
            del real[name], real[other]
    for name, value in real.items():
        if value.shape[-1:] == (2,) and value.size > 2:
            found.append(_Choice((name,), _last_axis))
        elif width is not None and value.shape[-1:] == (2 * width,) and width not in value.shape:
            found.append(_Choice((name,), _neighbours))
    return [choice for choice in found if choice.of(outlines).shape]


def _partners(name: str) -> list[str]:
    """The name in lower case, with "imag" for a "real", "im" for a "re", or "q" for an "i"."""
    name = name.lower()
    return [
        name[: match.start()] + second + name[match.end() :]
        for first, second in PARTNERS.items()
        for match in re.finditer(first, name[:256])
    ]
