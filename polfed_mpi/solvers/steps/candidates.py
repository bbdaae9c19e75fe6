"""The pairs that a method offers, and whether a nearer level may be missing. Levels that tie count as equally near."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Array
from ...parallel.layout import RandomBlocks
from .completeness import nothing_beyond, without_levels
from .job import Job
from .vectors import Vectors

WIDEST_TIE = 1e-10  # half-widths: the default tolerance, so that a looser one does not blur the window's edge
_ROUNDING = 1e-15  # of an energy, relative to the largest: a few units in the last place
_FLAT_PROBE_SEED = 7
_MOST_FLAT_LEVELS = 3  # that the check steps around; each costs it digits
_DAMPING_STEPS = 2


class Probing(Protocol):
    """A function of H that is largest in magnitude near the target."""

    @property
    def probe_count(self) -> int: ...

    def apply(self, block: Array) -> Array: ...

    def limits(self, radius: float) -> tuple[float, float]:
        """Every level within `radius` of the target maps below the first limit or above the second."""


class Candidates(NamedTuple):
    """The nev Ritz pairs of H nearest the target, in ascending order."""

    columns: Array  # of the basis
    energies: Array
    residuals: Array
    others: Array  # the energies of the accurate pairs, these included
    groups: Sequence[int] = ()  # these two undo the Rayleigh–Ritz step
    rotations: Sequence[Array] = ()


def distances_of(job: Job, energies: Array, residuals: Array) -> Array:
    """A mixture of levels at σ ± δ has an energy near σ; its residual gives it away."""
    return np.hypot(energies - job.target, np.where(residuals > job.residual_limit, residuals, 0.0))


def is_accurate(job: Job, found: Candidates) -> bool:
    return bool(found.residuals.max() <= job.residual_limit)


def none_missing(
    job: Job, search: Probing, basis: Vectors, found: Candidates, random: RandomBlocks, is_gaining: bool
) -> bool:
    """Whether the basis holds every level that is nearer the target than the farthest candidate, ties apart."""
    probes = random.draw(search.probe_count)
    farthest = float(distances_of(job, found.energies, found.residuals).max())
    if not is_accurate(job, found):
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
