"""How other people find levels: ARPACK on a factorization or on a sum of powers of U, LAPACK, and free fermions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigvals, eigvalsh
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu

from ..arrays import Array
from ..errors import SolverError
from ..models.circuits.evolution import Evolution, aligned_zeros
from ..models.circuits.unitary_model import UnitaryModel
from ..models.matrix_model import with_stored_diagonal
from ..models.model import Model

# The fastest found on the kicked Ising chain, where ARPACK then needs no restart.
_VECTORS_A_PAIR, _FEWEST_SPARE_VECTORS = 1.5, 20
_PRODUCTS_A_ROW = 1.8
_SHARPEST = 1.45  # order × nev ÷ N; at 1.6 the side lobes would reach the wanted levels
_FREE_CHAIN = {"delta": 0, "j2": 0, "spin": 0.5, "momentum": None, "parity": None, "spin_flip": None}


Solve = Callable[[Array], Array]
_SYMMETRIC_INDEFINITE, _SOLVE_PHASE = -2, 33
# By their numbers in MKL's manual: own settings, METIS, no iterative refinement, pivots of 1e-8 and of size 2 × 2.
_PARDISO_SETTINGS = {1: 1, 2: 2, 8: 0, 10: 8, 21: 1}


def superlu(shifted: Any) -> Solve:
    """Factorize with SuperLU, whose symmetric mode fills in far less than the default that eigsh would use."""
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
    solver.set_phase(_SOLVE_PHASE)  # the public `solve` would compare the whole matrix at every call
    return lambda vector: solver._call_pardiso(upper, np.ascontiguousarray(vector, float))


def arpack(
    matrix: Any, factorize: Callable[[Any], Solve], nev: int, target: float, tolerance: float
) -> tuple[Array, Array]:
    """The levels and their residuals."""
    solve = factorize(matrix - target * sparse.identity(matrix.shape[0]))
    inverse = LinearOperator(matrix.shape, solve, dtype=matrix.dtype)
    values, vectors = eigsh(matrix, nev, sigma=target, OPinv=inverse, tol=tolerance)
    return values, np.array([np.linalg.norm(matrix @ u - E * u) for E, u in zip(values, vectors.T, strict=True)])


def luitz(
    U: Evolution, size: int, nev: int, target: float, tolerance: float, order: int | None = None, ncv: int | None = None
) -> tuple[Array, Array, dict[str, Any]]:
    """The phases, their residuals, and facts for the report. The filter is Σ exp(−i m target) U^m, for m ≤ order."""
    if nev > size - 2:
        raise SolverError(f"ARPACK finds at most {size - 2} of {size} levels")
    ncv = ncv or min(size, max(round(_VECTORS_A_PAIR * nev), nev + _FEWEST_SPARE_VECTORS))
    order = order or max(1, round(size * min(_PRODUCTS_A_ROW / ncv, _SHARPEST / nev)))
    weights, work = np.exp(-1j * target * np.arange(1, order + 1)), aligned_zeros(1, size)
    facts = {"order": order, "lanczos_vectors": ncv, "matvecs": nev}

    def filtered(vector: Array) -> Array:
        work[0] = vector
        facts["matvecs"] += order
        return U.series(work, weights)[0] + vector

    start = np.random.default_rng(0).standard_normal(2 * size).view(complex)
    vectors = eigs(LinearOperator((size, size), filtered, dtype=complex), nev, ncv=ncv, tol=tolerance, v0=start)[1]
    phases, residuals = np.empty((2, nev))
    for place, vector in enumerate(vectors.T):
        image = U.product(vector)
        phases[place] = np.angle(np.vdot(vector, image))
        residuals[place] = np.linalg.norm(image - np.exp(1j * phases[place]) * vector)
    return phases, residuals, facts


def lapack_bytes(model: Model) -> int:
    return model.size**2 * (24 if isinstance(model, UnitaryModel) else 16 if model.is_complex else 8)


def lapack_levels(model: Model) -> Array:
    """The drivers for eigenvalues alone, which may overwrite the matrix."""
    if isinstance(model, UnitaryModel):
        return np.angle(eigvals(model @ np.eye(model.size), overwrite_a=True, check_finite=False))
    return eigvalsh(model.to_scipy().toarray(order="F"), overwrite_a=True, check_finite=False, driver="ev")


def is_free(model: Model) -> bool:
    given = model.parameters
    is_plain = all(given.get(name, value) == value for name, value in _FREE_CHAIN.items())
    return model.name == "xxz" and is_plain and given.get("nup") != "all"


def free_fermion_levels(model: Model) -> Array:
    """By Jordan and Wigner each up spin is a fermion. On a ring it passes all the others to cross the last bond."""
    L = len(model.fields)
    count, hops = model.parameters.get("nup", L // 2), np.eye(L, k=1) / 2
    if model.parameters["boundary"] == "periodic":
        hops[-1, 0] += (-1) ** (count - 1) / 2
    sums = [np.zeros(1), *[np.empty(0)] * count]  # by the number of fermions
    for energy in np.linalg.eigvalsh(hops + hops.T + np.diag(model.fields)):
        sums[1:] = [np.r_[without, fewer + energy] for without, fewer in zip(sums[1:], sums[:-1], strict=True)]
    return sums[count] - model.fields.sum() / 2
