"""Finds petsc4py and slepc4py, and loads them only where that is safe. Starts neither."""

import ctypes
import io
import os
import re
import sys
import warnings
from contextlib import redirect_stderr, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...parallel.node import cores_kept
from ...parallel.runtime import MPI, WHY_NO_MPI, library_name

_DEBIANS_ROOT = Path("/usr/lib")
# A name in a binary's list of the libraries that it needs; on macOS, with its folder.
_MPI_LIBRARY = re.compile(rb"(?<=\0)[\w@+./-]*?libmpi[\w.-]*?\.(?:so[.\d]*|dylib)(?=\0)")
_WITHOUT_MPI = b"\0Petsc_MPI_"  # what a PETSc configured --with-mpi=0 calls in place of MPI


def load_bindings() -> str | None:
    """Returns why they cannot serve, if so. Not collective, unlike PETSc's start."""
    try:
        folders = debians_folders() if find_spec("petsc4py") is None else []
        sys.path.extend(folders)
        if obstacle := _obstacle():
            del sys.path[len(sys.path) - len(folders) :]
            return obstacle
        with cores_kept():
            prefer_mumps_with_scotch()
        # numpy prints a page and a traceback before it refuses a module that was built for another numpy.
        with cores_kept(), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import_module("petsc4py.lib").ImportPETSc()
            import_module("slepc4py.lib").ImportSLEPc()
    except Exception as error:  # a broken build can raise anything
        return explain_import(error)
    return None


def prefer_mumps_with_scotch(root: Path = _DEBIANS_ROOT) -> None:
    """Debian's PETSc links a MUMPS without SCOTCH. A twin that has it serves in its place, if it is loaded first."""
    spec = find_spec("petsc4py")
    if spec is None or not Path(spec.origin or "").is_relative_to(root / "petscdir") or "petsc64" in str(spec.origin):
        return
    for twin in root.glob("*/lib[dz]mumps_ptscotch-*.so"):
        if twin.is_symlink() and twin.with_name(twin.name.replace("_ptscotch", "")).exists():  # the same version
            with suppress(OSError):
                ctypes.CDLL(str(twin), ctypes.RTLD_GLOBAL)


def debians_folders(root: Path = _DEBIANS_ROOT) -> list[str]:
    """Debian and Ubuntu keep the bindings in folders that are not on the path of the Python they were built for."""
    for scalar in ("real", "complex") if sys.base_prefix == "/usr" else ():
        found = [
            sorted(root.glob(f"{name}dir/{name}3.*/*-{scalar}/lib/python3/dist-packages/{name}4py"))
            for name in ("petsc", "slepc")
        ]
        if all(found):
            return [str(folders[-1].parent) for folders in found]
    return []


def _obstacle() -> str | None:
    if (spec := find_spec("petsc4py")) is None or spec.origin is None:
        return "petsc4py is not installed"
    package = Path(spec.origin).parent
    if WHY_NO_MPI:
        return f"the petsc4py in {package.parent} needs mpi4py ({WHY_NO_MPI})"
    if find_spec("slepc4py") is None:
        return f"the petsc4py in {package.parent} needs slepc4py, which is not installed"
    # A source build may hold several configurations, each in a folder of its own.
    chosen = package / "lib" / (os.environ.get("PETSC_ARCH") or ".")
    conflicts = [mpi_conflict(path) for path in [*chosen.glob("PETSc*.so")] or package.glob("lib/*/PETSc*.so")]
    if conflicts and all(conflicts):
        return f"the petsc4py in {package.parent} {conflicts[0]}"
    return None


def mpi_conflict(extension: Path) -> str | None:
    """Two MPI libraries in one process crash it, so this reads what the extension needs without loading it."""
    binary = extension.read_bytes()
    if _WITHOUT_MPI in binary:
        return "was built without MPI"
    needed = [name.decode() for name in _MPI_LIBRARY.findall(binary)]
    if needed and not any(map(_is_running_mpi, needed)):
        return f"was built on another MPI ({needed[0]}) than mpi4py's, {library_name()}"
    # The name alone does not tell Debian's Open MPI from that of a wheel or a module.
    if extension.is_relative_to(_DEBIANS_ROOT) and (foreign := _mpi_libraries_outside(_DEBIANS_ROOT)):
        return f"was built on the system's MPI, and mpi4py uses {foreign[0]}"
    return None


def _is_running_mpi(name: str) -> bool:
    def entry(library: str) -> int | None:
        return ctypes.cast(ctypes.CDLL(library, os.RTLD_NOLOAD).MPI_Init, ctypes.c_void_p).value

    with suppress(OSError, AttributeError):
        return entry(name) == entry(MPI.__file__)
    return False


def _mpi_libraries_outside(root: Path) -> list[str]:
    mapped = re.findall(r"/.*/libmpi(?:ch)?\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.MULTILINE)
    return [path for path in mapped if not Path(path).is_relative_to(root)]


def explain_import(error: Exception) -> str:
    if "numpy" in str(error) and not np.__version__.startswith("1."):
        return (
            f"petsc4py was built for numpy 1, and this is numpy {np.__version__}; to use it, run "
            f"{sys.executable} -m pip install 'numpy<2' scipy h5py matplotlib"
        )
    return f"petsc4py or slepc4py does not load ({' '.join(str(error).split()) or type(error).__name__})"
