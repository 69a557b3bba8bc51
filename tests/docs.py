"""Reading the examples out of the manual."""

import re

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "tests/README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.M | re.S)


def run_python(code, namespace, capsys):
    """Run an example. What it prints must be what the comments after its prints say."""
    capsys.readouterr()
    exec(code, namespace)
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)
