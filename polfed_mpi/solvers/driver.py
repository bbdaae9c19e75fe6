"""One call from a problem to its result: choose a method, prepare the operator, run it, and deliver. All collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Protocol

from ..arrays import Array
from ..errors import InputError
from ..models.circuits.propagator import Propagator
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem
from ..parallel.blas import blas_threads
from ..parallel.monitor import Monitor
from ..parallel.resources import MemoryBudget, oversubscription_warning
from ..parallel.stop import StopRequest
from .delivery import deliver, restore_result
from .interval.sweep import solve_interval
from .methods.choice import check_request
from .methods.fallback import find_pairs
from .request.costs import backend_for
from .request.options import Options
from .result import Eigenpairs
from .systems.hermitian import HermitianSystem
from .systems.saving import Checkpoint, Finished, SavedState, Saving, fingerprint
from .systems.system import System
from .systems.unitary import UnitarySystem


class WholeCheckpoint(Checkpoint, Protocol):
    """The checkpoint of a whole request, which ends with its result."""

    measured: dict[str, Array]  # observables, which are saved with the result

    def saved_state(self, fingerprint: Array) -> SavedState | Finished | None:
        """What an earlier run left, if it was for the operator with this fingerprint."""

    def save_result(self, pairs: Eigenpairs, only_if_due: bool = False) -> None:
        """Waits for the disk, and warns if that fails."""


def solve_problem(
    problem: Problem,
    options: Options,
    progress: bool = False,
    *,
    warn: bool = True,
    stop: StopRequest | None = None,
    checkpoint: WholeCheckpoint | None = None,
) -> Eigenpairs:
    """Find the window, the interval or the whole spectrum that the options ask for."""
    options, monitor = options.for_size(problem.size), Monitor(problem.comm.rank, progress, warn)
    method = check_request(problem, options)
    monitor.say(f"{problem.name}: {_in_words(problem, options, method)} on {problem.comm.size} rank(s)")
    with assemble_operator(problem, options, monitor, stop) as hamiltonian:
        saved = checkpoint.saved_state(fingerprint(hamiltonian)) if checkpoint else None
        if isinstance(saved, Finished):
            assert checkpoint is not None
            return restore_result(saved, checkpoint, problem, hamiltonian, options, monitor)
        with prepare_system(problem, hamiltonian, options, monitor, saved) as system:
            saving = _resume(system, options, checkpoint, saved) if checkpoint else None
            if options.interval:
                result = deliver(solve_interval(system, options, saving))
            else:
                result = deliver(find_pairs(system, options, method, saving))
    if checkpoint:
        checkpoint.save_result(result)
    return result


@contextmanager
def assemble_operator(
    problem: Problem, options: Options, monitor: Monitor, stop: StopRequest | None = None
) -> Iterator[Hamiltonian]:
    """Build H on its back end. The threads and the PETSc options are in force for as long as it lives."""
    backend = backend_for(problem, options)
    if warning := oversubscription_warning(problem.comm, options.threads):
        monitor.warn(warning)
    with blas_threads(options.threads), backend.users_options(options.petsc_options):
        with monitor.phase("assembly"):
            hamiltonian = problem.build(backend)
        try:
            if isinstance(hamiltonian, Propagator):
                hamiltonian.use(compiled=options.kernel == "compiled", threads=options.threads)
            if stop is not None:
                hamiltonian.stop_if_asked = partial(stop.check, problem.comm)
            yield hamiltonian
        finally:
            hamiltonian.destroy()


def prepare_system(
    problem: Problem, hamiltonian: Hamiltonian, options: Options, monitor: Monitor, saved: SavedState | None = None
) -> System:
    """Make the operator ready for any method, in the units of the saved state if there is one."""
    memory = MemoryBudget(problem.comm, options.max_memory)
    if problem.is_unitary:
        return UnitarySystem(problem, hamiltonian, monitor, memory)
    return HermitianSystem(problem, hamiltonian, monitor, memory, saved.units if saved else None)


def _resume(system: System, options: Options, checkpoint: Checkpoint, saved: SavedState | None) -> Saving:
    """Let the products and the times of the earlier runs count for this one."""
    if saved is None:
        return Saving(checkpoint, None)
    if (saved.method, options.method) == ("band", "polfed"):
        raise InputError("the checkpoint holds a solve by the method band: go on with that, or choose another folder")
    system.monitor.say(f"resuming from the checkpoint at {saved.step_name} {saved.steps}")
    system.monitor.add_earlier(saved.phase_seconds)
    system.hamiltonian.products += saved.matvecs
    return Saving(checkpoint, saved, saved.details["resumes"] + 1, saved.matvecs)


def _in_words(problem: Problem, options: Options, method: str) -> str:
    if options.is_spectrum:
        return f"all {problem.size} levels by {method}"
    if options.interval:
        return "{} rows, all pairs in [{:.10g}, {:.10g}]".format(problem.size, *options.interval)
    return f"{problem.size} rows, {options.nev} pairs by {method}"
