"""Bytes that arrive once: from standard input, a named pipe, an open file or an iterator."""

from __future__ import annotations

import os
import select
import sys
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO

from keras_cadmm._ending import instead_of_ending
from keras_cadmm._ledger import open_input, protect

_BYTES_A_READ = 2**20


def is_pipe(path: Path) -> bool:
    """The name "-" stands for standard input."""
    return str(path) == "-" or path.is_fifo()


class Pipe:
    """It waits only for the bytes that are asked for, so a live source is never behind.

    Attributes:
        name: What messages call it.
    """

    def __init__(self, name: str, pieces: Iterator[bytes]) -> None:
        self.name, self._pieces, self._held = name, pieces, bytearray()

    @classmethod
    def open(cls, path: Path) -> Pipe:
        if str(path) == "-":
            protect(sys.stdin)  # the shell may have opened it on a file
            return cls("stdin", _until_interrupted(sys.stdin.buffer))

        def pieces() -> Iterator[bytes]:
            with open_input(path) as stream:
                yield from _until_interrupted(stream)

        return cls(path.name, pieces())

    @classmethod
    def of_stream(cls, name: str, stream: IO[bytes]) -> Pipe:
        protect(stream)
        return cls(name, _pieces_of(stream))

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, which stay in the pipe. There are fewer only at its end."""
        while len(self._held) < count and (piece := next(self._pieces, None)) is not None:
            self._held += piece
        return bytes(memoryview(self._held)[:count])

    def read(self, count: int) -> bytes:
        data = self.peek(count)
        del self._held[:count]
        return data

    def rest(self) -> Iterator[bytes]:
        yield self.read(len(self._held))
        yield from self._pieces


def _pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # `read` would wait for the whole count
    return iter(lambda: read(_BYTES_A_READ) or b"", b"")


def _until_interrupted(stream: IO[bytes]) -> Iterator[bytes]:
    """The pieces of a command's own pipe. Once some have come, Ctrl-C ends the pipe there."""
    pieces, last = _pieces_of(stream), list[bytes]()

    def end() -> None:
        """Take what has arrived, and let every further read find the end, also one that waits."""
        descriptor = stream.fileno()
        with suppress(OSError):  # Windows cannot ask a pipe
            if select.select([descriptor], [], [], 0)[0]:
                last.append(os.read(descriptor, _BYTES_A_READ))
        with Path(os.devnull).open("rb") as nothing:
            os.dup2(nothing.fileno(), descriptor)

    first = next(pieces, b"")
    is_live = not stream.seekable()
    with instead_of_ending(end) if is_live else nullcontext():
        yield first
        yield from pieces
    yield from last
