"""The table of methods, which one a request starts with, and what is refused before the matrix is assembled.

docs/explanation/methods.md explains the rules of `auto`.
"""

from collections.abc import Callable
from typing import NamedTuple

from ...backends.choice import checked_backend
from ...backends.fill import Fill
from ...errors import InputError
from ...models.problem import Problem, require_indexable
from ...models.spaces.orbits import BYTES_PER_ROW
from ...parallel.resources import MemoryBudget
from ..request.costs import FEWER_PAIRS, LARGEST_COUNT, MORE_MEMORY, Cost, Outlook, Workload
from ..request.options import Options
from ..steps.krylov_schur import krylov_schur_bytes, require_indexable_basis
from ..steps.lanczos import require_countable_basis
from ..systems.system import Job, Pairs, Unfinished
from ..systems.unitary import check_unitary_options
from ..vectors.store import VectorRoom
from .band.costs import band_bytes, band_cost, snapshot_bytes
from .band.recipe import solve_by_band
from .dense import dense_bytes, dense_cost, require_countable_square, require_dense_room, solve_by_dense
from .moments.costs import moments_bytes, moments_cost
from .moments.recipe import solve_by_moments
from .polfed.costs import polfed_bytes, polfed_cost
from .polfed.recipe import solve_by_krylov_schur, solve_by_polfed
from .shift_invert import shift_invert_cost, solve_by_shift_invert

_BAND_BREAK_EVEN = 3e9  # rows × entries; an estimate, between XXZ chains of L = 16 and 17
_BAND_SHARE = 0.85  # of the memory


class Method(NamedTuple):
    solve: Callable[[Job], Pairs | Unfinished]
    work_bytes: Callable[[Workload], float]  # the least memory beside the assembled matrix
    cost: Callable[[Workload, Outlook], Cost | None]  # None where POLFED would take over
    require_countable: Callable[[Workload], None]  # refuses what would overflow 32-bit integers
    can_save: bool = False
    is_direct: bool = False  # it factorizes or reduces H, in place of applying polynomials of it


METHOD_TABLE = {
    "band": Method(solve_by_band, band_bytes, band_cost, require_countable_basis, can_save=True),
    "polfed": Method(solve_by_polfed, polfed_bytes, polfed_cost, require_countable_basis, can_save=True),
    "krylov-schur": Method(solve_by_krylov_schur, krylov_schur_bytes, polfed_cost, require_indexable_basis),
    "moments": Method(solve_by_moments, moments_bytes, moments_cost, lambda _: None, can_save=True),
    "shift-invert": Method(
        solve_by_shift_invert, krylov_schur_bytes, shift_invert_cost, require_indexable_basis, is_direct=True
    ),
    "dense": Method(solve_by_dense, dense_bytes, dense_cost, require_countable_square, is_direct=True),
}


def least_bytes(method: str, work: Workload) -> float:
    """The least memory that a solve by this method needs at its peak, which may be that of the assembly."""
    matrix, basis = work.matrix_bytes, work.problem.basis
    listed_rows = work.ranks * BYTES_PER_ROW * work.size * bool(basis and basis.symmetries)
    return listed_rows + max(matrix + METHOD_TABLE[method].work_bytes(work), 4 * matrix * (method != "dense"))


def usual_seconds(method: str, work: Workload, fill: Fill | None = None) -> float:
    """The method's wall time for a usual spectrum on a usual machine. Only the ratios of such times matter."""
    outlook = Outlook.usual(work)._replace(fill=fill)
    cost = METHOD_TABLE[method].cost(work, outlook) or polfed_cost(work, outlook)
    return cost.seconds(outlook.speeds, work.ranks * work.options.threads)


def prefers_dense(size: int, nev: int) -> bool:
    """The measured break-even: any nev up to 1100 rows, a sixth of 1700 rows, and 45% of a large matrix."""
    return nev / size >= min((size - 1100) / 3500, 0.45)


def prefers_band(work: Workload) -> bool:
    """Whether the five products a row that the band saves outweigh its small eigenproblems."""
    return work.problem.is_unitary or work.size * work.entries >= _BAND_BREAK_EVEN


