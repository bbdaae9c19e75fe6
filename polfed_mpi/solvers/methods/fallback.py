"""Runs the methods on one window of levels, or on a whole spectrum, until one answers. All collective."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import NamedTuple

import numpy as np

from ...errors import InputError, MethodUnsuited, PolfedError, ReadFailure, ScratchFailure, SolverError
from ...filtering.bounds import SpectrumEscaped
from ..request.costs import PATIENCE, Budget, Workload
from ..request.options import Options
from ..systems.saving import SavedState, Saving
from ..systems.scales import Walls
from ..systems.system import OTHER_METHOD, ImpossibleRequest, Job, Pairs, System, Unfinished
from .choice import METHOD_TABLE, usual_seconds, walls_come_first
from .dense import require_dense_room
from .shift_invert import fill_of

_NOT_WORTH_SAVING = 0.3  # seconds
_PRODUCTS_BEFORE_STORING = 25  # times N: twice what the middle of a smooth spectrum takes
_MOST_ROWS_TO_STORE = 200_000  # reading off the entries takes N products
_COLUMNS_AT_ONCE = 16


class Attempt(NamedTuple):
    method: str
    budget: Budget = Budget()


class Answer(NamedTuple):
    job: Job
    pairs: Pairs  # in the user's units

    @property
    def method(self) -> str:
        return str(self.job.details["method"])


def find_pairs(system: System, options: Options, first: str, saving: Saving | None = None) -> Answer:
    """Try the methods in turn, from `first` on, or from where the checkpoint has stopped.

    A method returns its pairs, hands over to POLFED, or raises why it gives up. If a level proves to lie outside the
    bounds, it starts again with wider ones. An error that any method would meet ends the solve.
    """
    failures: dict[str, PolfedError] = {}
    for method, budget in _attempts_from(system, options, first, saving.saved if saving else None):
        if failures:
            system.monitor.say(f"{str([*failures.values()][-1]).split('. ')[0]}: going on with {method}")
        with closing(Job(system, options, budget, saving)) as job:
            attempted, saving = method, saving and saving._replace(saved=None)
            job.details.setdefault("method", method)
            while True:
                try:
                    _warn_of_unused_options(job, method)
                    if isinstance(outcome := METHOD_TABLE[method].solve(job), Pairs):
                        return _checked(job, method, outcome)
                    method = _hand_over(job, outcome)
                    del outcome  # POLFED lets go of the known pairs once it has its copy
                except SpectrumEscaped:
                    job.widen_bounds()
                    system.monitor.say("the recurrence grew, so a level lies outside the bounds: widening them")
                except (InputError, SolverError) as error:
                    # What stands in the way of resuming can be mended, and the saved work is worth that.
                    if job.saved or isinstance(error, ImpossibleRequest | ReadFailure | ScratchFailure):
                        raise
                    failures[attempted] = system.explain(error.with_traceback(None))  # which holds the method's arrays
                    break
    earliest = next(iter(failures.values()))
    if len(failures) == 1 or isinstance(earliest, InputError):
        raise earliest
    raise SolverError("no method could answer. " + " ".join(f"[{name}] {why}" for name, why in failures.items()))


def _hand_over(job: Job, unfinished: Unfinished) -> str:
    """Give POLFED the job and the pairs that are known. If there are none, `auto` has simply chosen POLFED."""
    job.monitor.say(f"{unfinished.reason}: going on with POLFED")
    job.known = unfinished.known
    job.details["method" if unfinished.known is None and job.options.method == "auto" else "finished_by"] = "polfed"
    return "polfed"


def _warn_of_unused_options(job: Job, method: str) -> None:
    turns = f"{job.options.method} turns to {method}"
    if job.options.scratch and method != "band":
        job.monitor.warn(f"{turns}, which works in memory and not in the scratch folder")
    if job.options.recurrence == "split" and method != "band":
        job.monitor.warn(f"{turns}, which does not use the split recurrence")
    if job.checkpoint and not (METHOD_TABLE[method].can_save or job.options.is_spectrum):
        job.monitor.warn(f"{turns}, which saves nothing in the checkpoint until it has finished")


def _checked(job: Job, method: str, pairs: Pairs) -> Answer:
    """The answer in the user's units, unless hard walls so widen the spectrum that its tolerance means little."""
    if job.system.walls and job.options.is_spectrum:
        job.monitor.warn("the largest entries of H set the errors of all levels, also of those that do not feel them")
    elif job.system.walls and method != "shift-invert" and _is_blurred(job, job.system.walls, pairs):
        if not METHOD_TABLE[method].is_direct:
            raise MethodUnsuited(
                f"the largest entries of H blur the levels near the target for a filter. {OTHER_METHOD}"
            )
        job.monitor.warn("the largest entries of H blur these levels; --method shift-invert resolves them")
    return Answer(job, Pairs(*job.system.units.pairs_outward(pairs.values, pairs.residuals), pairs.vectors))


