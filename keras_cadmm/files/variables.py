"""A file's numeric arrays by name. Each is read only when its values are asked for."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_cadmm._files import DAMAGE
from keras_cadmm.errors import InputError, cause

# From this size on, a variable that lies plainly in its file is mapped, so that it can be streamed.
MAPPED_BYTES = 2**25

_MEMBER = re.compile(r"(?<=[{(])\d+(?=[})])")


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]


class Odd(NamedTuple):
    """A variable that is left alone, and why."""

    name: str
    reason: str


class Variables(Mapping[str, np.ndarray]):
    """Each field of a record is a variable, and so are a cell array's members together, as y{:}.

    Attributes:
        outlines: A stand-in for each, with its shape and type and no memory.
        members: The same for those that count only when they are named, as y{2}.
        is_stream: The one variable is a run of samples that does not say its channels.
    """

    def __init__(
        self, path: Path, kind: str, entries: Iterable[Entry | Odd], is_stream: bool = False
    ) -> None:
        self.is_stream, self._path, self._kind = is_stream, path, kind
        self._loaded: dict[str, np.ndarray] = {}
        self.outlines: dict[str, np.ndarray] = {}
        self.members: dict[str, np.ndarray] = {}
        with self._reading():
            found = list(entries)
            self._odd = [entry for entry in found if isinstance(entry, Odd)]
            self._entries = {e.name: e for f in found if isinstance(f, Entry) for e in _fields(f)}
            groups = defaultdict(list)
            for entry in self._entries.values():
                groups[_MEMBER.sub(":", entry.name)].append(entry)
            for name, group in groups.items():
                if is_stack := len(group) > 1 and len({entry.shape for entry in group}) == 1:
                    self._entries[name] = _stacked(name, group)
                    self.outlines[name] = _outline(self._entries[name])
                (self.members if is_stack else self.outlines).update(
                    {e.name: _outline(e) for e in group}
                )

    def __getitem__(self, name: str) -> np.ndarray:
        entry = self._entries[name]
        if name not in self._loaded:
            with self._reading():
                self._loaded[name] = entry.load()
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.outlines)

    def __len__(self) -> int:
        return len(self.outlines)

    def listing(self) -> str:
        names = [f"{name} {v.shape} {v.dtype.name}" for name, v in self.outlines.items()]
        names += [f"{odd.name} ({odd.reason})" for odd in self._odd]
        return ", ".join(names[:20] + ["..."] * (len(names) > 20)) or "no numbers"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (*DAMAGE, TypeError, LookupError, OverflowError) as error:
            raise InputError(
                f"{self._path} is not a complete {self._kind} file: {cause(error)}."
            ) from None


def _fields(entry: Entry) -> Iterator[Entry]:
    def field(name: str) -> np.ndarray:
        if not kept:
            kept.append(entry.load())
        return kept[0][name]

    kept: list[np.ndarray] = []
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


def _outline(entry: Entry) -> np.ndarray:
    return np.broadcast_to(np.zeros((), entry.dtype), entry.shape)
