"""Operators that are known only by their products: how to call them, and how to read off their entries."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array
from ..errors import InputError
from ..parallel.resources import MemoryBudget
from .hamiltonian import Hamiltonian, assemble
from .matrix_model import with_stored_diagonal

_NUMBERS_AT_ONCE = 1 << 18  # in a rank's block of unit vectors, which then stays in cache
_NOISE = 1e-15  # of a column's largest entry: what a product by Fourier transforms leaves in place of zeros
_BYTES_PER_ENTRY = 80  # at the peak, while the matrix is averaged with its adjoint
_BATCHES_BETWEEN_CHECKS = 64


def block_product(operator: LinearOperator) -> Callable[[Array], Any]:
    """A function that multiplies a block by the operator, a column at a time unless it has a matmat.

    scipy's eigensolvers pass only 1-D vectors, so many a matvec fails on the columns that matmat would give it.
    """
    if _takes_blocks(operator):
        return operator.matmat
    return lambda block: np.column_stack([operator.matvec(column) for column in np.ascontiguousarray(block.T)])


def _takes_blocks(operator: LinearOperator) -> bool:
    """Whether it has a matmat of its own. To try a block could allocate N × N numbers by a wrong broadcast."""
    terms = [term for term in getattr(operator, "args", ()) if isinstance(term, LinearOperator)]
    was_given = getattr(operator, "_CustomLinearOperator__matmat_impl", True) is not None
    is_defined = type(operator)._matmat is not LinearOperator._matmat
    return was_given and is_defined and all(map(_takes_blocks, terms))


def checked_product(function: Callable[[Array], Any], symbol: str, block: Array) -> Array:
    """Calls a user's function on a copy of the block, and checks what it returns. `symbol` names its operator."""
    image = np.asarray(function(block.copy()))
    if image.shape != block.shape or image.dtype.kind not in "iufc":
        raise InputError(
            f"the function must return {symbol} @ block: given shape {block.shape}, "
            f"it returned {image.dtype} of shape {image.shape}"
        )
    return image


def store(hamiltonian: Hamiltonian, memory: MemoryBudget, progress: Callable[[int, int], None]) -> Hamiltonian:
    """The same H as a sparse matrix, from its products with all N unit vectors. Collective."""
    layout, comm = hamiltonian.layout, hamiltonian.layout.comm
    width, parts = max(1, _NUMBERS_AT_ONCE // layout.size) * comm.size, []
    for first in range(0, layout.size, width):
        count = min(width, layout.size - first)
        parts.append(_columns(hamiltonian, first, count))
        if len(parts) % _BATCHES_BETWEEN_CHECKS == 1:
            expected = comm.allreduce(sum(part.nnz for part in parts)) * layout.size / (first + count)
            memory.require(_BYTES_PER_ENTRY * expected, "storing the operator's entries", "Use --method polfed.")
        progress(first + count, layout.size)
    rows = sparse.csc_array(sparse.hstack(parts))
    mirrored = comm.alltoall([rows[:, layout.offsets[rank] : layout.offsets[rank + 1]] for rank in range(comm.size)])
    rows = sparse.csr_array((rows + sparse.vstack(mirrored).conj().T) / 2)
    stored = assemble(layout, with_stored_diagonal(rows, layout.start), hamiltonian.backend, hamiltonian.is_complex)
    return stored.continuing(hamiltonian)


def _columns(hamiltonian: Hamiltonian, first: int, count: int) -> sparse.csc_array:
    """This rank's rows of some columns of H, from its products with unit vectors."""
    layout = hamiltonian.layout
    images = hamiltonian.apply(np.eye(layout.local_size, count, layout.start - first))
    images = images if hamiltonian.is_complex else images.real
    sizes = np.abs(images)
    largest = np.max(layout.comm.allgather(sizes.max(axis=0, initial=0.0)), axis=0)
    columns, rows = np.nonzero((sizes > _NOISE * largest).T)
    return sparse.csc_array((images[rows, columns], (rows, columns)), shape=images.shape)
