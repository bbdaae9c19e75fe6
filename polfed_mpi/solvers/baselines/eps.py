"""What the two methods on SLEPc's own Krylov–Schur solver share."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel.layout import RandomBlocks
from ...parallel.runtime import INDEX_LIMIT, PETSc, SLEPc
from ...parallel.shell import own_exceptions
from ..krylov.basis import Basis
from ..krylov.block_qr import fresh_block, orthonormalize_against


def create_eps(mat: PETSc.Mat, tolerance: float, restarts: int = 200) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(mat.comm)
    eps.setOperators(mat)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
    eps.setTolerances(tolerance, restarts)
    return eps


def pairs_to_ask(nev: int, searches: int) -> int:
    """A margin beyond the window speeds up the check. Later searches look for degenerate copies."""
    return nev + max(6, nev // 20) if searches == 0 else min(8 * 2**searches, max(nev, 32))


def append_eigenvectors(eps: SLEPc.EPS, basis: Basis, random: RandomBlocks, count: int) -> Array:
    """Solve for `count` pairs off the basis, and append those that converge. Returns their values. Collective."""
    size = basis.layout.size
    space = size - basis.size
    if space == 0:
        return np.empty(0)
    count = min(count, space)
    subspace = min(space, count + min(max(count, 24), 500))
    if size * (basis.size + subspace + 1) > INDEX_LIMIT:
        raise InputError(
            f"SLEPc's basis of {size} × {basis.size + subspace + 1} overflows this PETSc's 32-bit indices. "
            "Use --method polfed, a smaller --nev, or a PETSc built --with-64-bit-indices."
        )
    vectors = [eps.getOperators()[0].createVecRight() for _ in range(basis.size + 1)]
    try:
        *locked, work = vectors
        for column, vector in enumerate(locked):
            vector.array[:] = basis.columns(column, column + 1)[:, 0]
        work.array[:] = fresh_block(basis, random, 1)[:, 0]
        if locked:
            eps.setDeflationSpace(locked)
        eps.setInitialSpace(work)
        eps.setDimensions(count, subspace, subspace)
        eps.setFromOptions()
        with own_exceptions():
            eps.solve()
        values = np.empty(min(eps.getConverged(), space))
        for index in range(len(values)):
            values[index] = eps.getEigenpair(index, work).real
            block = work.array_r[:, None]
            basis.append(orthonormalize_against(basis, block)[0] if locked else block)
        return values
    finally:
        for vector in vectors:
            vector.destroy()
