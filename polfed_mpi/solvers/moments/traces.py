"""The traces of H̃ and H̃², from the entries of H and not from its moments. All collective."""

import numpy as np

from ...arrays import Array
from ...filtering.bounds import Bounds
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import summed

_NUMBERS_AT_ONCE = 1 << 18


def more_traces(hamiltonian: Hamiltonian, bounds: Bounds, first: int) -> tuple[int, Array]:
    """A number of columns from `first` on, and their share of the traces of H̃⁰, H̃ and H̃².

    A stored matrix gives all at once. A matrix-free one needs a product for each.
    """
    layout = hamiltonian.layout
    if hamiltonian.is_stored:
        rows, count = hamiltonian.local_rows(), layout.size
        diagonal = rows.diagonal(layout.start).real
        own_column = np.repeat(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype), np.diff(rows.indptr))
        others = rows.data[rows.indices != own_column]
    else:
        count = min(max(1, _NUMBERS_AT_ONCE // layout.size) * layout.comm.size, layout.size - first)
        units = np.eye(layout.local_size, count, layout.start - first)
        images = hamiltonian.apply(units)
        diagonal, others = images[units == 1].real, images[units == 0]
    diagonal = (diagonal - bounds.middle) / bounds.scale
    squares = np.sum(diagonal**2) + np.sum(np.abs(others / bounds.scale) ** 2)
    return count, summed(layout.comm, np.array([len(diagonal), diagonal.sum(), squares]))
