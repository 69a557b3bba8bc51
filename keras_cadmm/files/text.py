"""Complex samples from a table in text."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.files.columns import Columns, find_columns
from keras_cadmm.files.table import Row, Table, number

logger = logging.getLogger(__name__)


def read_text(path: Path, width: int | None) -> tuple[np.ndarray, int | None]:
    """A complex64 matrix, and its axis of channels if the file says which that is.

    `width` is the number of channels, if that is known.
    """
    table = Table(path)
    columns = find_columns(table, width)
    values = np.concatenate(list(_samples(table, columns)))
    if columns.channel_axis == 0 and (columns.channel_keys or columns.snapshot_keys):
        return _by_keys(table, columns, values), 1
    if columns.channel_axis is not None:
        return values, columns.channel_axis
    if width == len(values) != values.shape[1] > 1:
        logger.warning("Reading each of the %d columns as one snapshot.", values.shape[1])
    return values, 1 if width == values.shape[1] else None


def read_keyed(table: Table, key: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers `[B]` in the column `key`, and the complex snapshot `[B, M]` of each."""
    columns = find_columns(table, None, key)
    keys = np.concatenate(list(table.blocks([key], float)))[:, 0]
    if keys.imag.any():
        raise InputError(
            f"{table.path}: expected real numbers in column {key + 1}, got complex ones"
        )
    values = np.concatenate(list(_samples(table, columns)))
    if columns.channel_axis == 0:
        return np.unique(keys.real), _by_keys(table, columns, values)
    return keys.real, values


def read_numbers(path: Path) -> np.ndarray:
    """Every cell of the table as it stands, with NaN for what is no number."""
    table = Table(path)
    blocks = table.blocks(range(table.width), complex, lambda row, c: _or_nan(number(row.cells[c])))
    return np.concatenate(list(blocks))


def _or_nan(value: complex | None) -> complex:
    return np.nan if value is None else value


def _samples(table: Table, columns: Columns) -> Iterator[np.ndarray]:
    for block in table.blocks(columns.first + columns.second, float if columns.second else complex):
        with np.errstate(all="ignore"):  # a sample beyond float32 makes its snapshot invalid
            values = (_joined(table, columns, block) if columns.second else block).astype("F")
        yield values


def _joined(table: Table, columns: Columns, block: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(block) and block.imag.any():
        raise InputError(f"{table.path}: expected real numbers in all rows, got some complex ones")
    first, second = np.split(block.real, 2, 1)
    if columns.polar is None:
        return np.stack([first, second], -1).view(complex)[..., 0]
    decibels, degrees = columns.polar
    phase = np.where(degrees, np.radians(second), second)
    return np.where(decibels, 10 ** (first / 20), first) * np.exp(1j * phase)


def _by_keys(table: Table, columns: Columns, values: np.ndarray) -> np.ndarray:
    """Snapshots `[B, M]` from rows that each are one channel."""
    channel, snapshot = (_ranks(table, k) for k in (columns.channel_keys, columns.snapshot_keys))
    is_time = all(table.header[c].lower().startswith("ti") for c in columns.snapshot_keys)
    if snapshot is not None and snapshot.max() + 1 == len(values) and (is_time or channel is None):
        snapshot = None  # it only labels the rows
    if channel is None:
        channel = np.arange(len(values)) if snapshot is None else _occurrences(snapshot)
    elif (np.diff(channel[: channel.max() + 1]) < 0).any():
        logger.warning("Sorting the rows by their channel numbers.")
    snapshot = _occurrences(channel) if snapshot is None else snapshot
    shape = int(snapshot.max()) + 1, int(channel.max()) + 1
    places = snapshot * shape[1] + channel
    if shape[0] * shape[1] != len(values) or len(np.unique(places)) < len(values):
        raise InputError(
            f"{table.path}: expected each of {shape[1]} channels once in each of {shape[0]} "
            f"snapshots, got {len(values)} rows, with some missing or repeated"
        )
    return values[np.argsort(places)].reshape(*shape, -1).swapaxes(1, 2).reshape(-1, shape[1])


def _ranks(table: Table, keys: list[int]) -> np.ndarray | None:
    """Each row's place among the distinct values of these columns."""
    seen: dict[str, int] = {}

    def value(row: Row, column: int) -> complex:
        """A label such as rx10 goes by its number, and others by their first appearance."""
        if (found := number(cell := row.cells[column])) is not None and np.isfinite(found):
            return found
        if numbered := re.fullmatch(r"([a-z _]+)(\d{1,9})", cell, re.I):
            return int(numbered[2]) + 1e10 * seen.setdefault(numbered[1], len(seen))
        return 1e10 * seen.setdefault(cell, len(seen))

    if not keys:
        return None
    labels = np.concatenate([block.real for block in table.blocks(keys, float, value)])
    return np.unique(labels, axis=0, return_inverse=True)[1].ravel()


def _occurrences(labels: np.ndarray) -> np.ndarray:
    """How often each row's label has come before."""
    order, counts = np.argsort(labels, kind="stable"), np.empty_like(labels)
    counts[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return counts
