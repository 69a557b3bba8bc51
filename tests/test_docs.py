import re
import shlex
from pathlib import Path

import pytest

from keras_cadmm.cli import parse
from keras_cadmm.radar.instrument.board import board_names, read_board
from keras_cadmm.radar.instrument.makers.vocabulary import (
    INFINEON,
    PROFILE,
    STUDIO_JSON,
    STUDIO_LOG,
)
from tests.docs import PAGES, blocks, run_python
from tests.support import ROOT, run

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


@pytest.mark.parametrize(
    ("kind", "words"),
    [(".cfg", PROFILE), ("JSON", STUDIO_JSON), ("Log", STUDIO_LOG), ("Infineon", INFINEON)],
    ids=range(4),
)
def test_the_table_of_commands_is_the_parsers(kind, words):
    rows = re.findall(
        rf"^\| {kind} \| (.*?) \| (.*?) \|", (ROOT / "docs/settings.md").read_text(), re.M
    )
    listed = [(how, name) for how, names in rows for name in re.findall("`(.*?)`", names)]
    known = {
        "Followed": " ".join(words.followed),
        "Not applied": words.processing,
        "No effect": words.no_effect,
        "Refused": " ".join(words.refused),
    }
    assert sorted(listed) == sorted((how, name) for how in known for name in known[how].split())
    assert len({name for _, name in listed}) == len(listed)


@pytest.mark.parametrize("name", board_names())
def test_the_table_of_boards_is_their_data(name):
    board, text = read_board(name), (ROOT / "docs/boards.md").read_text()
    row = re.search(rf"^\| `{name}` \|(.*?)\| ([\d.]+) mm.*?\|(.*?)\|", text, re.M)
    inverted = [f"TX{n}" for n in board.inverted_transmitters]
    inverted += [f"RX{n}" for n in board.inverted_receivers]
    assert re.findall(r"\w+", row[1]) == [*board.aliases, *board.unconfirmed_aliases]
    assert float(row[2]) == pytest.approx(299.792e9 * board.steps[0] / board.design_hz, abs=1e-3)
    assert re.findall(r"\w+", row[3]) == inverted
