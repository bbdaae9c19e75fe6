"""What all iterative methods share: search, Rayleigh–Ritz, check, and search again until complete."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..filtering.bounds import Bounds
from ..models.hamiltonian import Hamiltonian
from ..parallel.layout import RandomBlocks
from ..parallel.resources import MemoryBudget
from .completeness import nothing_beyond
from .krylov.basis import Basis
from .monitor import Monitor
from .options import Options
from .polfed.snapshot import Checkpoint, Snapshot
from .ritz import measure_basis, rayleigh_ritz, undo_rayleigh_ritz

_MOST_ROUNDS = 40


@dataclass
class Job:
    """One solve, once the matrix is assembled and the target is an energy."""

    hamiltonian: Hamiltonian
    options: Options
    bounds: Bounds
    target: float
    monitor: Monitor
    memory: MemoryBudget
    details: dict[str, Any] = field(default_factory=dict)  # what the method chose, for the report
    checkpoint: Checkpoint | None = None
    fingerprint: Array = field(default_factory=lambda: np.empty(0))  # with a checkpoint
    resume_from: Snapshot | None = None  # until the search has taken it up

    @property
    def residual_limit(self) -> float:
        return self.options.tolerance * self.bounds.half_width


class Pairs(NamedTuple):
    values: Array
    residuals: Array
    vectors: Array


class Search(Protocol):
    """Finds eigenvectors of a function of H that is largest in magnitude near the target."""

    probe_count: int

    def extend(self, basis: Basis) -> list[int]:
        """Add eigenvectors to the basis. Returns the boundaries of groups of columns that H does not mix.

        Columns after the last boundary lie outside the window, and only speed up the check.
        """

    def apply(self, block: Array) -> Array: ...

    def limits(self, radius: float) -> tuple[float, float]:
        """Every level within `radius` of the target maps below the first limit or above the second."""

    def explain_inaccuracy(self) -> str: ...


def find_window(job: Job, search: Search) -> Pairs:
    """Collective."""
    layout = job.hamiltonian.layout
    first_round = job.details.get("rounds", 1)
    basis, random = Basis(layout, job.hamiltonian.backend), RandomBlocks(layout, 3, drawn=first_round - 1)
    try:
        for job.details["rounds"] in range(first_round, _MOST_ROUNDS + 1):
            groups = search.extend(basis)
            if groups[-1] < job.options.nev:
                continue
            with job.monitor.phase("Rayleigh-Ritz"):
                groups, rotations, (energies, residuals), chosen = _nearest_pairs(job, basis, groups)
            radius = np.hypot(energies - job.target, residuals)[chosen].max()
            accurate = residuals[chosen].max() <= job.residual_limit
            if accurate:
                radius = np.abs(energies - job.target)[chosen].max() - _tie(job, residuals[chosen].max())
            with job.monitor.phase("completeness check"):
                probes = random.draw(search.probe_count)
                complete = radius <= 0 or nothing_beyond(basis, search.apply, search.limits(radius), probes)
            if complete and accurate:
                return Pairs(energies[chosen], residuals[chosen], basis.release(chosen, basis.is_real()))
            if complete:
                raise SolverError(
                    f"the worst residual is {residuals[chosen].max() / job.bounds.half_width:.2g} of the half-width, "
                    f"above the tolerance {job.options.tolerance:g}. {search.explain_inaccuracy()}"
                )
            job.monitor.say("the window may lack a level, as when levels are degenerate: searching again")
            undo_rayleigh_ritz(basis, groups, rotations)
    finally:
        basis.destroy()
    raise SolverError(
        f"levels near the target were still missing after {_MOST_ROUNDS} searches, so some are highly degenerate. "
        "Use --method polfed with a larger --block-size, or --method dense."
    )


def _tie(job: Job, worst_residual: float) -> float:
    """Distances to the target that differ by less than this cannot be told apart."""
    return max(min(worst_residual, 1e-10 * job.bounds.half_width), 1e-15 * job.bounds.magnitude, 1e-300)


def _nearest_pairs(job: Job, basis: Basis, groups: list[int]) -> tuple[list[int], list[Array], Array, Array]:
    while True:
        rotations = rayleigh_ritz(job.hamiltonian, basis, groups, job.target)
        energies, residuals = measured = measure_basis(job.hamiltonian, basis, groups[-1])
        # A mixture of levels at σ ± δ has an energy near σ; its residual gives it away.
        unconverged = np.where(residuals > job.residual_limit, residuals, 0.0)
        nearest = np.argsort(np.hypot(energies - job.target, unconverged), kind="stable")[: job.options.nev]
        if len(groups) == 2 or not unconverged[nearest].any():
            return groups, rotations, measured, nearest[np.argsort(energies[nearest], kind="stable")]
        undo_rayleigh_ritz(basis, groups, rotations)
        groups = [0, groups[-1]]
