"""T, the filter projected on the Lanczos basis: block tridiagonal, with an arrow after a restart."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from ...arrays import Array

_QUADRATURE_NODES = 200


class Projection:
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
