"""Text in any encoding and line ending."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from keras_cadmm._ledger import open_input
from keras_cadmm.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CHARACTERS_A_READ = 2**18
_SURELY_TEXT = 200  # characters; random bytes seldom have so many without a binary one
_BINARY = re.compile(r"[\x00-\x08]")


def decode(path: Path) -> str:
    return "".join(pieces(path))


def without_comment_lines(text: str) -> str:
    """JSON has no comments, but people add them. The other lines keep their numbers."""
    return re.sub(r"(?m)^[ \t]*(#|%|//).*", "", text)


def pieces(path: Path) -> Iterator[str]:
    """The text, in pieces of whole lines that end in a line feed."""
    with open_input(path) as stream:
        head = stream.read(512)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    # Only labels can be outside ASCII, so a legacy code page does no harm.
    with path.open(encoding=encoding or "utf-8", errors="replace") as lines:
        lines_before = 0
        while text := lines.read(_CHARACTERS_A_READ) + lines.readline():
            binary = _BINARY.search(text)
            if binary and (lines_before or binary.start() >= _SURELY_TEXT):
                line = lines_before + text.count("\n", 0, binary.start()) + 1
                raise InputError(f"{path}, line {line}: expected text, got binary bytes")
            lines_before += text.count("\n")
            if binary:
                raise InputError(
                    f"{path} is not a .npy, .npz, MATLAB, HDF5 or text file: it starts with the "
                    f"unknown bytes {head[:12]!r}. If it holds raw I/Q samples, give it the "
                    "ending of their type, such as .cf32 or .cs16."
                )
            text = text.rstrip("\x1a")
            yield text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
