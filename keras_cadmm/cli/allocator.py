"""Settings of the process's memory management, which only the command line may change."""

import ctypes
import gc
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX = -1, -2, -4  # from glibc's malloc.h
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # Python's own default is 700


def keep_freed_memory() -> None:
    """glibc would return a step's or a frame's buffers, and fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        mallopt(_TOP_PAD, 2**26)
        mallopt(_MMAP_MAX, 0)


def collect_garbage_rarely() -> None:
    """TensorFlow's import and its tracing make millions of objects, nearly all of which live on.

    Python's search for cycles among them would take a tenth of a default training.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