def _is_blurred(job: Job, walls: Walls, pairs: Pairs) -> bool:
    """Whether a level's error, about the square of its residual, is large for the rows that its vector lives on."""
    for first in range(0, len(pairs.values), _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        felt = walls.felt_by(job.hamiltonian, pairs.vectors[:, columns])
        if (pairs.residuals[columns] > np.sqrt(job.options.tolerance) * felt).any():
            return True
    return False


def _attempts_from(system: System, options: Options, first: str, saved: SavedState | None) -> Iterator[Attempt]:
    """A saved method comes first, with no budget, and stands for all that could overwrite its checkpoint."""
    if saved is not None:
        yield Attempt(saved.method)
    for attempt in _attempts(system, options, first):
        if saved is None or not METHOD_TABLE[attempt.method].can_save:
            yield attempt


def _attempts(system: System, options: Options, first: str) -> Iterator[Attempt]:
    """Each is tried only if all before it gave up, or did not fit."""
    problem, work = system.problem, system.workload(options)
    if not options.leaves_method_open:
        yield Attempt(first)
        if first == "band" and not problem.has_adjoint and _dense_fits(system, work):
            yield Attempt("dense")  # in place of POLFED, which cannot take over without U†
    elif first == "dense":
        if system.walls and walls_come_first(work, first):  # LAPACK's errors grow with the walls
            yield Attempt("shift-invert")
        yield Attempt("dense")
    elif problem.is_unitary or options.is_spectrum:  # dense is the only other method
        if _dense_fits(system, work):
            yield from (Attempt(first, _budget(work, usual_seconds("dense", work))), Attempt("dense"))
        else:
            yield Attempt(first)
    elif system.hamiltonian.is_stored:
        yield from _for_a_stored_matrix(system, options, first)
    else:
        yield from _for_a_function(system, options, first)


def _for_a_stored_matrix(system: System, options: Options, by_filter: str) -> Iterator[Attempt]:
    # The factors of a many-body model fill in so much that pricing them would be time lost.
    is_many_body = system.problem.basis is not None
    if is_many_body and not options.side:
        yield Attempt(by_filter)
    work = system.workload(options)
    seconds = {"shift-invert": usual_seconds("shift-invert", work, fill_of(system.hamiltonian))}
    if _dense_fits(system, work):
        seconds["dense"] = usual_seconds("dense", work)
    if not (is_many_body or options.side or system.walls):
        yield Attempt(by_filter, _budget(work, min(seconds.values())))
    yield from map(Attempt, seconds if system.walls else sorted(seconds, key=seconds.__getitem__))
    if not (is_many_body or options.side):
        yield Attempt(by_filter)


def _for_a_function(system: System, options: Options, by_filter: str) -> Iterator[Attempt]:
    size = system.problem.size
    if size <= _MOST_ROWS_TO_STORE or options.side:
        if not (options.side or system.walls):
            yield Attempt(by_filter, Budget(_PRODUCTS_BEFORE_STORING * size))
        with suppress(InputError):  # if it does not fit
            system.store()
        if system.hamiltonian.is_stored:
            yield from _for_a_stored_matrix(system, options, by_filter)
            return
    if not options.side:
        yield Attempt(by_filter)
    yield Attempt("dense")


def _budget(work: Workload, direct_seconds: float) -> Budget:
    return Budget.of(max(PATIENCE * direct_seconds, _NOT_WORTH_SAVING), work)


def _dense_fits(system: System, work: Workload) -> bool:
    try:
        require_dense_room(work, system.memory)
    except InputError:
        return False
    return True
