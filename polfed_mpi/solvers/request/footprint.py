"""How much memory a solve takes, summed over ranks."""

from bisect import bisect_right

from ...backends.interface import Backend
from ...errors import InputError
from ...models.model import Model
from ...models.problem import Problem
from ...models.spaces.orbits import BYTES_PER_ROW
from ...parallel.resources import MemoryBudget
from ..band.footprint import has_complex_vectors, is_unitary, snapshot_bytes, working_bytes
from ..band.scratch import require_scratch
from ..baselines.eigenvectors import require_indexable_basis
from ..krylov.basis import PANEL_WIDTH
from ..steps.job import Job
from .options import Options
from .tuning import least_capacity

_LIBRARY_BYTES = 24 << 20  # BLAS buffers and the like, for each rank
# MPI and the usual LAPACK count in 32 bits, whatever PETSc's indices are.
_LARGEST_COUNT = 2**31 - 1
_LONGEST_BASIS = 32_000  # divide and conquer needs a workspace of twice its square
_UNITARY_WORK_BYTES = 10 * 16  # for each row and rank: its whole columns with their copies, and the diagonal layers
MOST_PAIRS = 25_000  # that such a basis holds
_CURE = "Ask for fewer pairs with --nev, or give the job more memory or nodes."


def matrix_bytes(problem: Problem | Model, backend: Backend) -> int:
    return problem.nonzeros * (backend.scalar.itemsize + backend.index_bytes(problem.size)) + 64 * problem.size


def operator_bytes(model: Model, column_groups: int, block_size: int, backend: Backend) -> int:
    """The back end's matrix, and each column group's packed copy and work blocks."""
    return (
        matrix_bytes(model, backend)
        + column_groups * (3 * model.nonzeros + 8 * model.size)
        + 16 * block_size * model.size
    )


