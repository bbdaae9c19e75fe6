"""Rows of the block that a row part reads but another one owns."""

import numpy as np

from ..arrays import Array
from ..parallel.runtime import MPI, Comm
from .kernel import BlockFormat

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
        self.rows = form.zeros(len(needed) + 1, stagger=2)  # the last row stays zero
        cuts = np.searchsorted(needed, part_offsets)
        self._incoming = [
            (part, self.rows[cuts[part] : cuts[part + 1]]) for part in range(comm.size) if cuts[part] < cuts[part + 1]
        ]
        requests = [needed[cuts[part] : cuts[part + 1]] - part_offsets[part] for part in range(comm.size)]
        self._ranges, self._scattered = [], []
        for part, rows in enumerate(comm.alltoall(requests)):
            if len(rows) and np.ptp(rows) + 1 == len(rows):
                self._ranges.append((part, slice(rows[0], rows[-1] + 1)))
            elif len(rows):
                self._scattered.append((part, rows, form.zeros(len(rows))))
        self._pending: list[object] = []

    def start(self, block: Array) -> None:
        self._pending = [self._comm.Irecv(rows, part) for part, rows in self._incoming]
        self._pending += [self._comm.Isend(block[rows], part) for part, rows in self._ranges]
        for part, rows, buffer in self._scattered:
            np.take(block, rows, axis=0, out=buffer, mode="clip")
            self._pending.append(self._comm.Isend(buffer, part))

    def finish(self) -> None:
        MPI.Request.Waitall(self._pending)
