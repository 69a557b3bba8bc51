"""Builds for Windows and macOS. The cross builds need `ziglang`, and the Windows checks Wine."""

import importlib.util
import re
import shutil
import struct
import sys

import numpy as np
import pytest

from keras_cadmm import Estimator
from keras_cadmm.evaluation import simulate
from keras_cadmm.export.c_sources import _table
from keras_cadmm.inference.kernel import binding, build
from keras_cadmm.radar.processing.kernel import frames
from tests.support import ROOT, agreement, assert_close, noise, run

needs_zig = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="no ziglang")


def test_each_platform_gets_its_processor():
    assert build.architecture_of("win-amd64") == build.architecture_of("linux-x86_64") == "x86_64"
    for platform in ("macosx-10.9-universal2", "macosx-12.0-arm64", "linux-aarch64"):
        assert build.architecture_of(platform) == "aarch64"


def test_a_compilers_path_keeps_its_backslashes_and_spaces(tmp_path):
    assert build.split_command(r"C:\tools\gcc.exe -O1") == [r"C:\tools\gcc.exe", "-O1"]
    assert build.split_command(r'"C:\My Tools\zig.exe" cc') == [r"C:\My Tools\zig.exe", "cc"]
    (path := tmp_path / "my cc").touch()
    assert build.split_command(str(path)) == [str(path)]


@pytest.fixture(scope="module")
def dll(tmp_path_factory):
    path = tmp_path_factory.mktemp("windows") / "libcadmm.dll"
    build.compile_library(path, platform="win-amd64")
    return path


@needs_zig
def test_the_dll_needs_only_windows_itself(dll):
    needed = re.findall(r"DLL Name: (\S+)", run("objdump", "-p", dll).stdout)
    assert needed and all(re.match("KERNEL32|api-ms-win-crt-", name) for name in needed)


@needs_zig
@pytest.mark.skipif(not shutil.which("wine"), reason="no Wine")
@pytest.mark.parametrize("model", ["cadmm-sla30", "radmm-mimo16", "cadmm-cascade"])
def test_the_dll_gives_this_machines_results_under_wine(dll, model, cli, tmp_path):
    estimator, rows = Estimator.load(model), 200
    y = simulate(estimator.array, rows, 20).snapshots
    frame = noise(np.random.default_rng(0), 16, 2, 16).astype(np.complex64)
    (tmp_path / "in.bin").write_bytes(y.tobytes() + frame.tobytes())
    cli("export", model, "--format", "c", "--out", "c")
    places = np.array([frames._layout(16, 16, lanes) for lanes in (4, 8, 16)])
    tables = zip(
        ("radices", "roots", "rows", "bins"),
        (*frames._plan(16).kept, *places.swapaxes(0, 1)),
        strict=True,
    )
    (tmp_path / "tables.h").write_text(
        f"#define ROWS {rows}\n" + "".join(_table(*t) for t in tables)
    )
    sources = [ROOT / "tests/fixtures/windows-check.c", tmp_path / "c/weights.c"]
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-std=c11"]
    run(
        *zig,
        "-O1",
        f"-I{tmp_path}",
        f"-I{tmp_path / 'c'}",
        f"-I{build.RADAR_SOURCES}",
        *sources,
        "-o",
        "check.exe",
    )
    shutil.copy(dll, tmp_path)
    names = run("wine", "check.exe", env={"WINEDEBUG": "-all"}).stdout.split()
    assert names == binding.instruction_sets()

    found, spectrum = estimator.estimate(y), estimator.spectrum(y)
    power = np.fft.fftshift((np.abs(np.fft.fft2(frame, axes=(0, 2))) ** 2).sum(1), 0)
    sizes = np.cumsum([2 * spectrum.size, *[found.angle_deg.size] * 2, 256, 256])
    for values in np.fromfile("out.bin", "f").reshape(len(names), -1):
        spectra, angle, elevation, power_there, level, words = np.split(values, sizes)
        assert_close(spectra.view("F"), spectrum.ravel(), 1e-3)
        assert agreement(angle.reshape(rows, -1), found.angle_deg) >= 0.99
        if estimator.array.axes == 2:
            assert agreement(elevation.reshape(rows, -1), found.elevation_deg) >= 0.99
        assert_close(power_there, power.ravel(), 1e-5)
        assert_close(level, np.log(power).ravel(), 1e-3)
        assert words.tolist() == [9, -8, 7, -6, 5]


@needs_zig
def test_the_macos_library_is_for_apple_silicon(tmp_path):
    build.compile_library(path := tmp_path / "libcadmm.so", platform="macosx-12.0-arm64")
    content = path.read_bytes()
    assert struct.unpack_from("<2I", content) == (0xFEEDFACF, 0x0100000C)  # Mach-O, for arm64
    assert b"avx512\0" not in content and b"_cadmm_run" in content
