"""scipy's factorization of H − shift, on rank 0."""

from typing import Any

from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ...arrays import Array
from ...errors import SolverError
from ...parallel.collective import on_root
from ...parallel.resources import MemoryBudget
from ..fill import estimate_fill
from ..interface import Inverse, Matrix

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
