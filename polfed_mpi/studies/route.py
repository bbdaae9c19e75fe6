"""How the windows of a point's realizations are found: each by a solve, or all from one whole spectrum."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from ..errors import InputError
from ..models.problem import Problem
from ..solvers.circle.request import refuse_what_does_not_apply
from ..solvers.moments import costs
from ..solvers.moments.options import NARROWEST_BLOCK, TIGHTEST_TOLERANCE, SpectrumOptions
from ..solvers.moments.solve import check_spectrum_request, choose_spectrum_method
from ..solvers.request.footprint import least_bytes, matrix_bytes
from ..solvers.request.options import Options
from ..solvers.solve import backend_for, check_request, check_shape

# Rough seconds on one core
_ANY_REALIZATION, _ANY_WINDOW = 1e-3, 0.05
_WINDOW_ENTRY = 1.5e-9  # for each entry of H, and each row
_WITH_VECTORS = 1.4  # times LAPACK's time for the levels
_PEAK_DENSITY = 2.0  # levels per unit of angle, for each row; about that of a chain


@dataclass(frozen=True)
class Route:
    problem: Problem
    windows: list[Options]
    method: str  # the one to start with
    finds_all: bool = False  # one whole spectrum serves all windows
    levels_only: SpectrumOptions | None = None  # if that needs no vectors

    @property
    def runs_alone(self) -> bool:
        """Whether a realization is plain LAPACK in one process, without PETSc."""
        return self.finds_all and self.method == "dense" and not self.problem.is_unitary

    @property
    def has_a_way_round(self) -> bool:
        """Whether each window could be solved by itself, should the moments fail."""
        if self.method != "moments" or (self.levels_only and self.levels_only.method == "moments"):
            return False  # a study that names the method gets no other
        return not any(counts_levels(each, self.problem.size) for each in self.windows)

    @property
    def seconds(self) -> float:
        """For one realization on one core; only the proportions matter."""
        problem = self.problem
        size, entries = problem.size, problem.nonzeros or problem.work
        if self.method == "moments":
            return costs.usual_seconds(size, entries, problem.is_complex)
        if self.method == "dense":
            for_levels = costs.dense_seconds(size, problem.is_complex, problem.is_unitary)
            return _ANY_REALIZATION + for_levels * (1 if self.levels_only else _WITH_VECTORS)
        return len(self.windows) * (_ANY_WINDOW + _WINDOW_ENTRY * size * entries)

    def least_bytes(self, ranks: int) -> float:
        problem, options = self.problem, self.windows[0]
        backend = backend_for(problem, options)
        if self.method == "moments":
            return costs.moments_bytes(problem, _PEAK_DENSITY * problem.size, NARROWEST_BLOCK, ranks, backend)
        if self.levels_only:
            return costs.dense_bytes(problem.size, problem.is_complex) + 3 * matrix_bytes(problem, backend)
        if options.interval:
            options = options.for_slice(1)
        elif self.finds_all and problem.is_unitary:
            options = replace(options, nev=problem.size)
        # `auto` leaves the band method for POLFED wherever memory is short.
        is_leaner = (options.method, self.method) == ("auto", "band") and not problem.is_unitary
        return least_bytes(problem, "polfed" if is_leaner else self.method, options, ranks, backend)


def counts_levels(options: Options, size: int) -> bool:
    """Whether a window is defined by the places of its levels among all."""
    return options.target == "median" or (options.nev == size and not options.interval)


def _can_be_cut(options: Options) -> bool:
    """Whether the levels alone tell which of them a window holds."""
    return options.target != "dos-peak" and not options.interval


def choose_route(problem: Problem, windows: list[Options], needs_vectors: bool, by_moments: bool) -> Route:
    """Refuses what cannot be done. Collective."""
    options = windows[0]
    for each in windows if problem.is_unitary else ():
        refuse_what_does_not_apply(problem, each)
    if by_moments:
        return _by_moments(problem, windows, needs_vectors)
    may_cut = all(map(_can_be_cut, windows))
    levels_only = _for_levels(options) if may_cut and not needs_vectors else None

    def by_levels() -> Route:
        """Ranks serve a sweep best with a realization each, so the method is the best for one."""
        assert levels_only is not None
        backend = backend_for(problem, options)
        if choose_spectrum_method(problem, levels_only, 1, backend, math.inf) == "dense":
            with suppress(InputError):
                check_spectrum_request(problem, by_lapack := replace(levels_only, method="dense"))
                return Route(problem, windows, "dense", True, by_lapack)
        return Route(problem, windows, check_spectrum_request(problem, levels_only), True, levels_only)

    def by_dense() -> Route:
        return Route(problem, windows, check_request(problem, replace(options, method="dense")), True)

    if levels_only and options.nev <= problem.size and any(counts_levels(each, problem.size) for each in windows):
        return by_levels()
    try:
        methods = [check_request(problem, each) for each in windows]
    except InputError as error:
        if not needs_vectors or not any(counts_levels(each, problem.size) for each in windows):
            raise
        raise InputError(
            'with observables, nev = "all" and target = "median" need a dense matrix; drop the observables, or '
            f"ask for a window in the middle. Here {error}"
        ) from None
    if "dense" in methods:
        return by_levels() if levels_only else Route(problem, windows, "dense", may_cut)
    one_by_one = Route(problem, windows, methods[0])
    if len(windows) > 1 and may_cut and options.leaves_method_open:
        with suppress(InputError):  # if the whole spectrum does not fit
            return min(one_by_one, by_levels() if levels_only else by_dense(), key=lambda route: route.seconds)
    return one_by_one


def _by_moments(problem: Problem, windows: list[Options], needs_vectors: bool) -> Route:
    """For a study that names the method."""
    options = windows[0]
    if needs_vectors:
        raise InputError("the method moments finds no eigenvectors; drop the observables, or choose another method")
    if not all(map(_can_be_cut, windows)):
        raise InputError("in a study, the method moments takes neither an interval nor the target dos-peak")
    if options.filter_settings:
        raise InputError(f"in a study, {options.filter_settings[0]} does not apply to the method moments")
    check_shape(problem.size, options, problem.comm.size)
    levels_only = replace(SpectrumOptions.like(options), method="moments", tol=options.tol)
    return Route(problem, windows, check_spectrum_request(problem, levels_only), True, levels_only)


def _for_levels(options: Options) -> SpectrumOptions | None:
    """None if the study names a method or a filter of its own."""
    if options.method not in ("auto", "dense") or options.filter_settings:
        return None
    if options.tol is not None and options.tol < TIGHTEST_TOLERANCE:
        return SpectrumOptions.like(replace(options, method="dense"))
    return replace(SpectrumOptions.like(options), tol=options.tol)
