import platform
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from keras_cadmm import Estimator, LinearArray
from keras_cadmm.evaluation import simulate
from keras_cadmm.export.c_sources import export_c
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.inference.request import Policy
from keras_cadmm.radar import write_calibration
from keras_cadmm.weights import FrozenWeights
from tests.boards import Board
from tests.export.programs import check_program
from tests.support import ROOT, SLA30, noise, run

ARM = "aarch64-linux-gnu-gcc"


@pytest.mark.parametrize(
    ("compiler", "launcher"),
    [("cc", []), ("clang -std=c11", []), (f"{ARM} -static", ["qemu-aarch64"])],
    ids=["cc", "clang", "arm"],
)
def test_the_exported_program_gives_pythons_targets(cli, tmp_path, compiler, launcher):
    for tool in (compiler.split()[0], *launcher):
        if not shutil.which(tool):
            pytest.skip(f"{tool} is not installed")
    gains = 1 + 0.3 * noise(np.random.default_rng(0), 30)
    write_calibration("gains.json", gains)
    cli("export", "cadmm-sla30", "--format", "c", "--out", "c", "--calibration", "gains.json")
    estimator = Estimator.load("cadmm-sla30", calibration=gains)
    y = simulate(SLA30, 200, 15).snapshots * gains
    check_program(tmp_path / "c", compiler, launcher, estimator, y)
    assert [path.name for path in (tmp_path / "c").glob("*.h")] == ["cadmm.h"]
    if compiler == "cc":
        assert not re.search("alloc|pthread", run("nm", "-u", tmp_path / "c/a.out").stdout)


def test_the_smallest_grid_builds_for_the_widest_vectors(tmp_path):
    array = LinearArray([0, 1, 3])
    export_c(tmp_path / "c", InferenceModel(array, FrozenWeights.untrained(array)), Policy())
    y = simulate(array, 100, 40).snapshots
    check_program(tmp_path / "c", "cc -march=native", [], Estimator.for_array(array), y)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX-512 is x86's")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["radmm-sla30", "cadmm-ula86", "cadmm-cascade"])
def test_the_code_for_sixteen_lanes_runs_on_any_processor(cli, tmp_path, name):
    cli("export", name, "--format", "c", "--out", "c", "--effort", 32)
    estimator, header = Estimator.load(name), ROOT / "tests/inference/wide_vectors.h"
    y = simulate(estimator.array, 100, 30, targets=(1, 8)).snapshots
    compiler = f"cc -include {header} -Wno-psabi -fsanitize=address"
    check_program(tmp_path / "c", compiler, [], estimator, y, effort=32)


def test_export_overwrites_nothing(refused, tmp_path):
    (tmp_path / "c").mkdir()
    (tmp_path / "c/main.c").write_text("mine")
    assert "new or empty" in refused("export", "cadmm-ula8", "--format", "c", "--out", "c")
    assert (tmp_path / "c/main.c").read_text() == "mine"


def test_the_error_and_the_least_count_are_built_in_for_a_released_program(cli, tmp_path):
    board = Board(0)
    y = np.concatenate([board.pairs(150, 20, 45, -6)[0], noise(board.rng, 50, 8)])
    options = {"array_error": 0.06, "min_count": 1}
    cli("export", "cadmm-ula8", "--format=c", "--out=c", "--array-error=0.06", "--min-count=1")
    for main in ("c/main.c", ROOT / "tests/fixtures/released-main.c"):
        Path("c/main.c").write_text(Path(main).read_text())
        check_program(tmp_path / "c", "cc", [], Estimator.load("cadmm-ula8"), y, **options)
