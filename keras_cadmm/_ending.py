"""Ending the process on a signal, without a traceback and without unfinished files.

This is the first module that a command imports, so it imports almost nothing itself.
"""

import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

INTERRUPTED_STATUS = 130
_SAME_PRESS_S = 0.3  # a launcher such as `timeout` passes on the Ctrl-C that we also get ourselves

_cleanups: list[Callable[[], object]] = []
_live_sources: list[Callable[[], object]] = []
_stderr = 2
_finishing_since_s: float | None = None


def before_ending(cleanup: Callable[[], object]) -> None:
    """Call this if a signal ends the process."""
    _cleanups.append(cleanup)


@contextmanager
def advice_if_ended(advice: Callable[[], str]) -> Iterator[None]:
    """Print what this gives, if a signal ends the process inside the block."""

    def advise() -> None:
        if advice():
            _say(advice())

    before_ending(advise)
    try:
        yield
    finally:
        _cleanups.remove(advise)


@contextmanager
def instead_of_ending(end_source: Callable[[], object]) -> Iterator[None]:
    """Inside, the first Ctrl-C only ends a live source, and the command finishes its outputs."""
    _live_sources.append(end_source)
    try:
        yield
    finally:
        _live_sources.remove(end_source)


def is_finishing() -> bool:
    """Whether Ctrl-C has ended a live source."""
    return _finishing_since_s is not None


def end_on_signals() -> None:
    """From now on Ctrl-C, SIGTERM and SIGHUP end the process at once, after its cleanups.

    A KeyboardInterrupt would not do. Inside an import or inside TensorFlow it can turn into another
    error, get lost, or abort the process. A signal that the parent has set to be ignored stays so.
    """
    global _stderr
    with suppress(OSError):
        _stderr = os.dup(2)  # the original is diverted while TensorFlow is imported
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is not signal.SIG_IGN:
            signal.signal(getattr(signal, name), _end)


def _end(number: int, _: object) -> None:
    global _finishing_since_s
    if number == signal.SIGINT and _finishing_since_s is not None:
        if time.monotonic() < _finishing_since_s + _SAME_PRESS_S:
            return
    elif number == signal.SIGINT and _live_sources:
        _finishing_since_s = time.monotonic()
        _say("\nFinishing the output. Press Ctrl-C again to give it up.")
        for end_source in _live_sources:
            end_source()
        return
    try:
        if number == signal.SIGINT:
            _say("\nkeras-cadmm: interrupted")
        for cleanup in _cleanups:
            cleanup()
    finally:
        if number != signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        os._exit(INTERRUPTED_STATUS)


def _say(text: str) -> None:
    # The signal may have come in the middle of a write to sys.stderr, which is not reentrant.
    with suppress(OSError):
        os.write(_stderr, f"{text}\n".encode())