def choose_method(work: Workload, memory: float) -> str:
    """The method to start with in this much memory, as far as can be told without the matrix. Not collective."""
    options = work.options
    if (method := "dense" if options.target == "median" else options.method) != "auto":
        return method
    if options.is_spectrum:
        may_be_dense = (
            options.leaves_method_open and work.size**2 <= LARGEST_COUNT and least_bytes("dense", work) <= memory
        )
        return "dense" if may_be_dense and usual_seconds("dense", work) < usual_seconds("moments", work) else "moments"
    if options.needs_band:
        return "band"
    may_be_dense = not (options.filter_settings or options.must_resume) and least_bytes("dense", work) < memory / 2
    if may_be_dense and prefers_dense(work.size, options.nev):
        return "dense"
    # In single precision the band's levels have several digits fewer than POLFED's, so only a request gets them.
    if options.has_polfed_settings or options.single or not prefers_band(work):
        return "polfed"
    return "band" if least_bytes("band", work) < _BAND_SHARE * memory else "polfed"


def walls_come_first(work: Workload, method: str) -> bool:
    """Whether hard walls make `auto` try shift-invert before this method. A many-body model's factors are large."""
    is_open = work.options.leaves_method_open and not work.options.is_spectrum
    return is_open and (method == "dense" or work.problem.basis is None)


def check_options(work: Workload) -> None:
    """Refuse options that do not go with the operator, its size or the number of ranks. Collective."""
    problem, options = work.problem, work.options
    if problem.is_unitary:
        check_unitary_options(problem, options)
    else:
        checked_backend(problem.comm, options.backend, problem.is_complex, options.petsc_options)
    _check_recurrence(problem, options)
    if options.interval is None and work.vectors > work.size:
        raise InputError(
            f"nev is {options.nev}, but the matrix has only {work.size} levels; ask for {work.size} or fewer"
        )
    if options.grid is not None and (needed := options.grid[0] * options.grid[1]) != work.ranks:
        raise InputError(f"the grid {options.grid[0]}x{options.grid[1]} needs {needed} rank(s), not {work.ranks}")


def _check_recurrence(problem: Problem, options: Options) -> None:
    if problem.is_unitary and options.recurrence != "auto":
        raise InputError(f"the recurrence {options.recurrence} needs a Hermitian H; a unitary one runs on its powers")
    if options.recurrence == "split" and not problem.nonzeros:
        raise InputError(
            "the split recurrence divides by the diagonal of H, so it needs stored entries, and this operator is "
            "matrix-free; pass a sparse matrix, or use --recurrence auto"
        )
    if options.recurrence == "split" and (options.block_size or 0) % 2 and not problem.is_complex:
        raise InputError("the split recurrence pairs up the columns of a real H, so it needs an even block size")


def check_request(problem: Problem, options: Options) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to start with. Collective."""
    comm, memory = problem.comm, MemoryBudget(problem.comm, options.max_memory)
    if options.interval is not None:  # its levels are not counted yet, so the least that a slice can need
        VectorRoom(comm, memory, options.scratch).require(0, "the interval", MORE_MEMORY)
        options = options.for_slice(1, within=options.interval)
    work = Workload(problem, options, comm.size)
    check_options(work)
    require_indexable(problem, work.backend)
    method = choose_method(work, memory.left_on_one_rank() if options.is_spectrum else memory.left())
    if method == "shift-invert" and work.backend.lacks_factorization:
        raise InputError(f"{work.backend.lacks_factorization}; use --method polfed, or --backend embedded")
    _require_room(method, work, memory)
    METHOD_TABLE[method].require_countable(work)
    return method


def _require_room(method: str, work: Workload, memory: MemoryBudget) -> None:
    options, needed = work.options, least_bytes(method, work)
    if method == "dense":
        require_dense_room(work, memory, beside=needed - dense_bytes(work))
    elif options.is_spectrum:
        memory.require(needed, f"the spectrum of {work.size} rows", MORE_MEMORY)
    else:
        wanted, cure = (
            ("the smallest slice of an interval", MORE_MEMORY)
            if options.within
            else (f"finding {options.nev} pairs", FEWER_PAIRS)
        )
        in_scratch = snapshot_bytes(work, options.block_size or 4) if options.scratch else 0
        room = VectorRoom(work.problem.comm, memory, options.scratch)
        room.require(in_scratch, f"{wanted} of {work.size} rows by {method}", cure, beside=needed)
