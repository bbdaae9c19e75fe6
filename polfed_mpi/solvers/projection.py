"""T, the filter projected on the Lanczos basis: block tridiagonal, with an arrow after a restart."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

from ..arrays import Array


class Projection:
    def __init__(self, diagonal: Array | None = None) -> None:
        diagonal = np.empty(0) if diagonal is None else diagonal
        self.size = len(diagonal)
        self._entries = [(np.arange(self.size), np.arange(self.size), diagonal)]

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
        self._entries = [tuple(map(np.concatenate, zip(*self._entries, strict=True)))]
        rows, columns, values = self._entries[0]
        values = values if values.imag.any() else values.real
        return sparse.csc_array((values, (rows, columns)), shape=(self.size, self.size))

    def ritz_pairs(self, coupling: Array) -> tuple[Array, Array, Array]:
        """Ritz values in descending order, their vectors, and their residuals under the filter."""
        dense = self._matrix().toarray(order="F")
        values, vectors = eigh(dense, driver="evd", overwrite_a=True, check_finite=False)
        values, vectors = values[::-1], vectors[:, ::-1]
        return values, vectors, _residuals(coupling, vectors)

    def edge_residual(self, coupling: Array, count: int, level_for: Callable[[float], float]) -> float:
        """A cheap estimate of the residual of the last wanted Ritz pair, which converges last.

        `level_for` maps the count-th largest Ritz value to the lowest wanted value.
        """
        matrix, identity = self._matrix(), sparse.identity(self.size, format="csc")
        low, high = 0.0, 1.5
        try:
            for _ in range(12):  # bisection by Sylvester's law of inertia
                middle = (low + high) / 2
                pivots = splu(matrix - middle * identity, "NATURAL", diag_pivot_thresh=0).U.diagonal().real
                low, high = (middle, high) if (pivots > 0).sum() >= count else (low, middle)
            factors = splu(matrix - max(level_for(high), 0.0) * identity, "NATURAL")
        except RuntimeError:  # a shift met a Ritz value exactly; let the full test decide
            return 0.0
        vector = np.cos(np.arange(self.size) ** 2.0)
        for _ in range(12):
            vector = factors.solve(vector)
            vector /= np.linalg.norm(vector)
        return float(_residuals(coupling, vector[:, None])[0])


def _residuals(coupling: Array, vectors: Array) -> Array:
    return np.linalg.norm(coupling @ vectors[len(vectors) - coupling.shape[1] :], axis=0)
