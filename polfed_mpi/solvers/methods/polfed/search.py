"""A search for the eigenvectors of POLFED's filter, down to a value that is sure to cover the window."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ....arrays import Array
from ....errors import MethodUnsuited
from ....filtering.bounds import SpectrumEscaped
from ....filtering.density import impractical_order
from ....filtering.polynomial import LOWEST_ORDER, FilterPolynomial
from ....parallel.layout import RandomBlocks
from ...request import tuning
from ...steps.krylov_schur import append_eigenvectors, pairs_to_ask
from ...systems.system import OTHER_METHOD, Filter, Filters, KnownPairs
from ...vectors.basis import KrylovBasis

_GROUP_SIZE, _GROUP_GAP = 48, 1e-5  # columns of one Rayleigh–Ritz step, and the least gap in P between two groups
_ABOVE_SIDE_LOBES = 0.02
# A window that holds a share of nev gets this times that share of its order, within these limits.
_WIDENING, _WIDENING_LIMITS = 0.7, (0.125, 0.6)
_MOST_KNOWN = 1.2  # times nev


class FilterDesign(NamedTuple):
    order: int
    expected_vectors: int  # of the Krylov basis
    window_is_resolved: bool = True  # or else it holds a spike of levels


def over_budget() -> MethodUnsuited:
    return MethodUnsuited(f"the filter would take longer than a direct method. {OTHER_METHOD}")


class FilteredSearch(ABC):
    """Collects eigenvectors of P(H̃) in its basis. A subclass has the Krylov method. All methods are collective."""

    def __init__(self, filters: Filters, design: FilterDesign, capacity: int) -> None:
        self.job = job = filters.job
        self.filters, self.block_size, self.capacity = filters, filters.block_size, capacity
        order, self.expected_vectors, self.window_is_resolved = design
        self.random = RandomBlocks(job.layout, 4)
        self.found: Array = np.empty(0)  # P at the converged vectors, which lead the basis, in descending order
        self.searches = 0  # with the present filter
        self.round = 1  # of searching and checking, with any filter
        self.tightening = 1.0  # how much further than usual it must converge
        self._products_before, self._filtered_vectors = job.hamiltonian.products, 0
        self._needs_wider_window = False
        self._use(FilterPolynomial(filters.sigma, order))
        self.basis = KrylovBasis(job.layout, job.hamiltonian.backend)
        self.shell = job.hamiltonian.backend.shell(job.layout, self.apply)

    def start_again(self, tightening: float) -> None:
        """Forget what was found, and converge by this factor further from now on."""
        self.tightening = self.job.details["tightening"] = tightening
        self._use(self.polynomial)

    @property
    def tolerance(self) -> float:
        return self.job.options.tolerance / self.tightening

    def close(self) -> None:
        self.basis.destroy()
        self.shell.destroy()

    def _use(self, polynomial: FilterPolynomial) -> None:
        """Start to search with this filter."""
        self.polynomial, self.found, self.searches = polynomial, np.empty(0), 0
        self._filter = Filter(self.filters, polynomial)
        # Below the side lobes lie countless levels. At the lowest order the whole spectrum is fair game.
        self.floor = polynomial.side_lobe + _ABOVE_SIDE_LOBES if polynomial.order > LOWEST_ORDER else -np.inf
        self.job.details["order"] = polynomial.order
        self.job.monitor.say(f"filter of order {polynomial.order}, block size {self.block_size}")

    def apply(self, block: Array) -> Array:
        self._filtered_vectors += block.shape[1]
        if not self.job.budget.covers(self.job.hamiltonian.products - self._products_before, self._filtered_vectors):
            raise over_budget()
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
    def converge(self) -> Array:
        """Append new eigenvectors and return their values of P. Rougher ones may follow them in the basis."""

    @abstractmethod
    def may_hide_copies(self, values: Array) -> bool:
        """Whether a degenerate level among these new values may have more copies."""

    def extend(self) -> list[int]:
        """Step 4: add eigenvectors of P to the basis. Returns the boundaries of groups of columns that H does not mix.

        Columns after the last boundary lie outside the window, and only speed up the check.
        """
        basis, self.job.details["rounds"] = self.basis, self.round
        if self._needs_wider_window:
            self._widen_window()
        basis.truncate(min(basis.size, len(self.found)))  # on resuming, they are still on disk
        if self.job.known is not None:
            self._lock(self.job.known)
            self.job.known = None
        new = self.converge()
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

    def _lock(self, known: KnownPairs) -> None:
        """Start from another method's pairs: the best by P, and no more than leave room to search."""
        values = self.polynomial(self.filters.rescaled(known.values))
        room = min(self.capacity - tuning.least_capacity(0, self.block_size), _MOST_KNOWN * self.job.options.nev)
        best = np.argsort(-values)[: min(int((values >= self.floor).sum()), int(room))]
        for column in best:
            self.basis.append(known.vectors[:, column : column + 1])
        self.found = values[best]

    def _widen_window(self) -> None:
        """Lower the order, so that more levels lie above the side lobes."""
        share = (self.found >= self.floor).sum() / self.job.options.nev
        order = max(LOWEST_ORDER, int(self.polynomial.order * np.clip(_WIDENING * share, *_WIDENING_LIMITS)))
        self.job.monitor.say("the filter's window holds too few levels: widening it")
        self._use(FilterPolynomial(self.polynomial.sigma, order))

    def _groups(self, count: int) -> list[int]:
        """Cut the columns at wide gaps in P, as H mixes only vectors of nearly equal P."""
        cuts = [0]
        if not self.job.options.single:  # there, only one group makes the vectors orthonormal again
            gaps = -np.diff(self.found[:count])
            for first in range(_GROUP_SIZE, count - _GROUP_SIZE // 2, _GROUP_SIZE):
                widest = first + int(gaps[first : first + _GROUP_SIZE // 3].argmax())
                if gaps[widest] > _GROUP_GAP:
                    cuts.append(widest + 1)
        return [*cuts, count]

    def stalled(self) -> MethodUnsuited:
        return MethodUnsuited(f"the search does not converge; {impractical_order()}")


class KrylovSchurSearch(FilteredSearch):
    """The filter under a Krylov–Schur solver, a vector at a time."""

    _vectors = 0

    def apply(self, block: Array) -> Array:
        image = super().apply(block)
        layout = self.job.layout
        if not (layout.norms(image) <= 1.01 * self.polynomial.ceiling * layout.norms(block)).all():
            raise SpectrumEscaped
        if block.shape[1] == 1:
            self._vectors += 1
            self.job.monitor.progress(self._vectors, self.expected_vectors)
        return image

    def may_hide_copies(self, values: Array) -> bool:
        """One vector sees one copy, so only a search that finds nothing shows that none is left."""
        return len(values) > 0

    def converge(self) -> Array:
        options = self.job.options
        count, self._vectors = pairs_to_ask(options.nev, self.searches), 0
        with self.job.monitor.task("Krylov-Schur"), self.job.monitor.phase("orthogonalization"):
            values = append_eigenvectors(self.shell, self.basis, self.random, count, self.tolerance / 20)
        if not len(values) and not self.searches:
            raise self.stalled()
        return values
