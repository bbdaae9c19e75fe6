"""How the windows of a point's realizations are found: each by a solve, or all from one whole spectrum."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from ..errors import InputError
from ..models.problem import Problem
from ..solvers.methods.choice import check_options, check_request, choose_method, least_bytes, usual_seconds
from ..solvers.methods.moments.costs import moments_cost
from ..solvers.request.costs import Outlook, Workload
from ..solvers.request.options import TIGHTEST_SPECTRUM_TOLERANCE, Options, SpectrumOptions
from ..solvers.systems.unitary import check_unitary_options

_AROUND_LAPACK, _AROUND_A_SOLVE = 1e-3, 0.05  # rough seconds, beside the method's own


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
    def can_solve_windows_singly(self) -> bool:
        """Whether each window could be solved by itself, should the moments fail."""
        if self.method != "moments" or (self.levels_only and self.levels_only.method == "moments"):
            return False  # a study that names the method gets no other
        return not any(counts_levels(each, self.problem.size) for each in self.windows)

    def _workload(self, ranks: int) -> Workload:
        """The workload of one solve: for the whole spectrum, or for a window."""
        options = self.levels_only or self.windows[0]
        if options.interval:
            options = options.for_slice(1)
        elif self.finds_all and self.problem.is_unitary:
            options = replace(options, nev=self.problem.size)
        return Workload(self.problem, options, ranks)

    @property
    def seconds(self) -> float:
        """The rough time of one realization on one rank; only the proportions matter."""
        seconds = usual_seconds("polfed" if self.method == "shift-invert" else self.method, self._workload(1))
        if self.finds_all or self.method == "dense":
            return _AROUND_LAPACK + seconds
        return len(self.windows) * (_AROUND_A_SOLVE + seconds)

    def least_bytes(self, ranks: int) -> float:
        """The memory that one realization needs on so many ranks."""
        work = self._workload(ranks)
        if self.method == "moments":  # whose least is for evenly spread levels
            return max(least_bytes("moments", work), moments_cost(work, Outlook.usual(work)).memory)
        # `auto` leaves the band method for POLFED wherever memory is short.
        is_leaner = (work.options.method, self.method) == ("auto", "band") and not self.problem.is_unitary
        return least_bytes("polfed" if is_leaner else self.method, work)


def counts_levels(options: Options, size: int) -> bool:
    """Whether a window is defined by the places of its levels among all."""
    return options.target == "median" or (options.nev == size and not options.interval)


def _can_be_cut(options: Options) -> bool:
    """Whether the levels alone tell which of them a window holds."""
    return options.target != "dos-peak" and not options.interval


def choose_route(problem: Problem, windows: list[Options], needs_vectors: bool, by_moments: bool) -> Route:
    """The fastest way to these windows. What cannot be done is refused. Collective."""
    options = windows[0]
    for each in windows if problem.is_unitary else ():
        check_unitary_options(problem, each)
    if by_moments:
        return _by_moments(problem, windows, needs_vectors)
    may_cut = all(map(_can_be_cut, windows))
    levels_only = _for_levels(options) if may_cut and not needs_vectors else None

    def by_levels() -> Route:
        """Ranks serve a sweep best with a realization each, so the method is the best for one."""
        assert levels_only is not None
        if choose_method(Workload(problem, levels_only, 1), math.inf) == "dense":
            with suppress(InputError):
                check_request(problem, by_lapack := replace(levels_only, method="dense"))
                return Route(problem, windows, "dense", True, by_lapack)
        return Route(problem, windows, check_request(problem, levels_only), True, levels_only)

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
    """The route of a study that names the method moments."""
    options = windows[0]
    if needs_vectors:
        raise InputError("the method moments finds no eigenvectors; drop the observables, or choose another method")
    if not all(map(_can_be_cut, windows)):
        raise InputError("in a study, the method moments takes neither an interval nor the target dos-peak")
    if options.filter_settings:
        raise InputError(f"in a study, {options.filter_settings[0]} does not apply to the method moments")
    check_options(Workload(problem, options, problem.comm.size))
    levels_only = replace(SpectrumOptions.like(options), method="moments", tol=options.tol)
    return Route(problem, windows, check_request(problem, levels_only), True, levels_only)


def _for_levels(options: Options) -> SpectrumOptions | None:
    """The options for all levels, in place of these. None if the study names a method or a filter of its own."""
    if options.method not in ("auto", "dense") or options.filter_settings:
        return None
    if options.tol is not None and options.tol < TIGHTEST_SPECTRUM_TOLERANCE:
        return SpectrumOptions.like(replace(options, method="dense"))
    return replace(SpectrumOptions.like(options), tol=options.tol)
