"""`polfed_mpi.spectrum` and `polfed_mpi.density_of_states`."""

import os
from functools import partial
from typing import Any

from .arrays import Array
from .models.problem import as_problem
from .parallel.runtime import Comm
from .solvers.moments.options import DENSITY_MOMENTS, DENSITY_POINTS, SpectrumOptions
from .solvers.moments.smooth import smooth_density
from .solvers.moments.solve import check_spectrum_request, spectrum_of
from .solvers.request.options import Options
from .solvers.result import Eigenpairs
from .storage.checkpoints.resuming import run_resumably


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
    petsc_options: str = "",
    backend: str = "auto",
    size: int | None = None,
    comm: Comm | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: str | float | None = None,
) -> Eigenpairs:
    """Find all N levels of `H`, or all N phases of a unitary, without eigenvectors. Collective.

        levels = pm.spectrum(pm.models.xxz(16, W=3, seed=0))
        levels.values, levels.residuals  # ascending, and an error estimate for each

    H:          whatever `solve` takes
    method:     "moments", "dense", or "auto" for the faster
    tol:        the largest error, in half-widths of the spectrum or in radians (1e-9)
    block_size: the columns to start with (4); more are added if levels are degenerate

    The other arguments and the errors are those of `solve`.
    """
    options = SpectrumOptions(
        method=method, tol=tol, block_size=block_size, grid=grid, threads=threads, max_memory=max_memory, kernel=kernel,
        petsc_options=petsc_options, backend=backend,
    )  # fmt: skip
    run, make_problem = partial(spectrum_of, progress=progress), partial(as_problem, H, comm, size)
    return run_resumably(run, check_spectrum_request, make_problem, options, checkpoint, time_limit)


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
    """Return evenly spaced energies, and the smoothed number of levels per unit of energy at each. Collective.

        energies, density = pm.density_of_states(pm.models.xxz(20, W=3, seed=0))

    H:       whatever `solve` takes; for a unitary the energies are phases
    moments: each level is blurred over π / moments half-widths of the spectrum, or radians
    points:  the number of energies
    probes:  random vectors; the noise falls as one over their root (4 to 256, by the size)

    The other arguments are those of `solve`.
    """
    options = Options(threads=threads, max_memory=max_memory, backend=backend)
    return smooth_density(as_problem(H, comm, size), options, moments, points, probes)
