"""How much memory a solve takes, summed over ranks."""

from bisect import bisect_right

from ..models.problem import Problem
from ..parallel.resources import MemoryBudget
from ..parallel.runtime import INDEX, SCALAR
from .basis import PANEL_WIDTH
from .tuning import least_capacity
from .window import Job

_LIBRARY_BYTES = 24 << 20  # BLAS buffers and the like, for each rank
_CURE = "Ask for fewer pairs with --nev, or give the job more memory or nodes."


def _matrix_bytes(problem: Problem) -> int:
    return problem.nonzeros * (SCALAR.itemsize + INDEX.itemsize) + 64 * problem.size


def _krylov_bytes(size: int, vectors: int, block_size: int, ranks: int) -> int:
    """A basis of `vectors`, its work blocks, and the dense eigenproblem, whose vectors every rank gets."""
    vectors = min(vectors, size)
    columns = -(-vectors // PANEL_WIDTH) * PANEL_WIDTH + 12 * block_size + 8
    dense = vectors**2 * (3.2 if ranks == 1 else 2.2 + 1.6 * ranks) + 4096 * vectors * ranks
    return int(SCALAR.itemsize * (size * columns + dense)) + _LIBRARY_BYTES * ranks


def dense_bytes(size: int, nev: int) -> int:
    return SCALAR.itemsize * size * (size + 4 * nev + 200) + 8 * size**2 * (2 if nev > size / 4 else 0)


def least_bytes(problem: Problem, method: str, nev: int, ranks: int) -> float:
    if method == "dense":
        return dense_bytes(problem.size, nev) + 3 * _matrix_bytes(problem)
    # SLEPc's solvers keep a basis of their own, beside the vectors that they deliver.
    vectors = least_capacity(nev, 4) if method == "polfed" else 2 * nev + min(nev, 500) + 32
    solving = 1.6 * _matrix_bytes(problem) + _krylov_bytes(problem.size, vectors, 4, ranks)
    return max(solving, 4 * _matrix_bytes(problem))


def require_room(problem: Problem, method: str, nev: int, memory: MemoryBudget) -> None:
    """Refuse a solve that cannot fit, before the matrix is assembled. Collective."""
    needed = least_bytes(problem, method, nev, problem.comm.size)
    purpose = f"finding {nev} pairs of {problem.size} rows by {method}"
    if method == "dense":
        memory.require_on_one_rank(needed, purpose, "Use --method polfed.")
    else:
        memory.require(needed, purpose, _CURE)


def basis_capacity(job: Job, block_size: int) -> int:
    """The most vectors that fit in the memory now left. Collective."""
    size, ranks, nev = job.hamiltonian.layout.size, job.hamiltonian.layout.comm.size, job.options.nev

    def bytes_for(vectors: int) -> int:
        return _krylov_bytes(size, vectors, block_size, ranks)

    least = min(size, least_capacity(nev, block_size))
    job.memory.require(bytes_for(least), f"a basis for {nev} pairs with block size {block_size}", _CURE)
    usable = job.memory.left() * (1.0 if job.options.max_memory else 0.9)
    return max(least, bisect_right(range(1, size + 1), usable, key=bytes_for))
