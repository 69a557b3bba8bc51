import inspect
import json
import re
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, InputError
from keras_cadmm.cli import parse
from keras_cadmm.description.board import board_names, read_board
from keras_cadmm.description.makers.vocabulary import (
    INFINEON,
    LINK,
    PROFILE,
    STUDIO_JSON,
    STUDIO_LOG,
)
from keras_cadmm.radar import Radar
from keras_cadmm.studies.report import read_csv
from tests.docs import PAGES, blocks, run_python
from tests.support import ROOT, run, slow

SLOW_VERBS = ("train", "benchmark", "reproduce")
TUTORIALS = [ROOT / f"docs/tutorial-{name}.md" for name in ("capture", "training", "layer")]
# These pages need files or a radar, which tests/radar/test_data_sets.py and test_datagrams.py make.
TESTED_APART = [*TUTORIALS, ROOT / "docs/data-sets.md", ROOT / "docs/dca1000.md"]
PUBLIC = ("keras_cadmm", "keras_cadmm.radar", "keras_cadmm.networks", "keras_cadmm.evaluation")


def follow(page, cli, capsys, training_flags=None, changes=()):
    """Run a page's examples, with `changes` to their text.

    Without `training_flags`, the command `train` is only parsed.
    """
    namespace = {"__name__": "__main__"}
    for language, text in blocks(page):
        for old, new in changes:
            text = text.replace(old, new)
        if language == "python" and re.match(r"# \w+\.py\n", text):
            Path(text.split()[1]).write_text(text)
        elif language == "python" and "grpc" not in text:  # requests have their own test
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
                if arguments[0] == "train" and training_flags is not None:
                    run(sys.executable, ROOT / "scripts/train.py", *arguments[1:], *training_flags)
                elif arguments[0] in SLOW_VERBS or "--scenes 20000" in line:
                    assert parse(arguments).run
                else:
                    assert cli(*arguments).out or Path(parse(arguments).rows_file).read_bytes()
    return namespace


def assert_each_step_draws_its_picture(page):
    """A screenshot of TensorBoard is the one picture that the page's own code does not draw."""
    steps = re.findall(r"^## \d\..*?(?=^## )", page.read_text(), re.M | re.S)
    assert len(steps) == 5
    for step in steps:
        names = re.findall(r"\(images/tutorial/(.*?)\)", step)
        assert names and all(name == "tensorboard.png" or [*Path().rglob(name)] for name in names)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) and page not in TESTED_APART],
    ids=lambda p: p.name,
)
def test_examples_run(page, cli, capsys):
    follow(page, cli, capsys)


def test_the_tutorial_from_a_capture(cli, capsys):
    follow(TUTORIALS[0], cli, capsys)
    assert_each_step_draws_its_picture(TUTORIALS[0])


@pytest.mark.parametrize("flags", [("--layers", 2, "--steps", 5), slow(())], ids=["short", "whole"])
def test_the_tutorial_from_training_to_serving(cli, capsys, flags):
    shutil.copytree(ROOT / "saved_models/cadmm-sla30/1", "saved_models/cadmm-sla30/1")
    found = follow(TUTORIALS[1], cli, capsys, flags)
    assert_each_step_draws_its_picture(TUTORIALS[1])
    assert found["newest"].name == "2"
    runs = {path.parent.name for path in Path("logs").rglob("events.*")}
    assert runs == {"train", "validation", "plain ADMM"}
    request = json.loads(Path("request.json").read_text())
    np.testing.assert_array_equal(request["instances"], found["iq"])
    truth = np.sort(found["scene"]["angle_deg"][0])[:4]
    np.testing.assert_allclose(np.sort(found["angle_deg"]), truth, atol=0.3)


def test_the_tutorial_of_an_own_layer_in_short(cli, capsys, monkeypatch, quick_export):
    monkeypatch.syspath_prepend(Path.cwd())
    shorter = [("= 15, 200, 10", "= 1, 5, 2"), ("0,5,15,25 --scenes 1000", "25 --scenes 20")]
    without_xla = ("jit_compile=True", "jit_compile=False")  # which compiles longer than this runs
    found = follow(TUTORIALS[2], cli, capsys, changes=[*shorter, without_xla])
    assert_each_step_draws_its_picture(TUTORIALS[2])
    assert len(found["learned"]) == 2 and found["learned"][1] != 1


@pytest.mark.slow
def test_the_tutorials_own_layer_detects_what_it_says(cli, capsys, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    follow(TUTORIALS[2], cli, capsys)
    rows = [row for row in read_csv(Path("layers/scores.csv")) if row["snr_db"] == 25]
    assert {row["method"]: row["paper_detection"] for row in rows}["gentle.keras"] > 0.89


def in_the_reference():
    """Each public name, with the members that its entry lists, or None if it shows them all."""
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    entries = re.findall(r"^::: (\S+)(\n +options:\n +members: \[(.*)\])?", text, re.M)
    return {name: re.findall(r"\w+", listed) if given else None for name, given, listed in entries}


def test_the_reference_has_every_public_name():
    names = {f"{module}.{name}" for module in PUBLIC for name in import_module(module).__all__}
    assert in_the_reference().keys() == names


@pytest.mark.parametrize("name", sorted(in_the_reference()))
def test_a_public_name_documents_each_argument(name):
    module, _, last = name.rpartition(".")
    public, members = getattr(import_module(module), last), in_the_reference()[name]
    if members is None:
        own = vars(public) if inspect.isclass(public) else {}
        members = [key for key in own if key[0] != "_" and hasattr(own[key], "__get__")]
    for item in (public, *(getattr(public, member) for member in members)):
        assert item.__doc__, item
        if callable(item) and item not in (Estimator, InputError, Radar):  # users call no __init__
            arguments = set(inspect.signature(item).parameters) - {"self", "kwargs"}
            described = set(re.findall(r"^ +(\w+): ", item.__doc__, re.M))
            assert {word for word in arguments if word[0] != "_"} <= described, item


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.M | re.S)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (".cfg", PROFILE),
        ("JSON", STUDIO_JSON),
        ("Log", STUDIO_LOG),
        ("Link", LINK),
        ("Infineon", INFINEON),
    ],
    ids=range(5),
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
    board, text = read_board(name), (ROOT / "docs/board-list.md").read_text()
    row = re.search(rf"^\| `{name}` \|(.*?)\| ([\d.]+) mm.*?\|(.*?)\|", text, re.M)
    inverted = [f"TX{n}" for n in board.inverted_transmitters]
    inverted += [f"RX{n}" for n in board.inverted_receivers]
    assert re.findall(r"\w+", row[1]) == [*board.aliases, *board.unconfirmed_aliases]
    assert float(row[2]) == pytest.approx(299.792e9 * board.steps[0] / board.design_hz, abs=1e-3)
    assert re.findall(r"\w+", row[3]) == inverted
