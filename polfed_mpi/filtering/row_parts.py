"""From each rank's own rows of H to the row part that it works on in the kernel, and that part's ghost rows.

Ghost rows are the rows of a block that a row part reads but another one owns.
"""

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..models.hamiltonian import Hamiltonian
from ..parallel.grid import ProcessGrid
from ..parallel.runtime import MPI, Comm
from .bounds import Bounds
from .kernel import BlockFormat
from .packing import SLICE, Slices, pack

_WHOLE_RANGE_SHARE = 0.5  # above this, sending a range as it lies beats picking its rows out


def widen_to_ranges(needed: Array, part_offsets: Array) -> Array:
    """`needed`, with the rows from each part filled up to a range where they cover most of it."""
    by_part = np.split(needed, np.searchsorted(needed, part_offsets[1:-1]))
    return np.concatenate(
        [
            np.arange(rows[0], rows[-1] + 1) if len(rows) and len(rows) > _WHOLE_RANGE_SHARE * np.ptp(rows) else rows
            for rows in by_part
        ]
    )


class GhostExchange:
    """Fetches the ghost rows, all columns of the block in one message from each part."""

    def __init__(self, comm: Comm, needed: Array, part_offsets: Array, form: BlockFormat) -> None:
        """Collective over the ranks that hold the same columns. `needed` is sorted."""
        self._comm = comm
        self.count = len(needed)
        cuts = np.searchsorted(needed, part_offsets)
        self._incoming = [
            (part, slice(*cuts[part : part + 2])) for part in range(comm.size) if cuts[part] < cuts[part + 1]
        ]
        requests = [needed[cuts[part] : cuts[part + 1]] - part_offsets[part] for part in range(comm.size)]
        self._ranges, self._scattered = [], []
        for part, rows in enumerate(comm.alltoall(requests)):
            if len(rows) and np.ptp(rows) + 1 == len(rows):
                self._ranges.append((part, slice(rows[0], rows[-1] + 1)))
            elif len(rows):
                self._scattered.append((part, rows, form.zeros(len(rows))))
        self._pending: list[object] = []

    def start(self, block: Array, ghost_rows: Array) -> None:
        """Send the rows of `block` that others read, and have theirs written to `ghost_rows`."""
        self._pending = [self._comm.Irecv(ghost_rows[rows], part) for part, rows in self._incoming]
        self._pending += [self._comm.Isend(block[rows], part) for part, rows in self._ranges]
        for part, rows, buffer in self._scattered:
            np.take(block, rows, axis=0, out=buffer, mode="clip")
            self._pending.append(self._comm.Isend(buffer, part))

    def finish(self) -> None:
        MPI.Request.Waitall(self._pending)


class PaddedRows:
    """A numbering of some rows, of which each rank owns `counts`. A rank's rows are padded to whole slices."""

    def __init__(self, grid: ProcessGrid, counts: Array) -> None:
        self._grid, self._plain_offsets = grid, np.r_[0, np.cumsum(counts)]
        self._offsets = np.r_[0, np.cumsum(-(-counts // SLICE) * SLICE)]
        self._part_offsets = self._offsets[:: grid.column_groups]
        self._own_height = int(np.diff(self._offsets)[grid.layout.comm.rank])
        self.home = slice(*self._part_offsets[grid.home_part : grid.home_part + 2])  # the part with this rank's rows
        self.height = int(np.diff(self._part_offsets)[grid.row_part])  # of the part that this rank works on
        owners = grid.row_part * grid.column_groups + np.arange(grid.column_groups)
        starts = self._offsets[owners] - self._part_offsets[grid.row_part]
        self.pieces = [slice(start, start + count) for start, count in zip(starts, counts[owners], strict=True)]

    def renumber(self, rows: sparse.csr_array, columns: "PaddedRows") -> None:
        """Pad this rank's rows in place, and give their columns the numbers that they have in `columns`."""
        rows.resize((self._own_height, int(columns._offsets[-1])))
        if self._grid.layout.comm.size > 1:
            owners = np.searchsorted(columns._plain_offsets, rows.indices, side="right") - 1
            rows.indices += (columns._offsets - columns._plain_offsets).astype(rows.indices.dtype)[owners]

    def of_row_part(self, own: Array) -> Array:
        """From a number for each of this rank's rows, those of its row part, with zeros as padding. Collective."""
        return self._grid.handed_over(self._grid.pooled(np.pad(own, (0, self._own_height - len(own)))))

    def ghosts_of(self, rows: sparse.csr_array, form: BlockFormat) -> tuple[Array, GhostExchange]:
        """The home part's ghost rows, given this rank's renumbered `rows`, and the row part's exchange. Collective."""
        grid, read = self._grid, rows.indices
        foreign = np.unique(read[(read < self.home.start) | (read >= self.home.stop)]).astype(np.int64)
        needed = widen_to_ranges(np.unique(grid.pooled(foreign)), self._part_offsets)
        return needed, GhostExchange(grid.same_columns, grid.handed_over(needed), self._part_offsets, form)


def diagonal_and_rest(hamiltonian: Hamiltonian, bounds: Bounds) -> tuple[Array, sparse.csr_array]:
    """The diagonal of H̃ in this rank's rows, and the other entries of those rows."""
    layout, rows = hamiltonian.layout, hamiltonian.local_rows()
    own_column = np.repeat(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype), np.diff(rows.indptr))
    on_diagonal = rows.indices == own_column
    diagonal = np.zeros(layout.local_size)
    diagonal[own_column[on_diagonal] - layout.start] = rows.data[on_diagonal].real
    rows.data[on_diagonal] = 0
    rows.eliminate_zeros()
    rows.data /= bounds.scale
    return (diagonal - bounds.middle) / bounds.scale, rows


def common_value(values: Array, grid: ProcessGrid) -> float | None:
    """The value of all off-diagonal entries on all ranks, if they have just one. Collective."""
    extremes = {float(values.min()), float(values.max())} if len(values) else set()
    distinct = set().union(*grid.layout.comm.allgather(extremes))
    return None if len(distinct) > 1 else next(iter(distinct), 0.0)


def packed_row_part(rows: sparse.csr_array, grid: ProcessGrid, keep_values: bool) -> Slices:
    """Each rank packs its own rows, and hands them to those who work on its row part. Collective."""
    rows.sort_indices()
    own = pack(rows, rows.shape[1], keep_values)
    return Slices(*(grid.handed_over(grid.pooled(array)) for array in own))
