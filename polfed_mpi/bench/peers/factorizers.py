"""Shift-invert as other people run it: ARPACK through scipy's eigsh, on a factorization of their choice."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from ...arrays import Array
from ...errors import SolverError
from ...models.matrix_model import with_stored_diagonal

Solve = Callable[[Array], Array]
_SYMMETRIC_INDEFINITE = -2
# By their numbers in MKL's manual: own settings, METIS, no iterative refinement, pivots of 1e-8 and of size 2 × 2.
_PARDISO_SETTINGS = {1: 1, 2: 2, 8: 0, 10: 8, 21: 1}


def superlu(shifted: Any) -> Solve:
    """Its symmetric mode fills in far less than the default that eigsh would use."""
    factors = splu(sparse.csc_array(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    return factors.solve


def pardiso(shifted: Any) -> Solve:
    """MKL PARDISO on the upper triangle. The package pypardiso brings it."""
    from pypardiso import PyPardisoSolver

    if shifted.dtype.kind == "c":
        raise SolverError("pypardiso takes only real matrices")
    upper = sparse.csr_matrix(with_stored_diagonal(sparse.csr_array(sparse.triu(shifted)), 0))
    solver = PyPardisoSolver(mtype=_SYMMETRIC_INDEFINITE, size_limit_storage=np.inf)
    for number, value in _PARDISO_SETTINGS.items():
        solver.iparm[number - 1] = value
    solver.factorize(upper)
    return lambda vector: solver.solve(upper, vector)


def arpack(
    matrix: Any, factorize: Callable[[Any], Solve], nev: int, target: float, tolerance: float
) -> tuple[Array, Array]:
    """The levels and their residuals."""
    solve = factorize(matrix - target * sparse.identity(matrix.shape[0]))
    inverse = LinearOperator(matrix.shape, solve, dtype=matrix.dtype)
    values, vectors = eigsh(matrix, nev, sigma=target, OPinv=inverse, tol=tolerance)
    return values, np.array([np.linalg.norm(matrix @ u - E * u) for E, u in zip(values, vectors.T, strict=True)])
