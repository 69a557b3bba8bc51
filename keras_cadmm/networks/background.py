"""Summaries that are written while the training goes on."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class BackgroundWrites:
    """Writes summaries on a thread of its own, in their order.

    A write waits for `start`. So it can run beside the steps, which do not need Python's lock, and
    not beside the tracing or the validation, which do.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._waiting: list[Callable[[], None]] = []
        self._started: deque[Future[None]] = deque()

    def add(self, writer: Any, step: int, write: Callable[[], object]) -> None:
        """`write` will be called with this default writer and step."""

        def task() -> None:
            with writer.as_default(step):
                write()
            writer.flush()

        self._waiting.append(task)

    def start(self) -> None:
        """Start the writes that wait, and raise the error of an earlier one that has failed."""
        self._started.extend(map(self._thread.submit, self._waiting))
        self._waiting.clear()
        while self._started and self._started[0].done():
            self._started.popleft().result()

    def finish(self) -> None:
        """Return when all is written."""
        self.start()
        while self._started:
            self._started.popleft().result()
