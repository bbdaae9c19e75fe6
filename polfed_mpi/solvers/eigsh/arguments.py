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
    """The k eigenvalues of the Hermitian A that scipy would choose, ascending, and their eigenvectors. Collective.

    v0, ncv, maxiter, OPinv and rng only steer ARPACK, so they are accepted and not used. M is refused. Every rank
    gets the whole result, as from scipy; `solve` keeps the vectors distributed, and has the options for tuning.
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
