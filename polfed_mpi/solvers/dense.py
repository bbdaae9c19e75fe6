"""LAPACK on rank 0: one reduction to tridiagonal form, all eigenvalues, and only the wanted vectors."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, get_lapack_funcs

from ..arrays import Array
from ..errors import SolverError
from ..models.hamiltonian import Hamiltonian
from ..parallel.collective import on_root
from .ritz import measure
from .window import Job, Pairs

_COLUMNS_AT_ONCE = 64


class DenseSpectrum:
    """All methods are collective."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._comm = hamiltonian.layout.comm
        matrix = _gather(hamiltonian)
        self.levels = on_root(self._comm, lambda: self._reduce(matrix))

    def _reduce(self, matrix: Any) -> Array:
        name = "hetrd" if np.iscomplexobj(matrix) else "sytrd"
        reduce, workspace = get_lapack_funcs((name, f"{name}_lwork"), (matrix,))
        lwork = int(workspace(len(matrix), lower=1)[0].real)
        self._reflectors, self._diagonal, self._links, self._tau, _ = reduce(
            matrix, lower=1, lwork=lwork, overwrite_a=1
        )
        return (
            self._diagonal
            if len(matrix) == 1
            else eigvalsh_tridiagonal(self._diagonal, self._links, lapack_driver="sterf")
        )

    def _vectors(self, first: int, count: int) -> Array:
        size = len(self.levels)
        if size == 1:
            return np.ones((1, 1))
        vectors = _tridiagonal_vectors(self._diagonal, self._links, first, count).astype(
            self._reflectors.dtype, copy=False
        )
        # The reflectors act on rows 1 onward. This view starts one row down and so copies nothing.
        reflectors = self._reflectors.ravel(order="F")[1 : 1 + size * (size - 1)].reshape((size, size - 1), order="F")
        reflectors[-1] = 0
        (multiply,) = get_lapack_funcs(("unmqr" if np.iscomplexobj(vectors) else "ormqr",), (vectors,))
        padded = np.zeros_like(vectors, order="F")
        padded[:-1] = vectors[1:]
        vectors[1:] = multiply("L", "N", reflectors, self._tau, padded, 64 * count + 4160, overwrite_c=1)[0][:-1]
        return vectors

    def nearest(self, job: Job) -> Pairs:
        layout, nev = job.hamiltonian.layout, job.options.nev
        reach = np.maximum(job.target - self.levels[: layout.size - nev + 1], self.levels[nev - 1 :] - job.target)
        first = int(reach.argmin())
        whole = self._vectors(first, nev) if self._comm.rank == 0 else None
        self._reflectors = None
        vectors = layout.scatter(whole)
        chunks = (vectors[:, at : at + _COLUMNS_AT_ONCE] for at in range(0, nev, _COLUMNS_AT_ONCE))
        residuals = np.hstack([measure(job.hamiltonian, chunk)[1] for chunk in chunks])
        if not residuals.max() <= job.residual_limit:
            worst = residuals.max() / job.bounds.half_width
            raise SolverError(f"LAPACK's worst residual is {worst:.2g} of the half-width; use a larger --tol")
        return Pairs(self.levels[first : first + nev].copy(), residuals, vectors)


def _tridiagonal_vectors(diagonal: Array, links: Array, first: int, count: int) -> Array:
    # Inverse iteration is robust, but slow for many close levels; MRRR is fast, but can fail on clusters.
    for driver in ("stemr", "stebz") if count > len(diagonal) / 4 else ("stebz",):
        with suppress(np.linalg.LinAlgError):
            return eigh_tridiagonal(
                diagonal, links, select="i", select_range=(first, first + count - 1), lapack_driver=driver
            )[1]
    raise SolverError("LAPACK did not converge; use --method polfed")


def _gather(hamiltonian: Hamiltonian) -> Array | None:
    layout = hamiltonian.layout
    if hamiltonian.is_stored:
        parts = layout.comm.gather(hamiltonian.local_rows())
        return None if parts is None else sparse.vstack(parts).toarray(order="F")
    matrix = (
        np.empty((layout.size,) * 2, complex if hamiltonian.is_complex else float, "F")
        if layout.comm.rank == 0
        else None
    )
    for first in range(0, layout.size, _COLUMNS_AT_ONCE):
        width = min(_COLUMNS_AT_ONCE, layout.size - first)
        columns = layout.gather(hamiltonian.apply(np.eye(layout.local_size, width, layout.start - first)))
        if matrix is not None and columns is not None:
            matrix[:, first : first + width] = columns if hamiltonian.is_complex else columns.real
    return matrix
