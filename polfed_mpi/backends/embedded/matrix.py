"""A scipy matrix whose rows are shared among ranks."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...parallel.layout import RowLayout
from ..interface import Inverse, Matrix
from .superlu import SuperluInverse


class ScipyMatrix(Matrix):
    """On several ranks, the columns are numbered among those that this rank's rows read."""

    def __init__(self, layout: RowLayout, rows: sparse.csr_array) -> None:
        super().__init__(layout)
        self.entries = float(layout.comm.allreduce(rows.nnz))
        self._rows = rows
        if layout.comm.size > 1:
            is_read = np.zeros(layout.size, bool)
            is_read[rows.indices] = True
            self._read = np.flatnonzero(is_read)
            places = (np.cumsum(is_read) - 1).astype(rows.indices.dtype)[rows.indices]
            self._rows = sparse.csr_array((rows.data, places, rows.indptr), shape=(layout.local_size, len(self._read)))
            cuts = np.searchsorted(self._read, layout.offsets)
            asked_of_us = layout.comm.alltoall(np.split(self._read, cuts[1:-1]))
            self._sent = np.concatenate(asked_of_us) - layout.start
            self._counts = np.array([len(part) for part in asked_of_us]), np.diff(cuts)

    def multiply(self, block: Array) -> Array:
        if self.layout.comm.size == 1:
            return self._rows @ block
        sent, width = np.ascontiguousarray(block[self._sent]), block.shape[1]
        read = np.empty((len(self._read), width), block.dtype)
        self.layout.comm.Alltoallv((sent, self._counts[0] * width), (read, self._counts[1] * width))
        return self._rows @ read

    def local_rows(self) -> sparse.csr_array:
        rows = self._rows.copy()
        if self.layout.comm.size == 1:
            return rows
        index = np.int32 if max(self.layout.size, rows.nnz) < 2**31 else np.int64
        parts = rows.data, self._read.astype(index)[rows.indices], rows.indptr.astype(index)
        return sparse.csr_array(parts, shape=(self.layout.local_size, self.layout.size))

    def inverse(self) -> Inverse:
        return SuperluInverse(self)
