"""One call from a Hamiltonian to its eigenpairs."""

from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from ..filtering.bounds import Bounds, find_bounds
from ..models.hamiltonian import Hamiltonian
from ..models.problem import Problem, as_problem
from ..parallel.blas import blas_threads
from ..parallel.resources import MemoryBudget, oversubscription_warning, peak_memory
from ..parallel.runtime import Comm, PETSc, SLEPc, users_petsc_options
from .dense import DenseSpectrum
from .filtered import solve_filtered
from .footprint import dense_bytes, require_room
from .krylov_schur import KrylovSchurSearch
from .monitor import Monitor
from .mumps import require_mumps
from .options import Options
from .polfed import LanczosSearch
from .result import Eigenpairs
from .shift_invert import solve_shift_invert
from .target import target_energy
from .tuning import prefers_dense
from .window import Job, Pairs


def solve(
    H: Any,
    nev: int = 100,
    target: float | str | None = None,
    *,
    energy_density: float | None = None,
    method: str = "auto",
    precision: str = "double",
    tol: float | None = None,
    order: int | None = None,
    cutoff: float | None = None,
    block_size: int | None = None,
    grid: str | tuple[int, int] | None = None,
    threads: int = 1,
    max_memory: str | int | None = None,
    kernel: str = "compiled",
    petsc_options: str = "",
    size: int | None = None,
    comm: Comm | None = None,
    progress: bool = False,
) -> Eigenpairs:
    """Find exactly the `nev` eigenpairs of the Hermitian `H` nearest the target. Collective.

    H:              a model, a scipy or numpy matrix, a PETSc Mat, a matrix file, a LinearOperator, or
                    a function that returns H @ block for a block of shape (size, columns)
    target:         "middle" (the default), "dos-peak", "median" (dense only) or an energy
    energy_density: in place of a target: 0 is the lowest level and 1 the highest
    method:         "auto", "polfed", "krylov-schur", "shift-invert" or "dense"
    precision:      "double", or "single" to run the filter in float32
    tol:            the largest residual, in half-widths of the spectrum (1e-10; 1e-5 in single)
    order, cutoff, block_size: override the filter's automatic design
    grid:           row parts × column groups, as "2x4" or (2, 4)
    threads:        threads of each rank
    max_memory:     a limit for all ranks together, as "8G" or in bytes
    kernel:         "compiled", or "petsc" for the plain reference path
    petsc_options:  for PETSc and SLEPc, such as "-eps_view -st_mat_mumps_icntl_7 2"
    size:           the length of the vectors, if H is a function
    comm:           the ranks that share the solve; by default all, or a PETSc Mat's own
    progress:       show progress on standard error

    Raises InputError for a request that is wrong or cannot fit, and SolverError if it cannot be met.
    """
    options = Options(
        nev, target, energy_density, method, precision, tol, order, cutoff, block_size, grid, threads, max_memory,
        kernel, petsc_options,
    )  # fmt: skip
    return solve_problem(as_problem(H, comm, size), options, progress)


def solve_problem(problem: Problem, options: Options, progress: bool = False, warn: bool = True) -> Eigenpairs:
    """Collective."""
    comm = problem.comm
    monitor, memory = Monitor(comm.rank, progress, warn), MemoryBudget(comm, options.max_memory)
    method = check_request(problem, options)
    if warning := oversubscription_warning(comm, options.threads):
        monitor.warn(warning)
    monitor.say(f"{problem.name}: {problem.size} rows, {options.nev} pairs by {method} on {comm.size} rank(s)")
    with ExitStack() as cleanup:
        cleanup.enter_context(blas_threads(options.threads))
        cleanup.enter_context(users_petsc_options(options.petsc_options))
        with monitor.phase("assembly"):
            hamiltonian = problem.build()
        cleanup.callback(hamiltonian.destroy)
        job, pairs = _run(method, hamiltonian, options, monitor, memory)
    info = _describe(problem, method, job)
    return Eigenpairs(*pairs, problem.fields, info, hamiltonian.layout, problem.basis)


def check_request(problem: Problem, options: Options) -> str:
    """Refuse whatever can be refused without the matrix, and return the method to use. Collective."""
    memory = MemoryBudget(problem.comm, options.max_memory)
    if options.nev > problem.size:
        raise InputError(f"nev is {options.nev}, but the matrix has only {problem.size} levels; lower --nev")
    if options.grid is not None and (ranks := options.grid[0] * options.grid[1]) != problem.comm.size:
        raise InputError(f"the grid {options.grid[0]}x{options.grid[1]} needs {ranks} rank(s), not {problem.comm.size}")
    method = "dense" if options.target == "median" else options.method
    if method == "auto":
        dense = prefers_dense(problem.size, options.nev) and not options.filter_settings
        method = "dense" if dense and dense_bytes(problem.size, options.nev) < memory.left() / 2 else "polfed"
    if method == "shift-invert":
        require_mumps()
        if not problem.nonzeros:
            raise InputError("shift-invert factorizes H, so it needs a stored matrix; use method='polfed'")
    require_room(problem, method, options.nev, memory)
    return method


def _run(
    method: str, hamiltonian: Hamiltonian, options: Options, monitor: Monitor, memory: MemoryBudget
) -> tuple[Job, Pairs]:
    def job_within(bounds: Bounds) -> Job:
        with monitor.phase("bounds"):
            return Job(hamiltonian, options, bounds, target_energy(hamiltonian, bounds, options), monitor, memory)

    if method == "dense":
        with monitor.phase("LAPACK"):
            spectrum = DenseSpectrum(hamiltonian)
            job = job_within(Bounds(float(spectrum.levels[0]), float(spectrum.levels[-1])))
            return job, spectrum.nearest(job)
    with monitor.phase("bounds"):
        job = job_within(find_bounds(hamiltonian))
    if method == "shift-invert":
        return job, solve_shift_invert(job)
    return job, solve_filtered(job, LanczosSearch if method == "polfed" else KrylovSchurSearch)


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
        "versions": {
            "polfed_mpi": __version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
            "numpy": np.__version__,
        },
    }
