"""The back end under test: POLFED_MPI_BACKEND chooses it, as it does for users."""

import pytest

from polfed_mpi.backends.choice import choose_backend

BACKEND = choose_backend("auto", is_complex=False)
needs_petsc = pytest.mark.skipif(BACKEND.name != "petsc", reason="needs the PETSc back end")
