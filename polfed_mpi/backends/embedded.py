"""The back end on scipy and numpy: each rank's rows as a CSR array, panels as arrays, and SuperLU on rank 0."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg import get_blas_funcs
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ..arrays import Array
from ..errors import SolverError
from ..parallel.collective import on_root, summed
from ..parallel.layout import RowLayout
from ..parallel.resources import MemoryBudget
from .fill import estimate_fill
from .interface import Backend, FunctionOperator, Inverse, LinearMap, Matrix, Panel

_FACTORS_AND_GROWTH = 4  # L and U, with the fill that row pivoting adds: 1.5 to 3.7 on lattices and spin chains
_INDEX_BYTES = 4


class SuperluInverse(Inverse):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.layout)
        parts = self.layout.comm.gather(matrix.local_rows())
        self._whole: Any = None if parts is None else sparse.vstack(parts, format="csc")
        self._factors: Any = None
        self._fits = False

    def factorize(self, shift: float, memory: MemoryBudget) -> dict[str, Any] | None:
        if not self._fits:
            needed = on_root(self.layout.comm, self._needed_bytes)
            cure = "Give the job more memory (or raise --max-memory), or use --method polfed, which needs no factors."
            memory.require_on_one_rank(needed, f"SuperLU's factorization of {self.layout.size} rows", cure)
            self._fits = True  # later factors take the place of these
        is_regular = on_root(self.layout.comm, lambda: self._factorize_here(shift))
        return {"factorizer": "SuperLU", "ordering": "COLAMD"} if is_regular else None

    def _needed_bytes(self) -> float:
        entries = estimate_fill(self._whole.T).entries
        return _FACTORS_AND_GROWTH * entries * (self._whole.dtype.itemsize + _INDEX_BYTES)

    def _factorize_here(self, shift: float) -> bool:
        self._factors = None
        shifted = sparse.csc_matrix(self._whole - shift * sparse.identity(self.layout.size))
        if structural_rank(shifted) < self.layout.size:  # SuperLU would fail in mid-step
            return False
        try:
            self._factors = splu(shifted)
        except (MemoryError, RuntimeError) as error:
            if "singular" in str(error):
                return False
            raise SolverError(
                "SuperLU lacks memory for the factors. Use --method polfed, which needs no factors."
            ) from None
        return True

    def multiply(self, block: Array) -> Array:
        whole = self.layout.gather(block)
        return self.layout.scatter(None if whole is None else self._factors.solve(whole))

    def explain_inaccuracy(self) -> str:
        return "Use a larger --tol."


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


class NumpyPanel(Panel):
    def __init__(self, layout: RowLayout, width: int, scalar: np.dtype) -> None:
        self._comm, self.array = layout.comm, np.zeros((layout.local_size, width), scalar, order="F")

    def project_out_of(self, other: Panel, columns: int) -> None:
        own, block = self.array[:, :columns], other.array
        overlaps = summed(self._comm, (block.conj().T @ own).conj().T)
        if block.size:
            (gemm,) = get_blas_funcs(("gemm",), (block,))
            gemm(-1.0, own, overlaps, 1.0, block, overwrite_c=True)

    def multiply(self, operator: LinearMap, image: Panel) -> None:
        image.array[:] = operator.multiply(self.array)


class EmbeddedBackend(Backend):
    name = "embedded"
    index = np.dtype(np.int64)

    def __init__(self, is_complex: bool, reason: str = "") -> None:
        """`reason` says why PETSc does not serve."""
        self.scalar = np.dtype(complex if is_complex else float)
        self.lacks_options = f"PETSc options need the PETSc back end, but {reason}"

    def index_bytes(self, size: int) -> int:
        return 4 if size < 2**31 else 8

    def matrix(self, layout: RowLayout, rows: sparse.csr_array) -> Matrix:
        return ScipyMatrix(layout, rows)

    def shell(self, layout: RowLayout, function: Callable[[Array], Array]) -> LinearMap:
        return FunctionOperator(layout, function)

    def panel(self, layout: RowLayout, width: int) -> Panel:
        return NumpyPanel(layout, width, self.scalar)

    def users_options(self, text: str) -> AbstractContextManager[None]:
        return nullcontext()

    def versions(self) -> dict[str, str]:
        return {"scipy": scipy.__version__, "numpy": np.__version__}
