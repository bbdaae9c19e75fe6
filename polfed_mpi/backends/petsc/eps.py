"""SLEPc's own Krylov–Schur solver."""

from collections.abc import Iterator
from itertools import chain

from ...arrays import Array
from ..interface import KrylovRequest
from .runtime import PETSc, SLEPc
from .shell import own_exceptions


def create_eps(mat: PETSc.Mat) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(mat.comm)
    eps.setOperators(mat)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
    return eps


def converged_pairs(eps: SLEPc.EPS, request: KrylovRequest) -> Iterator[tuple[float, Array]]:
    """Each vector is valid until the next is taken. Collective."""
    vectors = []
    try:
        for column in chain([request.start], request.locked):
            vectors.append(eps.getOperators()[0].createVecRight())
            vectors[-1].array[:] = column[:, 0]
        work, *locked = vectors
        if locked:
            eps.setDeflationSpace(locked)
        eps.setInitialSpace(work)
        eps.setTolerances(request.tolerance, request.restarts)
        eps.setDimensions(request.pairs, request.subspace, request.subspace)
        eps.setFromOptions()
        with own_exceptions():
            eps.solve()
        for index in range(min(eps.getConverged(), work.getSize() - len(locked))):
            yield eps.getEigenpair(index, work).real, work.array_r[:, None]
    finally:
        for vector in vectors:
            vector.destroy()
