"""Compiles the kernel into a shared library. `setup.py` runs this file on its own."""

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
# The radar's C lies beside its Python, and goes into the same library.
_RADAR = SOURCES.parents[1] / "radar"
RADAR_SOURCES = _RADAR / "processing" / "kernel"
_FLAGS = (
    "-std=c11",
    "-O2",
    "-fPIC",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-ffp-contract=fast",
)
_FUNCTIONS = ("prepare", "spectrum", "estimate", "estimate_with", "estimate_jobs")
# These are compiled once, for the baseline instruction set.
_HOST_UNITS = ("batch", "blocks", "system")
_RADAR_UNITS = (
    *("bounces", "cells", "claims", "dense_cells", "fitted_skirts", "frames", "lobes", "measures"),
    *("neighbours", "paint", "surroundings", "wavefronts", "waves"),
)
# These are compiled for each instruction set, with its name added to that of their one function.
_RADAR_VARIANTS = {
    "abreast": "run_abreast",
    "beams": "fold_beams",
    "bodies": "rigid_bodies",
    "crossed": "crossed_paths",
    "flatten": "flatten_cells",
    "floor": "floor_levels",
    "pairs": "wave_pairs",
    "separate": "separate_cells",
    "skirts": "gather_skirts",
}
_X86_VARIANTS = {"avx2": ("-mavx2", "-mfma"), "avx512": ("-mavx512f", "-mavx512dq", "-mfma")}
_ZIG_SYSTEMS = {"win": "windows-gnu", "macosx": "macos", "linux": "linux-gnu"}
_X86, _ARM = "x86_64", "aarch64"


def library_name(platform: str | None = None) -> str:
    """Python would take a .pyd for an extension module, and ctypes loads a .so on macOS too."""
    return "libcadmm.dll" if _system(platform or _own_platform()) == "win" else "libcadmm.so"


def architecture_of(platform: str) -> str:
    """The processor of a platform such as win-amd64 or macosx-12.0-arm64.

    A universal2 Python on macOS counts as arm64, since TensorFlow has no wheel for Intel Macs.
    """
    name = platform.rpartition("-")[2].lower()
    return {"amd64": _X86, "arm64": _ARM, "universal2": _ARM, "win32": "x86"}.get(name, name)


def split_command(command: str) -> list[str]:
    """As a shell would, but a backslash is part of a path, and so is a space in one that exists."""
    if Path(command).is_file():
        return [command]
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    return list(words)


def compile_library(
    target: Path, extra_flags: Sequence[str] = (), platform: str | None = None
) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails.

    Another `platform` than this machine's needs the `ziglang` package, or a cross compiler in CC.
    """
    platform = platform or _own_platform()
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, target.name)
        _compile(built, [*_compiler(platform), *_FLAGS, *extra_flags], platform)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(built, target)


def _own_platform() -> str:
    return sysconfig.get_platform()


def _system(platform: str) -> str:
    return "win" if platform.startswith(("win", "mingw")) else platform.partition("-")[0]


def _compiler(platform: str) -> list[str]:
    """CC, or else Zig's Clang on Windows and wherever there is no other, or else cc."""
    system, architecture = _system(platform), architecture_of(platform)
    given = os.environ.get("CC")
    wants_zig = system == "win" or platform != _own_platform() or not shutil.which("cc")
    if not given and wants_zig and system in _ZIG_SYSTEMS and importlib.util.find_spec("ziglang"):
        # Without a target, Zig would build for this very processor.
        triple = f"{architecture}-{_ZIG_SYSTEMS[system]}"
        return [sys.executable, "-m", "ziglang", "cc", "-target", triple, "-g0"]
    command = split_command(given or ("gcc" if system == "win" else "cc"))
    return command + (["-arch", architecture.replace(_ARM, "arm64")] if system == "macosx" else [])


def _compile(target: Path, compiler: list[str], platform: str) -> None:
    variants = {"baseline": (), **(_X86_VARIANTS if architecture_of(platform) == _X86 else {})}
    units: list[tuple[Path, list[str]]] = []
    for name, flags in variants.items():
        for axes in (1, 2):
            names = (f"-Dcadmm_{f}=cadmm_{f}_{name}_{axes}" for f in _FUNCTIONS)
            units.append((SOURCES / "portable/cadmm.c", [*flags, f"-DCADMM_AXES={axes}", *names]))
            variant = f"-Dgeneral_variant=general_variant_{name}_{axes}"
            units.append((SOURCES / "general/general.c", [*flags, f"-DCADMM_AXES={axes}", variant]))
        names = (f"-Dframe_{f}=frame_{f}_{name}" for f in ("part", "map", "probe"))
        units.append((RADAR_SOURCES / "frame.c", [*flags, *names]))
        for unit, function in _RADAR_VARIANTS.items():
            units.append((RADAR_SOURCES / f"{unit}.c", [*flags, f"-D{function}={function}_{name}"]))
    units += [(SOURCES / f"host/{name}.c", []) for name in _HOST_UNITS]
    units += [(RADAR_SOURCES / f"{name}.c", []) for name in _RADAR_UNITS]
    units.append((_RADAR / "captures/words.c", []))
    objects = [str(target.with_name(f"{index}.o")) for index in range(len(units))]
    commands = [
        [*compiler, *flags, f"-I{SOURCES}", "-c", str(source), "-o", out]
        for (source, flags), out in zip(units, objects, strict=True)
    ]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda command: subprocess.run(command, check=True), commands))
    libraries = ["-static-libgcc"] if _system(platform) == "win" else ["-pthread", "-lm"]
    subprocess.run([*compiler, *objects, "-shared", "-o", str(target), *libraries], check=True)
