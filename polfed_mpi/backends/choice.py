"""Which back end serves a problem. On several ranks, importing this module is collective."""

import functools
import os

from ..errors import InputError
from ..parallel.runtime import MPI, Comm
from ..validation import one_of
from .embedded import EmbeddedBackend
from .interface import Backend
from .names import BACKENDS
from .petsc.stack import load_bindings

_VARIABLE = "POLFED_MPI_BACKEND"


@functools.cache
def petsc_or_reason() -> Backend | str:
    """Starts PETSc and SLEPc on all ranks, or on none and says why. The first call is collective over all ranks."""
    obstacles = MPI.COMM_WORLD.allgather(load_bindings())
    for rank, obstacle in enumerate(obstacles):
        if obstacle:
            return obstacle if all(obstacles) else f"on rank {rank}, {obstacle}"
    try:
        from .petsc.backend import PetscBackend
    except (RuntimeError, SystemError) as error:
        raise InputError(
            f"PETSc failed to start ({' '.join(str(error).split())}); check PETSC_OPTIONS, or set {_VARIABLE}=embedded"
        ) from None
    return PetscBackend()


def choose_backend(name: str, is_complex: bool) -> Backend:
    """PETSc wherever it can hold the matrix, unless `name` or POLFED_MPI_BACKEND forces one."""
    if name == "auto":
        name = one_of(_VARIABLE, os.environ.get(_VARIABLE) or "auto", BACKENDS)
    if name == "embedded":
        return EmbeddedBackend(is_complex, "the embedded one was asked for")
    petsc = petsc_or_reason()
    if isinstance(petsc, Backend) and (petsc.scalar.kind == "c" or not is_complex):
        return petsc
    reason = petsc if isinstance(petsc, str) else "the Hamiltonian is complex, and this PETSc is built for real numbers"
    if name == "petsc":
        raise InputError(f"the PETSc back end was asked for, but {reason}")
    return EmbeddedBackend(is_complex, reason)


def checked_backend(comm: Comm, name: str, is_complex: bool, petsc_options: str) -> Backend:
    """As `choose_backend`, once the ranks agree and the options apply. Collective."""
    if len(names := set(comm.allgather(name))) > 1:
        raise InputError(f"the ranks ask for different back ends: {' and '.join(sorted(names))}")
    backend = choose_backend(name, is_complex)
    if petsc_options.strip() and backend.lacks_options:
        raise InputError(backend.lacks_options)
    return backend


def _agree_among_ranks() -> None:
    """PETSc's start involves all ranks, so it cannot wait for a solve, which may involve only some."""
    # Open MPI does not pass the environment on to other nodes.
    os.environ[_VARIABLE] = MPI.COMM_WORLD.bcast(os.environ.get(_VARIABLE, ""))
    if os.environ[_VARIABLE] != "embedded":
        petsc_or_reason()


if MPI.COMM_WORLD.size > 1:
    _agree_among_ranks()
