"""A PETSc shell matrix around a function of blocks, and SLEPc's own Krylov–Schur solver for it."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from ...arrays import Array
from ...parallel.layout import RowLayout
from ..interface import KrylovRequest
from .runtime import PETSc, SLEPc, sizes_of

_raised: list[BaseException] = []


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Around a call that may reach a shell: newer petsc4py hides the shell's exception in another."""
    try:
        yield
    except BaseException:
        if not _raised:
            raise
    if _raised:
        error = _raised[-1]
        _raised.clear()
        # Its frames hold PETSc objects that refer to the shell. Left until exit, they crash PETSc.
        traceback.clear_frames(error.__traceback__)
        raise error


def shell_matrix(layout: RowLayout, apply: Callable[[Array], Array]) -> PETSc.Mat:
    """A Hermitian matrix that multiplies vectors, and whole blocks, by calling `apply`. Collective."""
    mat = PETSc.Mat().createPython((sizes_of(layout), sizes_of(layout)), _Context(apply), comm=layout.comm)
    mat.setUp()
    return mat


class _Context:
    """petsc4py finds these methods by name."""

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._function = apply

    def mult(self, _: Any, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        try:
            image.array[:] = self._function(vector.array_r[:, None])[:, 0]
        except BaseException as error:
            _raised.append(error)
            raise

    def productSetFromOptions(self, _: Any, kind: str, left: PETSc.Mat, right: PETSc.Mat, third: Any) -> bool:
        return kind == "AB" and "dense" in right.getType()

    def productSymbolic(self, _: Any, product: PETSc.Mat, kind: str, left: Any, right: PETSc.Mat, third: Any) -> None:
        if not product.getType():
            product.setSizes(right.getSizes())
            product.setType(right.getType())
            product.setUp()
            product.assemble()

    def productNumeric(self, _: Any, product: PETSc.Mat, kind: str, left: Any, right: PETSc.Mat, third: Any) -> None:
        # `own_exceptions` raises it later. PETSc does not clean up after a product that fails.
        try:
            product.getDenseArray()[:] = self._function(right.getDenseArray(readonly=True))
        except BaseException as error:
            _raised.append(error)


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
