"""Builds the C kernel. Without a working compiler the package installs all the same."""

import runpy
import subprocess
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNEL = "keras_cadmm/inference/kernel"
BUILD = runpy.run_path(f"{KERNEL}/build.py")


class BuildKernel(build_ext):
    """The kernel is a plain shared library, so it needs no Python headers and fits any version."""

    def get_ext_filename(self, fullname: str) -> str:
        return str(Path(*fullname.split(".")).with_name(BUILD["library_name"]()))

    def build_extension(self, ext: Extension) -> None:
        try:
            BUILD["compile_library"](Path(self.get_ext_fullpath(ext.name)))
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(str(error)) from error


class PlatformWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2].replace("universal2", "arm64")  # as it is built


library = KERNEL.replace("/", ".") + ".libcadmm"
setup(
    ext_modules=[Extension(library, [f"{KERNEL}/host/batch.c"], optional=True)],
    cmdclass={"build_ext": BuildKernel, "bdist_wheel": PlatformWheel},
)
