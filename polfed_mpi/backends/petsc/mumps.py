"""The symmetric MUMPS factorization of H − shift inside a SLEPc ST, with its failures handled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, PolfedError, SolverError
from ...parallel.layout import RowLayout
from ...parallel.resources import MemoryBudget
from ...units import format_bytes
from ..interface import Inverse, KrylovRequest
from .runtime import PETSC_FAILURES, SCALAR, PETSc, SLEPc, destroy_eps, petsc_options, sizes_of
from .shell import converged_pairs, create_eps

_WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
_SINGULAR, _OUT_OF_MEMORY, _OVER_LIMIT = -10, (-5, -7, -13), -19
_MEGABYTE = 10**6  # as MUMPS counts
ORDERINGS = {0: "AMD", 1: "given", 2: "AMF", 3: "SCOTCH", 4: "PORD", 5: "METIS", 6: "QAMD"}


class MumpsInverse(Inverse):
    def __init__(self, mat: PETSc.Mat, layout: RowLayout) -> None:
        super().__init__(layout)
        self._mat, self._eps = mat, create_eps(mat)
        self._eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)

    def factorize(self, shift: float, memory: MemoryBudget) -> dict[str, Any] | None:
        self._eps.setTarget(shift)  # first, since a new target would make SLEPc factorize again
        return _factorize(self._eps.getST(), self._mat, shift, memory)

    def multiply(self, block: Array) -> Array:
        """All columns in one solve, which reads the factors once."""
        sizes = sizes_of(self.layout), (PETSc.DECIDE, block.shape[1])
        source, image = (PETSc.Mat().createDense(sizes, comm=self.layout.comm).setUp() for _ in range(2))
        try:
            source.getDenseArray()[:] = block
            source.assemble()
            image.assemble()
            self._eps.getST().getKSP().getPC().getFactorMatrix().matSolve(source, image)
            return np.array(image.getDenseArray(), SCALAR, order="F")
        finally:
            source.destroy()
            image.destroy()

    def krylov_schur(self, request: KrylovRequest) -> Iterator[tuple[float, Array]]:  # type: ignore[override]
        return converged_pairs(self._eps, request)

    def explain_inaccuracy(self) -> str:
        return "Refine MUMPS's solves with --petsc-options '-st_mat_mumps_icntl_10 -2', or use a larger --tol."

    def destroy(self) -> None:
        destroy_eps(self._eps)


def _best_ordering(size: int, low_rank: bool) -> int:
    """Nested dissection gives the least fill-in. MUMPS takes its own best if it lacks the one we ask for."""
    if size < 5000:
        return 7  # automatic; PORD aborts on some small graphs
    if low_rank and not PETSc.Sys.hasExternalPackage("metis"):
        return 4  # PORD; with SCOTCH 7, the block low-rank mode of MUMPS 5.5 crashes
    return next((code for code, name in ((5, "metis"), (3, "ptscotch")) if PETSc.Sys.hasExternalPackage(name)), 7)


def _factorize(st: SLEPc.ST, mat: PETSc.Mat, shift: float, memory: MemoryBudget) -> dict[str, int | str] | None:
    """Set up `st`. Returns facts for the report, or None if H − shift is singular. Collective."""
    database, prefix = PETSc.Options(), "st_mat_mumps_icntl_"
    megabytes = max(1, memory.left() // mat.comm.size // _MEGABYTE)
    ordering = _best_ordering(mat.getSize()[0], low_rank=bool(database.getInt(f"{prefix}35", 0)))
    defaults = {7: ordering, 13: 1, 24: 1, 23: megabytes}
    # The options database, because some versions of PETSc ignore an ordering that is set in code.
    settings = {
        f"{prefix}{index}": value for index, value in defaults.items() if not database.hasName(f"{prefix}{index}")
    }
    relaxation = database.getInt(f"{prefix}14", 30)
    for attempt in range(8):
        with petsc_options(settings | {f"{prefix}14": relaxation}):
            factor = _attempt(st, mat, shift)
        if factor is None:
            return {}
        status, estimate = factor.getMumpsInfog(1), factor.getMumpsInfog(17) * _MEGABYTE
        if status == _SINGULAR or (status >= 0 and factor.getMumpsInfog(28)):
            return None
        if status >= 0:
            return {"ordering": ORDERINGS.get(factor.getMumpsInfog(7), "other"), "workspace_retries": attempt}
        if status not in _WORKSPACE_TOO_SMALL:
            break
        relaxation = max(2 * relaxation, 30)
    raise explain(status, estimate)


def _attempt(st: SLEPc.ST, mat: PETSc.Mat, shift: float) -> PETSc.Mat | None:
    """MUMPS's factor, sound or not; None if the user's options chose another solver."""
    st.reset()
    st.setType(SLEPc.ST.Type.SINVERT)
    st.setMatrices([mat])
    st.setShift(shift)
    st.setTransform(True)
    ksp = st.getKSP()
    ksp.setType(PETSc.KSP.Type.PREONLY)
    pc = ksp.getPC()
    # MUMPS has no factorization for complex Hermitian matrices other than the general one.
    pc.setType(PETSc.PC.Type.CHOLESKY if mat.isSymmetricKnown()[1] else PETSc.PC.Type.LU)
    pc.setFactorSolverType("mumps")
    st.setFromOptions()
    if pc.getType() not in ("cholesky", "lu"):
        raise InputError(
            f"shift-invert needs a factorization, so -st_pc_type must be cholesky or lu, not {pc.getType()}"
        )
    uses_mumps = pc.getFactorSolverType() == "mumps"
    try:
        st.setUp()
    except PETSC_FAILURES:
        if not uses_mumps or pc.getFactorMatrix().getMumpsInfog(1) >= 0:
            raise
    return pc.getFactorMatrix() if uses_mumps else None


def explain(status: int, estimate: int) -> PolfedError:
    if status in (*_OUT_OF_MEMORY, _OVER_LIMIT, *_WORKSPACE_TOO_SMALL):
        needs = f", and estimates that it needs {format_bytes(estimate)}" if estimate > 0 else ""
        # MUMPS compares its estimate with the limit before it allocates, so that error is a refusal.
        return (InputError if status == _OVER_LIMIT else SolverError)(
            f"MUMPS lacks memory for the factors (error {status}){needs}. Give the job more memory or nodes "
            "(or raise --max-memory), or use --method polfed, which needs no factors."
        )
    return SolverError(f"MUMPS failed with error {status} (INFOG(1) in its manual); --method polfed does not need it")
