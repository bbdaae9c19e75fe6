"""PETSc matrices as operators: the stored MATMPIAIJ, the filter's shell, and a user's own."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...parallel.layout import RowLayout
from ..interface import Inverse, KrylovRequest, LinearMap, Matrix
from .mumps import MumpsInverse
from .runtime import INDEX, SCALAR, PETSc, SLEPc, destroy_eps, sizes_of
from .shell import converged_pairs, create_eps, own_exceptions, shell_matrix


class BorrowedMat(LinearMap):
    """Multiplies a vector at a time. The Mat stays its owner's."""

    def __init__(self, mat: PETSc.Mat, layout: RowLayout) -> None:
        super().__init__(layout)
        self.mat = mat
        self._work = [mat.createVecRight() for _ in range(3)]

    def multiply(self, block: Array) -> Array:
        source, image, _ = self._work
        images = np.empty(block.shape, SCALAR, order="F")
        for column in range(block.shape[1]):
            source.array[:] = block[:, column]
            with own_exceptions():
                self.mat.mult(source, image)
            images[:, column] = image.array_r
        return images

    def recur(self, current: Array, previous: Array, steps: Array) -> tuple[Array, Array]:
        """One MatMult and two vector updates a step."""
        terms = np.empty((2, *current.shape), SCALAR)
        for column in range(current.shape[1]):
            newer, older, image = self._work
            newer.array[:], older.array[:] = current[:, column], previous[:, column]
            for a, b, c in steps:
                self.mat.mult(newer, image)
                older.axpby(a, c, image)
                older.axpy(b, newer)
                newer, older = older, newer
            terms[0, :, column], terms[1, :, column] = newer.array_r, older.array_r
        return terms[0], terms[1]

    def destroy(self) -> None:
        for vector in self._work:
            vector.destroy()


class _OwnMat(BorrowedMat):
    def destroy(self) -> None:
        super().destroy()
        self.mat.destroy()


class AijMatrix(_OwnMat, Matrix):
    def __init__(self, layout: RowLayout, rows: sparse.csr_array) -> None:
        mat = PETSc.Mat().create(layout.comm)
        mat.setSizes((sizes_of(layout), sizes_of(layout)))
        mat.setType(PETSc.Mat.Type.MPIAIJ)
        # Preallocates exactly, fills and assembles.
        mat.setPreallocationCSR(
            (rows.indptr.astype(INDEX), rows.indices.astype(INDEX, copy=False), rows.data.astype(SCALAR, copy=False))
        )
        super().__init__(mat, layout)
        self.entries = float(mat.getInfo()["nz_used"])
        self._is_complex = any(layout.comm.allgather(rows.dtype.kind == "c"))

    def local_rows(self) -> sparse.csr_array:
        return rows_of(self.mat, self._is_complex)

    def inverse(self) -> Inverse:
        self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, not self._is_complex)
        return MumpsInverse(self.mat, self.layout)


class Shell(_OwnMat):
    """A filter: its norm is about 1, and its largest values are wanted."""

    def __init__(self, layout: RowLayout, function: Callable[[Array], Array]) -> None:
        super().__init__(shell_matrix(layout, function), layout)

    def krylov_schur(self, request: KrylovRequest) -> Iterator[tuple[float, Array]]:  # type: ignore[override]
        eps = create_eps(self.mat)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        try:
            yield from converged_pairs(eps, request)
        finally:
            destroy_eps(eps)


def rows_of(mat: PETSc.Mat, is_complex: bool) -> sparse.csr_array:
    """This rank's rows of an AIJ matrix."""
    row_starts, columns, values = mat.getValuesCSR()
    values = values if is_complex else np.ascontiguousarray(values.real)
    return sparse.csr_array((values, columns, row_starts), shape=(len(row_starts) - 1, mat.getSize()[1]))
