"""Bytes that arrive once: from standard input, a named pipe, an open file or an iterator."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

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
        def pieces() -> Iterator[bytes]:
            with path.open("rb") as stream:
                yield from _pieces_of(stream)

        if str(path) == "-":
            return cls.of_stream("stdin", sys.stdin.buffer)
        return cls(path.name, pieces())

    @classmethod
    def of_stream(cls, name: str, stream: IO[bytes]) -> Pipe:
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
    while piece := read(_BYTES_A_READ):
        yield piece
