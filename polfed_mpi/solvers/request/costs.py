"""The terms of the one cost model, which `auto`, the refusals, `plan` and studies all use.

Each method turns a `Workload` into the least memory that it needs, and with an `Outlook` into a `Cost`. Bytes are
summed over ranks, and seconds are those of one core. Nothing here allocates, and nothing is collective.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...backends.choice import choose_backend
from ...backends.embedded import EmbeddedBackend
from ...backends.fill import Fill
from ...backends.interface import Backend
from ...filtering.splitting import Hopping
from ...models.hamiltonian import GUESSED_ENTRIES_PER_ROW
from ...models.problem import Problem
from .options import Options
from .tuning import Shape

MORE_MEMORY = "Give the job more memory or nodes."
FEWER_PAIRS = "Ask for fewer pairs with --nev, or give the job more memory or nodes."
CHECK_STEPS = 8  # of the completeness check, as a forecast counts them
PATIENCE = 2  # a filter may cost this many times the estimate for a direct method, which is rough
LIBRARY_BYTES = 24 << 20  # BLAS buffers and the like, for each rank
LARGEST_COUNT = 2**31 - 1  # MPI and the usual LAPACK count in 32 bits, whatever PETSc's indices are
COMPLEX_FLOPS = 4  # real ones, for each
USUAL_FLOP = 2.5e-11  # seconds, in a real matrix product
_KERNEL_ENTRY = 1e-10  # seconds for each stored entry and vector; a row's own update counts as two entries
_PLAIN_ENTRY, _PROJECTED_ROW = 1e-9, 1e-9  # seconds
_VECTOR_ROW, _VECTOR_OVERHEAD = 5e-8, 2e-4  # orthogonalizing a Krylov vector, and its share of the small eigenproblems
_USUAL_DENSITY = 1.8  # levels per unit of angle, for each row: the peak for a chain of 16 spins
_UNITARY_WORK_BYTES = 10 * 16  # for each row and rank: its whole columns with their copies, and the diagonal layers


def backend_for(problem: Problem, options: Options) -> Backend:
    """The back end that will hold the operator. A unitary needs one only for its vectors."""
    if problem.is_unitary:
        return EmbeddedBackend(not problem.has_time_reversal)
    return choose_backend(options.backend, problem.is_complex)


@dataclass(frozen=True)
class Workload:
    """The facts that a method's cost follows from: the problem, the request and the number of ranks."""

    problem: Problem
    options: Options
    ranks: int
    hopping: Hopping | None = None  # once it is measured, where the split recurrence may run

    @cached_property
    def backend(self) -> Backend:
        return backend_for(self.problem, self.options)

    @property
    def size(self) -> int:
        return self.problem.size

    @property
    def vectors(self) -> int:
        """The number of eigenvectors that are wanted."""
        return 0 if self.options.is_spectrum else self.options.nev

    @property
    def entries(self) -> float:
        """The work of one product, as that of so many entries of a sparse matrix."""
        return self.problem.nonzeros or self.problem.work or GUESSED_ENTRIES_PER_ROW * self.size

    @property
    def has_complex_vectors(self) -> bool:
        """While they are being found. With time reversal, a unitary operator has real ones."""
        return self.problem.is_complex and not self.problem.has_time_reversal

    @property
    def matrix_bytes(self) -> int:
        """The assembled matrix on its back end."""
        entry = self.backend.scalar.itemsize + self.backend.index_bytes(self.size)
        return self.problem.nonzeros * entry + 64 * self.size

    def operator_bytes(self, shape: Shape) -> int:
        """The matrix with each column group's packed copy and work blocks, or a unitary's own work space."""
        if self.problem.is_unitary:
            return _UNITARY_WORK_BYTES * self.size * self.ranks
        packed = 3 * self.problem.nonzeros + 8 * self.size
        return self.matrix_bytes + shape.column_groups * packed + 16 * shape.block_size * self.size

    def bytes_with_vectors(self, own: float) -> float:
        """What an iterative method needs beside the matrix, if its vectors take `own` bytes."""
        if not self.problem.is_unitary:
            return 0.6 * self.matrix_bytes + own
        # The complex eigenvectors are formed beside the solver's own.
        returned = 0 if self.options.scratch else (16 + self.backend.scalar.itemsize) * self.size * self.vectors
        return _UNITARY_WORK_BYTES * self.size * self.ranks + max(returned, own)


