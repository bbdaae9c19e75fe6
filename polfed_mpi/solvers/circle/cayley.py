"""A unitary matrix as a Hermitian one with the same eigenvectors, for LAPACK. In one process."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, eigh, get_lapack_funcs, solve_triangular

from ...arrays import Array
from ...errors import SolverError

_NORM_PER_ROW = 8  # evenly spread phases give 1; rounding errors grow with the norm
_TRIES = 12
_GOLDEN = (5**0.5 - 1) / 2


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


def ritz_rotation(projected: Array, gram: Array, target: float) -> Array:
    """For V†UV and the upper triangle of V†V. Real vectors V belong to a symmetric U, and stay real."""
    whitening = solve_triangular(cholesky(gram), np.eye(len(gram)))
    whitened = whitening.conj().T @ projected @ whitening
    tangent = cayley(lambda: np.array(whitened, complex, order="F"), target, not np.iscomplexobj(gram))[0]
    return whitening @ eigh(tangent, overwrite_a=True, driver="evd")[1]
