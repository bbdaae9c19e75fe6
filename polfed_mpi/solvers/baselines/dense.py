"""The method dense: LAPACK on rank 0."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...models.hamiltonian import Hamiltonian
from ...parallel.collective import on_every_rank
from ..nearest import first_of_nearest
from ..ritz import measure
from ..window import Job, Pairs
from .lapack import Tridiagonalized, require_accurate

_COLUMNS_AT_ONCE = 64


class DenseSpectrum:
    """All methods are collective."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._comm, matrix = hamiltonian.layout.comm, _gather(hamiltonian)
        self._reduced = on_every_rank(self._comm, lambda: None if matrix is None else Tridiagonalized(matrix))
        self.levels: Array = self._comm.bcast(self._reduced and self._reduced.levels)

    def nearest(self, job: Job) -> Pairs:
        nev, by_index = job.options.nev, job.options.target == "median"
        first = first_of_nearest(self.levels, nev, None if by_index else job.target)
        if by_index:
            job.target = float(np.median(self.levels))
        whole = on_every_rank(self._comm, lambda: self._reduced.vectors(first, nev) if self._reduced else None)
        self._reduced = None
        vectors = job.hamiltonian.layout.scatter(whole)
        chunks = (vectors[:, at : at + _COLUMNS_AT_ONCE] for at in range(0, nev, _COLUMNS_AT_ONCE))
        residuals = np.hstack([measure(job.hamiltonian, chunk)[1] for chunk in chunks])
        require_accurate(residuals, job.bounds.half_width, job.options.tolerance)
        return Pairs(self.levels[first : first + nev].copy(), residuals, vectors)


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
