"""Which back end serves a problem."""

import functools
import os

from ..errors import InputError, PolfedError
from ..validation import one_of
from .embedded.backend import EmbeddedBackend
from .interface import Backend
from .names import BACKENDS


@functools.cache
def petsc_or_reason() -> Backend | str:
    """Starts PETSc and SLEPc, or says why that fails."""
    try:
        from .petsc.backend import PetscBackend
    except PolfedError as error:
        return str(error)
    return PetscBackend()


def choose_backend(name: str, is_complex: bool) -> Backend:
    """PETSc wherever it can hold the matrix, unless `name` or POLFED_MPI_BACKEND forces one."""
    if name == "auto":
        name = one_of("POLFED_MPI_BACKEND", os.environ.get("POLFED_MPI_BACKEND") or "auto", BACKENDS)
    if name == "embedded":
        return EmbeddedBackend(is_complex, "the embedded one was asked for")
    petsc = petsc_or_reason()
    if isinstance(petsc, Backend) and (petsc.scalar.kind == "c" or not is_complex):
        return petsc
    reason = petsc if isinstance(petsc, str) else "the Hamiltonian is complex, and this PETSc is built for real numbers"
    if name == "petsc":
        raise InputError(f"the PETSc back end was asked for, but {reason}")
    return EmbeddedBackend(is_complex, reason)
