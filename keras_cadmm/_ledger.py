"""Which files a run reads and writes, so that no input is overwritten and no output is forgotten.

Every reader opens its files with `open_input`, and every writer goes through `_files.py`. Both
report here, so a file that is read and written is refused, in whichever order the two happen.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, BinaryIO

from keras_cadmm.errors import InputError, cause, option

# A file's device and its number there, which are the same under any name or link.
Identity = tuple[int, int]


class Ledger:
    """The inputs and outputs of one command, or of one `Recording`."""

    def __init__(self) -> None:
        self._inputs: set[Identity] = set()
        # For each output that is not complete yet, the keyword of the option that names it, if any.
        self._pending: dict[Path, str | None] = {}

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Inside, all files are noted here, as well as in the ledgers that are kept already."""
        token = _kept.set((*_kept.get(), self))
        try:
            yield
        finally:
            _kept.reset(token)

    def add_input(self, identity: Identity) -> None:
        self._inputs.add(identity)
        for path, keyword in self._pending.items():
            self.check_output(path, keyword)

    def add_output(self, path: Path, keyword: str | None) -> None:
        for other, its_keyword in self._pending.items():
            is_same = os.path.realpath(other) == os.path.realpath(path)
            is_lost = is_same and (path.is_file() or not path.exists())
            if is_lost and keyword and its_keyword and keyword != its_keyword:
                raise InputError(
                    f"{option(its_keyword)} and {option(keyword)} both name {path}. Give each its "
                    "own file."
                )
        self.check_output(path, self._pending.setdefault(path, keyword))

    def check_output(self, path: Path, keyword: str | None) -> None:
        """Refuse to replace an input. A folder, a pipe or a device holds nothing to lose."""
        if path.is_file() and identity_of(path) in self._inputs:
            raise InputError(
                f"{path} is one of the inputs, and would be lost. Choose another file.",
                argument=keyword and option(keyword),
            )

    def finish_output(self, path: Path) -> None:
        self._pending.pop(path, None)

    def what_is_unwritten(self) -> str:
        """A sentence that names the outputs that are not complete, or nothing if all are."""
        verb = "was" if len(self._pending) == 1 else "were"
        names = " and ".join(map(str, self._pending))
        return f"{names} {verb} not written." if names else ""


_kept: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())


def open_input(path: Path) -> BinaryIO:
    """Open a user's file for reading. From now on, no output of this run can replace it."""
    protect(path)
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {cause(error)}.") from None


def protect(file: Path | IO[Any]) -> None:
    """The same for a file that is open already, or that another library will open."""
    identity = identity_of(file)
    if identity is not None:
        for ledger in _kept.get():
            ledger.add_input(identity)


def expect_output(path: Path, keyword: str | None = None) -> None:
    """Note a file that is to be written, with the keyword of the option that names it."""
    for ledger in _kept.get():
        ledger.add_output(path, keyword)


def finish_output(path: Path) -> None:
    """Note that an output is complete."""
    for ledger in _kept.get():
        ledger.finish_output(path)


def has_pending_outputs() -> bool:
    """Whether a file that was asked for is still to be completed."""
    return any(ledger.what_is_unwritten() for ledger in _kept.get())


def identity_of(file: Path | IO[Any]) -> Identity | None:
    """None if there is no such file, or if the stream is only in memory."""
    with suppress(OSError, ValueError, AttributeError):
        status = file.stat() if isinstance(file, Path) else os.fstat(file.fileno())
        return status.st_dev, status.st_ino
    return None
