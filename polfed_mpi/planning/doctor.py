"""What is installed, and whether it solves. Collective."""

import os
import platform
import shutil
from collections.abc import Iterator
from importlib.metadata import version
from itertools import combinations

import numpy as np
from threadpoolctl import threadpool_info

from .. import __version__
from ..backends.choice import choose_backend, petsc_or_reason
from ..errors import InputError, SolverError
from ..filtering import kernel
from ..models import xxz
from ..models.problem import as_problem
from ..parallel import node
from ..parallel.collective import on_every_rank
from ..parallel.launcher import launch
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.runtime import MPI, WHY_NO_MPI, Comm, library_name
from ..solvers.driver import solve_problem
from ..solvers.request.options import Options
from ..units import format_bytes

_SPINS, _PAIRS = 10, 12
_UNKNOWN_BLAS = (
    "on macOS it is usually Apple's Accelerate, which is fast"
    if platform.system() == "Darwin"
    else "a reference BLAS makes the dense steps slow"
)


def installation() -> Iterator[tuple[str, str]]:
    """The installed libraries, as labels and texts. Works under a mismatched launcher too."""
    started, petsc = launch(), petsc_or_reason()
    yield "polfed-mpi", f"{__version__}, on Python {platform.python_version()}"
    yield "MPI", f"none ({WHY_NO_MPI})" if WHY_NO_MPI else f"{library_name()}, through mpi4py {version('mpi4py')}"
    yield "launcher", started.launcher if started else f"none; mpirun is {shutil.which('mpirun') or 'not on the path'}"
    yield "back end", _backends()
    if isinstance(petsc, str):
        yield "PETSc", f"not used: {petsc}"
    else:
        known, scalars = petsc.versions(), "complex" if petsc.scalar.kind == "c" else "real"
        bits = 8 * petsc.index.itemsize
        yield "PETSc", f"{known['petsc']}, {scalars} scalars ({petsc.scalar.name}), {bits}-bit indices"
        yield "SLEPc", known["slepc"]
        yield "MUMPS", "no, so shift-invert needs --backend embedded" if petsc.lacks_factorization else "yes"
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    names = (
        f"{each['internal_api']} {each['version']} ({each.get('architecture') or 'any processor'})"
        for each in libraries
    )
    yield "BLAS", ", ".join(dict.fromkeys(names)) or f"not recognized; {_UNKNOWN_BLAS}"
    yield "libraries", ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "h5py"))


def _backends() -> str:
    def name(is_complex: bool) -> str:
        try:
            return choose_backend("auto", is_complex).name
        except InputError:
            return "none"

    text = name(False) if name(False) == name(True) else f"{name(False)}; for a complex H, {name(True)}"
    forced = os.environ.get("POLFED_MPI_BACKEND")
    return f"{text} (POLFED_MPI_BACKEND={forced})" if forced else text


def trial(comm: Comm) -> Iterator[tuple[str, str]]:
    """The cores and memory at hand and the outcome of small solves, as labels and texts."""
    paths = sorted(set(comm.allgather(on_every_rank(comm, kernel.chosen_path))))
    yield "kernel", f"{' and '.join(paths)}, {'with' if kernel.has_threads() else 'without'} OpenMP threads"
    yield "ranks", f"{comm.size} on {len(set(comm.allgather(MPI.Get_processor_name())))} node(s)"
    yield "cores", f"rank 0 may use {len(node.usable_cores())}"
    if warning := oversubscription_warning(comm, 1):
        yield "warning", warning
    yield "memory", f"{format_bytes(MemoryBudget(comm, None).left())} free, within the limits of this job"
    for method in ("polfed", "shift-invert")[: 1 if choose_backend("auto", False).lacks_factorization else 2]:
        yield f"solve by {method}", f"ok, within {_error_on_free_fermions(comm, method):.0e} of the exact levels"


def _error_on_free_fermions(comm: Comm, method: str) -> float:
    """The largest error of a solve of the open XX chain, whose levels are sums of single-particle energies."""
    model = xxz(_SPINS, 3.0, 1, delta=0.0, boundary="open")
    values = solve_problem(as_problem(model, comm), Options(nev=_PAIRS, target=0.1, method=method), warn=False).values
    orbitals = np.linalg.eigvalsh(np.diag(model.fields) + 0.5 * np.eye(_SPINS, k=-1))
    levels = np.array([sum(filled) for filled in combinations(orbitals, _SPINS // 2)]) - model.fields.sum() / 2
    error = float(np.abs(np.sort(levels[np.argsort(np.abs(levels - 0.1))[:_PAIRS]]) - values).max())
    if not error < 1e-10:
        raise SolverError(f"a small solve by {method} is wrong by {error:.1e}: do not use this installation")
    return error
