"""One call from a Hamiltonian to its eigenpairs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from .. import __version__
from ..backends.choice import checked_backend, choose_backend
from ..errors import InputError, PolfedError, ScratchFailure, SolverError
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem, require_indexable
from ..parallel.blas import blas_threads
from ..parallel.resources import MemoryBudget, oversubscription_warning, peak_memory
from ..parallel.stop import StopRequest
from .band.solve import solve_by_band
from .band.state import BandState
from .baselines.dense import solve_dense
from .baselines.krylov_schur import KrylovSchurSearch
from .baselines.shift_invert import solve_shift_invert
from .choice import Attempt, attempts, choose_method
from .footprint import require_room
from .monitor import Monitor
from .options import Options
from .polfed.filtered import solve_filtered
from .polfed.search import LanczosSearch
from .prepared import Prepared
from .result import Eigenpairs
from .resumable import Checkpoint, fingerprint
from .scales import Units
from .window import Job, Pairs

_ITERATIVE: dict[str, Callable[[Job], Pairs]] = {
    "band": solve_by_band,
    "polfed": partial(solve_filtered, search_type=LanczosSearch),
    "krylov-schur": partial(solve_filtered, search_type=KrylovSchurSearch),
    "shift-invert": solve_shift_invert,
}
_INTERNAL_OPTIONS = ("clamp_target", "side", "record_convergence", "must_resume")


def solve_problem(
    problem: Problem,
    options: Options,
    progress: bool = False,
    *,
    warn: bool = True,
    stop: StopRequest | None = None,
    checkpoint: Checkpoint | None = None,
) -> Eigenpairs:
    """Collective."""
    comm = problem.comm
    monitor, memory = Monitor(comm.rank, progress, warn), MemoryBudget(comm, options.max_memory)
    method = check_request(problem, options)
    monitor.say(f"{problem.name}: {problem.size} rows, {options.nev} pairs by {method} on {comm.size} rank(s)")
    with assembled(problem, options, monitor) as hamiltonian:
        if stop is not None:
            hamiltonian.stop_if_asked = partial(stop.check, comm)
        if checkpoint is not None:
            return _solve_resumably(problem, hamiltonian, options, monitor, memory, checkpoint, method)
        with Prepared(problem, hamiltonian, monitor, memory, None) as prepared:
            return solve_prepared(prepared, options, method)


@contextmanager
def assembled(problem: Problem, options: Options, monitor: Monitor) -> Iterator[Hamiltonian]:
    """H on its back end, with the threads and PETSc options in force. Collective."""
    backend = choose_backend(options.backend, problem.is_complex)
    if warning := oversubscription_warning(problem.comm, options.threads):
        monitor.warn(warning)
    with ExitStack() as cleanup:
        cleanup.enter_context(blas_threads(options.threads))
        cleanup.enter_context(backend.users_options(options.petsc_options))
        with monitor.phase("assembly"):
            hamiltonian = problem.build(backend)
        cleanup.callback(hamiltonian.destroy)
        yield hamiltonian


def check_shape(size: int, options: Options, ranks: int) -> None:
    if options.nev > size:
        raise InputError(f"nev is {options.nev}, but the matrix has only {size} levels; lower --nev")
    if options.grid is not None and (needed := options.grid[0] * options.grid[1]) != ranks:
        raise InputError(f"the grid {options.grid[0]}x{options.grid[1]} needs {needed} rank(s), not {ranks}")


def check_request(problem: Problem, options: Options) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to start with. Collective."""
    memory = MemoryBudget(problem.comm, options.max_memory)
    backend = checked_backend(problem.comm, options.backend, problem.is_complex, options.petsc_options)
    require_indexable(problem, backend)
    check_shape(problem.size, options, problem.comm.size)
    method = choose_method(problem, options, problem.comm.size, backend, memory.left())
    if method == "shift-invert" and backend.lacks_factorization:
        raise InputError(f"{backend.lacks_factorization}; use --method polfed, or --backend embedded")
    require_room(problem, method, options, memory, backend)
    return method


def solve_prepared(prepared: Prepared, options: Options, first: str) -> Eigenpairs:
    """Runs the methods that choice.py offers, until one answers. `first` is from `check_request`. Collective."""
    failures: dict[str, PolfedError] = {}
    for attempt in attempts(first, prepared, options):
        if failures:
            prepared.monitor.say(f"going on with {attempt.method}")
        outcome = _attempt(prepared, options, attempt)
        if isinstance(outcome, Eigenpairs):
            return outcome
        failures[attempt.method] = outcome
    earliest = next(iter(failures.values()))
    if len(failures) == 1 or isinstance(earliest, InputError):
        raise earliest
    raise SolverError("no method could answer. " + " ".join(f"[{name}] {why}" for name, why in failures.items()))


