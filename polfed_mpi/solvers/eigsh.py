"""A stand-in for scipy.sparse.linalg.eigsh, made of a few solves for the nearest levels.

scipy ranks each level λ by w = (λ − zero) / (λ − sigma). Close the real line into a circle through infinity: w then
runs once around it, so every choice lies next to the pole or the zero of w, on one side of it or on both.
"""

import math
import sys
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.sparse.linalg import ArpackNoConvergence

from ..arrays import Array
from ..errors import InputError, SolverError
from ..models.problem import as_problem
from ..parallel.collective import concatenated, on_root
from ..parallel.monitor import Monitor
from ..validation import flag, one_of, real_number, whole_number
from .driver import assemble_operator, prepare_system
from .methods.choice import METHOD_TABLE, check_request, prefers_dense
from .methods.fallback import Answer, find_pairs
from .request.options import DEFAULT_TOLERANCES, Options
from .steps.ritz import first_of_nearest, next_to
from .systems.scales import ROUNDED_LEVEL
from .systems.system import System

_FAR = sys.float_info.max
_ORTHOGONAL = 1e-12
_TIGHTEST_TOLERANCE = 1e-13  # scipy takes any, and stops at rounding
WHICH = ("LM", "SM", "LA", "SA", "BE")
MODES = ("normal", "buckling", "cayley")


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
    options, monitor = Options(nev=k, tol=_tolerance(tol), clamp_target=True), Monitor(problem.comm.rank, verbose=False)
    try:
        check_request(problem, options)
        with assemble_operator(problem, options, monitor) as H, prepare_system(problem, H, options, monitor) as system:
            values, vectors = Selector(system, options).select(sigma, which, mode)
    except SolverError as error:
        raise _NoConvergence(str(error), problem.size) from None
    dtype = np.dtype(getattr(A, "dtype", None) or float)
    dtype = np.result_type(dtype if dtype.kind in "fc" else float, np.complex64 if problem.is_complex else np.float32)
    values = values.astype(np.finfo(dtype).dtype)
    return (values, vectors.astype(dtype, copy=False)) if flag("return_eigenvectors", return_eigenvectors) else values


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


class WholePairs(NamedTuple):
    """Pairs whose vectors are whole on every rank."""

    values: Array
    vectors: Array

    def pick(self, indices: Array) -> "WholePairs":
        return WholePairs(self.values[indices], self.vectors[:, indices])


