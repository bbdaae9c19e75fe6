"""What mends the eigenvectors of a record in single precision. Residuals are in H̃."""

from functools import partial

import numpy as np

from ...arrays import Array
from ...filtering.polynomial import FilterPolynomial
from ..steps.filters import Filters
from ..steps.job import Job
from ..steps.ritz import rayleigh_ritz
from .design import Band
from .store import Store
from .vectors import filter_again

NEIGHBOURS = 96
_NOISY, _MOST_NOISE = 0.5, 3.0  # tolerances: the residuals that a second filter mends, and not a longer record


def noise_allowed(band: Band) -> float:
    """In tolerances. The second filter is trusted to gain a third of the ratio of its order to the first one's."""
    return float(np.clip(band.stride // 2 / band.polish / 3, 1, _MOST_NOISE)) if band.polish else 1.0


def filter_noisy(filters: Filters, band: Band, store: Store, residuals: Array) -> None:
    """A few levels are weak in the record, and so hold ten times the usual share of its rounding noise. Collective."""
    job = filters.job
    noisy = np.flatnonzero(residuals > _NOISY * job.residual_limit / job.bounds.scale)
    if not (band.polish and len(noisy)):
        return
    apply = partial(filters.engine.apply, FilterPolynomial(filters.sigma, band.stride // 2).recurrence)
    with job.monitor.phase("forming vectors"), job.hamiltonian.unstoppable():
        for first in range(0, len(noisy), band.block_size):
            filter_again(store, noisy[first : first + band.block_size], apply)


def part_neighbours(job: Job, store: Store, count: int) -> None:
    """A residual nears the spacing of the levels, so the sketch mixes close ones. Collective."""
    with job.monitor.phase("Rayleigh-Ritz"), job.hamiltonian.unstoppable():
        for first_cut in (NEIGHBOURS, NEIGHBOURS // 2):  # the second set of groups spans the cuts of the first
            rayleigh_ritz(job.hamiltonian, store, [0, *range(first_cut, count, NEIGHBOURS), count], job.target)
