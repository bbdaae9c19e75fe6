"""A cheap estimate of what factorizing a sparse matrix takes, from its pattern alone."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# Nested dissection, for a widest separator of w rows. On an n × n grid, where w = n, it is known to need about
# 8 N log₂ w entries and 10 w³ multiplications; minimum degree does better on the first, and cubes worse on both.
_ENTRIES_PER_ROW_AND_HALVING, _ENTRIES_PER_SQUARE, _FLOPS_PER_CUBE, _FLOPS_PER_ROW_AND_WIDTH = 4, 8, 20, 50


class Fill(NamedTuple):
    entries: float  # of one triangular factor
    flops: float


def estimate_fill(matrix: sparse.csr_array) -> Fill:
    """The lesser of a band solver's cost and that of nested dissection. Good to a factor of a few on lattices."""
    size, fronts = matrix.shape[0], _fronts(matrix)
    width = fronts.max()
    entries = _ENTRIES_PER_ROW_AND_HALVING * size * np.log2(1 + width) + _ENTRIES_PER_SQUARE * width**2
    flops = _FLOPS_PER_CUBE * width**3 + _FLOPS_PER_ROW_AND_WIDTH * size * width
    return Fill(float(min(fronts.sum(), entries)), float(min(fronts @ fronts, flops)))


def _fronts(matrix: sparse.csr_array) -> np.ndarray:
    """In reverse Cuthill–McKee order, the height of each column of the envelope. Each such column is a separator."""
    size = matrix.shape[0]
    place = np.empty(size, matrix.indices.dtype)
    place[reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True)] = np.arange(size)
    first, filled = place.copy(), np.diff(matrix.indptr) > 0
    first[filled] = np.minimum(place[filled], np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1][filled]))
    return np.cumsum(np.bincount(first, minlength=size)) - np.arange(size, dtype=float)
