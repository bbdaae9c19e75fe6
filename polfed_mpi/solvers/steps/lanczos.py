"""The block Lanczos recurrence on a filter, or on any operator whose norm is about 1, and the memory that it takes."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from ...arrays import Array
from ...backends.interface import LinearMap
from ...errors import InputError
from ...filtering.bounds import SpectrumEscaped
from ...parallel.layout import RandomBlocks
from ..request.costs import LIBRARY_BYTES, Workload
from ..request.tuning import least_capacity
from ..vectors.basis import PANEL_WIDTH, KrylovBasis, add_product, fresh_block, next_block, orthonormalize_against

_QUADRATURE_NODES = 200
_SKETCH_WIDTH = 4
LONGEST_BASIS = 32_000  # divide and conquer needs a workspace of twice its square, which LAPACK counts in 32 bits
MOST_PAIRS = 25_000  # that such a basis holds


class Projection:
    """T, the operator projected on the Lanczos basis: block tridiagonal, with an arrow after a restart."""

    def __init__(self, diagonal: Array | None = None) -> None:
        diagonal = np.empty(0) if diagonal is None else diagonal
        self.size = len(diagonal)
        self._entries: list[tuple[Array, ...]] = [(np.arange(self.size), np.arange(self.size), diagonal)]

    @classmethod
    def from_entries(cls, size: int, rows: Array, columns: Array, values: Array) -> "Projection":
        projection = cls()
        projection.size, projection._entries = size, [(rows, columns, values)]
        return projection

    def entries(self) -> tuple[Array, ...]:
        """Rows, columns and values."""
        self._entries = [tuple(map(np.concatenate, zip(*self._entries, strict=True)))]
        return self._entries[0]

    def _put(self, row: int, column: int, block: Array) -> None:
        rows, columns = np.indices(block.shape)
        self._entries.append((rows.ravel() + row, columns.ravel() + column, block.ravel()))

    def extend(self, diagonal_block: Array, coupling: Array) -> None:
        """Add a block, which `coupling` ties to the last columns before it."""
        self._put(self.size, self.size, diagonal_block)
        self._put(self.size, self.size - coupling.shape[1], coupling)
        self._put(self.size - coupling.shape[1], self.size, coupling.conj().T)
        self.size += len(diagonal_block)

    def _matrix(self) -> sparse.csc_array:
        rows, columns, values = self.entries()
        values = values if values.imag.any() else values.real
        return sparse.csc_array((values, (rows, columns)), shape=(self.size, self.size))

    def ritz_pairs(self, coupling: Array) -> tuple[Array, Array, Array]:
        """Ritz values in descending order, their vectors, and their residuals under the filter."""
        dense = self._matrix().toarray(order="F")
        values, vectors = eigh(dense, driver="evd", overwrite_a=True, check_finite=False)
        values, vectors = values[::-1], vectors[:, ::-1]
        return values, vectors, np.linalg.norm(coupling @ vectors[self.size - coupling.shape[1] :], axis=0)

    def largest(self, count: int) -> float:
        """About the count-th largest Ritz value, if it is below 2: bisection by Sylvester's law of inertia."""
        matrix, identity = self._matrix(), sparse.identity(self.size, format="csc")
        low, high = -0.01, 2.0
        with suppress(RuntimeError):  # a shift met a Ritz value exactly
            for _ in range(9):
                middle = (low + high) / 2
                pivots = splu(matrix - middle * identity, "NATURAL", diag_pivot_thresh=0).U.diagonal().real
                low, high = (middle, high) if (pivots > 0).sum() >= count else (low, middle)
        return high

    def residual_above(self, coupling: Array, level: float) -> float:
        """A cheap estimate of the joint residual of all Ritz pairs above `level`.

        Their residuals are the components of the coupling along T's eigenvectors, and Gauss quadrature,
        by a short Lanczos run on T itself, sums those without finding the eigenvectors.
        """
        matrix = self._matrix()
        current = np.zeros(self.size, np.result_type(matrix.dtype, coupling.dtype))
        current[self.size - coupling.shape[1] :] = coupling.conj().sum(axis=0)
        lengths: list[float] = []
        centres: list[float] = []
        previous = np.zeros_like(current)
        while len(centres) < _QUADRATURE_NODES and (length := float(np.linalg.norm(current))) > 1e-14:
            current = current / length
            image = matrix @ current - length * previous
            lengths.append(length)
            centres.append(np.vdot(current, image).real)
            current, previous = image - centres[-1] * current, current
        if len(centres) < 2:
            return 0.0
        nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(lengths[1:], -1))
        return float(lengths[0] * np.linalg.norm(vectors[0, nodes >= level]))


