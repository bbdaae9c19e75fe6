"""The process grid inside the filter: row parts × column groups."""

import numpy as np

from ..arrays import Array
from .layout import RowLayout


class ProcessGrid:
    """Regroups blocks between the basis's layout and the filter's.

    Outside the filter each rank holds its own rows of every column. Inside, `column_groups`
    neighbouring ranks pool their rows into one row part, and each takes a share of the columns.
    """

    def __init__(self, layout: RowLayout, column_groups: int) -> None:
        """Collective."""
        self.layout = layout
        self.column_groups = column_groups
        self.row_parts = layout.comm.size // column_groups
        self.row_part, self.column_group = divmod(layout.comm.rank, column_groups)
        self.same_rows = layout.comm.Split(self.row_part, self.column_group)
        self.same_columns = layout.comm.Split(self.column_group, self.row_part)
        first = self.row_part * column_groups
        self.piece_sizes = np.diff(layout.offsets[first : first + column_groups + 1])

    def _shares(self, columns: int) -> Array:
        return np.diff(RowLayout.even(self.same_rows, columns).offsets)

    def to_filter(self, block: Array) -> list[Array]:
        """This rank's share of the columns, as one piece from each rank of its row part. Collective."""
        if self.column_groups == 1:
            return [block]
        shares = self._shares(block.shape[1])
        share = shares[self.column_group]
        sizes = self.piece_sizes * share
        received = np.empty(sizes.sum(), block.dtype)
        self.same_rows.Alltoallv((block.ravel(order="F"), shares * len(block)), (received, sizes))
        flat_pieces = np.split(received, np.cumsum(sizes)[:-1])
        return [
            flat.reshape((rows, share), order="F") for flat, rows in zip(flat_pieces, self.piece_sizes, strict=True)
        ]

    def from_filter(self, pieces: list[Array], columns: int) -> Array:
        """The inverse of `to_filter`. Collective."""
        if self.column_groups == 1:
            return pieces[0]
        rows = self.layout.local_size
        sent = np.concatenate([piece.ravel(order="F") for piece in pieces])
        received = np.empty(rows * columns, sent.dtype)
        self.same_rows.Alltoallv((sent, [piece.size for piece in pieces]), (received, self._shares(columns) * rows))
        return received.reshape((rows, columns), order="F")

    def destroy(self) -> None:
        self.same_rows.Free()
        self.same_columns.Free()
