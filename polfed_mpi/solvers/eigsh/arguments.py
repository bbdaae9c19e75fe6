"""scipy's arguments, types and exceptions."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence

from ...errors import InputError, SolverError
from ...models.problem import Problem, as_problem
from ...parallel.resources import MemoryBudget
from ...validation import one_of, real_number, whole_number
from ..monitor import Monitor
from ..request.options import DEFAULT_TOLERANCES, Options
from ..request.prepared import Prepared
from ..solve import assembled, check_request
from .selection import MODES, WHICH, Levels, Selector

_TIGHTEST_TOLERANCE = 1e-13  # scipy takes any, and stops at rounding


class _NoConvergence(SolverError, ArpackNoConvergence):
    """Scripts catch scipy's exception, and then read the pairs that did converge. We vouch for none."""

    def __init__(self, message: str, size: int = 0) -> None:
        RuntimeError.__init__(self, message)
        self.eigenvalues, self.eigenvectors = np.empty(0), np.empty((size, 0))


class _TooManyPairs(InputError, TypeError):
    """scipy raises a TypeError."""


def eigsh(
    A: Any,
    k: int = 6,
    M: Any = None,
    sigma: float | None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: Any = None,
    OPinv: Any = None,
    mode: str = "normal",
    rng: Any = None,
) -> Any:
    """Return what `scipy.sparse.linalg.eigsh` would, so that a script changes only its import.

    It gains most with `sigma` inside the spectrum of a large matrix, which scipy has to factorize. Unlike scipy, it
    always sorts the values in ascending order, and misses no copy of a degenerate level.

    It runs on one thread a rank. Under MPI the call is collective, and every rank gets the whole result. For large
    problems use `solve(A, nev=k, target=sigma, threads=4)`, which also spreads the vectors over the ranks.

    Args:
        A: A Hermitian operator: anything that `solve` takes, except a bare function or a unitary model. A matrix in
            float32 or complex64 is solved in double precision, and the result has its precision.
        k: How many eigenvalues to find, up to the number of rows. Beyond that, a numpy array gives all of them with
            a warning, and anything else a `TypeError`.
        M: Refused: generalized eigenproblems are not supported.
        sigma: With the default `which` and `mode`, find the eigenvalues nearest this number. It may lie outside the
            spectrum, or on an eigenvalue, which then counts as above it.
        which: `"LM"` or `"SM"` for the largest or smallest in magnitude, `"LA"` or `"SA"` for the largest or smallest
            in value, and `"BE"` for half from each end. With `sigma`, it ranks the transformed values that `mode`
            names, as in scipy.
        v0: Accepted and not used. It only steers ARPACK, scipy's solver.
        ncv: Accepted and not used.
        maxiter: Accepted and not used.
        tol: Tightens the default tolerance of `solve`, 1e-10, down to 1e-13. It never loosens it.
        return_eigenvectors: Whether to return the eigenvectors too.
        Minv: Refused, like `M`.
        OPinv: Accepted with `sigma`, and not used.
        mode: With `sigma`, what `which` ranks each eigenvalue λ by: `"normal"` for 1 / (λ − sigma), `"buckling"` for
            λ / (λ − sigma), or `"cayley"` for (λ + sigma) / (λ − sigma).
        rng: Accepted and not used.

    Returns:
        The eigenvalues and an array whose columns are their eigenvectors; or the eigenvalues alone.

    Raises:
        InputError: An argument is wrong, or the problem cannot fit in memory. It is a `ValueError`.
        SolverError: The solve failed. The error is also scipy's `ArpackNoConvergence`, and holds no partial result.

    Example:
        >>> values, vectors = pm.eigsh(np.diag(np.arange(100.0)), k=3, sigma=41.8)
        >>> values.round(6).tolist(), vectors.shape
        ([41.0, 42.0, 43.0], (100, 3))
    """
    if M is not None or Minv is not None:
        raise InputError(f"eigsh cannot honour {'Minv' if M is None else 'M'}: it solves standard eigenproblems only")
    if sigma is None and OPinv is not None:
        raise InputError("OPinv stands for (A − sigma)⁻¹, so it needs sigma")
    one_of("which", which, WHICH)
    if sigma is not None:
        sigma = real_number("sigma", np.real_if_close(sigma)[()])
        if one_of("mode", mode, MODES) != "normal" and sigma == 0:
            raise InputError(f"mode={mode!r} maps every level to 1 if sigma is 0")
    A = np.asarray(A) if isinstance(A, list) else A
    problem = as_problem(A)
    if problem.is_unitary:
        raise InputError("eigsh is for Hermitian operators; solve and spectrum find the phases of a unitary one")
    k = _count(A, whole_number("k", k, 1), problem.size)
    try:
        values, vectors = _solve(problem, Options(nev=k, tol=_tolerance(tol), clamp_target=True), sigma, which, mode)
    except SolverError as error:
        raise _NoConvergence(str(error), problem.size) from None
    dtype = np.dtype(getattr(A, "dtype", None) or float)
    dtype = np.result_type(dtype if dtype.kind in "fc" else float, np.complex64 if problem.is_complex else np.float32)
    values = values.astype(np.finfo(dtype).dtype)
    return (values, vectors.astype(dtype, copy=False)) if return_eigenvectors else values


def _count(A: Any, k: int, size: int) -> int:
    if k <= size:
        return k
    if not isinstance(A, np.ndarray):
        raise _TooManyPairs(f"k is {k}, but the matrix has only {size} levels")
    warnings.warn(f"k is {k}, so eigsh returns all {size} levels", RuntimeWarning, stacklevel=3)
    return size


def _tolerance(tol: float) -> float | None:
    """scipy's tol is an upper limit, and its 0 asks for the best."""
    if real_number("tol", tol) <= 0:
        return None
    return float(np.clip(tol, _TIGHTEST_TOLERANCE, DEFAULT_TOLERANCES["double"]))


def _solve(problem: Problem, options: Options, sigma: float | None, which: str, mode: str) -> Levels:
    monitor, memory = Monitor(problem.comm.rank, verbose=False), MemoryBudget(problem.comm, None)
    check_request(problem, options)
    with assembled(problem, options, monitor) as H, Prepared(problem, H, monitor, memory, None) as prepared:
        return Selector(prepared, options).select(sigma, which, mode)
