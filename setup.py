"""Builds the filter kernel, with OpenMP where the compiler has it."""

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError


class BuildKernel(build_ext):
    def build_extension(self, ext: Extension) -> None:
        plain = list(ext.extra_compile_args)
        ext.extra_compile_args, ext.extra_link_args = [*plain, "-fopenmp"], ["-fopenmp"]
        try:
            super().build_extension(ext)
        except (CompileError, LinkError):
            self.warn("no OpenMP: building the kernel without threads")
            ext.extra_compile_args, ext.extra_link_args = plain, []
            super().build_extension(ext)


kernel = Extension(
    "polfed_mpi.filtering._kernel",
    sources=["polfed_mpi/filtering/_kernel.c"],
    depends=["polfed_mpi/filtering/_sweep.h"],
    # No -march: the kernel picks its instruction set on the node where it runs.
    extra_compile_args=["-O3", "-std=gnu11", "-ffp-contract=fast"],
)

setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
