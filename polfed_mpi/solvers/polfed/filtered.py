"""POLFED's plan, and what its two Krylov methods share: the filter, and which vectors it must find."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from ...arrays import Array
from ...errors import MethodUnsuited
from ...filtering.density import impractical_order, measure_window
from ...filtering.polynomial import LOWEST_ORDER, FilterPolynomial, choose_order
from ...parallel.layout import RandomBlocks
from ..krylov.basis import Basis
from ..request import tuning
from ..request.footprint import basis_capacity
from ..steps.engines import with_filters
from ..steps.filters import Filter, Filters
from ..steps.job import OTHER_METHOD, Job, KnownPairs, Pairs
from ..steps.window import find_window
from .snapshot import Snapshot

_GROUP_SIZE, _GROUP_GAP = 48, 1e-5  # columns of one Rayleigh–Ritz step, and the least gap in P between two groups
_ABOVE_SIDE_LOBES = 0.02
_USUAL_CUTOFF = 0.3  # for the length of a run whose order was given
# A window that holds a share of nev gets this times that share of its order, within these limits.
_WIDENING, _WIDENING_LIMITS = 0.7, (0.125, 0.6)
_MOST_KNOWN = 1.2  # times nev
_ORDER_OVERESTIMATE = 2  # measure_window reckons with a low cut-off; a high one takes half the order


def solve_filtered(job: Job, search_type: type["FilteredSearch"]) -> Pairs:
    """Collective."""
    return with_filters(job, partial(search_with, search_type))


def search_with(search_type: type["FilteredSearch"], job: Job, filters: Filters, block_size: int) -> Pairs:
    search = search_type(job, filters, block_size)
    try:
        return find_window(job, search)
    finally:
        search.shell.destroy()


class FilteredSearch(ABC):
    """Finds the eigenvectors of P(H̃) down to a level that is sure to cover the window."""

    def __init__(self, job: Job, filters: Filters, block_size: int) -> None:
        self.job, self.block_size = job, block_size
        self.probe_count = max(block_size, 4)
        self.random = RandomBlocks(job.hamiltonian.layout, 4)
        self.found: Array = np.empty(0)  # P at the converged vectors, which lead the basis, in descending order
        self.searches = 0  # with the present filter
        self.capacity = basis_capacity(job, block_size)
        self._filters = filters
        self._products_before, self._filtered_vectors = job.hamiltonian.products, 0
        self._needs_wider_window = False
        self.window_is_resolved = True
        if isinstance(job.resume_from, Snapshot):
            self._take_up(job.resume_from)
        else:
            self._design()
        self.shell = job.hamiltonian.backend.shell(job.hamiltonian.layout, self.apply)

    def _design(self) -> None:
        """Steps 2 and 3 of the paper: measure the density of states, and choose the order."""
        job, options, size = self.job, self.job.options, self.job.hamiltonian.layout.size
        sigma = self._filters.sigma
        levels = tuning.design_levels(options, size, self.block_size)
        if options.order is None:
            cutoff = options.cutoff or tuning.choose_cutoff(levels, self.block_size, self.capacity)
            self.expected_vectors = tuning.expected_vectors(levels, self.block_size, cutoff)
            affordable = max(job.budget.highest_order(self.expected_vectors), LOWEST_ORDER)
            highest_order = min(tuning.highest_practical_order(size, levels), _ORDER_OVERESTIMATE * affordable)
            with job.monitor.phase("density of states"):
                window = measure_window(self._filters.engine, sigma, levels, self.probe_count, highest_order)
            order = choose_order(sigma, window.radius, cutoff)
            if order > affordable and window.resolved:
                raise self._over_budget()
            self.window_is_resolved = window.resolved
            job.details |= {"cutoff": cutoff, "density": window.density}
        else:
            order = options.order
            self.expected_vectors = tuning.expected_vectors(levels, self.block_size, _USUAL_CUTOFF)
        self._use(FilterPolynomial(sigma, order))

    def _take_up(self, saved: Snapshot) -> None:
        self._use(FilterPolynomial(self._filters.sigma, saved.order))
        self.found, self.searches, self.random.drawn = saved.found, saved.searches, saved.draws
        self.expected_vectors, self.window_is_resolved = saved.expected_vectors, saved.window_is_resolved

    def _use(self, polynomial: FilterPolynomial) -> None:
        self.polynomial, self.found, self.searches = polynomial, np.empty(0), 0
        self._filter = Filter(self._filters, polynomial, self.probe_count)
        # Below the side lobes lie countless levels. At the lowest order the whole spectrum is fair game.
        self.floor = polynomial.side_lobe + _ABOVE_SIDE_LOBES if polynomial.order > LOWEST_ORDER else -np.inf
        self.job.details["order"] = polynomial.order
        self.job.monitor.say(f"filter of order {polynomial.order}, block size {self.block_size}")

    def apply(self, block: Array) -> Array:
        self._filtered_vectors += block.shape[1]
        if not self.job.budget.covers(self.job.hamiltonian.products - self._products_before, self._filtered_vectors):
            raise self._over_budget()
        return self._filter.apply(block)

    def limits(self, radius: float) -> tuple[float, float]:
        return self._filter.limits(radius)

    @property
    def slack(self) -> float:
        """Values of P this close cannot be ranked, for the rounding in P."""
        return 1e-4 if self.job.options.single else 1e-7

    def level_for(self, value: float) -> float:
        """If nev levels have P ≥ value, the nev nearest the target have P ≥ the result.

        The two differ where P is not symmetric about the target.
        """
        slack = self.slack
        return max(self.polynomial.lowest_within(self.polynomial.reach(value - slack)) - slack, self.floor)

    def level(self, ritz_values: Array) -> float:
        """The lowest value of P that is wanted, given these Ritz values beside those found before."""
        values, nev = np.sort(np.r_[self.found, ritz_values])[::-1], self.job.options.nev
        return self.level_for(values[nev - 1]) if len(values) >= nev else self.floor

    @abstractmethod
    def converge(self, basis: Basis) -> Array:
        """Append new eigenvectors and return their values of P. Rougher ones may follow them in the basis."""

    @abstractmethod
    def may_hide_copies(self, values: Array) -> bool:
        """Whether a degenerate level among these new values may have more copies."""

    def extend(self, basis: Basis) -> list[int]:
        if self._needs_wider_window:
            self._widen_window()
        basis.truncate(min(basis.size, len(self.found)))  # on resuming, they are still on disk
        if self.job.known is not None:
            self._lock(basis, self.job.known)
            self.job.known = None
        new = self.converge(basis)
        self.searches += 1
        self.found = np.r_[self.found, new]
        if self.searches > 1 and self.may_hide_copies(new):
            basis.truncate(len(self.found))  # through a rough vector, a flat band would get back into the check
        order = np.argsort(-self.found, kind="stable")
        basis.permute(order)
        self.found = self.found[order]
        level = self.level(np.empty(0))
        count = int((self.found >= level).sum())
        # At the floor, P may rank a nearer level below those found, unless missing copies are yet to raise the level.
        awaits_copies = count < self.job.options.nev and self.may_hide_copies(new[new >= level])
        self._needs_wider_window = level == self.floor > -np.inf and not awaits_copies
        return [0] if self._needs_wider_window else self._groups(count)

    def _lock(self, basis: Basis, known: KnownPairs) -> None:
        """Start from another method's pairs: the best by P, and no more than leave room to search."""
        values = self.polynomial(self._filters.rescaled(known.values))
        room = min(self.capacity - tuning.least_capacity(0, self.block_size), _MOST_KNOWN * self.job.options.nev)
        best = np.argsort(-values)[: min(int((values >= self.floor).sum()), int(room))]
        for column in best:
            basis.append(known.vectors[:, column : column + 1])
        self.found = values[best]

    def _widen_window(self) -> None:
        share = (self.found >= self.floor).sum() / self.job.options.nev
        order = max(LOWEST_ORDER, int(self.polynomial.order * np.clip(_WIDENING * share, *_WIDENING_LIMITS)))
        self.job.monitor.say("the filter's window holds too few levels: widening it")
        self._use(FilterPolynomial(self.polynomial.sigma, order))

    def _groups(self, count: int) -> list[int]:
        """H mixes only vectors of nearly equal P, so cut the columns at wide gaps in P."""
        cuts = [0]
        if not self.job.options.single:  # there, only one group makes the vectors orthonormal again
            gaps = -np.diff(self.found[:count])
            for first in range(_GROUP_SIZE, count - _GROUP_SIZE // 2, _GROUP_SIZE):
                widest = first + int(gaps[first : first + _GROUP_SIZE // 3].argmax())
                if gaps[widest] > _GROUP_GAP:
                    cuts.append(widest + 1)
        return [*cuts, count]

    def _over_budget(self) -> MethodUnsuited:
        return MethodUnsuited(f"the filter would take longer than a direct method. {OTHER_METHOD}")

    def stalled(self) -> MethodUnsuited:
        return MethodUnsuited(f"the search does not converge; {impractical_order()}")

    def explain_inaccuracy(self) -> str:
        cure = "--precision double" if self.job.options.single else "--method shift-invert"
        return f"Use {cure}, or a larger --tol."
