"""One call from a Hamiltonian to its eigenpairs."""

from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from .. import __version__
from ..backends.choice import checked_backend, choose_backend
from ..errors import InputError
from ..filtering.bounds import Bounds, find_bounds
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem, require_indexable
from ..parallel.blas import blas_threads
from ..parallel.resources import MemoryBudget, oversubscription_warning, peak_memory
from ..parallel.stop import StopRequest
from .baselines.dense import DenseSpectrum
from .baselines.krylov_schur import KrylovSchurSearch
from .baselines.shift_invert import solve_shift_invert
from .footprint import dense_bytes, require_room
from .monitor import Monitor
from .options import Options
from .polfed.filtered import solve_filtered
from .polfed.search import LanczosSearch
from .polfed.snapshot import Checkpoint, fingerprint
from .result import Eigenpairs
from .target import target_energy
from .tuning import choose_method
from .window import Job, Pairs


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
    method, backend = check_request(problem, options), choose_backend(options.backend, problem.is_complex)
    if warning := oversubscription_warning(comm, options.threads):
        monitor.warn(warning)
    monitor.say(f"{problem.name}: {problem.size} rows, {options.nev} pairs by {method} on {comm.size} rank(s)")
    with ExitStack() as cleanup:
        cleanup.enter_context(blas_threads(options.threads))
        cleanup.enter_context(backend.users_options(options.petsc_options))
        with monitor.phase("assembly"):
            hamiltonian = problem.build(backend)
        cleanup.callback(hamiltonian.destroy)
        if stop is not None:
            hamiltonian.stop_if_asked = partial(stop.check, comm)
        if checkpoint is None:
            job, pairs = _run(method, hamiltonian, options, monitor, memory)
        else:
            job = _resumable_job(hamiltonian, options, monitor, memory, checkpoint)
            pairs = solve_filtered(job, LanczosSearch)
    info = _describe(problem, method, job)
    return Eigenpairs(*pairs, problem.fields, info, hamiltonian.layout, problem.basis)


def check_shape(size: int, options: Options, ranks: int) -> None:
    if options.nev > size:
        raise InputError(f"nev is {options.nev}, but the matrix has only {size} levels; lower --nev")
    if options.grid is not None and (needed := options.grid[0] * options.grid[1]) != ranks:
        raise InputError(f"the grid {options.grid[0]}x{options.grid[1]} needs {needed} rank(s), not {ranks}")


def check_request(problem: Problem, options: Options) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to use. Collective."""
    memory = MemoryBudget(problem.comm, options.max_memory)
    backend = checked_backend(problem.comm, options.backend, problem.is_complex, options.petsc_options)
    require_indexable(problem, backend)
    check_shape(problem.size, options, problem.comm.size)
    method = choose_method(options, problem.size, dense_bytes(problem.size, options.nev, backend), memory.left())
    if method == "shift-invert":
        if backend.lacks_factorization:
            raise InputError(f"{backend.lacks_factorization}; use --method polfed, or --backend embedded")
        if not problem.nonzeros:
            raise InputError("shift-invert factorizes H, so it needs a stored matrix; use method='polfed'")
    require_room(problem, method, options.nev, memory, backend)
    return method


def _fresh_job(
    hamiltonian: Hamiltonian, options: Options, monitor: Monitor, memory: MemoryBudget, bounds: Bounds | None = None
) -> Job:
    with monitor.phase("bounds"):
        bounds = bounds or find_bounds(hamiltonian)
        return Job(hamiltonian, options, bounds, target_energy(hamiltonian, bounds, options), monitor, memory)


def _run(
    method: str, hamiltonian: Hamiltonian, options: Options, monitor: Monitor, memory: MemoryBudget
) -> tuple[Job, Pairs]:
    if method == "dense":
        with monitor.phase("LAPACK"):
            spectrum = DenseSpectrum(hamiltonian)
            bounds = Bounds(float(spectrum.levels[0]), float(spectrum.levels[-1]))
            job = _fresh_job(hamiltonian, options, monitor, memory, bounds)
            return job, spectrum.nearest(job)
    job = _fresh_job(hamiltonian, options, monitor, memory)
    if method == "shift-invert":
        return job, solve_shift_invert(job)
    return job, solve_filtered(job, LanczosSearch if method == "polfed" else KrylovSchurSearch)


def _resumable_job(
    hamiltonian: Hamiltonian, options: Options, monitor: Monitor, memory: MemoryBudget, checkpoint: Checkpoint
) -> Job:
    marks = fingerprint(hamiltonian)
    saved = checkpoint.saved_snapshot(marks)
    if saved is None:
        job = _fresh_job(hamiltonian, options, monitor, memory)
        return replace(job, details={"resumes": 0, "resumed_matvecs": 0}, checkpoint=checkpoint, fingerprint=marks)
    monitor.say(f"resuming from the checkpoint at Lanczos step {saved.steps}")
    monitor.add_earlier(saved.phase_seconds)
    hamiltonian.products += saved.matvecs
    details = saved.details | {"resumes": saved.details["resumes"] + 1, "resumed_matvecs": saved.matvecs}
    return Job(hamiltonian, options, saved.bounds, saved.target, monitor, memory, details, checkpoint, marks, saved)


def _describe(problem: Problem, method: str, job: Job) -> dict[str, Any]:
    options, comm = job.options, problem.comm
    phases = comm.bcast(job.monitor.seconds_by_phase())
    return {
        "model": problem.name,
        "model_parameters": problem.parameters,
        "operator": problem.operator,
        "matrix_checksum": problem.checksum,
        "size": problem.size,
        "options": {
            name: value for name, value in asdict(options).items() if name not in ("clamp_target", "record_convergence")
        },
        "method": method,
        "backend": job.hamiltonian.backend.name,
        "nev": options.nev,
        "target": job.target,
        "tol": options.tolerance,
        "precision": options.precision,
        "spectrum_min": job.bounds.lowest,
        "spectrum_max": job.bounds.highest,
        "complete": True,
        **job.details,
        "ranks": comm.size,
        "threads": options.threads,
        "matvecs": job.hamiltonian.products,
        "filter_seconds": phases.get("filter", 0.0),
        "total_seconds": sum(phases.values()),
        "phase_seconds": phases,
        "peak_memory_bytes": peak_memory(comm),
        "versions": {"polfed_mpi": __version__, **job.hamiltonian.backend.versions()},
    }
