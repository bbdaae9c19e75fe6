"""POLFED, in the six steps of docs/explanation/polfed.md. All collective."""

import math
from contextlib import closing

import numpy as np

from ....errors import MethodUnsuited
from ....filtering.density import measure_window
from ....filtering.polynomial import LOWEST_ORDER, choose_order
from ....parallel.layout import RandomBlocks
from ...request import tuning
from ...steps.completeness import WIDEST_TIE, Candidates, distances_of, is_accurate, none_missing
from ...steps.ritz import measure_columns, nearest, rayleigh_ritz, undo_rayleigh_ritz
from ...systems.system import OTHER_METHOD, Job, Pairs
from ...vectors.basis import KrylovBasis
from .costs import USUAL_CUTOFF, basis_capacity
from .lanczos_search import LanczosSearch
from .search import FilterDesign, FilteredSearch, KrylovSchurSearch, over_budget
from .state import PolfedState

_ORDER_OVERESTIMATE = 2  # measure_window reckons with a low cut-off; a high one takes half the order
_MOST_ROUNDS = 40  # each may double the block, so only a search that makes no headway gets this far
_MOST_IDLE_ROUNDS = 2  # in a row, that bring no level nearer than those at hand
_PROBE_SEED = 3
_MIXTURE = 0.02  # a residual under U; any --tol is smaller
_NEAR_MISS = 30  # tolerances: a residual up to this may be mended by a more accurate search
_CLEAR_GAIN = 2  # in products, for which a longer basis is worth its dense work
_FEW_ROWS, _LOW_ORDER = 2000, 32  # a basis of all these rows takes seconds; and the order that serves it


def solve_by_polfed(job: Job, search_type: type[FilteredSearch] = LanczosSearch) -> Pairs:
    """Search, keep the nev nearest pairs, and search again for as long as a nearer level may be missing."""
    job.aim()
    capacity = basis_capacity(job, job.filters().block_size)
    design = design_filter(job, capacity)
    with closing(search_type(job.filters(), design, capacity)) as search:
        progress = _Progress(job)
        while search.round <= _MOST_ROUNDS and progress.idle_rounds < _MOST_IDLE_ROUNDS:
            groups = search.extend()
            if found := form_eigenvectors(job, search.basis, groups):
                progress.note(found)
                if not is_complete(search, found, is_gaining=not progress.idle_rounds):
                    job.monitor.say("the window may lack a level, as when levels are degenerate")
                    undo_rayleigh_ritz(search.basis, found.groups, found.rotations)
                elif is_accurate(job, found):
                    vectors = search.basis.release(found.columns, search.basis.is_real())
                    return Pairs(found.energies, found.residuals, vectors)
                else:
                    _tighten(search, found)
                    progress = _Progress(job)
            search.round += 1
    raise MethodUnsuited(
        f"levels near the target may be still missing after {search.round - 1} searches, as some are highly "
        f"degenerate or nearly so. {OTHER_METHOD}"
    )


def solve_by_krylov_schur(job: Job) -> Pairs:
    return solve_by_polfed(job, KrylovSchurSearch)


def design_filter(job: Job, capacity: int) -> FilterDesign:
    """Steps 2 and 3: measure the density of states at the target, and choose the filter's order for it."""
    filters, options, size = job.filters(), job.options, job.layout.size
    if isinstance(job.saved, PolfedState):
        return FilterDesign(job.saved.order, job.saved.expected_vectors, job.saved.window_is_resolved)
    levels = tuning.design_levels(options, size, filters.block_size)
    if options.order is not None:
        return FilterDesign(options.order, tuning.expected_vectors(levels, filters.block_size, USUAL_CUTOFF))
    cutoff = options.cutoff or tuning.choose_cutoff(levels, filters.block_size, capacity)
    vectors = tuning.expected_vectors(levels, filters.block_size, cutoff)
    affordable = max(job.budget.highest_order(vectors), LOWEST_ORDER)
    highest_order = min(tuning.highest_practical_order(size, levels), _ORDER_OVERESTIMATE * affordable)
    # Without the kernel a product is slow. In a small space, a basis of all rows at a low order beats a high order.
    may_span_all = not job.hamiltonian.is_stored and size <= min(capacity, _FEW_ROWS) and math.isinf(affordable)
    if may_span_all:
        highest_order = min(highest_order, _ORDER_OVERESTIMATE * _CLEAR_GAIN * _LOW_ORDER * size / vectors)
    try:
        with job.monitor.phase("density of states"):
            window = measure_window(filters.engine, filters.sigma, levels, filters.probe_count, highest_order)
    except MethodUnsuited:
        if not may_span_all:
            raise
        window = None
    if window is None or (may_span_all and not window.resolved):
        return FilterDesign(_LOW_ORDER, size)
    order = choose_order(filters.sigma, window.radius, cutoff)
    if order > affordable and window.resolved:
        raise over_budget()
    job.details |= {"cutoff": cutoff, "density": window.density}
    return FilterDesign(order, vectors, window.resolved)


