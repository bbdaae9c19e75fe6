"""A PETSc shell matrix around a function of blocks."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...arrays import Array
from ...parallel.layout import RowLayout
from .runtime import PETSc, sizes_of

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
