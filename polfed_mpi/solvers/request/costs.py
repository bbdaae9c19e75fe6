"""Rough prices of the methods, for `auto` to compare. They are seconds on one core, but only their ratios matter."""

import math
from typing import NamedTuple

from scipy import sparse

from ...backends.fill import estimate_fill
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import on_root

PATIENCE = 2  # the filter may cost this many times the estimate for a direct method, which is rough
_KERNEL_ENTRY = 1e-10  # for each stored entry and vector; a row's own update counts as two entries
_VECTOR_ROW, _VECTOR_OVERHEAD = 5e-8, 2e-4  # orthogonalizing a Krylov vector, and its share of the small eigenproblems
_DENSE_CUBE = 1e-10
_FACTOR_FLOP, _FACTOR_ROW = 2e-10, 3e-6
_SOLVE_ENTRY, _SOLVE_ROW = 2e-9, 3e-7
_SOLVES_PER_PAIR, _OTHER_SOLVES = 3, 100
_MOST_ENTRIES_TO_GATHER = 5e7


class Budget(NamedTuple):
    """How much a filter may spend before another method would have been the better choice."""

    total: float = math.inf
    per_product: float = 1.0
    per_vector: float = 0.0

    def covers(self, products: float, vectors: float) -> bool:
        return products * self.per_product + vectors * self.per_vector <= self.total

    def highest_order(self, vectors: float) -> float:
        return (self.total / vectors - self.per_vector) / self.per_product


def filter_budget(hamiltonian: Hamiltonian, seconds: float, threads: int) -> Budget:
    """The filter uses all cores well, and the other methods do not."""
    size, cores = hamiltonian.layout.size, hamiltonian.layout.comm.size * threads
    return Budget(seconds, _KERNEL_ENTRY * (hamiltonian.entries() + 2 * size) / cores, _vector_seconds(size))


def _vector_seconds(size: int) -> float:
    return _VECTOR_ROW * size + _VECTOR_OVERHEAD


def dense_seconds(size: int, nev: int) -> float:
    return _DENSE_CUBE * size**2 * (size + 2 * nev)


def shift_invert_seconds(hamiltonian: Hamiltonian, nev: int) -> float:
    """Infinite for a matrix too large to look at on one rank. Collective."""
    comm, size = hamiltonian.layout.comm, hamiltonian.layout.size
    if hamiltonian.entries() > _MOST_ENTRIES_TO_GATHER:
        return math.inf
    parts = comm.gather(hamiltonian.local_rows().astype(bool))
    fill = on_root(comm, lambda: estimate_fill(sparse.vstack(parts, format="csr")))
    solve = _SOLVE_ENTRY * fill.entries + _SOLVE_ROW * size + _vector_seconds(size)
    return _FACTOR_FLOP * fill.flops + _FACTOR_ROW * size + (_SOLVES_PER_PAIR * nev + _OTHER_SOLVES) * solve
