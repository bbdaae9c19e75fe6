"""Finding petsc4py and slepc4py, and what to say when they do not load. Starts no MPI."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...errors import PolfedError


def find_debians_bindings(root: Path = Path("/usr/lib")) -> None:
    """Debian and Ubuntu keep them in folders that are not on the path of the Python they were built for."""
    if sys.base_prefix != "/usr" or find_spec("petsc4py") is not None:
        return
    for scalar in ("real", "complex"):
        found = [
            sorted(root.glob(f"{name}dir/{name}3.*/*-{scalar}/lib/python3/dist-packages/{name}4py"))
            for name in ("petsc", "slepc")
        ]
        if all(found):
            sys.path.extend(str(folders[-1].parent) for folders in found)
            return


def explain_import(error: Exception) -> PolfedError:
    if "numpy" in str(error) and not np.__version__.startswith("1."):
        return PolfedError(
            f"petsc4py was built for numpy 1, and this is numpy {np.__version__}. "
            f"Run: {sys.executable} -m pip install 'numpy<2' scipy h5py matplotlib"
        )
    return PolfedError(
        f"cannot import mpi4py, petsc4py and slepc4py ({error}). Run `make setup`, or load your "
        "cluster's PETSc and SLEPc modules: see docs/install.md."
    )
