"""Loads a compiled kernel, and picks its instruction set."""

import ctypes
import functools
import os
from importlib.util import find_spec
from typing import Any

from ..arrays import Array
from ..errors import InputError, PolfedError
from ..validation import one_of
from .node import cores_kept

PATHS = ("portable", "avx2", "avx512")


@functools.cache
def load_library(module: str) -> Any:
    """Loads the shared library that has this module's name."""
    spec = find_spec(module)
    if spec is None or spec.origin is None:
        raise PolfedError(f"the kernel {module} is not compiled: run `make setup`, or `pip install .`")
    with cores_kept():
        library = ctypes.CDLL(spec.origin)
        library.polfed_has_threads()  # starts OpenMP
    return library


def paths_of(library: Any) -> tuple[str, ...]:
    """The instruction sets that this processor has, narrowest first."""
    return PATHS[: library.polfed_best_path() + 1]


def path_for(library: Any) -> str:
    """The widest instruction set of this processor, unless POLFED_MPI_SIMD names a narrower one."""
    path = one_of("POLFED_MPI_SIMD", os.environ.get("POLFED_MPI_SIMD") or paths_of(library)[-1], PATHS)
    if path not in paths_of(library):
        raise InputError(f"POLFED_MPI_SIMD asks for {path}, which this processor lacks")
    return path


def pointers(*arrays: Array | None) -> list[ctypes.c_void_p]:
    """The arrays' addresses, to pass to C. None gives a null pointer."""
    return [ctypes.c_void_p(None if array is None else array.ctypes.data) for array in arrays]
