"""`polfed_mpi.solve`: the solvers and the checkpoint behind one call."""

import os
from functools import partial
from typing import Any

from .models.problem import as_problem
from .parallel.runtime import Comm
from .solvers.request.options import DEFAULT_NEV, Options
from .solvers.result import Eigenpairs
from .solvers.solve import check_request, solve_problem
from .storage.checkpoints.resuming import run_resumably


def solve(
    H: Any,
    nev: int = DEFAULT_NEV,
    target: float | str | None = None,
    *,
    energy_density: float | None = None,
    interval: tuple[float, float] | None = None,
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
    backend: str = "auto",
    scratch: str | os.PathLike[str] | None = None,
    size: int | None = None,
    comm: Comm | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: str | float | None = None,
) -> Eigenpairs:
    """Find exactly the `nev` eigenpairs of `H` nearest the target, or all in an interval. Collective.

    H:              a model, a scipy or numpy matrix, a PETSc Mat, a matrix file, a LinearOperator, or
                    a function that returns H @ block for a block of shape (size, columns). It is
                    Hermitian, or a unitary model; then phases take the place of energies
    target:         "middle" (the default), "dos-peak", "median" (dense only) or an energy
    energy_density: in place of a target: 0 is the lowest level and 1 the highest
    interval:       (low, high), in place of nev and a target: every pair between these energies, ends included
    method:         "auto", "band", "polfed", "krylov-schur", "shift-invert" or "dense"
    precision:      "double", or "single" to run the filter in float32
    tol:            the largest residual, in half-widths of the spectrum (1e-10; 1e-5 in single)
    order, cutoff, block_size: override the filter's automatic design
    grid:           row parts × column groups, as "2x4" or (2, 4)
    threads:        threads of each rank
    max_memory:     a limit for all ranks together, as "8G" or in bytes
    kernel:         "compiled", or "petsc" for the plain reference path
    petsc_options:  for PETSc and SLEPc, such as "-eps_view -st_mat_mumps_icntl_7 2"
    backend:        "petsc" or "embedded" (scipy and numpy); by default PETSc wherever it can serve
    scratch:        a folder for the vectors of the method band or of an interval, in place of memory
    size:           the length of the vectors, if H is a function
    comm:           the ranks that share the solve; by default all, or a PETSc Mat's own
    progress:       show progress on standard error
    checkpoint:     a folder to save in and resume from; delete it once the result is safe
    time_limit:     with a checkpoint: seconds from this call, or text as for SLURM, such as "23:30:00"

    Raises InputError for a request that is wrong or cannot fit, and SolverError if it cannot be met.
    With a checkpoint, SIGTERM, SIGUSR1 and the time limit save it and raise Stopped.
    """
    options = Options(
        nev=nev, target=target, energy_density=energy_density, method=method, precision=precision, tol=tol,
        order=order, cutoff=cutoff, block_size=block_size, grid=grid, threads=threads, max_memory=max_memory,
        kernel=kernel, petsc_options=petsc_options, backend=backend, scratch=scratch, interval=interval,
    )  # fmt: skip
    run, make_problem = partial(solve_problem, progress=progress), partial(as_problem, H, comm, size)
    return run_resumably(run, check_request, make_problem, options, checkpoint, time_limit)
