"""SIMED, the baseline: SLEPc's Krylov–Schur on (H − shift)⁻¹."""

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...parallel.layout import RandomBlocks
from ...parallel.runtime import SCALAR, PETSc, SLEPc, destroy_eps
from ..krylov.basis import Basis
from ..ritz import measure_basis
from ..window import Job, Pairs, find_window
from .eps import append_eigenvectors, create_eps, pairs_to_ask
from .mumps import factorize


def solve_shift_invert(job: Job) -> Pairs:
    """Collective."""
    job.hamiltonian.mat.setOption(PETSc.Mat.Option.SYMMETRIC, not job.hamiltonian.is_complex)
    eps = create_eps(job.hamiltonian.mat, job.options.tolerance / 20)
    try:
        return find_window(job, _ShiftInvertSearch(job, eps))
    finally:
        destroy_eps(eps)


class _ShiftInvertSearch:
    probe_count = 4

    def __init__(self, job: Job, eps: SLEPc.EPS) -> None:
        self._job, self._eps, self._layout = job, eps, job.hamiltonian.layout
        self._random = RandomBlocks(self._layout, 4)
        self._searches = self._moves = 0
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        self._factorize_near(job.target)

    def _factorize_near(self, shift: float) -> None:
        """At the shift, or as near it as H − shift is safely invertible."""
        job, unit = self._job, self._job.bounds.magnitude or 1.0
        for nudge in (0.0, 1e-11, -1e-9, 1e-7, -1e-5):
            self._shift = job.details["shift"] = shift + nudge * unit
            job.monitor.say(f"factorizing at {self._shift:.12g}")
            self._eps.setTarget(self._shift)  # first, since a new target would make SLEPc factorize again
            with job.monitor.phase("factorization"):
                facts = factorize(self._eps.getST(), job.hamiltonian.mat, self._shift, job.memory)
                if facts is not None and self._distance_to_nearest_level() > 1e-14 * unit:
                    job.details |= facts
                    return
        raise SolverError("H − shift stayed singular at five shifts near the target; use --method polfed")

    def _better_shift(self, basis: Basis) -> float | None:
        """A level very near the shift drowns the others in rounding errors. If so, go midway to the next level."""
        energies, residuals = measure_basis(self._job.hamiltonian, basis, basis.size)
        distances = np.abs(energies - self._shift)
        far = np.flatnonzero(distances > 1e3 * distances.min())
        if residuals.max() <= self._job.residual_limit or not len(far) or self._moves == 2:
            return None
        self._moves += 1
        return float(self._shift + energies[far[distances[far].argmin()]]) / 2

    def _distance_to_nearest_level(self) -> float:
        """An estimate, from two steps of inverse iteration."""
        once = self.apply(self._random.draw(1))
        return float(self._layout.norms(once)[0] / self._layout.norms(self.apply(once))[0])

    def apply(self, block: Array) -> Array:
        """All columns in one solve, which reads the factors once."""
        sizes = self._layout.petsc_sizes, (PETSc.DECIDE, block.shape[1])
        source, image = (PETSc.Mat().createDense(sizes, comm=self._layout.comm).setUp() for _ in range(2))
        try:
            source.getDenseArray()[:] = block
            source.assemble()
            image.assemble()
            self._eps.getST().getKSP().getPC().getFactorMatrix().matSolve(source, image)
            return np.array(image.getDenseArray(), SCALAR, order="F")
        finally:
            source.destroy()
            image.destroy()

    def limits(self, radius: float) -> tuple[float, float]:
        offset = self._job.target - self._shift
        below, above = radius - offset, radius + offset
        return -1 / below if below > 0 else -np.inf, 1 / above if above > 0 else np.inf

    def extend(self, basis: Basis) -> list[int]:
        with self._job.monitor.phase("Krylov-Schur"):
            count = pairs_to_ask(self._job.options.nev, self._searches)
            if basis.size < self._layout.size and not len(append_eigenvectors(self._eps, basis, self._random, count)):
                raise SolverError("shift-invert did not converge; try --petsc-options '-eps_max_it 2000'")
            self._searches += 1
            shift = self._better_shift(basis)
        if shift is not None:
            basis.truncate(0)
            self._searches = 0
            self._factorize_near(shift)
        return [0, basis.size]

    def explain_inaccuracy(self) -> str:
        return "Refine MUMPS's solves with --petsc-options '-st_mat_mumps_icntl_10 -2', or use a larger --tol."
