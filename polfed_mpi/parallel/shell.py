"""A PETSc shell matrix around a function of blocks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..arrays import Array
from .layout import RowLayout
from .runtime import PETSc

_raised: list[BaseException] = []


@contextmanager
def own_exceptions() -> Iterator[None]:
    """Around a call that may reach a shell: newer petsc4py hides the shell's exception in a PETSc.Error."""
    try:
        yield
    except PETSc.Error:
        if _raised:
            raise _raised[-1] from None
        raise
    finally:
        _raised.clear()


def shell_matrix(layout: RowLayout, apply: Callable[[Array], Array]) -> PETSc.Mat:
    """A Hermitian matrix that multiplies vectors, and whole blocks, by calling `apply`. Collective."""
    mat = PETSc.Mat().createPython((layout.petsc_sizes, layout.petsc_sizes), _Context(apply), comm=layout.comm)
    mat.setUp()
    return mat


class _Context:
    """petsc4py finds these methods by name."""

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._function = apply

    def _apply(self, block: Array) -> Array:
        try:
            return self._function(block)
        except BaseException as error:
            _raised.append(error)
            raise

    def mult(self, _: Any, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array[:] = self._apply(vector.array_r[:, None])[:, 0]

    def productSetFromOptions(self, _: Any, kind: str, left: PETSc.Mat, right: PETSc.Mat, third: Any) -> bool:
        return kind == "AB" and "dense" in right.getType()

    def productSymbolic(self, _: Any, product: PETSc.Mat, kind: str, left: Any, right: PETSc.Mat, third: Any) -> None:
        if not product.getType():
            product.setSizes(right.getSizes())
            product.setType(right.getType())
            product.setUp()
            product.assemble()

    def productNumeric(self, _: Any, product: PETSc.Mat, kind: str, left: Any, right: PETSc.Mat, third: Any) -> None:
        product.getDenseArray()[:] = self._apply(right.getDenseArray(readonly=True))
