import sys
from pathlib import Path

import pytest

from keras_cadmm.inference.kernel.build import compile_library
from tests.support import ROOT, run


def test_the_kernels_tests_pass_under_the_sanitizers(tmp_path, monkeypatch):
    runtime = run("cc", "-print-file-name=libasan.so").stdout.strip()
    if not Path(runtime).is_absolute():
        pytest.skip("this compiler has no shared address sanitizer")
    monkeypatch.setenv("CC", "cc")
    library = tmp_path / "libcadmm.so"
    compile_library(library, ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"])
    env = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "KERAS_CADMM_LIBRARY": library}
    tests = [
        f"tests/inference/test_{name}.py"
        for name in ("kernel", "image_kernel", "general_kernel", "wave_kernel")
    ]
    tests += [
        "tests/radar/test_cube.py",
        "tests/radar/test_crowded_maps.py",
        "tests/radar/test_kernel_stages.py",
        "tests/radar/test_multipath.py",
        "tests/radar/test_division.py::test_each_target_is_listed_once_at_its_own_speed",
        "tests/radar/test_division.py::test_any_frame_gives_finite_points",
        "tests/inference/test_missing.py::test_a_row_gets_the_result_of_the_array_of_its_channels",
        "tests/inference/test_missing.py::test_a_row_depends_neither_on_its_gaps_nor_on_its_batch",
    ]
    result = run(sys.executable, "-m", "pytest", "-qs", "-n0", *tests, env=env, cwd=ROOT)
    assert " passed" in result.stdout
