"""What is known of a problem before its matrix is built."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...backends.interface import Backend
from ...errors import InputError
from ...parallel.runtime import MPI, Comm
from ..basis import Basis
from ..hamiltonian import Hamiltonian
from ..likeness import Likeness


@dataclass
class Problem:
    comm: Comm
    size: int
    nonzeros: int  # 0 if matrix-free
    build: Callable[[Backend], Hamiltonian]
    name: str = "matrix"
    parameters: dict[str, Any] = field(default_factory=dict)
    fields: Array = field(default_factory=lambda: np.empty(0))
    basis: Basis | None = None
    checksum: str = ""
    is_complex: bool = False
    operator: str = ""
    noise: float = 0.0  # the relative error of a product, if the operator works in single precision
    is_unitary: bool = False  # `build` then gives a Propagator
    has_time_reversal: bool = False  # and that is symmetric
    has_adjoint: bool = True  # and can apply U†
    likeness: Callable[[], Likeness | None] = lambda: None  # which decides where two checksums differ
    work: float = 0.0  # of a product with a unitary, as that of so many entries of a sparse matrix


def entries_fit_indices(nonzeros: int, ranks: int, backend: Backend) -> bool:
    """Rows differ in length, so this allows the fullest rank more than its share."""
    return nonzeros * min(1.0, 1.3 / ranks) <= backend.index_limit


def require_indexable(problem: Problem, backend: Backend) -> None:
    ranks, bits = problem.comm.size, 8 * backend.index.itemsize
    cure = ", --backend embedded, or a PETSc built --with-64-bit-indices" * (bits < 64)
    if problem.size > backend.index_limit:
        raise InputError(
            f"the matrix has {problem.size} rows, too many for {bits}-bit indices "
            f"(at most {backend.index_limit}); choose a smaller system{cure}"
        )
    if not entries_fit_indices(problem.nonzeros, ranks, backend):
        raise InputError(
            f"the matrix has {problem.nonzeros} entries, too many for {ranks} rank(s) with {bits}-bit indices; "
            f"use more ranks{cure}"
        )


def require_same_everywhere(comm: Comm, agrees: bool) -> None:
    if not comm.allreduce(agrees, MPI.LAND):
        raise InputError(
            "the ranks hold different Hamiltonians. Seed random numbers alike on every rank, "
            "or pass comm=MPI.COMM_SELF to give each rank a solve of its own."
        )
