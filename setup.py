"""Builds the kernels of the filter and of circuits, with OpenMP where the compiler has it."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# Flags to compile and to link with: those of GCC and LLVM, then those of Apple's clang with a separate libomp.
OPENMP_FLAGS = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]


class BuildKernel(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        """ctypes loads the kernel, so its name need not tie it to one Python."""
        return f"{Path(*fullname.split('.'))}.so"

    def build_extension(self, ext: Extension) -> None:
        plain = list(ext.extra_compile_args)
        for compiling, linking in OPENMP_FLAGS:
            ext.extra_compile_args, ext.extra_link_args = plain + compiling, linking
            try:
                return super().build_extension(ext)
            except (CompileError, LinkError):
                continue
        self.warn("no OpenMP: building the kernel without threads")
        ext.extra_compile_args, ext.extra_link_args = plain, []
        return super().build_extension(ext)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


def kernel(folder: str, name: str) -> Extension:
    return Extension(
        f"polfed_mpi.{folder.replace('/', '.')}.{name}",
        sources=[f"polfed_mpi/{folder}/{name}.c"],
        depends=sorted(path.as_posix() for path in Path("polfed_mpi").rglob("*.h")),
        # No -march: a kernel picks its instruction set on the node where it runs.
        extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=fast"],
    )


setup(
    ext_modules=[kernel("filtering", "_kernel"), kernel("models/circuits", "_gates")],
    cmdclass={"build_ext": BuildKernel, "bdist_wheel": WheelForAnyPython},
)
