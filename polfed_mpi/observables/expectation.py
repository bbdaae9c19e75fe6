"""Any operator between the eigenvectors: its expectation in each, and all its matrix elements."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..arrays import Array
from ..errors import InputError
from ..models.algebra.assembly import is_hermitian, operator_rows
from ..models.foreign import as_matrix, is_matrix
from ..models.matrix_free import block_product, checked_product
from ..models.model import Model
from ..models.operators import Operator
from ..parallel.collective import on_every_rank, summed
from ..parallel.node import free_bytes
from ..solvers.result import Eigenpairs
from .access import averages, batches, require_memory, strips
from .states import States, as_pairs, have_same_rows, with_basis

_NARROW_PANEL, _WIDEST_PANEL = 16, 256  # vectors that the operator acts on at once; BLAS needs a wide panel
_PANEL_SHARE = 0.25  # of the free memory
_COPIES_OF_PANEL = 4
_ROUNDING = 1e-13  # asymmetry, relative to the largest entry


def expectation(pairs: States, operator: Any, *, model: Model | None = None) -> Array:
    """The expectation value `⟨u|O|u⟩` of an operator O in each eigenvector u.

    O need not be Hermitian, nor keep the model's conserved numbers and symmetries: what leads out of the basis
    contributes nothing.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        operator: O, as a formula such as `Sx(0) * Sx(1)`, or in the basis of the vectors as a model, a numpy or scipy
            matrix, a LinearOperator, or an operator of QuSpin, QuTiP or Qiskit.
        model: A model with the basis of the vectors. Only an array needs it, and only for a formula.

    Returns:
        An array with a number for each eigenvector: real if O is Hermitian, and otherwise complex.

    Example:
        >>> from polfed_mpi.models import Sx
        >>> dimer = pm.solve(pm.models.xxz(L=2), nev=2)  # the singlet and a triplet
        >>> pm.observables.expectation(dimer, Sx(0) * Sx(1)).round(6).tolist()
        [-0.25, 0.25]
    """
    action = _AppliedOperator(pairs, operator, model, "expectation")
    pairs, diagonal, start = action.pairs, action.diagonal, action.pairs.rows.start
    if diagonal is not None:
        means = averages(pairs, lambda rows: diagonal[rows.start - start : rows.stop - start, None])[:, 0]
    else:
        means = np.zeros(len(pairs.values), complex)
        for columns, block, image in action.images(_NARROW_PANEL):
            means[columns] = np.einsum("ij,ij->j", block.conj(), image)
        means = summed(pairs._layout.comm, means)
    return means.real.copy() if action.is_hermitian else means.astype(complex)


def matrix_elements(pairs: States, operator: Any, *, model: Model | None = None) -> Array:
    """The matrix elements `⟨m|O|n⟩` of an operator O between all eigenvectors m and n.

    The sign or phase of an eigenvector is arbitrary, so off the diagonal only their magnitudes can be compared between
    two solves.

    Args:
        pairs: The result of `solve` or `load`, or normalized vectors as an array.
        operator: O, as in `expectation`.
        model: A model with the basis of the vectors. Only an array needs it, and only for a formula.

    Returns:
        A square array with `⟨m|O|n⟩` at [m, n]. It is real if the vectors and O are.

    Example:
        >>> pairs = pm.solve(pm.models.xxz(L=8, W=3.0, seed=1), nev=5)
        >>> pm.observables.matrix_elements(pairs, pm.models.Sz(0)).shape
        (5, 5)
    """
    action = _AppliedOperator(pairs, operator, model, "matrix_elements")
    comm, count = action.pairs._layout.comm, len(action.pairs.values)
    needed = 3 * count**2 * action.scalar.itemsize
    on_every_rank(comm, lambda: require_memory(needed, f"a matrix of {count} × {count} elements"))
    elements = np.zeros((count, count), action.scalar)
    for above, columns, products in _products(action):
        elements[:above, columns] += products
    elements = summed(comm, elements)
    if not action.is_hermitian:
        return elements
    upper = np.triu(elements, 1)
    return upper + upper.conj().T + np.diag(elements.diagonal().real)


def _products(action: "_AppliedOperator") -> Iterator[tuple[int, slice, Array]]:
    """Shares of the first rows of some columns. If the operator is Hermitian, they need only reach the diagonal."""
    pairs, count = action.pairs, len(action.pairs.values)
    if action.diagonal is not None:  # one pass over the vectors will do
        for rows, strip in strips(pairs):
            strip = np.require(strip, requirements="A")
            for first in range(0, count, _WIDEST_PANEL):
                columns = slice(first, min(first + _WIDEST_PANEL, count))
                above = columns.stop if action.is_hermitian else count
                yield above, columns, _inner(strip[:, :above], action.diagonal[rows, None] * strip[:, columns])
        return
    for columns, _, image in action.images(_WIDEST_PANEL):
        above = columns.stop if action.is_hermitian else count
        for rows, strip in strips(pairs, above):
            yield above, columns, _inner(strip, image[rows])


def _inner(wide: Array, narrow: Array) -> Array:
    """wide† narrow, without a conjugated or complex copy of `wide`."""
    if np.iscomplexobj(wide):
        return (wide.T @ narrow.conj()).conj()
    return (
        (wide.T @ np.ascontiguousarray(narrow).view(float)).view(complex)
        if np.iscomplexobj(narrow)
        else wide.T @ narrow
    )


class _AppliedOperator:
    """An operator on this rank's rows of the eigenvectors. Collective."""

    def __init__(self, states: States, operator: Any, model: Model | None, name: str) -> None:
        self.pairs = with_basis(states, model, name)[0] if isinstance(operator, Operator) else as_pairs(states, model)
        comm, start = self.pairs._layout.comm, self.pairs.rows.start
        rows, self.is_hermitian = on_every_rank(comm, lambda: _own_rows(self.pairs, operator, name))
        self.diagonal: Array | None = None
        if isinstance(rows, LinearOperator):
            self._rows, self.scalar = rows, np.result_type(rows.dtype, self.pairs.vectors.dtype)
            return
        self._rows = rows.astype(complex if any(comm.allgather(rows.dtype.kind == "c")) else float, copy=False)
        self.scalar = np.result_type(self._rows.dtype, self.pairs.vectors.dtype)
        diagonal = self._rows.diagonal(start) if rows.shape[0] else np.empty(0, self._rows.dtype)
        is_diagonal = all(comm.allgather(np.count_nonzero(diagonal) == np.count_nonzero(rows.data)))
        self.diagonal = diagonal if is_diagonal else None

    def images(self, widest: int) -> Iterator[tuple[slice, Array, Array]]:
        """Some vectors at a time: which they are, they themselves, and the operator times them."""
        layout, multiply = self.pairs._layout, self._rows.dot
        if isinstance(self._rows, LinearOperator):
            multiply = self._on_whole_vectors
        elif layout.comm.size > 1:
            from ..backends.embedded import ScipyMatrix  # which starts MPI

            multiply = ScipyMatrix(layout, self._rows).multiply
        for columns, block in batches(self.pairs, self._width(widest)):
            block = np.require(block, requirements=["C", "A"])
            yield columns, block, multiply(block)

    def _on_whole_vectors(self, block: Array) -> Array:
        """This rank's rows of the product. A matrix-free operator needs whole vectors, so each rank repeats it."""
        comm, rows = self.pairs._layout.comm, self.pairs.rows
        whole = np.vstack(comm.allgather(block)).astype(self.scalar, copy=False)
        image = on_every_rank(comm, lambda: checked_product(block_product(self._rows), "O", whole))
        return image[rows.start : rows.stop]

    def _width(self, widest: int) -> int:
        layout = self.pairs._layout
        # The ranks may all be on one node, so a rank's free memory may have to hold whole vectors.
        free = self.pairs._limits.memory.left() if self.pairs._limits else free_bytes()
        fitting = int(_PANEL_SHARE * free / (_COPIES_OF_PANEL * layout.size * self.scalar.itemsize))
        return max(1, min(widest, *layout.comm.allgather(fitting)))


