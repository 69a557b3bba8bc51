"""The channel numbers that a file gives to its rows, and the order that follows from them."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.columns import ColumnName, Counted, counted_by
from keras_cadmm.files.table import number
from keras_cadmm.files.variables import Variables
from keras_cadmm.geometry.limits import MAX_CHANNELS

logger = logging.getLogger(__name__)


class Numbering(NamedTuple):
    """A column of numbers. Those of labels such as tx1_rx2 are their places in the sorted list."""

    name: str
    counted: Counted
    numbers: np.ndarray


def numbering_of(name: str, cells: Sequence[str]) -> Numbering | None:
    """Of whole numbers, or of labels such as mic3 that differ only in their numbers."""
    counted, values = counted_by(name), np.array([number(cell) for cell in cells], complex)
    if counted is not None and len(cells) and _are_whole(values):
        return Numbering(name, counted, values.real)
    labels = [ColumnName.of(cell) for cell in cells]
    forms = {(label.words, len(label.numbers)) for label in labels}
    if len(forms) != 1 or not labels[0].numbers or not labels[0].words:
        return None
    if counted in (None, Counted.ROWS):  # as in a column of names, which the labels then decide
        counted = counted_by(labels[0].words)
    if counted is None:
        return None
    numbers = np.array([label.numbers for label in labels])
    places = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
    return Numbering(name, counted, numbers[:, 0] if numbers.shape[1] == 1 else places)


def numberings_in(variables: Variables) -> Iterator[Numbering]:
    """Those variables that are named like a numbering, and are a list of whole numbers."""
    for name, outline in variables.outlines.items():
        if np.squeeze(outline).ndim == 1 and outline.size <= MAX_CHANNELS:
            counted = counted_by(name.rpartition(".")[2])
            if counted is not None and _are_whole(variables[name]):
                yield Numbering(name, counted, variables[name].real.ravel())


def channel_order(path: Path, numberings: Sequence[Numbering]) -> np.ndarray | None:
    """The rows in the order of the channels, with a notice. None if they are in order already."""
    keys = sorted(numberings, key=lambda one: one.counted)
    keys = [one for one in keys if one.counted != Counted.ROWS] or keys[:1]
    for one in keys:
        if one.counted == Counted.CHANNELS and len(set(one.numbers)) == len(one.numbers):
            keys = [one]
            break
    if not keys:
        return None
    order = np.lexsort([one.numbers for one in reversed(keys)])
    if (np.diff(order) == 1).all():
        return None

    names = " and ".join(repr(one.name) for one in keys if one.name) or "its index"
    in_order = np.transpose([one.numbers[order].astype(float) for one in keys])
    if keys[0].counted >= Counted.ANTENNAS and (np.diff(in_order[:, 0]) != 1).any():
        logger.warning(
            "%s: the numbers of %s are taken for names, and the elements stay in the file's order. "
            "To sort them, name those numbers `channel`.",
            *(path, names),
        )
        return None
    is_repeated = ~np.diff(in_order, axis=0).any(-1)
    if is_repeated.any():
        twice = ",".join(f"{value:g}" for value in in_order[is_repeated.argmax()])
        raise InputError(f"{path}: expected each channel once in {names}, got {twice} twice")
    logger.warning("Sorting the channels of %s by %s.", path, names)
    return order


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values.real)).all())
