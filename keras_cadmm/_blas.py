"""Keeps the threads of NumPy's matrix products within the number that the user has given."""

import threading
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any, ClassVar, TypeVar

Item = TypeVar("Item")


class BlasLimit:
    """Inside this context, the BLAS libraries take so many threads at most. None sets no limit.

    A library has one setting for the whole process. So if several threads are inside such contexts,
    the lowest limit holds until the last one has left.
    """

    _lock = threading.Lock()
    _inside = 0
    _earlier: ClassVar[list[tuple[Any, int]]] = []  # each library that was limited, and its threads

    def __init__(self, threads: int | None) -> None:
        self._threads, self._libraries = threads, []
        if threads is not None:
            from threadpoolctl import ThreadpoolController

            self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        if not self._libraries:
            return
        with BlasLimit._lock:
            BlasLimit._inside += 1
            for library in self._libraries:
                usual = library.get_num_threads()
                if usual > self._threads:
                    BlasLimit._earlier.append((library, usual))
                    library.set_num_threads(self._threads)

    def __exit__(self, *_: object) -> None:
        if not self._libraries:
            return
        with BlasLimit._lock:
            BlasLimit._inside -= 1
            while BlasLimit._earlier and not BlasLimit._inside:
                library, usual = BlasLimit._earlier.pop()
                library.set_num_threads(usual)


def within_threads(items: Generator[Item, None, None], threads: int | None) -> Iterator[Item]:
    """The same items, each made within the limit. The caller's own work between them has none."""
    return items if threads is None else _limited(items, BlasLimit(threads))


def _limited(items: Generator[Item, None, None], limit: BlasLimit) -> Iterator[Item]:
    with closing(items):
        while True:
            with limit:
                try:
                    item = next(items)
                except StopIteration:
                    return
            yield item
