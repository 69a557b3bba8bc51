"""The record of the files that `simulate` wrote, which are the only ones that it may replace.

Beside each file that `simulate` writes lies a hidden record, `.NAME.simulated`. Format 1 is JSON
with the file's `sha256`. So a real capture is safe even if it later takes a simulated one's name.
"""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from keras_cadmm._files import atomic_file, sha256, write_json
from keras_cadmm._ledger import expect_output
from keras_cadmm.errors import InputError, option

FORMAT_VERSION = 1

Content = Callable[[], Iterable[bytes]]


def write_simulated(files: Mapping[Path, Content]) -> None:
    """Write all of these files with their records, or none."""
    for path, content in files.items():
        expect_output(path, "out")
        if path.is_file() and not (_was_simulated(path) or _holds(path, content())):
            raise InputError(
                f"{path} already exists, and simulate did not write it. "
                f"Choose another {option('out')}, or delete it."
            )
    digests = {}
    with ExitStack() as stack:
        for path, content in files.items():
            partial = stack.enter_context(atomic_file(path))
            with partial.open("wb") as stream:
                stream.writelines(content())
            if partial.is_file():
                digests[path] = sha256(partial)
    for path, digest in digests.items():
        write_json(_record_of(path), {"format_version": FORMAT_VERSION, "sha256": digest})


def _record_of(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.simulated")


def _was_simulated(path: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads(_record_of(path).read_bytes())["sha256"] == sha256(path))
    return False


def _holds(path: Path, pieces: Iterable[bytes]) -> bool:
    """Whether writing these bytes would change nothing."""
    with path.open("rb") as stream:
        return all(stream.read(len(piece)) == piece for piece in pieces) and not stream.read(1)