def krylov_bytes(size: int, vectors: int, block_size: int, ranks: int, backend: Backend) -> int:
    """A basis of `vectors`, its work blocks, and the dense eigenproblem, whose vectors every rank gets."""
    vectors = min(vectors, size)
    columns = -(-vectors // PANEL_WIDTH) * PANEL_WIDTH + 12 * block_size + 8
    dense = vectors**2 * (3.2 if ranks == 1 else 2.2 + 1.6 * ranks) + 4096 * vectors * ranks
    return int(backend.scalar.itemsize * (size * columns + dense)) + _LIBRARY_BYTES * ranks


def dense_bytes(size: int, nev: int, backend: Backend) -> int:
    return backend.scalar.itemsize * size * (size + 4 * nev + 200) + 8 * size**2 * (2 if nev > size / 4 else 0)


def band_bytes(problem: Problem | Model, options: Options, block_size: int, ranks: int) -> int:
    work = (
        working_bytes(problem.size, options, block_size, ranks, has_complex_vectors(problem)) + _LIBRARY_BYTES * ranks
    )
    return work + (0 if options.scratch else snapshot_bytes(problem, options, block_size))


def work_bytes(problem: Problem | Model, method: str, options: Options, ranks: int, backend: Backend) -> float:
    """The least that a method needs beside the assembled matrix."""
    nev, matrix = options.nev, matrix_bytes(problem, backend)
    if is_unitary(problem):
        matrix = _UNITARY_WORK_BYTES * problem.size * ranks
        if method == "dense":
            return 2 * 16 * problem.size * (problem.size + 2 * nev) + matrix
        # The complex eigenvectors are formed beside the solver's own.
        returned = 0 if options.scratch else (16 + backend.scalar.itemsize) * problem.size * nev
        return matrix + max(returned, _iterative_bytes(problem, method, options, ranks, backend))
    if method == "dense":
        return dense_bytes(problem.size, nev, backend) + 2 * matrix
    return 0.6 * matrix + _iterative_bytes(problem, method, options, ranks, backend)


def _iterative_bytes(problem: Problem | Model, method: str, options: Options, ranks: int, backend: Backend) -> int:
    nev = options.nev
    if method == "band":
        return band_bytes(problem, options, options.block_size or (8 if options.single else 4), ranks)
    # SLEPc's solvers keep a basis of their own, beside the vectors that they deliver.
    vectors = least_capacity(nev, 4) if method == "polfed" else 2 * nev + min(nev, 500) + 32
    return krylov_bytes(problem.size, vectors, 4, ranks, backend)


def least_bytes(problem: Problem | Model, method: str, options: Options, ranks: int, backend: Backend) -> float:
    matrix = matrix_bytes(problem, backend)
    solving = matrix + work_bytes(problem, method, options, ranks, backend)
    listed_rows = ranks * BYTES_PER_ROW * problem.size * bool(problem.basis and problem.basis.symmetries)
    return listed_rows + (solving if method == "dense" else max(solving, 4 * matrix))  # assembly has its own peak


def require_countable(size: int, method: str, nev: int, backend: Backend | None = None) -> None:
    """The limits of 32-bit integers that the size and nev tell; those of PETSc only if the back end is given."""
    if backend is not None and method in ("shift-invert", "krylov-schur"):
        require_indexable_basis(size, nev, backend)
    if method == "dense" and size**2 > _LARGEST_COUNT:
        raise InputError(f"a dense matrix of {size} rows overflows LAPACK's 32-bit counts. Use --method polfed.")
    if method != "dense" and min(size, least_capacity(nev, 4)) > _LONGEST_BASIS:
        raise InputError(
            f"{nev} pairs at once overflow LAPACK's 32-bit counts; ask for {MOST_PAIRS} or fewer, or for an --interval"
        )


def require_room(problem: Problem, method: str, options: Options, memory: MemoryBudget, backend: Backend) -> None:
    """Refuse a solve that cannot fit, before the matrix is assembled. Collective."""
    nev, needed = options.nev, least_bytes(problem, method, options, problem.comm.size, backend)
    purpose = f"finding {nev} pairs of {problem.size} rows by {method}"
    cure = _CURE
    if options.within:
        purpose = f"the smallest slice of an interval of {problem.size} rows by {method}"
        cure = "Give the job more memory or nodes."
    if method == "dense":
        memory.require_on_one_rank(needed, purpose, "Use --method polfed.")
    elif method == "band" and options.scratch:
        require_scratch(options.scratch, snapshot_bytes(problem, options, options.block_size or 4), problem.comm)
        memory.require(needed, purpose, cure)
    else:
        memory.require(needed, purpose, cure + " Or use --scratch DIR, to keep the vectors on a disk.")
    require_countable(problem.size, method, nev, backend)


def basis_capacity(job: Job, block_size: int) -> int:
    """The most vectors that fit in the memory now left. Collective."""
    size, ranks, nev = job.hamiltonian.layout.size, job.hamiltonian.layout.comm.size, job.options.nev
    backend = job.hamiltonian.backend
    if -(-size // ranks) * block_size > _LARGEST_COUNT:
        raise InputError(f"a block of {block_size} columns overflows 32-bit counts; use a smaller one, or more ranks")
    least = krylov_bytes(size, least_capacity(nev, block_size), block_size, ranks, backend)
    job.memory.require(least, f"a basis for {nev} pairs with block size {block_size}", _CURE)
    return vectors_within(
        job.memory.left() * (1.0 if job.options.max_memory else 0.9), size, nev, block_size, ranks, backend
    )


def vectors_within(memory: float, size: int, nev: int, block_size: int, ranks: int, backend: Backend) -> int:
    counts = range(1, min(size, _LONGEST_BASIS) + 1)
    fitting = bisect_right(counts, memory, key=lambda count: krylov_bytes(size, count, block_size, ranks, backend))
    return max(min(size, least_capacity(nev, block_size)), fitting)