def _attempt(prepared: Prepared, options: Options, attempt: Attempt) -> Eigenpairs | PolfedError:
    """An error that is the method's own is returned. One that any method would meet is raised."""
    if attempt.method == "shift-invert":
        prepared.store()
    job = None if attempt.method == "dense" else replace(prepared.job(options), budget=attempt.budget)
    try:
        if job is None:
            job, pairs = solve_dense(prepared, options)
        else:
            pairs = _ITERATIVE[attempt.method](job)
    except ScratchFailure:
        raise
    except (InputError, SolverError) as error:
        return error.with_traceback(None)  # which would keep the method's arrays alive
    return _result(prepared, attempt.method, job, pairs)


def _solve_resumably(
    problem: Problem, hamiltonian: Hamiltonian, options: Options, monitor: Monitor, memory: MemoryBudget,
    checkpoint: Checkpoint, method: str,
) -> Eigenpairs:  # fmt: skip
    marks = fingerprint(hamiltonian)
    saved = checkpoint.saved_snapshot(marks)
    if isinstance(saved, BandState) and options.method == "polfed":
        raise InputError("the checkpoint holds a solve by the method band: go on with that, or choose another folder")
    if saved is not None:
        method = "band" if isinstance(saved, BandState) else "polfed"
    units = None if saved is None else Units(*saved.details.get("units", ()))
    with Prepared(problem, hamiltonian, monitor, memory, units) as prepared:
        job = replace(prepared.job(options, saved.bounds if saved else None), checkpoint=checkpoint, fingerprint=marks)
        if saved is None:
            job.details = {"resumes": 0, "resumed_matvecs": 0, "units": list(prepared.units)}
        else:
            monitor.say(f"resuming from the checkpoint at {saved.step_name} {saved.steps}")
            monitor.add_earlier(saved.phase_seconds)
            job.hamiltonian.products += saved.matvecs
            job.details = saved.details | {"resumes": saved.details["resumes"] + 1, "resumed_matvecs": saved.matvecs}
            job.bounds, job.target, job.resume_from = saved.bounds, saved.target, saved
        return _result(prepared, method, job, _ITERATIVE[method](job))


def _result(prepared: Prepared, method: str, job: Job, pairs: Pairs) -> Eigenpairs:
    problem, info = prepared.problem, _describe(prepared, method, job, pairs)
    values, residuals = prepared.units.pairs_outward(pairs.values, pairs.residuals)
    return Eigenpairs(values, residuals, pairs.vectors, problem.fields, info, job.hamiltonian.layout, problem.basis)


def _energies(units: Units, job: Job, pairs: Pairs) -> dict[str, float]:
    """Those for the report, in the user's units. The levels found may show an end better than the bounds do."""
    lowest, highest = pairs.values.min(initial=job.bounds.lowest), pairs.values.max(initial=job.bounds.highest)
    energies = {"target": (job.target, highest, lowest)[job.end], "spectrum_min": lowest, "spectrum_max": highest}
    if "shift" in job.details:
        energies["shift"] = job.details["shift"]
    return {name: float(units.outward(energy)) for name, energy in energies.items()}


def _describe(prepared: Prepared, method: str, job: Job, pairs: Pairs) -> dict[str, Any]:
    problem, options, comm = prepared.problem, job.options, prepared.problem.comm
    phases = comm.bcast(job.monitor.seconds_by_phase())
    return {
        "model": problem.name,
        "model_parameters": problem.parameters,
        "operator": problem.operator,
        "matrix_checksum": problem.checksum,
        "size": problem.size,
        "options": {name: value for name, value in asdict(options).items() if name not in _INTERNAL_OPTIONS},
        "method": method,
        "backend": job.hamiltonian.backend.name,
        "nev": options.nev,
        "tol": options.tolerance,
        "precision": options.precision,
        "complete": True,
        **{name: value for name, value in job.details.items() if name != "units"},
        **_energies(prepared.units, job, pairs),
        "ranks": comm.size,
        "threads": options.threads,
        "matvecs": job.hamiltonian.products,
        "filter_seconds": phases.get("filter", 0.0),
        "total_seconds": sum(phases.values()),
        "phase_seconds": phases,
        "peak_memory_bytes": peak_memory(comm),
        "versions": {"polfed_mpi": __version__, **job.hamiltonian.backend.versions()},
    }
