"""POLFED's plan, and what its two Krylov methods share: the filter, and which vectors it must find."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError, MethodUnsuited
from ...filtering import kernel
from ...filtering.bounds import SpectrumEscaped
from ...filtering.density import impractical_order, measure_window
from ...filtering.engine import Engine, EngineSettings
from ...filtering.kernel_stepper import gains_from_wide_rows
from ...filtering.polynomial import LOWEST_ORDER, FilterPolynomial, choose_order
from ...models.hamiltonian import FunctionHamiltonian, Hamiltonian
from ...parallel.layout import RandomBlocks
from .. import tuning
from ..footprint import basis_capacity
from ..krylov.basis import Basis
from ..options import Options
from ..window import OTHER_METHOD, Job, Pairs, find_window, is_blurred
from .snapshot import Snapshot

_GROUP_SIZE = 48
_ORDER_OVERESTIMATE = 2  # measure_window reckons with a low cut-off; a high one takes half the order


def engine_settings(hamiltonian: Hamiltonian, options: Options) -> tuple[EngineSettings, int]:
    """How to run the filter, and the block size. Collective."""
    compiled = hamiltonian.is_stored and options.kernel == "compiled"
    if options.single and not compiled:
        raise InputError("single precision needs a stored matrix, and this operator is matrix-free")
    splits = "both" if compiled else "columns" if isinstance(hamiltonian, FunctionHamiltonian) else "rows"
    prefers_wide = compiled and not hamiltonian.is_complex and gains_from_wide_rows(hamiltonian)
    shape = tuning.choose_shape(options, hamiltonian.layout.size, hamiltonian.layout.comm.size, splits, prefers_wide)
    return EngineSettings(shape.column_groups, compiled, options.single, shape.wide, options.threads), shape.block_size


def solve_filtered(job: Job, search_type: type["FilteredSearch"]) -> Pairs:
    """Collective."""
    # A recurrence keeps its block size, so on other ranks the grid has to suit that.
    options = replace(job.options, block_size=job.resume_from.block_size) if job.resume_from else job.options
    settings, block_size = engine_settings(job.hamiltonian, options)
    _warn_of_waste(job, settings, block_size)
    plain_path = "petsc" if job.hamiltonian.is_stored else "matrix-free"
    while True:
        with job.monitor.phase("kernel set-up"):
            engine = Engine(job.hamiltonian, job.bounds, settings)
        search = None
        try:
            search = search_type(job, engine, block_size)
            job.details |= {
                "block_size": block_size,
                "grid": f"{job.hamiltonian.layout.comm.size // settings.column_groups}x{settings.column_groups}",
                "kernel": kernel.chosen_path() if settings.compiled else plain_path,
            }
            return _unless_blurred(job, find_window(job, search))
        except SpectrumEscaped:
            job.monitor.say("the filter grew, so a level lies outside the bounds: widening them")
            job.bounds = job.bounds.widened()
            job.target = job.bounds.padded_end(job.end) if job.end else job.target
        finally:
            engine.destroy()
            if search is not None:
                search.shell.destroy()


def _unless_blurred(job: Job, pairs: Pairs) -> Pairs:
    if is_blurred(job, pairs):
        raise MethodUnsuited(f"the largest entries of H blur the levels near the target for a filter. {OTHER_METHOD}")
    return pairs


def _warn_of_waste(job: Job, settings: EngineSettings, block_size: int) -> None:
    layout = job.hamiltonian.layout
    cores_on_rows = layout.comm.size // settings.column_groups * settings.threads
    cores = layout.comm.size * settings.threads
    needed_rows = (
        tuning.FEWEST_ROWS_PER_CORE * cores_on_rows if cores_on_rows > 1 else tuning.FEWEST_ROWS_PER_RANK * cores
    )
    if cores > 1 and layout.size < needed_rows:
        job.monitor.warn(f"too little work: {layout.size} rows for {cores} cores; fewer would cost fewer CPU hours")
    elif block_size < settings.column_groups:
        job.monitor.warn(f"too little work: {settings.column_groups} column groups share {block_size} column(s)")
    elif settings.column_groups > 1 and block_size > tuning.widest_block(job.options.nev):
        job.monitor.warn(
            f"too little work: a block of {block_size} is wasteful for nev = {job.options.nev}; "
            "use fewer ranks, with --threads"
        )
    if settings.threads > 1 and not (settings.compiled and kernel.has_threads()):
        job.monitor.warn("the filter runs on one thread a rank: only the kernel, built with OpenMP, has threads")


class FilteredSearch(ABC):
    """Finds the eigenvectors of P(H̃) down to a level that is sure to cover the window."""

    def __init__(self, job: Job, engine: Engine, block_size: int) -> None:
        self.job, self.block_size = job, block_size
        self.probe_count = max(block_size, 4)
        self.random = RandomBlocks(engine.layout, 4)
        self.found: Array = np.empty(0)  # P at the converged vectors, which lead the basis, in descending order
        self.searches = 0  # with the present filter
        self.capacity = basis_capacity(job, block_size)
        self._engine = engine
        self._products_before, self._filtered_vectors = job.hamiltonian.products, 0
        self._needs_wider_window = False
        self.window_is_resolved = True
        if job.resume_from is None:
            self._design()
        else:
            self._take_up(job.resume_from)
        self.shell = job.hamiltonian.backend.shell(engine.layout, self.apply)

    def _design(self) -> None:
        """Steps 2 and 3 of the paper: measure the density of states, and choose the order."""
        job, options, size = self.job, self.job.options, self._engine.layout.size
        sigma = job.bounds.rescaled(job.target)
        levels = tuning.design_levels(options, size, self.block_size)
        if options.order is None:
            cutoff = options.cutoff or tuning.choose_cutoff(levels, self.block_size, self.capacity)
            self.expected_vectors = tuning.expected_vectors(levels, self.block_size, cutoff)
            affordable = max(job.budget.highest_order(self.expected_vectors), LOWEST_ORDER)
            highest_order = min(tuning.highest_practical_order(size, levels), _ORDER_OVERESTIMATE * affordable)
            with job.monitor.phase("density of states"):
                window = measure_window(self._engine, sigma, levels, self.probe_count, highest_order)
            order = choose_order(sigma, window.radius, cutoff)
            if order > affordable and window.resolved:
                raise self._over_budget()
            self.window_is_resolved = window.resolved
            job.details |= {"cutoff": cutoff, "density": window.density}
        else:
            order, self.expected_vectors = options.order, tuning.expected_vectors(levels, self.block_size, 0.3)
        self._use(FilterPolynomial(sigma, order))

    def _take_up(self, saved: Snapshot) -> None:
        self._use(FilterPolynomial(self.job.bounds.rescaled(self.job.target), saved.order))
        self.found, self.searches, self.random.drawn = saved.found, saved.searches, saved.draws
        self.expected_vectors, self.window_is_resolved = saved.expected_vectors, saved.window_is_resolved

    def _use(self, polynomial: FilterPolynomial) -> None:
        self.polynomial, self.found, self.searches = polynomial, np.empty(0), 0
        # Below the side lobes lie countless levels. At the lowest order the whole spectrum is fair game.
        self.floor = polynomial.side_lobe + 0.02 if polynomial.order > LOWEST_ORDER else -np.inf
        self.job.details["order"] = polynomial.order
        self.job.monitor.say(f"filter of order {polynomial.order}, block size {self.block_size}")

    def apply(self, block: Array) -> Array:
        self._filtered_vectors += block.shape[1]
        if not self.job.budget.covers(self.job.hamiltonian.products - self._products_before, self._filtered_vectors):
            raise self._over_budget()
        with self.job.monitor.phase("filter"):
            return self._engine.apply(self.polynomial.recurrence, block)

    def limits(self, radius: float) -> tuple[float, float]:
        return -np.inf, self.polynomial.lowest_within(radius / self.job.bounds.scale)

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

    def _widen_window(self) -> None:
        share = (self.found >= self.floor).sum() / self.job.options.nev
        order = max(LOWEST_ORDER, int(self.polynomial.order * np.clip(0.7 * share, 0.125, 0.6)))
        self.job.monitor.say("the filter's window holds too few levels: widening it")
        self._use(FilterPolynomial(self.polynomial.sigma, order))

    def _groups(self, count: int) -> list[int]:
        """H mixes only vectors of nearly equal P, so cut the columns at wide gaps in P."""
        cuts = [0]
        if not self.job.options.single:  # there, only one group makes the vectors orthonormal again
            gaps = -np.diff(self.found[:count])
            for first in range(_GROUP_SIZE, count - _GROUP_SIZE // 2, _GROUP_SIZE):
                widest = first + int(gaps[first : first + _GROUP_SIZE // 3].argmax())
                if gaps[widest] > 1e-5:
                    cuts.append(widest + 1)
        return [*cuts, count]

    def _over_budget(self) -> MethodUnsuited:
        return MethodUnsuited(f"the filter would take longer than a direct method. {OTHER_METHOD}")

    def stalled(self) -> MethodUnsuited:
        return MethodUnsuited(f"the search does not converge; {impractical_order()}")

    def explain_inaccuracy(self) -> str:
        cure = "--precision double" if self.job.options.single else "--method shift-invert"
        return f"Use {cure}, or a larger --tol."
