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
from .nearest import nearest
from .options import Options
from .polfed.snapshot import Checkpoint, Snapshot
from .ritz import measure_basis, rayleigh_ritz, undo_rayleigh_ritz

_MOST_ROUNDS = 40  # each may double the block, so only a search that makes no headway gets this far
_WIDEST_TIE = 1e-10  # half-widths: the default tolerance, so that a looser one does not blur the window's edge
_ROUNDING = 1e-15  # of an energy, relative to the largest: a few units in the last place
_PROBE_SEED = 3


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


class _Candidates(NamedTuple):
    """The nev Ritz pairs of H nearest the target, in ascending order."""

    columns: Array  # of the basis
    energies: Array
    residuals: Array
    groups: list[int]  # these two undo the Rayleigh–Ritz step
    rotations: list[Array]


def find_window(job: Job, search: Search) -> Pairs:
    """Search, keep the nev nearest pairs, and search again for as long as a nearer level may be missing. Collective."""
    layout = job.hamiltonian.layout
    first_round = job.details.get("rounds", 1)
    basis, random = Basis(layout, job.hamiltonian.backend), RandomBlocks(layout, _PROBE_SEED, drawn=first_round - 1)
    try:
        for round_number in range(first_round, _MOST_ROUNDS + 1):
            job.details["rounds"] = round_number
            groups = search.extend(basis)
            if groups[-1] < job.options.nev:
                continue
            with job.monitor.phase("Rayleigh-Ritz"):
                found = _nearest_pairs(job, basis, groups)
            with job.monitor.phase("completeness check"):
                complete = _none_missing(search, basis, _radius(job, found), random)
            if complete:
                _require_accurate(job, search, found)
                return Pairs(found.energies, found.residuals, basis.release(found.columns, basis.is_real()))
            job.monitor.say("the window may lack a level, as when levels are degenerate: searching again")
            undo_rayleigh_ritz(basis, found.groups, found.rotations)
    finally:
        basis.destroy()
    raise SolverError(
        f"levels near the target were still missing after {_MOST_ROUNDS} searches, so some are highly degenerate. "
        "Use --method polfed with a larger --block-size, or --method dense."
    )


def _nearest_pairs(job: Job, basis: Basis, groups: list[int]) -> _Candidates:
    """Rayleigh–Ritz in each group, or in all of them as one if that leaves a wanted pair inaccurate."""
    found = _ritz_candidates(job, basis, groups)
    if len(groups) == 2 or _is_accurate(job, found):
        return found
    undo_rayleigh_ritz(basis, groups, found.rotations)
    return _ritz_candidates(job, basis, [0, groups[-1]])


def _ritz_candidates(job: Job, basis: Basis, groups: list[int]) -> _Candidates:
    rotations = rayleigh_ritz(job.hamiltonian, basis, groups, job.target)
    energies, residuals = measure_basis(job.hamiltonian, basis, groups[-1])
    # A mixture of levels at σ ± δ has an energy near σ; its residual gives it away.
    unconverged = np.where(residuals > job.residual_limit, residuals, 0.0)
    offsets = energies - job.target
    chosen = nearest(np.copysign(np.hypot(offsets, unconverged), offsets), job.options.nev, 0.0)
    columns = chosen[np.argsort(energies[chosen], kind="stable")]
    return _Candidates(columns, energies[columns], residuals[columns], groups, rotations)


def _is_accurate(job: Job, found: _Candidates) -> bool:
    return bool(found.residuals.max() <= job.residual_limit)


def _radius(job: Job, found: _Candidates) -> float:
    """A level within this distance of the target would have to be among the candidates."""
    if not _is_accurate(job, found):
        return float(np.hypot(found.energies - job.target, found.residuals).max())
    return float(np.abs(found.energies - job.target).max()) - _tie(job, found.residuals.max())


def _tie(job: Job, worst_residual: float) -> float:
    """Distances to the target that differ by less than this cannot be told apart."""
    return max(min(worst_residual, _WIDEST_TIE * job.bounds.half_width), _ROUNDING * job.bounds.magnitude, 1e-300)


def _none_missing(search: Search, basis: Basis, radius: float, random: RandomBlocks) -> bool:
    """Whether the basis holds every level within `radius` of the target."""
    probes = random.draw(search.probe_count)
    return radius <= 0 or nothing_beyond(basis, search.apply, search.limits(radius), probes)


def _require_accurate(job: Job, search: Search, found: _Candidates) -> None:
    if not _is_accurate(job, found):
        raise SolverError(
            f"the worst residual is {found.residuals.max() / job.bounds.half_width:.2g} of the half-width, "
            f"above the tolerance {job.options.tolerance:g}. {search.explain_inaccuracy()}"
        )
