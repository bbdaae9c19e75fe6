"""What the methods on a fixed function of H share: search, Rayleigh–Ritz, check, and search again until complete."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Array
from ...errors import MethodUnsuited
from ...filtering.bounds import Bounds
from ...models.circuits.propagator import Propagator
from ...models.hamiltonian import Hamiltonian
from ...parallel.layout import RandomBlocks
from ...parallel.resources import MemoryBudget
from ..krylov.basis import Basis
from ..monitor import Monitor
from ..request.costs import Budget
from ..request.options import Options
from ..request.scales import Walls
from ..resumable import Checkpoint, State
from .completeness import nothing_beyond, without_levels
from .nearest import nearest
from .ritz import measure_basis, rayleigh_ritz, undo_rayleigh_ritz
from .vectors import Vectors

_MOST_ROUNDS = 40  # each may double the block, so only a search that makes no headway gets this far
_MOST_IDLE_ROUNDS = 2  # in a row, that bring no level nearer than those at hand
WIDEST_TIE = 1e-10  # half-widths: the default tolerance, so that a looser one does not blur the window's edge
_ROUNDING = 1e-15  # of an energy, relative to the largest: a few units in the last place
_PROBE_SEED, _FLAT_PROBE_SEED = 3, 7
_MOST_FLAT_LEVELS = 3  # that the check steps around; each costs it digits
_DAMPING_STEPS = 2
_MIXTURE = 0.02  # a residual under U; any --tol is smaller
_COLUMNS_AT_ONCE = 16
OTHER_METHOD = "Use --method shift-invert, or --method auto, which turns to it."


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
    resume_from: State | None = None  # until the method has taken it up
    known: "KnownPairs | None" = None  # likewise
    end: int = 0  # −1 or 1: the lowest or highest levels are wanted, and the target is the padded end beyond them
    walls: Walls | None = None
    budget: Budget = field(default_factory=Budget)  # for a filter

    @property
    def is_unitary(self) -> bool:
        return isinstance(self.hamiltonian, Propagator)

    @property
    def unitary(self) -> Propagator:
        assert isinstance(self.hamiltonian, Propagator)
        return self.hamiltonian

    @property
    def residual_limit(self) -> float:
        return self.options.tolerance * self.bounds.half_width


class Pairs(NamedTuple):
    values: Array
    residuals: Array
    vectors: Array


class KnownPairs(NamedTuple):
    """Accurate and orthonormal, but perhaps not all that is wanted."""

    values: Array
    vectors: Array


class Probing(Protocol):
    """A function of H that is largest in magnitude near the target."""

    @property
    def probe_count(self) -> int: ...

    def apply(self, block: Array) -> Array: ...

    def limits(self, radius: float) -> tuple[float, float]:
        """Every level within `radius` of the target maps below the first limit or above the second."""


class Search(Probing, Protocol):
    """Finds the eigenvectors of such a function."""

    def extend(self, basis: Basis) -> list[int]:
        """Add eigenvectors to the basis. Returns the boundaries of groups of columns that H does not mix.

        Columns after the last boundary lie outside the window, and only speed up the check.
        """

    def explain_inaccuracy(self) -> str: ...


class Candidates(NamedTuple):
    """The nev Ritz pairs of H nearest the target, in ascending order."""

    columns: Array  # of the basis
    energies: Array
    residuals: Array
    others: Array  # the energies of the accurate pairs, these included
    groups: Sequence[int] = ()  # these two undo the Rayleigh–Ritz step
    rotations: Sequence[Array] = ()


def find_window(job: Job, search: Search) -> Pairs:
    """Search, keep the nev nearest pairs, and search again for as long as a nearer level may be missing. Collective."""
    layout = job.hamiltonian.layout
    first_round = job.details.get("rounds", 1)
    basis, random = Basis(layout, job.hamiltonian.backend), RandomBlocks(layout, _PROBE_SEED, drawn=first_round - 1)
    progress = _Progress(job)
    try:
        for round_number in range(first_round, _MOST_ROUNDS + 1):
            job.details["rounds"] = round_number
            groups = search.extend(basis)
            if groups[-1] < job.options.nev:
                continue
            with job.monitor.phase("Rayleigh-Ritz"):
                found = _nearest_pairs(job, basis, groups)
            if job.is_unitary and found.residuals.max() > _MIXTURE:
                # Two flat bands at ±δ part only once over half their copies are found, and U has no shift-invert.
                undo_rayleigh_ritz(basis, found.groups, found.rotations)
                continue
            progress.note(found)
            with job.monitor.phase("completeness check"):
                complete = none_missing(job, search, basis, found, random, is_gaining=not progress.idle_rounds)
            if complete:
                _require_accurate(job, search, found)
                return Pairs(found.energies, found.residuals, basis.release(found.columns, basis.is_real()))
            if progress.idle_rounds == _MOST_IDLE_ROUNDS:
                break
            job.monitor.say("the window may lack a level, as when levels are degenerate: searching again")
            undo_rayleigh_ritz(basis, found.groups, found.rotations)
    finally:
        basis.destroy()
    raise MethodUnsuited(
        f"levels near the target may be still missing after {job.details['rounds']} searches, as some are highly "
        f"degenerate or nearly so. {OTHER_METHOD}"
    )


class _Progress:
    """Counts the searches in a row that only add copies, or levels too close together to tell which is nearer."""

    def __init__(self, job: Job) -> None:
        self._job, self.idle_rounds = job, 0
        self._distances = np.full(job.options.nev, np.inf)

    def note(self, found: Candidates) -> None:
        distances = np.sort(_distances(self._job, found.energies, found.residuals))
        gained = (distances < self._distances - WIDEST_TIE * self._job.bounds.half_width).any()
        self._distances, self.idle_rounds = distances, 0 if gained else self.idle_rounds + 1


def _nearest_pairs(job: Job, basis: Basis, groups: list[int]) -> Candidates:
    """Rayleigh–Ritz in each group, or in all of them as one if that leaves a wanted pair inaccurate."""
    found = _ritz_candidates(job, basis, groups)
    if len(groups) == 2 or _is_accurate(job, found):
        return found
    undo_rayleigh_ritz(basis, groups, found.rotations)
    return _ritz_candidates(job, basis, [0, groups[-1]])


def _ritz_candidates(job: Job, basis: Basis, groups: list[int]) -> Candidates:
    rotations = rayleigh_ritz(job.hamiltonian, basis, groups, job.target)
    energies, residuals = measure_basis(job.hamiltonian, basis, groups[-1], target=job.target)
    offsets = np.copysign(_distances(job, energies, residuals), energies - job.target)
    chosen = nearest(offsets, job.options.nev, job.end * np.inf if job.end else 0.0)
    columns = chosen[np.argsort(energies[chosen], kind="stable")]
    accurate = energies[residuals <= job.residual_limit]
    return Candidates(columns, energies[columns], residuals[columns], accurate, groups, rotations)


def _distances(job: Job, energies: Array, residuals: Array) -> Array:
    """A mixture of levels at σ ± δ has an energy near σ; its residual gives it away."""
    return np.hypot(energies - job.target, np.where(residuals > job.residual_limit, residuals, 0.0))


def _is_accurate(job: Job, found: Candidates) -> bool:
    return bool(found.residuals.max() <= job.residual_limit)


def none_missing(
    job: Job, search: Probing, basis: Vectors, found: Candidates, random: RandomBlocks, is_gaining: bool
) -> bool:
    """Whether the basis holds every level that is nearer the target than the farthest candidate, ties apart."""
    probes = random.draw(search.probe_count)
    farthest = float(_distances(job, found.energies, found.residuals).max())
    if not _is_accurate(job, found):
        return nothing_beyond(basis, search.apply, search.limits(farthest), probes)
    radius = farthest - tie_width(job, found.residuals.max())
    if radius <= 0 or nothing_beyond(basis, search.apply, search.limits(radius), probes):
        return True
    tie = tie_width(job, np.inf)
    is_inside = np.abs(found.others - job.target) <= farthest - tie
    multiplets = _degenerate_levels(found.others[is_inside], tie / 2)
    if is_gaining and multiplets and len(multiplets[0]) >= search.probe_count:
        return False  # most likely one of these lacks copies
    flat = [float(np.median(copies)) for copies in _degenerate_levels(found.others[~is_inside], tie / 2)]
    return farthest <= tie or _none_missing_but_copies(job, search, basis, flat[:_MOST_FLAT_LEVELS], farthest - tie)


def tie_width(job: Job, worst_residual: float) -> float:
    """Distances to the target that differ by less than this cannot be told apart."""
    return max(min(worst_residual, WIDEST_TIE * job.bounds.half_width), _ROUNDING * job.bounds.magnitude, 1e-300)


def _none_missing_but_copies(job: Job, search: Probing, basis: Vectors, flat: list[float], radius: float) -> bool:
    """The check again, blind to these degenerate levels on the window's edge or beyond it.

    A flat band there has more copies than any search could collect, and the filter may rank it above a nearer level.
    """
    if not flat:
        return False
    # With twice the probes, the check tolerates a hundred times the weight that rounding leaves on those levels.
    probes = RandomBlocks(basis.layout, _FLAT_PROBE_SEED, drawn=job.details.get("rounds", 0)).draw(
        2 * search.probe_count
    )
    limits = search.limits(radius)
    # Rounding refills those levels in proportion to the probes' length, so first damp all that is far from the window.
    for _ in range(_DAMPING_STEPS if limits[0] < 0 < limits[1] else 0):
        probes = search.apply(probes) / min(-limits[0], limits[1])
    window = job.target - radius, job.target + radius
    probes = without_levels(job.hamiltonian, basis.project_out(basis.project_out(probes)), flat, window)
    return nothing_beyond(basis, search.apply, limits, probes)


def _degenerate_levels(energies: Array, tie: float) -> list[Array]:
    """The copies of each, starting with the level that has most."""
    energies = np.sort(energies)
    levels = np.split(energies, 1 + np.flatnonzero(np.diff(energies) > tie))
    return sorted((copies for copies in levels if len(copies) > 1), key=len, reverse=True)


def is_blurred(job: Job, pairs: Pairs) -> bool:
    """Whether hard walls so widen the spectrum that these pairs meet the tolerance and yet mean little. Collective."""
    if job.walls is None:
        return False
    for first in range(0, len(pairs.values), _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        felt = job.walls.felt_by(job.hamiltonian, pairs.vectors[:, columns])
        # The error of a level is about the square of its residual.
        if (pairs.residuals[columns] > np.sqrt(job.options.tolerance) * felt).any():
            return True
    return False


def _require_accurate(job: Job, search: Search, found: Candidates) -> None:
    if not _is_accurate(job, found):
        raise MethodUnsuited(
            f"the worst residual is {found.residuals.max() / job.bounds.half_width:.2g} of the half-width, "
            f"above the tolerance {job.options.tolerance:g}. {search.explain_inaccuracy()}"
        )
