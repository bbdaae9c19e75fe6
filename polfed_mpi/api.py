"""`solve`, `spectrum` and `density_of_states`: the solvers and their checkpoints, each behind one call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .arrays import Array
from .errors import InputError
from .models.problem import Problem, as_problem
from .parallel.runtime import Comm
from .parallel.stop import StopRequest
from .solvers.density import smooth_density
from .solvers.driver import solve_problem
from .solvers.methods.choice import check_request
from .solvers.request.options import DEFAULT_NEV, DENSITY_MOMENTS, DENSITY_POINTS, Options, SpectrumOptions
from .solvers.result import Eigenpairs
from .storage.checkpoints.checkpoint import FolderCheckpoint, open_checkpoint
from .units import parse_seconds
from .validation import real_number, shown


def solve(
    H: Any,
    nev: int = DEFAULT_NEV,
    target: float | str | None = None,
    *,
    energy_density: float | None = None,
    interval: tuple[float, float] | None = None,
    method: str = "auto",
    recurrence: str = "auto",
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
    """Find the `nev` eigenpairs of `H` nearest a target, or all those in an interval.

    An eigenpair is a level E with its eigenvector u. The answer is checked: every pair meets the tolerance, and no
    level between them is missing. Most calls need only `H`, `nev` and `target`; the other arguments tune the work.
    Messages spell the arguments as the command line does, such as `--max-memory` for `max_memory`.

    Under MPI the call is collective: every rank (process) must make it, with the same arguments.

    Args:
        H: The operator: a model from `polfed_mpi.models`, a scipy sparse matrix, a numpy array, an operator of QuSpin,
            QuTiP or Qiskit, a PETSc `Mat`, the name of a matrix file, a scipy `LinearOperator`, or a function that
            returns `H @ block` for an array of shape `(size, columns)`. It must be Hermitian, or one of the unitary
            models. For those, phases φ with U u = exp(iφ) u take the place of energies.
        nev: How many eigenpairs to find.
        target: The energy that they are nearest to: a number within the spectrum, or a name. `"middle"`, the default,
            is halfway between the lowest and the highest level, or the phase 0. `"dos-peak"` is where the levels are
            densest. `"median"` takes the levels that are central by index, and needs the method `"dense"`.
        energy_density: In place of `target`: a place in the spectrum, from 0 at the lowest level to 1 at the highest.
        interval: In place of `nev` and `target`: `(low, high)`, for every pair between these energies, ends included.
        method: `"band"` and `"polfed"` apply a filter, a polynomial of H that singles out the wanted levels.
            `"krylov-schur"` is a slower cross-check on the same filter. `"shift-invert"` factorizes H, and `"dense"`
            diagonalizes it with LAPACK. `"auto"` picks one, and goes on to another if that gives up.
        recurrence: What the method `"band"` runs. `"chebyshev"` is a polynomial of H. `"split"` divides by the
            diagonal, which is several times faster at strong disorder; it needs stored entries, and selects `"band"`.
            `"auto"` takes the one that is predicted to be faster.
        precision: `"double"`, or `"single"` to run the filter in float32, which is faster and gives fewer digits.
            It needs a Hermitian H whose entries are stored.
        tol: The largest residual ‖Hu − Eu‖, in half-widths of the spectrum: half the distance from the lowest level
            to the highest, or 1 for a unitary. The default is 1e-10, and 1e-5 in single precision.
        order: The degree of POLFED's filter. By default it is chosen from the density of states.
        cutoff: In place of `order`: the filter's value at the outermost wanted level, from 0.15 to 0.95 of its peak.
        block_size: How many vectors pass through the filter together. Under `"auto"`, this, `order`, `cutoff` and
            single precision each select `"polfed"`, unless `scratch` is given.
        grid: How the ranks share the filter's work, as row parts × column groups: `"2x4"` or `(2, 4)`. The product
            must be the number of ranks.
        threads: The threads of each rank, for the filter and for BLAS.
        max_memory: A limit for all ranks together, in bytes or as text such as `"8G"`. By default, what is free.
        kernel: `"compiled"`, or `"petsc"` for the back end's plain products, which are slow and serve as a reference.
        petsc_options: Options for PETSc and SLEPc during this solve, such as `"-eps_view"`.
        backend: The library that holds the matrix and the vectors: `"petsc"`, or `"embedded"` for scipy and numpy.
            `"auto"` follows the variable `POLFED_MPI_BACKEND`, and otherwise takes PETSc wherever it can hold H.
        scratch: A folder on a fast disk, where the method `"band"` or an interval keeps its vectors to save memory.
        size: The number of rows, if `H` is a function.
        comm: The MPI communicator of the ranks that share the solve: by default all, or a PETSc matrix's own.
            `MPI.COMM_SELF` gives each rank a solve of its own.
        progress: Whether to show progress on standard error: a bar on a terminal, and otherwise a line every 30 s.
        checkpoint: A folder in which the solve saves its work as it goes, and from which the same call resumes. The
            folder stays, with the finished result in it, until you delete it. Only `"band"` and `"polfed"` save
            before they finish.
        time_limit: With a checkpoint, when to save and stop: seconds from this call, or text such as `"90s"`,
            `"1.5h"` or SLURM's `"23:30:00"`.

    Returns:
        The pairs, in ascending order of their levels.

    Raises:
        InputError: The request is wrong, or cannot fit in memory.
        SolverError: The tolerance was not met, or a level may be missing. No partial answer is returned.
        Stopped: With a checkpoint, the time limit, SIGTERM or SIGUSR1 ended the solve. The same call goes on.

    Example:
        >>> H = pm.models.xxz(L=10, W=3.0, seed=1)
        >>> pairs = pm.solve(H, nev=4, target=0.0)
        >>> pairs.values.round(3).tolist()
        [-0.046, -0.013, -0.009, 0.044]
        >>> pairs.vectors.shape
        (252, 4)
        >>> len(pm.solve(H, interval=(-0.5, 0.5)).values)
        31
    """
    options = Options(
        nev=nev, target=target, energy_density=energy_density, method=method, precision=precision, tol=tol,
        order=order, cutoff=cutoff, block_size=block_size, grid=grid, threads=threads, max_memory=max_memory,
        kernel=kernel, petsc_options=petsc_options, backend=backend, scratch=scratch, interval=interval,
        recurrence=recurrence,
    )  # fmt: skip
    with _open_problem(H, comm, size, options, checkpoint, time_limit) as (problem, request, stop, folder):
        return solve_problem(problem, request, progress, stop=stop, checkpoint=folder)


def spectrum(
    H: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    block_size: int | None = None,
    grid: str | tuple[int, int] | None = None,
    threads: int = 1,
    max_memory: str | int | None = None,
    kernel: str = "compiled",
    backend: str = "auto",
    size: int | None = None,
    comm: Comm | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: str | float | None = None,
) -> Eigenpairs:
    """Find all levels of `H`, or all phases of a unitary, without eigenvectors.

    This is for whatever needs the whole spectrum, such as a spectral form factor. A large H takes only the memory of
    the sparse matrix and a few dozen vectors. Degenerate levels come with all their copies. Under MPI the call is
    collective.

    Args:
        H: The operator, as for `solve`.
        method: `"moments"` works from products of H with a few random vectors, and `"dense"` calls LAPACK. `"auto"`
            takes the faster, and turns to `"dense"` if the moments give up and the dense matrix fits in memory.
        tol: The largest error of a level, in half-widths of the spectrum or in radians. The default is 1e-9, and the
            least is 1e-11.
        block_size: How many random vectors to start with: 4 or more, and 4 by default on one rank. More are added
            if degenerate levels need them.
        grid: How the ranks share the products, as for `solve`. By default they split the rows of a stored H.
        threads: The threads of each rank.
        max_memory: A limit for all ranks together, in bytes or as text such as `"8G"`.
        kernel: `"compiled"`, or `"petsc"` for the slow reference, as for `solve`.
        backend: `"auto"`, `"petsc"` or `"embedded"`, as for `solve`.
        size: The number of rows, if `H` is a function.
        comm: The MPI communicator of the ranks that share the work; by default all.
        progress: Whether to show progress on standard error.
        checkpoint: A folder to save in and resume from, as for `solve`. It cannot go with the method `"dense"`.
        time_limit: With a checkpoint, when to save and stop, as for `solve`.

    Returns:
        A result whose `values` are all levels in ascending order. Its `residuals` estimate the error of each, and
        its `vectors` have no columns.

    Raises:
        InputError: The request is wrong, or cannot fit in memory.
        SolverError: Some levels could not be told apart. A short list is never returned.
        Stopped: With a checkpoint, the time limit or a signal ended the work. The same call goes on.

    Example:
        >>> levels = pm.spectrum(pm.models.xxz(L=10, W=3.0, seed=1)).values
        >>> len(levels), levels[[0, -1]].round(3).tolist()
        (252, [-9.504, 6.959])
    """
    options = SpectrumOptions(
        method=method, tol=tol, block_size=block_size, grid=grid, threads=threads, max_memory=max_memory, kernel=kernel,
        backend=backend,
    )  # fmt: skip
    with _open_problem(H, comm, size, options, checkpoint, time_limit) as (problem, request, stop, folder):
        return solve_problem(problem, request, progress, stop=stop, checkpoint=folder)


def density_of_states(
    H: Any,
    *,
    moments: int = DENSITY_MOMENTS,
    points: int = DENSITY_POINTS,
    probes: int | None = None,
    threads: int = 1,
    max_memory: str | int | None = None,
    backend: str = "auto",
    size: int | None = None,
    comm: Comm | None = None,
) -> tuple[Array, Array]:
    """Estimate the smoothed number of levels per unit of energy, without finding any level.

    It shows where the spectrum lies and how many levels an interval holds, for far less work than a solve. The
    estimate comes from random vectors with a fixed seed, so it has some noise, but is the same in every run. Under
    MPI the call is collective.

    Args:
        H: The operator, as for `solve`. For a unitary the energies are phases.
        moments: The resolution. Each level is blurred over about π / moments half-widths of the spectrum, or as many
            radians. The work grows in proportion.
        points: The number of energies.
        probes: How many random vectors to average over; the noise falls as one over the square root. The default is
            4 for a large H, and up to 256 for a small one.
        threads: The threads of each rank.
        max_memory: A limit for all ranks together, in bytes or as text such as `"8G"`.
        backend: `"auto"`, `"petsc"` or `"embedded"`, as for `solve`.
        size: The number of rows, if `H` is a function.
        comm: The MPI communicator of the ranks that share the work; by default all.

    Returns:
        Two arrays: the centres of `points` equal bins that cover the spectrum, and the mean density in each bin.

    Raises:
        InputError: The request is wrong or cannot fit in memory, or all levels are equal.

    Example:
        The density adds up to the number of levels.

        >>> energies, density = pm.density_of_states(pm.models.xxz(L=10, W=3.0, seed=1))
        >>> round(float(density.sum() * (energies[1] - energies[0])))
        252
    """
    options = Options(threads=threads, max_memory=max_memory, backend=backend)
    return smooth_density(as_problem(H, comm, size), options, moments, points, probes)


@contextmanager
def _open_problem(
    H: Any, comm: Comm | None, size: int | None, options: Options, checkpoint: object, time_limit: str | float | None
) -> Iterator[tuple[Problem, Options, StopRequest | None, FolderCheckpoint | None]]:
    """The problem and its options; and with a checkpoint, the request to stop and the locked folder. Collective."""
    if checkpoint is None:
        if time_limit is not None:
            raise InputError("time_limit needs a checkpoint, or the work would be lost")
        yield as_problem(H, comm, size), options, None, None
        return
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(f"checkpoint must name a folder, not {shown(checkpoint)}")
    if isinstance(time_limit, str):
        time_limit = parse_seconds(time_limit)
    stop = StopRequest(None if time_limit is None else real_number("time_limit", time_limit, 0))
    with stop.listening():
        problem, options = as_problem(H, comm, size), options.resumable()
        check_request(problem, options)  # before any file is made
        with open_checkpoint(Path(checkpoint), problem, options, stop) as folder:
            yield problem, options, stop, folder
