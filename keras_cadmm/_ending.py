"""Ending the process on a signal, without a traceback and without unfinished files.

This is the first module that a command imports, so it imports almost nothing itself.
"""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_INTERRUPTED_STATUS = 130

_cleanups: list[Callable[[], object]] = []
_stderr = 2


def before_ending(cleanup: Callable[[], object]) -> None:
    """Call this if a signal ends the process."""
    _cleanups.append(cleanup)


@contextmanager
def advice_if_ended(text: str) -> Iterator[None]:
    """Print this if a signal ends the process inside the block."""
    before_ending(advise := lambda: _say(text))
    try:
        yield
    finally:
        _cleanups.remove(advise)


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
    try:
        if number == signal.SIGINT:
            _say("\nkeras-cadmm: interrupted")
        for cleanup in _cleanups:
            cleanup()
    finally:
        if number != signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        os._exit(_INTERRUPTED_STATUS)


def _say(text: str) -> None:
    # The signal may have come in the middle of a write to sys.stderr, which is not reentrant.
    with suppress(OSError):
        os.write(_stderr, f"{text}\n".encode())
