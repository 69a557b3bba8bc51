"""Adds each verb's `--help` to the page on the command line, so that the two cannot differ."""

import io
import os
from contextlib import redirect_stdout, suppress
from typing import Any

from keras_cadmm.cli import VERBS, parse


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "command-line.md":
        return markdown
    os.environ["COLUMNS"] = "80"
    return markdown + "\n## All flags\n" + "".join(map(_section, VERBS))


def _section(verb: str) -> str:
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        parse([verb, "--help"])
    return f"\n### {verb}\n\n```text\n{text.getvalue()}```\n"
