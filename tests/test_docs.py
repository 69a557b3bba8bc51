import re
import shlex
from pathlib import Path

import pytest

from keras_cadmm.cli import parse
from tests.docs import PAGES, blocks, run_python
from tests.support import run

SLOW_VERBS = ("train", "benchmark", "reproduce")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, cli, capsys):
    namespace = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python" and "grpc" not in text:  # requests have their own test
            run_python(text, namespace, capsys)
        elif language == "toml":
            Path(text.split()[1]).write_text(text)
        elif text.startswith("cd embedded"):
            row = run("sh", "-c", text).stdout.splitlines()[1]
            assert float(row.split(",")[1]) == pytest.approx(30, abs=1e-3)
        elif language == "sh":
            for line in text.splitlines():
                line = re.sub(r"^python scripts/(\w+)\.py", r"keras-cadmm \1", line)
                program, *arguments = shlex.split(line.partition(" > ")[0])
                assert program == "keras-cadmm"
                if arguments[0] in SLOW_VERBS or "--scenes 20000" in line:
                    assert parse(arguments).run
                else:
                    assert cli(*arguments).out or Path(parse(arguments).rows_file).read_bytes()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
