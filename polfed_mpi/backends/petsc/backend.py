"""Panels as SLEPc BVs, and the back end that hands them out."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...parallel.layout import RowLayout
from ..interface import Backend, LinearMap, Matrix, Panel
from .operators import AijMatrix, Shell
from .runtime import INDEX, SCALAR, PETSc, SLEPc, sizes_of, users_petsc_options
from .shell import own_exceptions


class BvPanel(Panel):
    def __init__(self, layout: RowLayout, width: int) -> None:
        self.bv = SLEPc.BV().create(layout.comm)
        self.bv.setSizes(sizes_of(layout), width)
        self.bv.setType(SLEPc.BV.Type.MAT)
        self.bv.setMatMultMethod(SLEPc.BV.MatMultType.MAT)
        mat = self.bv.getMat()
        self.array = mat.getDenseArray()
        self.bv.restoreMat(mat)

    def project_out_of(self, other: "BvPanel", columns: int) -> None:
        self.bv.setActiveColumns(0, columns)
        overlaps = other.bv.dot(self.bv)
        other.bv.mult(-1.0, 1.0, self.bv, overlaps)
        overlaps.destroy()

    def multiply(self, operator: Shell, image: "BvPanel") -> None:
        with own_exceptions():
            self.bv.matMult(operator.mat, image.bv)

    def destroy(self) -> None:
        super().destroy()
        self.bv.destroy()


class PetscBackend(Backend):
    name, scalar, index = "petsc", SCALAR, INDEX
    if not PETSc.Sys.hasExternalPackage("mumps"):
        lacks_factorization = "shift-invert needs MUMPS, which this PETSc lacks (--download-mumps)"

    def matrix(self, layout: RowLayout, rows: sparse.csr_array) -> Matrix:
        return AijMatrix(layout, rows)

    def shell(self, layout: RowLayout, function: Callable[[Array], Array]) -> LinearMap:
        return Shell(layout, function)

    def panel(self, layout: RowLayout, width: int) -> Panel:
        return BvPanel(layout, width)

    def users_options(self, text: str) -> AbstractContextManager[None]:
        return users_petsc_options(text)

    def versions(self) -> dict[str, str]:
        petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
        return {"petsc": petsc, "slepc": slepc, "numpy": np.__version__}
