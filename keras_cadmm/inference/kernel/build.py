"""Compiles the kernel into a shared library. `setup.py` runs this file on its own."""

import itertools
import os
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
_FLAGS = (
    "-std=c11",
    "-O2",
    "-fPIC",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-ffp-contract=fast",
)
_FUNCTIONS = ("prepare", "spectrum", "estimate", "estimate_with")
_X86_VARIANTS = {"avx2": ("-mavx2", "-mfma"), "avx512": ("-mavx512f", "-mavx512dq", "-mfma")}


def compile_library(target: Path, extra_flags: Sequence[str] = ()) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    compiler = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, *extra_flags]
    is_x86 = sysconfig.get_platform().endswith("x86_64")
    variants = {"baseline": (), **(_X86_VARIANTS if is_x86 else {})}
    with tempfile.TemporaryDirectory() as folder:
        objects, commands = [], []
        for (name, flags), axes in itertools.product(variants.items(), (1, 2)):
            names = [
                f"-DCADMM_AXES={axes}",
                *(f"-Dcadmm_{f}=cadmm_{f}_{name}_{axes}" for f in _FUNCTIONS),
            ]
            objects.append(f"{folder}/{name}_{axes}.o")
            source = str(SOURCES / "portable" / "cadmm.c")
            commands.append([*compiler, *flags, *names, "-c", source, "-o", objects[-1]])
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda command: subprocess.run(command, check=True), commands))
        target.parent.mkdir(parents=True, exist_ok=True)
        host = [str(SOURCES / "host" / "batch.c"), *(["-DCADMM_X86_VARIANTS"] if is_x86 else [])]
        link = ["-shared", "-pthread", "-o", str(target), "-lm"]
        subprocess.run([*compiler, *host, *objects, *link], check=True)
