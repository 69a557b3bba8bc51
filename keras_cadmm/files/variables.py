"""A file's numeric arrays by name. Each is read only when its values are asked for.

The same content has the same names and types here, whichever container holds it.
"""

from __future__ import annotations

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_cadmm._reading import reading
from keras_cadmm.errors import InputError

# From this size on, a variable that lies plainly in its file is mapped, so that it can be streamed.
MAPPED_BYTES = 2**25
LONGEST_NOTE = 256  # characters; a longer text is no unit, and no list of axes
# For each name of a real part, that of its imaginary part.
PARTNERS = {"real": "imag", "re": "im", "i": "q", "r": "i", "inphase": "quadrature"}

_MEMBER = re.compile(r"(?<=[{(])\d+(?=[})])")

logger = logging.getLogger(__name__)


class Entry(NamedTuple):
    """An array in a file. `release` frees what its reader keeps from one `load` to the next."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    release: Callable[[], None] = lambda: None


class Odd(NamedTuple):
    """A variable that is left alone, and why."""

    name: str
    reason: str


class Note(NamedTuple):
    """A short text in a file, such as a unit."""

    name: str
    text: str

    @classmethod
    def of(cls, name: str, value: Any) -> Note:
        """From a string, or from a list of them, which are joined by commas."""
        texts = np.ravel(value).tolist()
        texts = [t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in texts]
        return cls(name, ",".join(texts)[:LONGEST_NOTE])


Found = Entry | Odd | Note


class Variables(Mapping[str, np.ndarray]):
    """The field b of a struct, a record or a group a is the variable a.b.

    Two fields such as a.real and a.imag are the complex variable a. The members of a cell array
    together are the variable y{:}.

    Attributes:
        outlines: A stand-in for each, with its shape and type and no memory.
        members: The same for those that count only when they are named, as y{2} or a.real.
        entries: The arrays as the file has them.
        unreadable: The variables that are left alone, each with the reason.
    """

    def __init__(self, path: Path, kind: str, found: Iterable[Found]) -> None:
        self._path, self._kind = path, kind
        self._loaded: dict[str, np.ndarray] = {}
        self._parts: dict[str, tuple[str, str]] = {}
        self.outlines: dict[str, np.ndarray] = {}
        self.members: dict[str, np.ndarray] = {}
        with reading(path, f"{kind} file"):
            found = [one._replace(name=one.name.replace("/", ".")) for one in found]
            self.unreadable = [
                f"{one.name} ({one.reason})" for one in found if isinstance(one, Odd)
            ]
            self._notes = {one.name: one.text for one in found if isinstance(one, Note)}
            self.entries = [one for one in found if isinstance(one, Entry)]
            # A record is read once for all its fields.
            kept = (
                e._replace(load=partial(self._kept, e)) if e.dtype.names else e
                for e in self.entries
            )
            self._by_name = {field.name: field for entry in kept for field in _fields(entry)}
            self._stack_members()
            self._join_parts(self.outlines)
            self._join_parts(self.members)
        for name, count in Counter(entry.name for entry in self.entries).items():
            if count > 1:
                logger.warning("%s holds %s %d times. Only the last is read.", path, name, count)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self._parts:
            real, imaginary = self.parts(name)
            values = real.astype(np.result_type(real, imaginary, np.complex64))
            values.imag = imaginary
            return values
        return self._kept(self._by_name[name])

    def __contains__(self, name: object) -> bool:
        return name in self.outlines or name in self.members

    def __iter__(self) -> Iterator[str]:
        return iter(self.outlines)

    def __len__(self) -> int:
        return len(self.outlines)

    def parts(self, name: str) -> tuple[np.ndarray, ...]:
        """A variable as it is stored, without a copy: whole, or its real and imaginary part."""
        return tuple(self[part] for part in self._parts.get(name, (name,)))

    def named(self, names: str) -> dict[str, np.ndarray]:
        """The outlines of the variables in this list, or of their fields and members."""
        chosen: dict[str, np.ndarray] = {}
        for name in names.split(","):
            name = name.strip().lstrip("/").replace("/", ".")
            inside = re.compile(re.escape(name) + r"([.{(].*)?")
            matches = {k: v for k, v in self.outlines.items() if inside.fullmatch(k)}
            matches = matches or {k: v for k, v in self.members.items() if inside.fullmatch(k)}
            if not matches:
                raise InputError(
                    f"{self._path}: expected a variable named {name!r}, got {self.listing()}"
                )
            parts = {part for whole in matches for part in self._parts.get(whole, ())}
            chosen |= {key: outline for key, outline in matches.items() if key not in parts}
        return chosen

    def note(self, name: str, keys: str) -> str:
        """The text name.key or name_key, where the key fits the pattern `keys`; or nothing."""
        pattern = re.compile(rf"{re.escape(name)}[._]({keys})", re.I)
        return next((text for key, text in self._notes.items() if pattern.fullmatch(key)), "")

    def shared_units(self) -> list[str]:
        """The texts that are named like `units`, and belong to no single variable."""
        matches = (re.fullmatch(r"(.*?)[._]?units?", key, re.I) for key in self._notes)
        return [self._notes[match[0]] for match in matches if match and match[1] not in self]

    def listing(self) -> str:
        names = [f"{name} {v.shape} {v.dtype.name}" for name, v in self.outlines.items()]
        names += self.unreadable
        return ", ".join(names[:20] + ["..."] * (len(names) > 20)) or "no numbers"

    def forget_values(self) -> None:
        """Free what has been read. It is read again when it is asked for."""
        self._loaded.clear()
        for entry in self.entries:
            entry.release()

    def _kept(self, entry: Entry) -> np.ndarray:
        if entry.name not in self._loaded:
            with reading(self._path, f"{self._kind} file"):
                self._loaded[entry.name] = entry.load()
        return self._loaded[entry.name]

    def _stack_members(self) -> None:
        groups = defaultdict(list)
        for entry in self._by_name.values():
            groups[_MEMBER.sub(":", entry.name)].append(entry)
        for name, group in groups.items():
            outlines = {entry.name: _outline(entry.shape, entry.dtype) for entry in group}
            if len(group) > 1 and len({entry.shape for entry in group}) == 1:
                stack = self._by_name[name] = _stacked(name, group)
                self.outlines[name] = _outline(stack.shape, stack.dtype)
                self.members |= outlines
            else:
                self.outlines |= outlines

    def _join_parts(self, outlines: dict[str, np.ndarray]) -> None:
        real = {name.lower(): name for name, v in outlines.items() if v.dtype.kind != "c"}
        for first in real.values():
            whole, _, field = first.rpartition(".")
            second = real.get(f"{whole}.{PARTNERS.get(field.lower())}".lower())
            if not second or second not in outlines or first not in outlines or whole in self:
                continue
            if outlines[first].shape == outlines[second].shape:
                dtype = np.result_type(outlines[first], outlines[second], np.complex64)
                outlines[whole] = _outline(outlines[first].shape, dtype)
                self._parts[whole] = first, second
                for part in (first, second):
                    self.members[part] = outlines.pop(part)


def _fields(entry: Entry) -> Iterator[Entry]:
    """The entry itself if it holds numbers, or the fields of its records."""

    def field(name: str) -> np.ndarray:
        return entry.load()[name]

    for name in entry.dtype.names or ():
        own = entry.dtype[name]
        yield from _fields(
            Entry(f"{entry.name}.{name}", entry.shape + own.shape, own.base, partial(field, name))
        )
    if entry.dtype.kind in "iufc":
        yield entry


def _stacked(name: str, group: list[Entry]) -> Entry:
    dtype = np.result_type(*{entry.dtype for entry in group})
    return Entry(
        name, (len(group), *group[0].shape), dtype, lambda: np.stack([e.load() for e in group])
    )


def _outline(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), shape)
