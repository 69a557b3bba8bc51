"""The hidden `.partial-*` files and folders in which outputs are made.

A partial is locked for as long as its process lives. One that a kill or a power cut has left behind
has no lock, so the next run that writes the same output removes it.
"""

import hashlib
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from keras_cadmm._ending import before_ending

PREFIX = ".partial-"
_NAME_DIGITS = 8  # of the hash that stands for the output's name, which may be too long to repeat

_unfinished: set[Path] = set()


def unfinished(path: Path) -> Path:
    """Note a temporary file or folder, which must not outlive this process."""
    _unfinished.add(path)
    return path


def discard(path: Path) -> None:
    """Remove a temporary file or folder, if it is still there."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
    _unfinished.discard(path)


@contextmanager
def staged(target: Path, *, is_folder: bool = False) -> Iterator[Path]:
    """A new, empty partial beside `target`. Whatever is still there at the end is removed."""
    own_prefix = PREFIX + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:_NAME_DIGITS]
    for earlier in target.parent.glob(f"{own_prefix}-*"):
        with _locked(earlier) as is_stale, suppress(OSError):
            if is_stale:
                discard(earlier)
    suffix = "" if is_folder else target.suffix
    while True:
        path = unfinished(target.with_name(f"{own_prefix}-{uuid.uuid4().hex[:12]}{suffix}"))
        try:
            if is_folder:
                path.mkdir()
            else:
                path.touch()
            with _locked(path, waits=True):
                # Until it was locked, another writer of this output could take it for stale.
                if path.exists():
                    yield path
                    return
        finally:
            discard(path)


@contextmanager
def _locked(path: Path, waits: bool = False) -> Iterator[bool]:
    """Hold the lock of a file or folder if no one else does, and give whether that worked.

    If it `waits`, it takes the lock once its holder lets go.

    It never works on Windows, or on a file system without locks. There nothing counts as stale.
    """
    descriptor, is_held = None, False
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            # NFS locks a file only if it is open for writing.
            descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
            is_held = True
    try:
        yield is_held
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _discard_unfinished() -> None:
    for path in list(_unfinished):
        discard(path)


before_ending(_discard_unfinished)