def _own_rows(pairs: Eigenpairs, operator: Any, name: str) -> tuple[Any, bool]:
    """This rank's rows, or all of a matrix-free operator; and whether the whole operator is Hermitian."""
    start, stop, size = pairs.rows.start, pairs.rows.stop, pairs._layout.size
    if isinstance(operator, Operator):
        assert pairs.basis is not None
        return operator_rows(operator, pairs.basis, start, stop), is_hermitian(operator, pairs.basis)
    if isinstance(operator, Model):
        if operator.size != size or (
            operator.basis and pairs.basis and not have_same_rows(operator.basis, pairs.basis)
        ):
            raise InputError(f"{name} needs a model in the basis of the vectors, and {operator!r} has another")
        return operator.rows(start, stop), True
    operator = as_matrix(operator)
    operator = aslinearoperator(operator) if hasattr(operator, "shape") and hasattr(operator, "matvec") else operator
    if not (is_matrix(operator) or isinstance(operator, LinearOperator)) or operator.dtype.kind not in "biufc":
        raise InputError(
            f"{name} takes a sum of operators such as Sx(0) * Sx(1), a model or a matrix, not {type(operator).__name__}"
        )
    if operator.shape != (size, size):
        raise InputError(f"the operator has the shape {operator.shape}, and the vectors have {size} entries")
    if isinstance(operator, LinearOperator):
        probes = np.random.default_rng(0).normal(size=(size, 3)).astype(np.result_type(operator.dtype, float))
        small = probes.T @ checked_product(block_product(operator), "O", probes)
        return operator, bool(abs(small - small.conj().T).max() <= _ROUNDING * abs(small).max())
    matrix = sparse.csr_array(operator.astype(complex if operator.dtype.kind == "c" else float))
    if not np.isfinite(matrix.data).all():
        raise InputError("the operator holds NaN or infinity")
    return matrix[start:stop], bool(abs(matrix - matrix.conj().T).max() <= _ROUNDING * abs(matrix).max())
