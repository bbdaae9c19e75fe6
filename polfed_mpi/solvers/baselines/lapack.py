"""Dense diagonalization in one process: one reduction to tridiagonal form, all levels, and only the wanted vectors."""

from contextlib import suppress

import numpy as np
from scipy.linalg import eigh_tridiagonal, get_lapack_funcs
from scipy.linalg.lapack import dsterf, dsytrd, zhetrd

from ...arrays import Array
from ...errors import SolverError

_FEW_ROWS = 500
_SAME_LEVEL = 1e-13  # how far two drivers may differ by rounding, relative to the largest level
_NO_CONVERGENCE = "LAPACK did not converge; use --method polfed"


class Tridiagonalized:
    """Overwrites `matrix`, which is Hermitian and in Fortran order."""

    def __init__(self, matrix: Array) -> None:
        reduce = zhetrd if matrix.dtype.kind == "c" else dsytrd
        block = 12 if len(matrix) < _FEW_ROWS else 32  # the workspace sets LAPACK's block size
        self._reflectors, self._diagonal, self._links, self._tau, _ = reduce(
            matrix, lower=1, lwork=block * len(matrix), overwrite_a=1
        )
        self.levels, failed = dsterf(self._diagonal, self._links) if len(matrix) > 1 else (self._diagonal, 0)
        if failed:
            raise SolverError(_NO_CONVERGENCE)

    def vectors(self, first: int, count: int) -> Array:
        size = len(self.levels)
        if size == 1 or count == 0:
            return np.ones((size, count))
        vectors = self._tridiagonal_vectors(first, count).astype(self._reflectors.dtype, copy=False)
        # The reflectors act on rows 1 onward. This view starts one row down and so copies nothing.
        reflectors = self._reflectors.ravel(order="F")[1 : 1 + size * (size - 1)].reshape((size, size - 1), order="F")
        reflectors[-1] = 0
        (multiply,) = get_lapack_funcs(("unmqr" if np.iscomplexobj(vectors) else "ormqr",), (vectors,))
        padded = np.zeros_like(vectors, order="F")
        padded[:-1] = vectors[1:]
        vectors[1:] = multiply("L", "N", reflectors, self._tau, padded, 64 * count + 4160, overwrite_c=1)[0][:-1]
        return vectors

    def _tridiagonal_vectors(self, first: int, count: int) -> Array:
        # Inverse iteration is slow for many close levels, where MRRR is fast. Either can fail inside a cluster.
        for driver in ("stemr", "stebz") if count > len(self.levels) / 4 else ("stebz", "stemr"):
            with suppress(np.linalg.LinAlgError):
                chosen = {"select": "i", "select_range": (first, first + count - 1)}
                values, vectors = eigh_tridiagonal(self._diagonal, self._links, lapack_driver=driver, **chosen)
                if self._are_levels_from(first, count, values):
                    return vectors
        with suppress(np.linalg.LinAlgError):  # the QR iteration is the slowest, and finds all vectors
            vectors = eigh_tridiagonal(self._diagonal, self._links, lapack_driver="stev")[1]
            return vectors[:, first : first + count].copy(order="F")
        raise SolverError(_NO_CONVERGENCE)

    def _are_levels_from(self, first: int, count: int, values: Array) -> bool:
        """Where the matrix splits into blocks, MRRR can return other pairs than those asked for, without an error."""
        slack = _SAME_LEVEL * np.abs(self.levels).max()
        return len(values) == count and bool(np.abs(values - self.levels[first : first + count]).max() <= slack)


def require_accurate(residuals: Array, half_width: float, tolerance: float) -> None:
    if not (worst := residuals.max(initial=0.0) / half_width) <= tolerance:
        raise SolverError(f"LAPACK's worst residual is {worst:.2g} of the half-width; use a larger --tol")
