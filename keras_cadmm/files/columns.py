"""What the columns of a table hold, by their names and their first cells."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from keras_cadmm.errors import InputError
from keras_cadmm.files.table import Table, number
from keras_cadmm.files.units import has_word, words

_PARTS = {
    "real": "re real i inphase",
    "imaginary": "im imag imaginary q quad quadrature",
    "magnitude": "mag magnitude abs amp amplitude modulus gain",
    "phase": "phase arg phi pha",
}
_SNAPSHOT = r"snap|snapshot|frame|chirp|pulse|sample|cell|target|point|(range|doppler)( bin)?|bin"
_VOLTS = re.compile(r"[\[(_ ]([kmnu\N{MICRO SIGN}]?V)[\])]?$")
_NUMBERED = r"( (index|idx|id|no|nr|num|number))?"

logger = logging.getLogger(__name__)


class Counted(IntEnum):
    """What a column numbers. Rows are sorted by the first of these, then by the second."""

    TRANSMITTERS = 0
    CHANNELS = 1
    ANTENNAS = 2
    ROWS = 3


_WORDS = {
    Counted.TRANSMITTERS: "tx|transmitters?",
    Counted.CHANNELS: "ch|chans?|channels?|inputs?|ports?|rx|receivers?",
    Counted.ANTENNAS: "elem|elements?|ant|antennas?|mics?|microphones?|sensors?",
    Counted.ROWS: "unnamed|index|indices|idx|ids?|n|no|nr|num|numbers?|row|adc|virtual",
}


def counted_by(name: str) -> Counted | None:
    """What a column of this name numbers, if it does. One without a name numbers the rows."""
    is_one_channel = re.search(r"\d", name) and not has_word(name, "unnamed")  # as ch2 is
    any_word = "|".join(_WORDS.values())
    if is_one_channel or not all(re.fullmatch(any_word, word) for word in words(name)):
        return None
    return next((kind for kind in Counted if has_word(name, _WORDS[kind])), Counted.ROWS)


class ColumnName(NamedTuple):
    """A name such as ch2_re, in its pieces. `part` is the part of a sample that it stands for."""

    text: str
    words: str  # in lower case, without the numbers
    numbers: tuple[int, ...]
    part: str | None

    @classmethod
    def of(cls, text: str) -> "ColumnName":
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z](?!$))|(?<=[a-z]{2})(?=[IQ]$)", " ", text).lower()
        words = re.findall(r"[a-z]+", re.sub(r"in\W?_?phase", "inphase", spaced))
        parts = (part for word in words for part, names in _PARTS.items() if word in names.split())
        numbers = tuple(map(int, re.findall(r"\d{1,9}", text)))
        if "rx" in words and "tx" in words and words.index("rx") < words.index("tx"):
            numbers = numbers[::-1]
        return cls(text, " ".join(words), numbers, next(parts, None))

    @property
    def channel(self) -> str:
        """What it has in common with the name of its other part."""
        others = " ".join([*_PARTS.values(), "db deg rad"]).split()
        return f"{[word for word in self.words.split() if word not in others]} {self.numbers}"

    def is_key(self, pattern: str) -> bool:
        return not self.numbers and bool(re.fullmatch(f"({pattern}){_NUMBERED}", self.words))


@dataclass
class Columns:
    """Which columns hold what.

    Attributes:
        first: The complex samples, their real parts, or their magnitudes.
        second: None, the imaginary parts, or the phases.
        polar: For each magnitude whether it is in dB, and for each phase whether in degrees.
        channel_keys, snapshot_keys: Those that say which channel or snapshot a row is.
        channel_axis: Where the names say that the channels are.
    """

    first: list[int]
    second: list[int] = field(default_factory=list)
    polar: tuple[list[bool], list[bool]] | None = None
    channel_keys: list[int] = field(default_factory=list)
    snapshot_keys: list[int] = field(default_factory=list)
    channel_axis: int | None = None


def find_columns(table: Table, width: int | None, key: int | None = None) -> Columns:
    """`width` is the number of channels, if it is known. The column `key` labels the snapshots."""
    cells = list(zip(*(row.cells for row in table.rows), strict=True))
    are_complex = [any(_is_complex(cell) for cell in column) for column in cells]
    if not table.header:
        kept = [column for column in range(table.width) if column != key]
        if key is None and not are_complex[0] and any(are_complex) and _counts_up(cells[0]):
            logger.warning("Ignoring the first column, which only numbers the rows.")
            kept = kept[1:]
        return Columns(kept) if kept and any(are_complex) else _pairs(table, kept, width)

    names = {c: ColumnName.of(text) for c, text in enumerate(table.header) if c != key}
    keys = {column: name for column, name in names.items() if not are_complex[column]}
    kinds = {column: counted_by(name.text) for column, name in keys.items()}
    counters = {column: kind for column, kind in kinds.items() if kind is not None}
    channels = [column for column, kind in counters.items() if kind != Counted.ROWS]
    indices = [column for column, kind in counters.items() if kind == Counted.ROWS]
    snapshots = [column for column, name in keys.items() if name.is_key(_SNAPSHOT)]
    times = [column for column, name in keys.items() if name.is_key(r"t|time.*")]
    family = Counter(name.words for name in names.values() if name.numbers)
    names = {
        column: name
        for column, name in names.items()
        if column not in channels + snapshots + times + indices
        and (
            name.part or family[name.words] > 1 or any(number(c) is not None for c in cells[column])
        )
    }
    found = _samples(table, names, are_complex, width)
    _check_one_unit(table, found)
    if unused := [names[c].text for c in names if c not in found.first + found.second]:
        logger.warning("Ignoring the columns %s, which hold no samples.", ", ".join(unused))

    sample_words, is_single = names[found.first[0]].words, len(found.first) == 1
    found.channel_keys = sorted(channels, key=counters.__getitem__)
    found.snapshot_keys = snapshots or times
    if is_single and not channels and not snapshots:
        found.channel_keys, found.snapshot_keys = indices[:1], []
    if key is not None:
        found.snapshot_keys, found.channel_axis = [key], 0 if channels else 1
    elif is_single or channels or re.match(rf"({_SNAPSHOT}|t|time)\b", sample_words):
        found.channel_axis = 0
    elif sample_words:
        found.channel_axis = 1
    return found


def _samples(
    table: Table, names: dict[int, ColumnName], are_complex: list[bool], width: int | None
) -> Columns:
    parts = {part: [c for c, name in names.items() if name.part == part] for part in _PARTS}
    if own := [column for column in names if are_complex[column]]:
        # A channel whose samples happen to be real is known by its name.
        is_family = len(own) == 1 or all(names[column].numbers for column in own)
        words = {names[column].words for column in own}
        kept = [c for c, name in names.items() if name.words in words or not is_family]
        return Columns(_in_order(table, names, kept))
    for first, second in (("real", "imaginary"), ("magnitude", "phase")):
        if parts[first] and parts[second]:
            firsts, seconds = (_in_order(table, names, parts[part]) for part in (first, second))
            by_channel = {names[column].channel: column for column in seconds}
            if sorted(by_channel) == sorted(names[column].channel for column in firsts):
                seconds = [by_channel[names[column].channel] for column in firsts]
            found = Columns(firsts, seconds)
            a, b = ([names[c] for c in columns] for columns in (found.first, found.second))
            if len(a) != len(b) or (
                len(a) > 1 and [n.numbers for n in a] != [n.numbers for n in b]
            ):
                raise InputError(
                    f"{table.path}: expected {first} and {second} columns for each channel, "
                    f"got {', '.join(name.text for name in a + b)}"
                )
            if first == "magnitude":
                found.polar = _units(table, found)
            return found
    if named := [name.text for name in names.values() if name.part]:
        raise InputError(
            f"{table.path}: expected both parts of each sample, got only {', '.join(named)}. "
            "Real data cannot tell left from right."
        )
    kept = [column for column, name in names.items() if name.numbers]
    kept = kept if len(kept) > 1 else list(names)
    stems = {names[column].words for column in kept}
    are_channels = len(stems) == 1 and counted_by(min(stems)) not in (None, Counted.ROWS)
    if len(kept) == 2 and not are_channels:
        logger.warning("Reading %s and %s as real and imaginary.", *(names[c].text for c in kept))
    return _pairs(table, kept, width, are_channels)


def _pairs(table: Table, kept: list[int], width: int | None, are_channels: bool = False) -> Columns:
    if not kept or are_channels or len(kept) % 2 or 2 < len(kept) == width:
        raise InputError(
            f"{table.path}: expected complex samples, as 1+2j or in pairs of columns, got "
            f"real-only data in {len(kept)} columns. Real data cannot tell left from right."
        )
    if len(kept) > 2:
        logger.warning("Reading the columns as pairs: real, imaginary, real, ...")
    return Columns(kept[0::2], kept[1::2])


def _units(table: Table, columns: Columns) -> tuple[list[bool], list[bool]]:
    phases = [table.titles[column] for column in columns.second]
    degrees = [has_word(title, r"(phase)?deg\w*|grad") for title in phases]
    for title, is_degrees in zip(phases, degrees, strict=True):
        if not is_degrees and not has_word(title, r"(phase)?rad\w*"):
            raise InputError(
                f"{table.path}: expected real and imaginary parts, or magnitude and phase with "
                f"deg or rad in its name, got {title!r}"
            )
    return ["db" in table.titles[column].lower() for column in columns.first], degrees


def _check_one_unit(table: Table, columns: Columns) -> None:
    """Samples may have any unit, but channels in different units would have wrong gains."""
    linear = columns.first if columns.polar else columns.first + columns.second
    stated = [_VOLTS.search(table.titles[column]) for column in linear]
    units = sorted({match[1] for match in stated if match}, key=str.lower)
    if all(stated) and len({unit.lower() for unit in units}) > 1:
        raise InputError(
            f"{table.path}: expected all samples in one unit, got {' and '.join(units)}"
        )


def _in_order(table: Table, names: dict[int, ColumnName], columns: list[int]) -> list[int]:
    numbers = [names[column].numbers for column in columns]
    if not all(numbers):
        return columns
    if len({(names[column].words, names[column].numbers) for column in columns}) < len(columns):
        listed = ", ".join(names[column].text for column in columns)
        raise InputError(
            f"{table.path}: each channel's name must appear once in the header, but it has "
            f"{listed}."
        )
    if numbers != sorted(numbers) and names[columns[0]].part not in ("imaginary", "phase"):
        logger.warning("Sorting the columns by the numbers in their names.")
    return sorted(columns, key=lambda column: names[column].numbers)


def _is_complex(cell: str) -> bool:
    return (
        cell.lower().rstrip(")\"' ")[-1:] in ("i", "j")
        and len(cell) > 1
        and number(cell) is not None
    )


def _counts_up(cells: tuple[str, ...]) -> bool:
    values = [number(cell) or 0 for cell in cells]
    return len(values) > 2 and all(value == values[0] + n for n, value in enumerate(values))
