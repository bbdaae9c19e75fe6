"""How observables get at distributed eigenvectors."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..models.basis import SpinBasis
from ..parallel.collective import summed
from ..parallel.grid import ProcessGrid
from ..parallel.layout import RowLayout
from ..solvers.result import Eigenpairs

_ENTRIES_AT_ONCE = 1 << 21


def require_spins(basis: SpinBasis | None, name: str) -> SpinBasis:
    if basis is None:
        raise InputError(f"{name} needs a spin model; for other matrices there are ipr and participation_entropy")
    return basis


def sum_over_rows(pairs: Eigenpairs, term: Callable[[Array, range], Array]) -> Array:
    """Adds up term(probabilities, rows) over all rows, a few at a time."""
    height = max(64, _ENTRIES_AT_ONCE // max(len(pairs.values), 512))
    total: Array | int = 0
    for first in range(0, max(len(pairs.rows), 1), height):
        rows = slice(first, first + height)
        total = total + term(np.abs(pairs.vectors[rows]) ** 2, pairs.rows[rows])
    return summed(pairs._layout.comm, np.asarray(total))


def map_whole_vectors(pairs: Eigenpairs, function: Callable[[Array], Array]) -> Array:
    """One number for each eigenvector. Each rank gives `function` a few whole vectors at a time, as columns."""
    layout, count = pairs._layout, len(pairs.values)
    batch = layout.comm.size * max(2, _ENTRIES_AT_ONCE // layout.size)
    if layout.comm.size == 1:
        return np.concatenate([function(pairs.vectors[:, first : first + batch]) for first in range(0, count, batch)])
    grid, results = ProcessGrid(layout, layout.comm.size), np.zeros(count, complex)
    try:
        for first in range(0, count, batch):
            block = pairs.vectors[:, first : first + batch]
            whole, share = np.vstack(grid.to_filter(block)), RowLayout.even(layout.comm, block.shape[1])
            if share.local_size:
                results[first + share.start : first + share.stop] = function(whole)
    finally:
        grid.destroy()
    return summed(layout.comm, results)