class LanczosState(NamedTuple):
    projection: Projection
    block: Array  # the next to join the basis
    coupling: Array  # ties it to the basis's last columns
    steps: int = 0
    reorthogonalizations: int = 0
    follow_up: bool = False

    @classmethod
    def fresh(cls, basis: KrylovBasis, random: RandomBlocks, width: int) -> "LanczosState":
        block = fresh_block(basis, random, width)
        return cls(Projection(), block, np.zeros((block.shape[1], 0)))


class BlockLanczos:
    """Extends `basis`, whose present vectors are locked eigenvectors. All methods are collective.

    A new block is reorthogonalized only when its overlap with the basis exceeds `loss_limit`. The
    overlap is measured against a sketch, a few random combinations of all basis vectors.
    """

    def __init__(
        self,
        basis: KrylovBasis,
        operator: LinearMap,
        ceiling: float,
        state: LanczosState,
        random: RandomBlocks,
        loss_limit: float,
    ) -> None:
        self.projection, self.block, self.coupling, self.steps, self.reorthogonalizations, self.follow_up = state
        self.locked = basis.size - self.projection.size
        self._basis, self._operator, self._ceiling, self._random = basis, operator, ceiling, random
        self._loss_limit = loss_limit
        self._weights = np.random.default_rng(0)
        self._sketch = self._new_sketch()

    def _draw_weights(self, count: int) -> Array:
        return self._weights.standard_normal((count, _SKETCH_WIDTH)) / np.sqrt(_SKETCH_WIDTH)

    def _new_sketch(self) -> Array:
        sketch = np.zeros((self._basis.layout.local_size, _SKETCH_WIDTH), self._basis.scalar, order="F")
        self._basis.accumulate(sketch, 0, self._draw_weights(self._basis.size))
        return sketch

    def step(self) -> None:
        """Add the pending block to the basis, and make the next. If the operator is stopped, nothing has changed."""
        basis, layout, block = self._basis, self._basis.layout, self.block
        remainder = basis.multiply(self._operator, block)
        if not layout.norms(remainder).max() <= 1.01 * self._ceiling:
            raise SpectrumEscaped
        basis.accumulate(remainder, basis.size - self.coupling.shape[1], -self.coupling.conj().T)
        diagonal_block = layout.inner(block, remainder)
        add_product(remainder, block, -diagonal_block)
        self.projection.extend((diagonal_block + diagonal_block.conj().T) / 2, self.coupling)
        basis.append(block)
        self.steps += 1
        add_product(self._sketch, block, self._draw_weights(block.shape[1]))
        self.block, self.coupling = next_block(basis, self._random, remainder)
        if self.block.shape[1]:
            self._keep_orthogonal()

    def _keep_orthogonal(self) -> None:
        loss = np.linalg.norm(self._basis.layout.inner(self._sketch, self.block), axis=0).max()
        if self.follow_up or loss > self._loss_limit:
            self.block, correction = orthonormalize_against(self._basis, self.block)
            self.coupling = correction @ self.coupling
            self.reorthogonalizations += 1
            # The recurrence has two terms, so the next block would inherit the loss from the last.
            self.follow_up = not self.follow_up

    def keep(self, vectors: Array) -> None:
        """Replace the Lanczos vectors, in place, by these combinations of them."""
        self._basis.rotate(self.locked, vectors)
        self._basis.truncate(self.locked + vectors.shape[1])

    def restart(self, values: Array, vectors: Array) -> None:
        """Thick restart: go on from these Ritz pairs and the pending block."""
        self.keep(vectors)
        self.coupling = self.coupling @ vectors[len(vectors) - self.coupling.shape[1] :]
        self.projection = Projection(values)
        self._sketch = self._new_sketch()
        self.follow_up = False


def krylov_bytes(work: Workload, vectors: int, block_size: int) -> int:
    """A basis of `vectors`, its work blocks, and the dense eigenproblem, whose vectors every rank gets."""
    vectors, ranks = min(vectors, work.size), work.ranks
    columns = -(-vectors // PANEL_WIDTH) * PANEL_WIDTH + 12 * block_size + 8
    dense = vectors**2 * (3.2 if ranks == 1 else 2.2 + 1.6 * ranks) + 4096 * vectors * ranks
    return int(work.backend.scalar.itemsize * (work.size * columns + dense)) + LIBRARY_BYTES * ranks


def require_countable_basis(work: Workload) -> None:
    """Refuse more pairs than LAPACK can handle at once."""
    if min(work.size, least_capacity(work.vectors, 4)) > LONGEST_BASIS:
        raise InputError(
            f"{work.vectors} pairs at once overflow LAPACK's 32-bit counts; ask for {MOST_PAIRS} or fewer, "
            "or for an --interval"
        )
