"""One call from a Hamiltonian to its eigenpairs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from ..arrays import Array
from ..backends.choice import checked_backend, choose_backend
from ..backends.embedded.backend import EmbeddedBackend
from ..backends.interface import Backend
from ..errors import InputError
from ..models.circuits.propagator import Propagator
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem, require_indexable
from ..parallel.blas import blas_threads
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.stop import StopRequest
from .band.scratch import require_scratch
from .band.state import BandState
from .circle.finish import for_the_user
from .circle.request import refuse_what_does_not_apply
from .finished import Finished, WholeCheckpoint, restored
from .info import result_of
from .interval.sweep import solve_interval
from .methods import Saving, find_pairs
from .monitor import Monitor
from .request.choice import choose_method
from .request.footprint import require_room
from .request.options import Options
from .request.prepared import Prepared
from .request.scales import Units
from .result import Eigenpairs
from .resumable import Checkpoint, State, fingerprint


def solve_problem(
    problem: Problem,
    options: Options,
    progress: bool = False,
    *,
    warn: bool = True,
    stop: StopRequest | None = None,
    checkpoint: WholeCheckpoint | None = None,
) -> Eigenpairs:
    """Collective."""
    comm = problem.comm
    monitor, memory = Monitor(comm.rank, progress, warn), MemoryBudget(comm, options.max_memory)
    method = check_request(problem, options)
    wanted = "all pairs in [{:.10g}, {:.10g}]".format(*options.interval) if options.interval else None
    monitor.say(
        f"{problem.name}: {problem.size} rows, {wanted or f'{options.nev} pairs by {method}'} on {comm.size} rank(s)"
    )

    def run(hamiltonian: Hamiltonian, marks: Array, saved: State | None) -> Eigenpairs:
        units = None if saved is None else Units(*saved.details.get("units", ()))
        with Prepared(problem, hamiltonian, monitor, memory, units) as prepared:
            saving = taken_up(prepared, options, checkpoint, marks, saved) if checkpoint else None
            return solve_prepared(prepared, options, method, saving)

    return unless_finished(run, problem, options, monitor, stop, checkpoint)


def unless_finished(
    run: Callable[[Hamiltonian, Array, State | None], Eigenpairs], problem: Problem, options: Options,
    monitor: Monitor, stop: StopRequest | None, checkpoint: WholeCheckpoint | None,
) -> Eigenpairs:  # fmt: skip
    """The checkpoint's result, or else that of `run`, which is saved there. Collective.

    `run` gets H, its fingerprint, and the state to go on from.
    """
    with assembled(problem, options, monitor) as hamiltonian:
        if stop is not None:
            hamiltonian.stop_if_asked = partial(stop.check, problem.comm)
        if checkpoint is None:
            return run(hamiltonian, np.empty(0), None)
        marks = fingerprint(hamiltonian)
        saved = checkpoint.saved_state(marks)
        if isinstance(saved, Finished):
            return restored(saved, checkpoint, problem, hamiltonian, options, monitor)
        pairs = run(hamiltonian, marks, saved)
    checkpoint.save_result(pairs)
    return pairs


def backend_for(problem: Problem, options: Options) -> Backend:
    """A unitary operator needs one only for its vectors, which are real under time reversal."""
    if problem.is_unitary:
        return EmbeddedBackend(not problem.has_time_reversal)
    return choose_backend(options.backend, problem.is_complex)


def checked_backend_for(problem: Problem, options: Options) -> Backend:
    """As `backend_for`, once the options are known to apply and the indices to fit. Collective."""
    if problem.is_unitary:
        refuse_what_does_not_apply(problem, options)
        return backend_for(problem, options)
    backend = checked_backend(problem.comm, options.backend, problem.is_complex, options.petsc_options)
    require_indexable(problem, backend)
    return backend


@contextmanager
def assembled(problem: Problem, options: Options, monitor: Monitor) -> Iterator[Hamiltonian]:
    """H on its back end, with the threads and PETSc options in force. Collective."""
    backend = backend_for(problem, options)
    if warning := oversubscription_warning(problem.comm, options.threads):
        monitor.warn(warning)
    with ExitStack() as cleanup:
        cleanup.enter_context(blas_threads(options.threads))
        cleanup.enter_context(backend.users_options(options.petsc_options))
        with monitor.phase("assembly"):
            hamiltonian = problem.build(backend)
        cleanup.callback(hamiltonian.destroy)
        if isinstance(hamiltonian, Propagator):
            hamiltonian.use(compiled=options.kernel == "compiled", threads=options.threads)
        yield hamiltonian


def check_shape(size: int, options: Options, ranks: int) -> None:
    if options.interval is None and options.nev > size:
        raise InputError(f"nev is {options.nev}, but the matrix has only {size} levels; ask for {size} or fewer")
    if options.grid is not None and (needed := options.grid[0] * options.grid[1]) != ranks:
        raise InputError(f"the grid {options.grid[0]}x{options.grid[1]} needs {needed} rank(s), not {ranks}")


def check_request(problem: Problem, options: Options) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to start with. Collective."""
    if options.interval is not None:  # its levels are not counted yet, so the least that a slice can need
        if options.scratch:
            require_scratch(options.scratch, 0, problem.comm)
        options = options.for_slice(1, within=options.interval)
    memory = MemoryBudget(problem.comm, options.max_memory)
    backend = checked_backend_for(problem, options)
    check_shape(problem.size, options, problem.comm.size)
    method = choose_method(problem, options, problem.comm.size, backend, memory.left())
    if method == "shift-invert" and backend.lacks_factorization:
        raise InputError(f"{backend.lacks_factorization}; use --method polfed, or --backend embedded")
    require_room(problem, method, options, memory, backend)
    return method


def solve_prepared(prepared: Prepared, options: Options, first: str, saving: Saving | None = None) -> Eigenpairs:
    """`first` is the method from `check_request`. Collective."""
    if options.interval is None:
        answer = find_pairs(prepared, options, first, saving)
    else:
        answer = solve_interval(prepared, options, saving)
    if prepared.problem.is_unitary:
        answer = answer._replace(pairs=for_the_user(answer.job, answer.pairs))
    return result_of(prepared, answer)


def taken_up(prepared: Prepared, options: Options, checkpoint: Checkpoint, marks: Array, saved: State | None) -> Saving:
    """The products and times of the earlier runs count for this one."""
    if saved is None:
        return Saving(checkpoint, marks, None, {"resumes": 0, "resumed_matvecs": 0, "units": list(prepared.units)})
    if isinstance(saved, BandState) and options.method == "polfed":
        raise InputError("the checkpoint holds a solve by the method band: go on with that, or choose another folder")
    prepared.monitor.say(f"resuming from the checkpoint at {saved.step_name} {saved.steps}")
    prepared.monitor.add_earlier(saved.phase_seconds)
    prepared.hamiltonian.products += saved.matvecs
    details = {"resumes": saved.details["resumes"] + 1, "resumed_matvecs": saved.matvecs, "units": list(prepared.units)}
    return Saving(checkpoint, marks, saved, details)
