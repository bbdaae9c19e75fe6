"""Panels as numpy arrays, and the back end that hands them out."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy
from scipy import sparse
from scipy.linalg import get_blas_funcs

from ...arrays import Array
from ...parallel.collective import summed
from ...parallel.layout import RowLayout
from ..interface import Backend, FunctionOperator, LinearMap, Matrix, Panel
from .matrix import ScipyMatrix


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
