"""The process grid inside the filter: row parts × column groups."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .collective import Comm, concatenated, for_large_objects, on_same_node
from .layout import RowLayout


def _node_of_each_rank(comm: Comm) -> list[int]:
    """For each rank, the first rank on its node. A launcher may deal the ranks out in any order. Collective."""
    neighbours = on_same_node(comm)
    first_on_node = neighbours.bcast(comm.rank)
    neighbours.Free()
    return list(comm.allgather(first_on_node))


def _ranks_by_node(comm: Comm) -> Array:
    """All ranks, those of a node together. Collective."""
    return np.argsort(_node_of_each_rank(comm), kind="stable")


def ranks_on_nodes(comm: Comm) -> tuple[int, ...]:
    """The number of ranks on each node, in the order of the nodes' first ranks. Collective."""
    return tuple(np.unique(_node_of_each_rank(comm), return_counts=True)[1].tolist())


def keeps_ghosts_on_nodes(row_parts: int, on_nodes: Sequence[int]) -> bool:
    """Whether every column group lies within one node, given the ranks on each."""
    return all(ranks % row_parts == 0 for ranks in on_nodes)


class ProcessGrid:
    """Regroups blocks between the basis's layout and the filter's. All methods are collective.

    Outside the filter each rank holds its own rows of every column. The rows of `column_groups` consecutive ranks form
    a row part. Inside, a rank works on one row part of one share of the columns. The ranks of a column group swap
    ghost rows at every step, so they are neighbours on a node.
    """

    def __init__(self, layout: RowLayout, column_groups: int) -> None:
        comm = layout.comm
        self.layout, self.column_groups, self.row_parts = layout, column_groups, comm.size // column_groups
        in_order = _ranks_by_node(comm) if 1 < column_groups < comm.size else np.arange(comm.size)
        self._workers = in_order.reshape(column_groups, self.row_parts)
        self.column_group, self.row_part = (int(place) for place in np.argwhere(self._workers == comm.rank)[0])
        self.home_part = comm.rank // column_groups  # the one with this rank's own rows
        self._home = comm.Split(self.home_part, comm.rank)
        self.same_columns = comm.Split(self.column_group, self.row_part)
        self._owners = self.row_part * column_groups + np.arange(column_groups)
        self.piece_sizes = np.diff(layout.offsets)[self._owners]

    def pooled(self, own: Array) -> Array:
        """Joins the arrays of the ranks whose own rows lie in the same row part as this rank's."""
        return concatenated(self._home, own)

    def handed_over(self, pooled: Array) -> Array:
        """Swaps an array from `pooled` for that of the row part on which this rank works."""
        if not 1 < self.column_groups < self.layout.comm.size:
            return pooled
        channel = for_large_objects(self.layout.comm.Dup())  # away from the caller's messages
        worker, owner = self._workers[self._home.rank, self.home_part], self._owners[self.column_group]
        received = channel.sendrecv(pooled, int(worker), source=int(owner))
        channel.Free()
        return received

    def _routes(self, columns: int) -> tuple[tuple[Array, Array], tuple[Array, Array], int]:
        """MPI's counts and displacements in a block and in the pieces, and this rank's share of the columns."""
        groups = self.column_groups
        shares = columns // groups + (np.arange(groups) < columns % groups)
        share = int(shares[self.column_group])

        def route(ranks: Array, sizes: Array) -> tuple[Array, Array]:
            counts, starts = np.zeros((2, self.layout.comm.size), int)
            counts[ranks], starts[ranks] = sizes, np.cumsum(sizes) - sizes
            return counts, starts

        to_workers = route(self._workers[:, self.home_part], shares * self.layout.local_size)
        return to_workers, route(self._owners, self.piece_sizes * share), share

    def to_filter(self, block: Array) -> list[Array]:
        """This rank's share of the columns, as one piece from each rank whose rows are in its row part."""
        if self.column_groups == 1:
            return [block]
        in_block, in_pieces, share = self._routes(block.shape[1])
        received = np.empty(self.piece_sizes.sum() * share, block.dtype)
        self.layout.comm.Alltoallv((block.ravel(order="F"), in_block), (received, in_pieces))
        flat_pieces = np.split(received, np.cumsum(self.piece_sizes * share)[:-1])
        return [
            flat.reshape((rows, share), order="F") for flat, rows in zip(flat_pieces, self.piece_sizes, strict=True)
        ]

    def from_filter(self, pieces: list[Array], columns: int) -> Array:
        """The inverse of `to_filter`."""
        if self.column_groups == 1:
            return pieces[0]
        in_block, in_pieces, _ = self._routes(columns)
        sent = np.concatenate([piece.ravel(order="F") for piece in pieces])
        received = np.empty(self.layout.local_size * columns, sent.dtype)
        self.layout.comm.Alltoallv((sent, in_pieces), (received, in_block))
        return received.reshape((self.layout.local_size, columns), order="F")

    def destroy(self) -> None:
        self._home.Free()
        self.same_columns.Free()
