import sys

import pytest

from keras_cadmm.inference.kernel import build
from tests.support import ROOT, run


@pytest.mark.slow
def test_the_general_fit_for_sixteen_lanes_runs_on_any_processor(tmp_path, monkeypatch):
    """In place of the baseline's."""
    header = ROOT / "tests/inference/wide_vectors.h"
    (compiler := tmp_path / "cc").write_text(
        '#!/bin/sh\ncase "$*" in *general_variant_baseline*)\n'
        f'exec cc -include {header} -Wno-psabi "$@";;\nesac\nexec cc "$@"\n'
    )
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    build.compile_library(library := tmp_path / "libcadmm.so")
    env = {"KERAS_CADMM_LIBRARY": library, "KERAS_CADMM_ISA": "baseline"}
    tests = [f"tests/inference/test_{name}.py" for name in ("general_kernel", "joint")]
    assert (
        " passed"
        in run(sys.executable, "-m", "pytest", "-q", "-n0", *tests, env=env, cwd=ROOT).stdout
    )
