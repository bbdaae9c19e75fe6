"""Dense diagonalization in one process: one reduction to tridiagonal form, all levels, and only the wanted vectors.

A unitary matrix first becomes a Hermitian one with the same eigenvectors, by a Cayley transform.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import eigh_tridiagonal, get_lapack_funcs
from scipy.linalg.lapack import dsterf, dsytrd, zhetrd

from ...arrays import Array
from ...errors import SolverError

_FEW_ROWS = 500
_SAME_LEVEL = 1e-13  # how far two drivers may differ by rounding, relative to the largest level
_NO_CONVERGENCE = "LAPACK did not converge; use --method polfed"
_NORM_PER_ROW = 8  # evenly spread phases give 1; rounding errors grow with the norm
_TRIES = 12
_GOLDEN = (5**0.5 - 1) / 2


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

    def vectors(self, chosen: Array) -> Array:
        """The eigenvectors of the levels with these ascending indices. All between the first and last are formed."""
        first = int(chosen[0]) if len(chosen) else 0
        count = int(chosen.max(initial=-1)) + 1 - first
        vectors = self._vectors_from(first, count)
        return vectors if count == len(chosen) else vectors[:, chosen - first]

    def _vectors_from(self, first: int, count: int) -> Array:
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


def cayley(make_matrix: Callable[[], Array], target: float, is_symmetric: bool) -> tuple[Array, float]:
    """tan((φ − centre) / 2) for the matrix's phases φ, and the centre. It is real for a symmetric matrix.

    The centre is near the target, and such that no phase lies close to the tangent's pole.
    `make_matrix` gives a complex matrix in Fortran order, which may be overwritten.
    """
    for attempt in range(1, _TRIES + 1):
        centre, matrix = target + (attempt * _GOLDEN % 1 - 0.5), make_matrix()
        matrix *= np.exp(-1j * centre)
        matrix[np.diag_indices_from(matrix)] += 1
        factorize, invert = get_lapack_funcs(("getrf", "getri"), (matrix,))
        matrix, pivots, is_singular = factorize(matrix, overwrite_a=True)
        if not is_singular:
            matrix = invert(matrix, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]
            if 2 * np.linalg.norm(matrix) <= attempt * _NORM_PER_ROW * (len(matrix) + 10):
                return _tangent(matrix, is_symmetric), centre
        del matrix
    raise SolverError("the operator has a phase at every pole that was tried; choose another target")


def _tangent(inverse: Array, is_symmetric: bool) -> Array:
    """1 / (1 + exp(iδ)) is (1 − i tan(δ/2)) / 2. Taking both triangles keeps the rounding errors near the pole."""
    if is_symmetric:
        tangent = np.add(inverse.imag, inverse.imag.T, order="F")
        tangent *= -1
    else:
        tangent = np.conjugate(inverse.T, order="F")
        tangent -= inverse
        tangent *= -1j
    return tangent
