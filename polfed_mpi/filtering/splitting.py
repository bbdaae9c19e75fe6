"""What the split recurrence must know of a stored H: the two colours of its rows, and the size of its hopping K."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..backends.interface import FunctionOperator
from ..models.hamiltonian import Hamiltonian
from ..parallel.layout import RowLayout
from ..parallel.runtime import MPI
from .bounds import Bounds, find_bounds
from .row_parts import diagonal_and_rest

_ACCURACY = 3e-4  # of the hopping's ends, well within their padding


@dataclass(frozen=True)
class Hopping:
    """K is the off-diagonal part of H̃, less `centre`. The field names are part of the checkpoint's format."""

    has_colours: bool
    centre: float  # 0 with two colours, which make the spectrum of K symmetric
    norm: float  # a bound, a little above the largest level of K in magnitude
    longest_row: float  # about the greatest length of K times an eigenvector of H


def find_colours(layout: RowLayout, rows: sparse.csr_array) -> Array | None:
    """Whether each row of the whole matrix is odd, such that every entry joins an even row and an odd one.

    Returns None if that is impossible. `rows` are this rank's, without the diagonal. The lowest of any set of
    connected rows is even, so the result is the same on any number of ranks. Collective.
    """
    # Connected rows form a tree. A label is twice the root, plus 1 if the row's colour differs from the root's.
    index = np.int32 if layout.size < 2**30 else np.int64
    labels: Array = np.arange(0, 2 * layout.size, 2, dtype=index)
    left = np.repeat(labels[layout.start : layout.stop], np.diff(rows.indptr))
    right = labels[rows.indices] + 1  # each entry asks that its left and its right mean the same
    # One entry of each row joins most trees, so only few of the others need the slow `minimum.at`.
    chosen: Array | slice = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    while True:
        if layout.comm.allreduce(bool(((left ^ right) == 1).any()), MPI.LOR):
            return None
        if not layout.comm.allreduce(len(left) > 0, MPI.LOR):
            return (labels & 1).astype(bool)
        high, low = np.maximum(left[chosen], right[chosen]), np.minimum(left[chosen], right[chosen])
        np.minimum.at(labels, high >> 1, low ^ (high & 1))
        if layout.comm.size > 1:
            layout.comm.Allreduce(MPI.IN_PLACE, labels, MPI.MIN)
        while not np.array_equal(labels, closer := _relabelled(labels, labels)):
            labels = closer
        left, right = _relabelled(left, labels), _relabelled(right, labels)
        is_open, chosen = left != right, slice(None)
        left, right = left[is_open], right[is_open]


def _relabelled(old: Array, labels: Array) -> Array:
    return labels[old >> 1] ^ (old & 1)


def measure_hopping(hamiltonian: Hamiltonian, bounds: Bounds) -> Hopping:
    """Look for two colours, and find the hopping's ends by Lanczos, with the padding of `bounds`. Collective."""
    layout = hamiltonian.layout
    diagonal, rows = diagonal_and_rest(hamiltonian, bounds)
    has_colours = find_colours(layout, rows) is not None
    rows.data = np.abs(rows.data) ** 2
    squares = layout.comm.allreduce(float(rows.sum(axis=1).max(initial=0.0)), MPI.MAX)
    if squares == 0:
        return Hopping(True, 0.0, 0.0, 0.0)
    own = (diagonal + bounds.middle / bounds.scale)[:, None]
    operator = FunctionOperator(layout, lambda block: hamiltonian.apply(block) / bounds.scale - own * block)
    ends = find_bounds(Hamiltonian(operator, hamiltonian.backend, hamiltonian.is_complex), _ACCURACY)
    centre = 0.0 if has_colours else ends.middle
    norm = replace(ends, padding=bounds.padding).scale + abs(ends.middle - centre)
    return Hopping(has_colours, centre, norm, min(norm, float(np.sqrt(squares + centre**2))))
