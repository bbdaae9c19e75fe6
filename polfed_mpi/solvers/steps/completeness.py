"""The check that no level is missing. docs/explanation/completeness.md says what it proves. All collective.

Levels that tie count as equally near the target.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import gammaincinv

from ...arrays import Array
from ...parallel.layout import RandomBlocks
from ..systems.system import Job
from ..vectors.store import Vectors

_MOST_STEPS = 150
_NEGLIGIBLE = 1e-300  # keeps a probe that has vanished from dividing by zero
_ROUNDING = 1e-15  # of an energy, relative to the largest: a few units in the last place
_FLAT_PROBE_SEED = 7
_MOST_FLAT_LEVELS = 3  # that the check steps around; each costs it digits
_DAMPING_STEPS = 2
MISS_PROBABILITY = 1e-9
WIDEST_TIE = 1e-10  # half-widths: the default tolerance, so that a looser one does not blur the window's edge


class Probing(Protocol):
    """A function of H that is largest in magnitude near the target."""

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
    """How far each level is from the target. A mixture of σ ± δ has an energy near σ; its residual gives it away."""
    return np.hypot(energies - job.target, np.where(residuals > job.residual_limit, residuals, 0.0))


def is_accurate(job: Job, found: Candidates) -> bool:
    return bool(found.residuals.max() <= job.residual_limit)


def none_missing(
    job: Job,
    search: Probing,
    basis: Vectors,
    found: Candidates,
    probes: Array,
    is_gaining: bool = True,
    attempt: int = 0,
) -> bool:
    """Whether the basis holds every level that is nearer the target than the farthest candidate, ties apart.

    `probes` are Gaussian. `is_gaining` if searching on still finds nearer levels, and `attempt` numbers the search.
    """
    farthest = float(distances_of(job, found.energies, found.residuals).max())
    if not is_accurate(job, found):
        return nothing_beyond(basis, search.apply, search.limits(farthest), probes)
    radius = farthest - tie_width(job, found.residuals.max())
    if radius <= 0 or nothing_beyond(basis, search.apply, search.limits(radius), probes):
        return True
    tie = tie_width(job, np.inf)
    is_inside = np.abs(found.others - job.target) <= farthest - tie
    multiplets = _degenerate_levels(found.others[is_inside], tie / 2)
    if is_gaining and multiplets and len(multiplets[0]) >= probes.shape[1]:
        return False  # most likely one of these lacks copies
    flat = [float(np.median(copies)) for copies in _degenerate_levels(found.others[~is_inside], tie / 2)]
    if farthest <= tie or not flat:
        return farthest <= tie
    # With twice the probes, the check tolerates a hundred times the weight that rounding leaves on the flat levels.
    probes = RandomBlocks(basis.layout, _FLAT_PROBE_SEED, drawn=attempt).draw(2 * probes.shape[1])
    return _none_missing_but_copies(job, search, basis, probes, flat[:_MOST_FLAT_LEVELS], farthest - tie)


def tie_width(job: Job, worst_residual: float) -> float:
    """Distances to the target that differ by less than this cannot be told apart."""
    return max(min(worst_residual, WIDEST_TIE * job.bounds.half_width), _ROUNDING * job.bounds.magnitude, 1e-300)


def _none_missing_but_copies(
    job: Job, search: Probing, basis: Vectors, probes: Array, flat: list[float], radius: float
) -> bool:
    """The check again, blind to these degenerate levels on the window's edge or beyond it.

    A flat band there has more copies than any search could collect, and the filter may rank it above a nearer level.
    """
    limits = search.limits(radius)
    # Rounding refills those levels in proportion to the probes' length, so first damp all that is far from the window.
    for _ in range(_DAMPING_STEPS if limits[0] < 0 < limits[1] else 0):
        probes = search.apply(probes) / min(-limits[0], limits[1])
    window = job.target - radius, job.target + radius
    probes = job.system.without_levels(basis.project_out(basis.project_out(probes)), flat, window)
    return nothing_beyond(basis, search.apply, limits, probes)


def _degenerate_levels(energies: Array, tie: float) -> list[Array]:
    """The copies of each, starting with the level that has most."""
    energies = np.sort(energies)
    levels = np.split(energies, 1 + np.flatnonzero(np.diff(energies) > tie))
    return sorted((copies for copies in levels if len(copies) > 1), key=len, reverse=True)


def least_weight(probe_count: int) -> float:
    """What Gaussian probes have of any one eigenvector, but for MISS_PROBABILITY."""
    return float(2 * gammaincinv(probe_count / 2, MISS_PROBABILITY))


def nothing_beyond(basis: Vectors, apply: Callable[[Array], Array], limits: Sequence[float], probes: Array) -> bool:
    """Whether the operator, off the basis, has no eigenvalue beyond the limits.

    `limits` is (lower, upper), and either may be infinite. `probes` has independent standard normal
    entries, so a missing eigenvector takes a χ²-distributed weight of them. Lanczos on each probe
    bounds the weight beyond a limit x by ‖probe‖² / Σ p_k(x)², with p_k the Lanczos polynomials.
    The answer is yes once that is too small for a χ² variable, but for MISS_PROBABILITY.
    """
    layout = basis.layout
    if basis.size == layout.size:
        return True
    too_small = least_weight(probes.shape[1])
    finite = np.isfinite(limits)
    x, outward = np.array(limits)[finite, None], np.array([-1.0, 1.0])[finite, None]

    current = basis.project_out(basis.project_out(probes))
    weights = layout.norms(current) ** 2 + _NEGLIGIBLE
    if weights.sum() < too_small or limits[0] >= limits[1]:
        return bool(weights.sum() < too_small)
    current, previous, beta = current / np.sqrt(weights), np.zeros_like(current), np.zeros(len(weights))
    p: Array = np.ones((len(x), len(weights)))
    previous_p: Array = np.zeros_like(p)
    sums = p**2
    for _ in range(_MOST_STEPS):
        image = apply(current) - beta * previous
        alpha = layout.column_dots(current, image)
        image = basis.project_out(image - alpha * current)
        next_beta = np.maximum(layout.norms(image), 1e-16 * np.abs(x).max())
        # The sign makes every p_k positive as long as no Ritz value lies beyond x.
        p, previous_p = (outward * (x - alpha) * p - beta * previous_p) / next_beta, p
        unsettled = weights / sums > 1e-6 * too_small
        if (unsettled & ~(p > 0)).any():
            return False
        p = np.where(unsettled, p, 0.0)
        sums = sums + p**2
        if (weights / sums).sum() < too_small:
            return True
        current, previous, beta = image / next_beta, current, next_beta
    return False
