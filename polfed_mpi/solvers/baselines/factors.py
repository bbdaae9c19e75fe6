"""(H − shift)⁻¹ at a shift that can move."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Array
from ...backends.embedded.superlu import SuperluInverse
from ...errors import SolverError
from ...parallel.layout import RandomBlocks
from ..steps.job import Job

_NUDGES = (0.0, 1e-11, -1e-9, 1e-7, -1e-5)  # relative to the energies at hand
_SINGULAR = 1e-14  # a level this near the shift, in the same unit, leaves the solves no digits


class Factors:
    """All methods are collective."""

    def __init__(self, job: Job) -> None:
        matrix = job.hamiltonian.matrix
        self.inverse = SuperluInverse(matrix) if job.hamiltonian.backend.lacks_factorization else matrix.inverse()
        self.shift, self.norm = job.target, 0.0  # the norm is a rough one
        self.random = RandomBlocks(job.hamiltonian.layout, 4)
        self._job = job

    def move_near(self, shift: float) -> None:
        """To the shift, or as near it as H − shift is safely invertible."""
        unit = max(abs(shift), self._job.walls.small) if self._job.walls else self._job.bounds.magnitude or 1.0
        self.move_to((shift + nudge * unit for nudge in _NUDGES), _SINGULAR * unit)

    def move_to(self, shifts: Iterable[float], clearance: float = 0.0) -> None:
        """To the first of these that is further than `clearance` from any level."""
        job = self._job
        for shift in shifts:
            self.shift = job.details["shift"] = shift
            job.monitor.say("factorizing H − shift")
            job.count("factorizations")
            with job.monitor.phase("factorization"):
                facts = self.inverse.factorize(shift, job.memory)
                if facts is not None and (distance := self._distance_to_nearest_level()) > clearance:
                    self.norm = 1 / distance
                    job.details |= facts
                    return
        raise SolverError("H − shift stayed singular at several shifts near the target; use --method dense")

    def _distance_to_nearest_level(self) -> float:
        """An estimate, from two steps of inverse iteration; NaN if they overflow."""
        layout, vector = self._job.hamiltonian.layout, self.random.draw(1)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for _ in range(2):
                vector = self.solve(vector / layout.norms(vector))
            return float(1 / layout.norms(vector)[0])

    def solve(self, block: Array) -> Array:
        if self._job.hamiltonian.stop_if_asked:
            self._job.hamiltonian.stop_if_asked()
        # PETSc numbers all entries of a block of right-hand sides.
        width = max(1, self._job.hamiltonian.backend.index_limit // self._job.hamiltonian.layout.size)
        if block.shape[1] > width:
            return np.asfortranarray(np.hstack([self.solve(block[:, :width]), self.solve(block[:, width:])]))
        return self.inverse.multiply(block)

    def solve_refined(self, block: Array) -> Array:
        """With one step of iterative refinement, which makes up for pivots chosen for sparsity."""
        image = self.solve(block)
        return image + self.solve(block - self._job.hamiltonian.apply(image) + self.shift * image)