def form_eigenvectors(job: Job, basis: KrylovBasis, groups: list[int]) -> Candidates | None:
    """Step 5: Rayleigh–Ritz on H in each group, or in all as one if that leaves a wanted pair inaccurate.

    None if the basis does not yet hold nev eigenvectors of H.
    """
    if groups[-1] < job.options.nev:
        return None
    with job.monitor.phase("Rayleigh-Ritz"):
        found = _ritz_candidates(job, basis, groups)
        if len(groups) > 2 and not is_accurate(job, found):
            undo_rayleigh_ritz(basis, groups, found.rotations)
            found = _ritz_candidates(job, basis, [0, groups[-1]])
    if job.system.problem.is_unitary and found.residuals.max() > _MIXTURE:
        # Two flat bands at ±δ part only once over half their copies are found, and U has no shift-invert.
        undo_rayleigh_ritz(basis, found.groups, found.rotations)
        return None
    return found


def is_complete(search: FilteredSearch, found: Candidates, is_gaining: bool) -> bool:
    """Step 6: check that no level is missing, with new probes in each round."""
    job = search.job
    with job.monitor.phase("completeness check"):
        probes = RandomBlocks(job.layout, _PROBE_SEED, drawn=search.round - 1).draw(search.filters.probe_count)
        return none_missing(job, search, search.basis, found, probes, is_gaining, search.round)


def _tighten(search: FilteredSearch, found: Candidates) -> None:
    """Start again with a smaller residual under P, which proved to understate that under H; or else give up."""
    job, worst = search.job, found.residuals.max()
    if job.options.single or search.tightening > 1 or worst > _NEAR_MISS * job.residual_limit:
        cure = "--precision double" if job.options.single else "--method shift-invert"
        raise MethodUnsuited(
            f"the worst residual is {worst / job.bounds.half_width:.2g} of the half-width, "
            f"above the tolerance {job.options.tolerance:g}. Use {cure}, or a larger --tol."
        )
    job.monitor.say("a residual narrowly misses the tolerance: searching again, more accurately")
    search.start_again(tightening=2 * float(worst / job.residual_limit) + 8)


def _ritz_candidates(job: Job, basis: KrylovBasis, groups: list[int]) -> Candidates:
    rotations = rayleigh_ritz(job, basis, groups)
    energies, residuals = measure_columns(job, basis, 0, groups[-1])
    offsets = np.copysign(distances_of(job, energies, residuals), energies - job.target)
    chosen = nearest(offsets, job.options.nev, job.end * np.inf if job.end else 0.0)
    columns = chosen[np.argsort(energies[chosen], kind="stable")]
    accurate = energies[residuals <= job.residual_limit]
    return Candidates(columns, energies[columns], residuals[columns], accurate, groups, rotations)


class _Progress:
    """Counts the searches in a row that only add copies, or levels too close together to tell which is nearer."""

    def __init__(self, job: Job) -> None:
        self._job, self.idle_rounds = job, 0
        self._distances = np.full(job.options.nev, np.inf)

    def note(self, found: Candidates) -> None:
        distances = np.sort(distances_of(self._job, found.energies, found.residuals))
        gained = (distances < self._distances - WIDEST_TIE * self._job.bounds.half_width).any()
        self._distances, self.idle_rounds = distances, 0 if gained else self.idle_rounds + 1
