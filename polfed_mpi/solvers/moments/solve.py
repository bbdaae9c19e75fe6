"""One call from an operator to all its levels. All collective."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...backends.interface import Backend
from ...errors import InputError, MethodUnsuited
from ...filtering.bounds import Bounds
from ...models.circuits.propagator import Propagator
from ...models.circuits.unitary_model import UnitaryModel
from ...models.hamiltonian import GUESSED_ENTRIES_PER_ROW, Hamiltonian
from ...models.model import Model
from ...models.problem import Problem
from ...parallel.collective import ranks_on_this_node
from ...parallel.node import free_bytes
from ...parallel.resources import MemoryBudget
from ...parallel.runtime import Comm
from ...parallel.stop import StopRequest
from ..baselines.dense import reduce_on_root
from ..circle.dense import all_phases
from ..finished import WholeCheckpoint
from ..info import result_of
from ..methods import answer_of
from ..monitor import Monitor
from ..request.costs import PATIENCE, Budget
from ..request.footprint import matrix_bytes
from ..request.prepared import Prepared
from ..request.scales import Units
from ..result import Eigenpairs
from ..resumable import State
from ..solve import check_shape, checked_backend_for, taken_up, unless_finished
from ..steps.job import Job, Pairs
from . import costs
from .kinds import Energies, Phases
from .options import ARGUMENTS, NARROWEST_BLOCK, SpectrumOptions
from .run import find_levels
from .state import MomentState

_CAYLEY_GAIN = 32  # for each row: the norm of the Hermitian matrix that stands for a unitary one, at most
_LEAST_DENSITY = 1 / math.pi  # for each row: that of levels spread evenly in angle
_MOST_DENSE_ROWS = 46340  # LAPACK counts their square in 32 bits
_LARGE_OFFSET = 100  # half-widths, beyond which a matrix-free product has too few digits for the moments


def check_spectrum_request(problem: Problem, options: SpectrumOptions) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to start with."""
    comm, memory = problem.comm, MemoryBudget(problem.comm, options.max_memory)
    backend = checked_backend_for(problem, options)
    check_shape(problem.size, replace(options, nev=problem.size), comm.size)
    if choose_spectrum_method(problem, options, comm.size, backend, _left_on_one_rank(comm, memory)) == "dense":
        needed = _dense_bytes(problem) + 3 * matrix_bytes(problem, backend)
        memory.require_on_one_rank(needed, f"a dense matrix of {problem.size} rows", "Use --method moments.")
        if problem.size > _MOST_DENSE_ROWS:
            raise InputError(f"{problem.size} rows overflow LAPACK's 32-bit counts. Use --method moments.")
        return "dense"
    block_size = options.block_size or NARROWEST_BLOCK
    least = costs.moments_bytes(problem, _LEAST_DENSITY * problem.size, block_size, comm.size, backend)
    memory.require(least, f"the spectrum of {problem.size} rows", "Give the job more memory or nodes.")
    return "moments"


def choose_spectrum_method(
    problem: Problem | Model, options: SpectrumOptions, ranks: int, backend: Backend, memory: float
) -> str:
    """The method to start with, given the bytes that are free. Not collective."""
    if not options.leaves_method_open:
        return "dense" if options.method == "dense" else "moments"
    if isinstance(problem, Problem):
        is_unitary, work = problem.is_unitary, problem.work
    else:
        is_unitary, work = (True, problem.work()) if isinstance(problem, UnitaryModel) else (False, 0.0)
    entries = problem.nonzeros or work or GUESSED_ENTRIES_PER_ROW * problem.size
    by_moments = costs.usual_seconds(problem.size, entries, problem.is_complex) / (ranks * options.threads)
    is_faster = costs.dense_seconds(problem.size, problem.is_complex, is_unitary) < by_moments
    return "dense" if is_faster and _dense_fits(problem, memory - 3 * matrix_bytes(problem, backend)) else "moments"


def _left_on_one_rank(comm: Comm, memory: MemoryBudget) -> int:
    return min(memory.left(), int(comm.bcast(free_bytes(ranks_on_this_node(comm)))))


def _dense_bytes(problem: Problem | Model) -> int:
    is_unitary = problem.is_unitary if isinstance(problem, Problem) else isinstance(problem, UnitaryModel)
    return costs.dense_bytes(problem.size, problem.is_complex) * (2 if is_unitary else 1)  # with its Cayley transform


def _dense_fits(problem: Problem | Model, memory: float) -> bool:
    return problem.size <= _MOST_DENSE_ROWS and _dense_bytes(problem) <= memory


