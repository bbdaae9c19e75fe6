"""scipy's factorization of H − shift, on rank 0."""

from typing import Any

from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ...arrays import Array
from ...errors import SolverError
from ...parallel.collective import on_root
from ...parallel.resources import MemoryBudget
from ..interface import Inverse, Matrix


class SuperluInverse(Inverse):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.layout)
        parts = self.layout.comm.gather(matrix.local_rows())
        self._whole: Any = None if parts is None else sparse.vstack(parts, format="csc")
        self._factors: Any = None

    def factorize(self, shift: float, memory: MemoryBudget) -> dict[str, Any] | None:
        is_regular = on_root(self.layout.comm, lambda: self._factorize_here(shift))
        return {"factorizer": "SuperLU", "ordering": "COLAMD"} if is_regular else None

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
