"""Runs the methods on one window of levels, until one answers. All collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..arrays import Array
from ..errors import InputError, PolfedError, ScratchFailure, SolverError
from .band.solve import solve_by_band
from .band.state import BandState
from .baselines.dense import solve_dense
from .baselines.krylov_schur import KrylovSchurSearch
from .baselines.shift_invert import solve_shift_invert
from .circle.dense import solve_dense_unitary
from .polfed.filtered import solve_filtered
from .polfed.search import LanczosSearch
from .request.choice import Attempt, attempts
from .request.options import Options
from .request.prepared import Prepared
from .resumable import Checkpoint, State
from .steps.job import Job, Pairs

_ITERATIVE: dict[str, Callable[[Job], Pairs]] = {
    "band": solve_by_band,
    "polfed": partial(solve_filtered, search_type=LanczosSearch),
    "krylov-schur": partial(solve_filtered, search_type=KrylovSchurSearch),
    "shift-invert": solve_shift_invert,
}


class Answer(NamedTuple):
    method: str
    job: Job
    pairs: Pairs  # in the user's units


class Saving(NamedTuple):
    """A solve's checkpoint, and what it held at the start."""

    checkpoint: Checkpoint
    fingerprint: Array
    saved: State | None
    details: dict[str, Any]  # on this run and the earlier ones


def find_pairs(prepared: Prepared, options: Options, first: str, saving: Saving | None = None) -> Answer:
    """`first` is the method to start with, from `choose_method`."""
    if saving is not None:
        return _resumably(prepared, options, first, saving)
    failures: dict[str, PolfedError] = {}
    for attempt in attempts(first, prepared, options):
        if failures:
            prepared.monitor.say(f"going on with {attempt.method}")
        outcome = _attempt(prepared, options, attempt)
        if isinstance(outcome, Answer):
            return outcome
        failures[attempt.method] = outcome
    earliest = next(iter(failures.values()))
    if len(failures) == 1 or isinstance(earliest, InputError):
        raise earliest
    raise SolverError("no method could answer. " + " ".join(f"[{name}] {why}" for name, why in failures.items()))


def _attempt(prepared: Prepared, options: Options, attempt: Attempt) -> Answer | PolfedError:
    """An error that is the method's own is returned. One that any method would meet is raised."""
    if options.scratch and attempt.method != "band":
        prepared.monitor.warn(f"auto turns to {attempt.method}, which works in memory and not in the scratch folder")
    if attempt.method == "shift-invert":
        prepared.store()
    job = None if attempt.method == "dense" else replace(prepared.job(options), budget=attempt.budget)
    try:
        if job is None:
            job, pairs = (solve_dense_unitary if prepared.problem.is_unitary else solve_dense)(prepared, options)
        else:
            pairs = _ITERATIVE[attempt.method](job)
    except ScratchFailure:
        raise
    except (InputError, SolverError) as error:
        return error.with_traceback(None)  # which would keep the method's arrays alive
    return answer_of(prepared, attempt.method, job, pairs)


def _resumably(prepared: Prepared, options: Options, method: str, saving: Saving) -> Answer:
    saved = saving.saved
    job = prepared.job(options, saved.bounds if saved else None)
    job.checkpoint, job.fingerprint, job.details = saving.checkpoint, saving.fingerprint, dict(saving.details)
    if saved is not None:
        method = "band" if isinstance(saved, BandState) else "polfed"
        job.details = saved.details | saving.details
        job.bounds, job.target, job.resume_from = saved.bounds, saved.target, saved
    return answer_of(prepared, method, job, _ITERATIVE[method](job))


def answer_of(prepared: Prepared, method: str, job: Job, pairs: Pairs) -> Answer:
    return Answer(method, job, Pairs(*prepared.units.pairs_outward(pairs.values, pairs.residuals), pairs.vectors))
