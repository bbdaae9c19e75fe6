"""SIMED, the baseline: Krylov–Schur on (H − shift)⁻¹."""

import numpy as np

from ...arrays import Array
from ...backends.interface import Inverse
from ...errors import SolverError
from ...parallel.layout import RandomBlocks
from ..krylov.basis import Basis
from ..ritz import measure_basis
from ..window import Job, Pairs, find_window
from .eigenvectors import append_eigenvectors, pairs_to_ask


def solve_shift_invert(job: Job) -> Pairs:
    """Collective."""
    inverse = job.hamiltonian.matrix.inverse()
    try:
        return find_window(job, _ShiftInvertSearch(job, inverse))
    finally:
        inverse.destroy()


class _ShiftInvertSearch:
    probe_count = 4

    def __init__(self, job: Job, inverse: Inverse) -> None:
        self._job, self._inverse, self._layout = job, inverse, job.hamiltonian.layout
        self._random = RandomBlocks(self._layout, 4)
        self._searches = self._moves = 0
        self._factorize_near(job.target)

    def _factorize_near(self, shift: float) -> None:
        """At the shift, or as near it as H − shift is safely invertible."""
        job, unit = self._job, self._job.bounds.magnitude or 1.0
        for nudge in (0.0, 1e-11, -1e-9, 1e-7, -1e-5):
            self._shift = job.details["shift"] = shift + nudge * unit
            job.monitor.say(f"factorizing at {self._shift:.12g}")
            with job.monitor.phase("factorization"):
                facts = self._inverse.factorize(self._shift, job.memory)
                if facts is not None and (distance := self._distance_to_nearest_level()) > 1e-14 * unit:
                    self._norm = 1 / distance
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
        return self._inverse.multiply(block)

    def limits(self, radius: float) -> tuple[float, float]:
        offset = self._job.target - self._shift
        below, above = radius - offset, radius + offset
        return -1 / below if below > 0 else -np.inf, 1 / above if above > 0 else np.inf

    def extend(self, basis: Basis) -> list[int]:
        with self._job.monitor.phase("Krylov-Schur"):
            count = pairs_to_ask(self._job.options.nev, self._searches)
            tolerance = self._job.options.tolerance / 20
            new = append_eigenvectors(self._inverse, basis, self._random, count, tolerance, self._norm)
            if basis.size < self._layout.size and not len(new):
                raise SolverError("shift-invert did not converge; try --petsc-options '-eps_max_it 2000'")
            self._searches += 1
            shift = self._better_shift(basis)
        if shift is not None:
            basis.truncate(0)
            self._searches = 0
            self._factorize_near(shift)
        return [0, basis.size]

    def explain_inaccuracy(self) -> str:
        return self._inverse.explain_inaccuracy()
