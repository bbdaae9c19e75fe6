"""How many ghost rows a product with H needs, and how many of them cross between nodes, from a sample of its rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...parallel.grid import keeps_ghosts_on_nodes

_MOST_ROWS, _MOST_ENTRIES = 16_000, 250_000
_FEWEST_FOR_A_RANGE = 8  # sampled rows; fewer say little about the range that they come from


class Ghosts(NamedTuple):
    """Rows for one vector, as the mean over the column groups."""

    total: float
    crossing: float
    into_busiest_node: float


class _Messages(NamedTuple):
    owners: Array
    readers: Array
    needed: Array  # rows
    widened: Array  # as the kernel sends them: a whole range, where it needs most of that


class RowSample:
    """H is Hermitian, so a row is a ghost of just those other parts in whose columns it has entries."""

    def __init__(self, rows_at: Callable[[Array], sparse.csr_array] | None, size: int, nonzeros: float) -> None:
        """Without `rows_at` the entries are taken to lie anywhere, which is the worst case."""
        random, self._size = np.random.default_rng(0), size
        count = max(1, min(size, _MOST_ROWS, int(_MOST_ENTRIES * size / max(nonzeros, 1))))
        edges = np.arange(count + 1) * size // count
        chosen, self._weight = random.integers(edges[:-1], edges[1:]), size / count
        if rows_at is None:
            self._rows = np.repeat(chosen, round(nonzeros / size))
            self._columns = random.integers(size, size=len(self._rows))
        else:
            rows = rows_at(chosen)
            self._rows, self._columns = np.repeat(chosen, np.diff(rows.indptr)), rows.indices.astype(np.int64)
        self._known: dict[int, _Messages] = {}

    def _messages(self, parts: int) -> _Messages:
        if parts not in self._known:
            owners, readers = self._rows * parts // self._size, self._columns * parts // self._size
            pairs, rows = (owners * parts + readers)[owners != readers], self._rows[owners != readers]
            order = np.argsort(pairs, kind="stable")
            pairs, rows = pairs[order], rows[order]
            is_new = (np.diff(pairs, prepend=-1) != 0) | (np.diff(rows, prepend=-1) != 0)
            pairs, first, counts = np.unique(pairs[is_new], return_index=True, return_counts=True)
            needed, span = counts * self._weight, rows[is_new][first + counts - 1] - rows[is_new][first] + self._weight
            is_range = (needed > span / 2) & (counts >= _FEWEST_FOR_A_RANGE)
            self._known[parts] = _Messages(pairs // parts, pairs % parts, needed, np.where(is_range, span, needed))
        return self._known[parts]

    def ghosts(self, row_parts: int, on_nodes: Sequence[int], by_kernel: bool = True) -> Ghosts:
        """The ghost rows of one product, for so many ranks on each node in column groups of `row_parts`."""
        if row_parts == 1:
            return Ghosts(0.0, 0.0, 0.0)
        owners, readers, needed, widened = self._messages(row_parts)
        rows, received = widened if by_kernel else needed, np.zeros(len(on_nodes))
        if not keeps_ghosts_on_nodes(row_parts, on_nodes):
            groups = np.repeat(np.arange(len(on_nodes)), on_nodes).reshape(-1, row_parts)
            for node_of in groups:
                crossing = rows * (node_of[owners] != node_of[readers])
                received += np.bincount(node_of[readers], crossing, len(on_nodes)) / len(groups)
        return Ghosts(float(rows.sum()), float(received.sum()), float(received.max()))
