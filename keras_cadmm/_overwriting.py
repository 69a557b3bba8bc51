"""The rule for which files may be written over, and the record of those that `simulate` wrote.

Beside each file that `simulate` writes lies a hidden record, `.NAME.simulated`. Format 1 is JSON
with the file's `sha256`. So a real capture is safe even if it later takes a simulated one's name.
"""

import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from keras_cadmm._files import atomic_file, sha256, write_json
from keras_cadmm.errors import InputError, option

FORMAT_VERSION = 1

Content = Callable[[], Iterable[bytes]]


def check_outputs(
    outputs: Iterable[tuple[str, Path]],
    inputs: Iterable[Path] = (),
    simulated: Mapping[Path, Content] | None = None,
) -> None:
    """Refuse to write over an input, over another output, or a simulation over a user's own file.

    Args:
        outputs: Each with the keyword of the option that names it.
        inputs: "-" is standard input, which the shell may have opened on a file.
        simulated: What those outputs are to hold that could be mistaken for a user's recording
            or settings.
    """
    sources, taken = list(inputs), dict[str, str]()
    for keyword, path in outputs:
        if path.exists() and not path.is_file():
            continue  # a folder gets new files, and a pipe or a device holds nothing to lose
        if (other := taken.setdefault(os.path.realpath(path), keyword)) != keyword:
            raise InputError(
                f"{option(other)} and {option(keyword)} both name {path}. Give each its own file."
            )
        if not path.exists():
            continue
        if any(is_same_file(path, sys.stdin if str(s) == "-" else s) for s in sources):
            raise InputError(
                f"{option(keyword)}: {path} is one of the inputs, and would be lost. "
                "Choose another file."
            )
        content = (simulated or {}).get(path)
        if content and not (_was_simulated(path) or _holds(path, content())):
            raise InputError(
                f"{path} already exists, and simulate did not write it. "
                f"Choose another {option(keyword)}, or delete it."
            )


def write_simulated(files: Mapping[Path, Content]) -> None:
    """Write all of these files with their records, or none."""
    check_outputs((("out", path) for path in files), simulated=files)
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


def is_same_file(path: Path, other: Path | IO[Any]) -> bool:
    """Under any name or link. `other` may be an open file."""
    with suppress(OSError, ValueError, AttributeError):
        found = other.stat() if isinstance(other, Path) else os.fstat(other.fileno())
        return os.path.samestat(path.stat(), found)
    return False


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