def spectrum_of(
    problem: Problem,
    options: SpectrumOptions,
    progress: bool = False,
    *,
    warn: bool = True,
    stop: StopRequest | None = None,
    checkpoint: WholeCheckpoint | None = None,
) -> Eigenpairs:
    comm = problem.comm
    monitor, memory = Monitor(comm.rank, progress, warn), MemoryBudget(comm, options.max_memory)
    method, options = check_spectrum_request(problem, options), replace(options, nev=problem.size)
    monitor.say(f"{problem.name}: all {problem.size} levels by {method} on {comm.size} rank(s)")

    def run(hamiltonian: Hamiltonian, marks: Array, saved: State | None) -> Eigenpairs:
        units = Units(*saved.details["units"]) if saved and hamiltonian.is_stored else None
        with Prepared(problem, hamiltonian, monitor, memory, units) as prepared:
            if method == "dense" and saved is None:
                return _result(prepared, "dense", *_by_dense(prepared, options))
            job = _job(prepared, options, saved if isinstance(saved, MomentState) else None)
            if checkpoint:
                saving = taken_up(prepared, options, checkpoint, marks, job.resume_from)
                job.checkpoint, job.fingerprint = checkpoint, marks
                job.details = (job.resume_from.details if job.resume_from else {}) | saving.details
            return _by_moments_or_dense(prepared, options, job)

    return unless_finished(run, problem, options, monitor, stop, checkpoint)


def _job(prepared: Prepared, options: SpectrumOptions, saved: MomentState | None) -> Job:
    if not (prepared.hamiltonian.is_stored or prepared.problem.is_unitary):
        bounds = prepared.bounds()
        if prepared.problem.noise or bounds.magnitude > _LARGE_OFFSET * bounds.half_width:
            prepared.store()  # moments need products that are exact to double precision
    if saved is not None and list(prepared.units) != saved.details["units"]:
        prepared.monitor.warn("on these ranks the operator's offset rounds differently: starting anew")
        saved = None
    return replace(prepared.job(options, saved.bounds if saved else None), resume_from=saved)


def _by_moments_or_dense(prepared: Prepared, options: SpectrumOptions, job: Job) -> Eigenpairs:
    problem = prepared.problem
    may_go_dense = options.leaves_method_open and _dense_fits(problem, _left_on_one_rank(problem.comm, prepared.memory))
    if may_go_dense:
        job.budget = Budget(PATIENCE * costs.dense_seconds(problem.size, problem.is_complex, problem.is_unitary))
    kind = Phases(job) if problem.is_unitary else Energies(job)
    try:
        values, errors = find_levels(job, kind, lambda value: f"{prepared.units.outward(value):.8g}")
    except MethodUnsuited as error:
        if not may_go_dense:
            raise
        prepared.monitor.say(f"{str(error).split('. ')[0]}: going on with dense")
    else:
        return _result(prepared, "moments", job, values, errors)
    return _result(prepared, "dense", *_by_dense(prepared, options))


def _by_dense(prepared: Prepared, options: SpectrumOptions) -> tuple[Job, Array, Array]:
    """LAPACK's errors grow slowly with the size, and are relative to the largest level."""
    problem, hamiltonian = prepared.problem, prepared.hamiltonian
    with prepared.monitor.phase("LAPACK"):
        if isinstance(hamiltonian, Propagator):
            values, job, gain = all_phases(hamiltonian), prepared.job(options), _CAYLEY_GAIN * (problem.size + 10.0)
        else:
            reduced = reduce_on_root(hamiltonian)
            values = problem.comm.bcast(reduced and reduced.levels)
            job = prepared.job(options, Bounds(float(values[0]), float(values[-1])))
            gain = 16 + 4 * math.sqrt(problem.size)
    return job, values, np.full(problem.size, max(math.ulp(1.0) * gain, 4 * problem.noise) * job.bounds.magnitude)


def _result(prepared: Prepared, method: str, job: Job, values: Array, errors: Array) -> Eigenpairs:
    if prepared.walls is not None:
        job.monitor.warn("the largest entries of H set the errors of all levels, also of those that do not feel them")
    layout = job.hamiltonian.layout
    no_vectors = np.empty((layout.local_size, 0), complex if prepared.problem.is_complex else float)
    result = result_of(prepared, answer_of(prepared, method, job, Pairs(values, errors, no_vectors)))
    info = result.info
    info["options"] = {name: info["options"][name] for name in ARGUMENTS}
    info |= {"spectrum_min": float(result.values[0]), "spectrum_max": float(result.values[-1])}
    info["errors_are_estimates"] = True
    info.pop("target", None)
    return result
