"""The method dense: LAPACK on rank 0, for a window, an interval or the whole spectrum of any operator."""

import numpy as np

from ...arrays import Array
from ...errors import InputError, SolverError
from ...filtering.bounds import Bounds
from ...parallel.collective import on_every_rank
from ...parallel.resources import MemoryBudget
from ..request.costs import COMPLEX_FLOPS, LARGEST_COUNT, Cost, Outlook, Workload
from ..request.options import Options
from ..steps.ritz import first_of_nearest, nearest, next_to
from ..systems.system import Job, Pairs

_CUBE_FLOPS, _VECTOR_FLOPS = 3.3, 8  # at the speed of a matrix product; half of the reduction runs at that of memory
_UNITARY_FLOPS = 7  # times those for a real symmetric matrix: the Cayley transform comes first
_COLUMNS_AT_ONCE = 64


def solve_by_dense(job: Job) -> Pairs:
    """All levels come first, so the job has exact bounds. Collective."""
    system, layout = job.system, job.layout
    require_dense_room(job.workload, job.memory)
    with job.monitor.phase("LAPACK"):
        tridiagonal, levels, rounding = system.reduce(job.options)
        job.aim(Bounds(float(levels.min()), float(levels.max())))
        if job.options.is_spectrum:
            errors = np.full(len(levels), max(rounding, 4 * system.problem.noise) * job.bounds.magnitude)
            return Pairs(
                levels, errors, np.empty((layout.local_size, 0), complex if system.problem.is_complex else float)
            )
        chosen = _wanted_levels(job, levels)
        whole = on_every_rank(layout.comm, lambda: tridiagonal.vectors(chosen) if tridiagonal else None)
        tridiagonal = None  # its memory is needed for the ranks' shares
        return _measured(job, levels[chosen], layout.scatter(whole))


def window_among(levels: Array, options: Options, target: float) -> Array:
    """The ascending indices of the levels that a request for nev pairs wants, out of all levels."""
    if options.target == "median":
        return first_of_nearest(levels, options.nev, None) + np.arange(options.nev)
    if options.side:
        return next_to(levels, options.nev, target, options.side)
    return np.sort(nearest(levels, options.nev, target))


def _wanted_levels(job: Job, levels: Array) -> Array:
    """The ascending indices of the wanted levels. A slice takes all the rest of its interval."""
    if job.options.within is None:
        job.target = float(np.median(levels)) if job.options.target == "median" else job.target
        return window_among(levels, job.options, job.target)
    low, high = map(job.system.units.inward, job.options.within)
    chosen = np.flatnonzero((low <= levels) & (levels <= high))
    needed = _vector_bytes(job.workload, len(chosen))
    job.memory.require_on_one_rank(needed, f"forming {len(chosen)} eigenvectors by dense", "Use --method band.")
    return chosen


def _measured(job: Job, values: Array, vectors: Array) -> Pairs:
    """The pairs in ascending order, with the residuals of the values that are reported."""
    blocks = np.hsplit(vectors, range(_COLUMNS_AT_ONCE, len(values), _COLUMNS_AT_ONCE)) if len(values) else []
    levels, least = np.hstack([np.empty((2, 0)), *(job.system.measure(block, job.target) for block in blocks)])
    if job.system.has_rough_dense_levels:
        order = np.argsort(levels, kind="stable")
        pairs = Pairs(levels[order], least[order], vectors[:, order])
    else:
        pairs = Pairs(values, np.hypot(least, levels - values), vectors)
    require_accurate(pairs.residuals, job.bounds.half_width, job.options.tolerance)
    return pairs


def require_accurate(residuals: Array, half_width: float, tolerance: float) -> None:
    """Give up if a residual misses the tolerance."""
    if not (worst := residuals.max(initial=0.0) / half_width) <= tolerance:
        raise SolverError(f"LAPACK's worst residual is {worst:.2g} of the half-width; use a larger --tol")


def _vector_bytes(work: Workload, count: int) -> int:
    """Beyond a quarter of all vectors, MRRR takes a work space for all of them."""
    return (16 if work.problem.is_complex else 8) * work.size * 4 * count + 16 * work.size**2 * (count > work.size / 4)


def dense_bytes(work: Workload) -> float:
    """The memory beside the sparse matrix, all on rank 0. A unitary has its Cayley transform too."""
    square = (16 if work.problem.is_complex else 8) * work.size * (work.size + 200)
    return square * (1 + work.problem.is_unitary) + _vector_bytes(work, work.vectors) + 2 * work.matrix_bytes


def dense_cost(work: Workload, outlook: Outlook) -> Cost:
    factor = _UNITARY_FLOPS if work.problem.is_unitary else COMPLEX_FLOPS if work.problem.is_complex else 1
    flops = factor * float(work.size) ** 2 * (_CUBE_FLOPS * work.size + _VECTOR_FLOPS * work.vectors)
    memory = int(dense_bytes(work) + work.matrix_bytes)
    return Cost(memory, on_first_rank=memory, serial_seconds=flops * outlook.speeds.flop)


def _cure(work: Workload) -> str:
    return f"Use --method {'moments' if work.options.is_spectrum else 'polfed'}."


def require_countable_square(work: Workload) -> None:
    if work.size**2 > LARGEST_COUNT:
        raise InputError(f"a dense matrix of {work.size} rows overflows LAPACK's 32-bit counts. {_cure(work)}")


def require_dense_room(work: Workload, memory: MemoryBudget, beside: float = 0.0) -> None:
    """Refuse a dense matrix that rank 0 cannot hold with `beside` more bytes, or LAPACK cannot count. Collective."""
    memory.require_on_one_rank(dense_bytes(work) + beside, f"a dense matrix of {work.size} rows", _cure(work))
    require_countable_square(work)