class Speeds(NamedTuple):
    """Seconds on one core, for the whole matrix. `plan` measures them, and all others take the usual ones."""

    step: float  # of a recurrence, for one vector
    product: float  # with H, by the back end
    projection: float  # of one block of four vectors, against one vector
    flop: float  # a real one, in a matrix product

    @classmethod
    def usual(cls, work: Workload) -> "Speeds":
        factor = COMPLEX_FLOPS if work.problem.is_complex and not work.problem.is_unitary else 1
        return cls(
            step=factor * _KERNEL_ENTRY * (work.entries + 2 * work.size),
            product=factor * _PLAIN_ENTRY * work.entries,
            projection=factor * _PROJECTED_ROW * work.size,
            flop=USUAL_FLOP,
        )


class Outlook(NamedTuple):
    """What a cost depends on beyond the workload: the machine, the layout, and the spectrum near the target."""

    speeds: Speeds
    shape: Shape
    sigma: float  # the target in H̃
    density: float  # levels per unit of H̃ there, or per radian of phase; for a spectrum, per unit of angle at its peak
    memory: float = math.inf  # that the method may take, with the matrix
    fill: Fill | None = None  # of the factors, once the matrix is at hand

    @classmethod
    def usual(cls, work: Workload) -> "Outlook":
        """The outlook in the middle of a chain's spectrum, or for even phases, on one rank of a usual machine."""
        density = work.size * (1 / math.tau if work.problem.is_unitary else _USUAL_DENSITY)
        return cls(Speeds.usual(work), Shape(1, work.options.block_size or 4, wide=False), 0.0, density)


class Cost(NamedTuple):
    """A method's prediction of its memory and its work."""

    memory: int
    on_first_rank: int = 0  # the part of the memory that the ranks cannot share
    products: float = 0.0  # in the recurrence
    slowdown: float = 1.0  # of each, against a bare step
    regroupings: float = 0.0  # single vectors that pass between the ranks' rows and the column groups
    summed_bytes: float = 0.0  # that all ranks add up
    shared_seconds: float = 0.0  # outside the recurrence
    serial_seconds: float = 0.0  # likewise, on rank 0 alone
    recurrence: str | None = None  # of the band method
    order: int | None = None
    restarts: int | None = None
    checkpoint_bytes: int | None = None
    scratch_bytes: int | None = None

    def seconds(self, speeds: Speeds, cores: int = 1) -> float:
        """The wall time after the assembly, if the cores share the work perfectly."""
        return (self.slowdown * self.products * speeds.step + self.shared_seconds) / cores + self.serial_seconds


def krylov_vector_seconds(size: int) -> float:
    """The usual time that one Krylov vector takes, apart from its product."""
    return _VECTOR_ROW * size + _VECTOR_OVERHEAD


class Budget(NamedTuple):
    """The seconds that a method may spend before another would have been the better choice."""

    total: float = math.inf
    per_product: float = 1.0
    per_vector: float = 0.0

    @classmethod
    def of(cls, seconds: float, work: Workload) -> "Budget":
        """A recurrence uses all cores well, and the direct methods do not."""
        cores = work.ranks * work.options.threads
        return cls(seconds, Speeds.usual(work).step / cores, krylov_vector_seconds(work.size))

    def covers(self, products: float, vectors: float) -> bool:
        return products * self.per_product + vectors * self.per_vector <= self.total

    def highest_order(self, vectors: float) -> float:
        return (self.total / vectors - self.per_vector) / self.per_product
