"""Which method `auto` runs, and which it tries next. docs/explanation/methods.md explains the rules."""

from collections.abc import Iterator
from typing import NamedTuple

from ...backends.interface import Backend
from ...models.hamiltonian import GUESSED_ENTRIES_PER_ROW
from ...models.model import Model
from ...models.problem import Problem
from ..band.footprint import is_unitary
from .costs import PATIENCE, Budget, dense_seconds, filter_budget, shift_invert_seconds
from .footprint import dense_bytes, least_bytes
from .options import Options
from .prepared import Prepared

_NOT_WORTH_SAVING = 0.3  # seconds
_PRODUCTS_BEFORE_STORING = 25  # times N: twice what the middle of a smooth spectrum takes
_MOST_ROWS_TO_STORE = 200_000  # reading off the entries takes N products
_BAND_BREAK_EVEN = 3e9  # rows × entries; an estimate, between XXZ chains of L = 16 and 17
_UNITARY_DENSE = 4  # times the price for a real symmetric matrix
_BAND_SHARE = 0.85  # of the memory


class Attempt(NamedTuple):
    method: str
    budget: Budget = Budget()


def prefers_dense(size: int, nev: int) -> bool:
    """The measured break-even: any nev up to 1100 rows, a sixth of 1700 rows, and 45% of a large matrix."""
    return nev / size >= min((size - 1100) / 3500, 0.45)


def prefers_band(size: int, nonzeros: int) -> bool:
    """It saves about five products a row, and its small eigenproblems must cost less than that."""
    return size * (nonzeros or GUESSED_ENTRIES_PER_ROW * size) >= _BAND_BREAK_EVEN


def choose_method(problem: Problem | Model, options: Options, ranks: int, backend: Backend, memory: float) -> str:
    """The method to start with, as far as can be told without the matrix."""
    method, size = "dense" if options.target == "median" else options.method, problem.size
    if method != "auto":
        return method
    if options.scratch:
        return "band"
    may_be_dense = not (options.filter_settings or options.must_resume)
    if may_be_dense and prefers_dense(size, options.nev) and _dense_fits(problem, options, ranks, backend, memory):
        return "dense"
    # In single precision the band's levels have several digits fewer than POLFED's, so only a request gets them.
    if options.has_polfeds_own or options.single or not (is_unitary(problem) or prefers_band(size, problem.nonzeros)):
        return "polfed"
    return "band" if least_bytes(problem, "band", options, ranks, backend) < _BAND_SHARE * memory else "polfed"


def _dense_fits(problem: Problem | Model, options: Options, ranks: int, backend: Backend, memory: float) -> bool:
    """With room to spare."""
    if is_unitary(problem):
        return least_bytes(problem, "dense", options, ranks, backend) < memory / 2
    return dense_bytes(problem.size, options.nev, backend) < memory / 2


def attempts(first: str, prepared: Prepared, options: Options) -> Iterator[Attempt]:
    """Each is tried only if all before it gave up, or did not fit. Collective."""
    by_filter = "band" if first == "band" else "polfed"  # the band itself turns to POLFED where that suits better
    if not options.leaves_method_open:
        yield Attempt(first)
        if first == "band" and not prepared.problem.has_adjoint and prepared.fits("dense", options):
            yield Attempt("dense")  # in place of POLFED, which cannot take over without U†
    elif first == "dense":
        if prepared.walls:  # LAPACK's errors grow with the walls
            yield Attempt("shift-invert")
        yield Attempt("dense")
    elif prepared.problem.is_unitary:
        yield from _for_a_unitary(prepared, options, by_filter)
    elif prepared.hamiltonian.is_stored:
        yield from _for_a_stored_matrix(prepared, options, by_filter)
    else:
        yield from _for_an_operator(prepared, options, by_filter)


def _for_a_stored_matrix(prepared: Prepared, options: Options, by_filter: str) -> Iterator[Attempt]:
    # The factors of a many-body model fill in so much that pricing them would be time lost.
    is_many_body = prepared.problem.basis is not None
    if is_many_body and not options.side:
        yield Attempt(by_filter)
    hamiltonian, nev = prepared.hamiltonian, options.nev
    seconds = {"shift-invert": shift_invert_seconds(hamiltonian, nev)}
    if prepared.fits("dense", options):
        seconds["dense"] = dense_seconds(hamiltonian.layout.size, nev)
    allowed = max(PATIENCE * min(seconds.values()), _NOT_WORTH_SAVING)
    if not (is_many_body or options.side or prepared.walls):
        yield Attempt(by_filter, filter_budget(hamiltonian, allowed, options.threads))
    yield from map(Attempt, seconds if prepared.walls else sorted(seconds, key=seconds.__getitem__))
    if not (is_many_body or options.side):
        yield Attempt(by_filter)


def _for_an_operator(prepared: Prepared, options: Options, by_filter: str) -> Iterator[Attempt]:
    size = prepared.problem.size
    if size <= _MOST_ROWS_TO_STORE or options.side:
        if not (options.side or prepared.walls):
            yield Attempt(by_filter, Budget(_PRODUCTS_BEFORE_STORING * size))
        if prepared.try_to_store():
            yield from _for_a_stored_matrix(prepared, options, by_filter)
            return
    if not options.side:
        yield Attempt(by_filter)
    yield Attempt("dense")


def _for_a_unitary(prepared: Prepared, options: Options, by_filter: str) -> Iterator[Attempt]:
    if not prepared.fits("dense", options):
        yield Attempt(by_filter)
        return
    allowed = PATIENCE * _UNITARY_DENSE * dense_seconds(prepared.problem.size, options.nev)
    yield Attempt(by_filter, filter_budget(prepared.hamiltonian, max(allowed, _NOT_WORTH_SAVING), options.threads))
    yield Attempt("dense")