class Selector:
    """Finds the levels that scipy's `which`, `sigma` and `mode` ask for. All methods are collective."""

    def __init__(self, system: System, options: Options) -> None:
        self._system, self._options, self._k, self._size = system, options, options.nev, system.problem.size

    def select(self, sigma: float | None, which: str, mode: str) -> WholePairs:
        if (sigma is None and which == "SM") or (sigma is not None and (which, mode) == ("LM", "normal")):
            return self._whole(self._solve(self._k, sigma or 0.0))
        if sigma is None or (which, mode) == ("SM", "normal"):
            found = self._at_the_ends(which, sigma)
        elif which in ("LM", "SM"):
            found = self._by_magnitude(which, sigma, zero=0.0 if mode == "buckling" else -sigma)
        else:
            # w falls from +∞ above sigma, unless a negative sigma turns it over.
            found = self._by_value(which, sigma, upward=1 if mode == "normal" or sigma > 0 else -1)
        return found.pick(np.argsort(found.values, kind="stable"))

    def _at_the_ends(self, which: str, sigma: float | None) -> WholePairs:
        if which in ("SA", "LA"):
            return self._end(self._k, 1 if which == "LA" else -1)
        if which != "BE":
            return self._farthest_from(sigma or 0.0)
        pool = self._joined(self._end(self._k, -1), self._end(self._k, 1))
        return _from_both_ends(pool, np.argsort(pool.values), self._k)

    def _farthest_from(self, centre: float) -> WholePairs:
        """The other end is solved only if it can matter, since it may be far harder."""
        bounds, units = self._system.bounds(), self._system.units
        side = 1 if units.outward(bounds.middle) >= centre else -1
        pool = self._end(self._k, side)
        other_end = units.outward(bounds.padded_end(-side))
        if (side * (pool.values / 2 + other_end / 2 - centre)).min() < 0:
            pool = self._joined(pool, self._end(self._k, -side))
        ascending, spare = np.argsort(pool.values), len(pool.values) - self._k
        first = first_of_nearest(pool.values[ascending], spare, centre) if spare else 0
        return pool.pick(np.delete(ascending, slice(first, first + spare)))

    def _by_value(self, which: str, sigma: float, upward: int) -> WholePairs:
        cut = self._just_below(sigma)
        if which != "BE":
            return self._arc(cut, upward if which == "LA" else -upward)
        pool = self._joined(self._arc(cut, 1), self._arc(cut, -1))
        from_the_cut = np.lexsort((pool.values, pool.values < cut))
        return _from_both_ends(pool, from_the_cut[::-upward], self._k)

    def _by_magnitude(self, which: str, sigma: float, zero: float) -> WholePairs:
        cut = self._just_below(sigma if which == "LM" else zero)
        pool = self._joined(self._arc(cut, 1), self._arc(cut, -1))
        angles = np.arctan2(np.abs(pool.values - zero), np.abs(pool.values - sigma))  # they rise with |w|
        return pool.pick(np.argsort(-angles if which == "LM" else angles, kind="stable")[: self._k])

    def _just_below(self, energy: float) -> float:
        """A level that lies on this energy counts as above it, however it is rounded."""
        system, walls = self._system, self._system.walls
        rounding = (
            max(ROUNDED_LEVEL * walls.small, walls.rounding) if walls else ROUNDED_LEVEL * system.bounds().magnitude
        )
        return energy - max(rounding * system.units.unit, 2 * math.ulp(energy))

    def _arc(self, cut: float, side: int) -> WholePairs:
        """The k levels that follow the cut on this side. Where the spectrum ends, they go on from its other end."""
        beside = self._beside(cut, side)
        missing = self._k - len(beside.values)
        return self._joined(beside, self._end(missing, -side)) if missing else beside

    def _beside(self, cut: float, side: int) -> WholePairs:
        """A filter takes levels on both sides. Mostly half are on ours; if not, a direct method takes ours alone."""
        k, bounds = self._k, self._system.bounds()
        inner_cut = self._system.units.inward(cut)
        if side * (inner_cut - bounds.padded_end(side)) > 0:
            return WholePairs(np.empty(0), np.empty((self._size, 0)))
        ample = 2 * k + int(4 * math.sqrt(2 * k)) + 4  # four standard deviations of a fair split
        for nev in (ample, 4 * ample):
            if nev >= self._size or prefers_dense(self._size, nev):
                break
            answer = self._solve(nev, cut)
            found, radius = self._whole(answer), np.abs(answer.pairs.values - cut).max()
            own, end = next_to(found.values, k, cut, side), self._system.units.outward(bounds.padded_end(side))
            if len(own) == k or side * (end - cut) < radius:
                return found.pick(own)
            if METHOD_TABLE[answer.method].is_direct:
                break
        return self._whole(self._solve(k, cut, side))

    def _end(self, count: int, side: int) -> WholePairs:
        return self._whole(self._solve(count, side * _FAR))

    def _solve(self, nev: int, target: float, side: int = 0) -> Answer:
        options = replace(self._options, nev=nev, target=target, side=side)
        return find_pairs(self._system, options, check_request(self._system.problem, options))

    def _whole(self, answer: Answer) -> WholePairs:
        return WholePairs(answer.pairs.values, concatenated(self._system.problem.comm, answer.pairs.vectors))

    def _joined(self, first: WholePairs, second: WholePairs) -> WholePairs:
        new = on_root(self._system.problem.comm, partial(_not_in, first, second))
        return WholePairs(np.r_[first.values, new.values], np.hstack([first.vectors, new.vectors]))


def _not_in(first: WholePairs, second: WholePairs) -> WholePairs:
    """What the second solve adds to the first. Both may hold a level, or different copies of a degenerate one."""
    overlaps = first.vectors.conj().T @ second.vectors
    if np.abs(overlaps).max(initial=0.0) < _ORTHOGONAL:
        return second
    q, r, order = qr(second.vectors - first.vectors @ overlaps, mode="economic", pivoting=True)
    # If n unit vectors span one more direction than those at hand, one has at least 1/√n of its length there.
    count = int((np.abs(r.diagonal()) > 0.5 / math.sqrt(len(order))).sum())
    return WholePairs(second.values[order[:count]], q[:, :count])


def _from_both_ends(pool: WholePairs, ascending: Array, k: int) -> WholePairs:
    """An odd k takes one more from the high end."""
    return pool.pick(np.r_[ascending[: k // 2], ascending[k // 2 - k :]])
