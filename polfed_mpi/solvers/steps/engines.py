"""Sets up the filter's engine for a job, for every method that applies polynomials of H."""

from collections.abc import Callable
from dataclasses import replace

from ...errors import InputError, MethodUnsuited
from ...filtering import kernel
from ...filtering.bounds import SpectrumEscaped
from ...filtering.engine import Engine, EngineSettings
from ...filtering.kernel_stepper import gains_from_wide_rows
from ...models.hamiltonian import FunctionHamiltonian, Hamiltonian
from ...parallel.grid import keeps_ghosts_on_nodes, ranks_on_nodes
from ..circle.filters import with_circle_filters
from ..request import tuning
from ..request.options import Options
from .filters import Filters
from .job import OTHER_METHOD, Job, Pairs, is_blurred


def engine_settings(hamiltonian: Hamiltonian, options: Options) -> tuple[EngineSettings, int]:
    """How to run the filter, and the block size. Collective."""
    compiled = hamiltonian.is_stored and options.kernel == "compiled"
    if options.single and not compiled:
        raise InputError("single precision needs a stored matrix, and this operator is matrix-free")
    splits = "both" if compiled else "columns" if isinstance(hamiltonian, FunctionHamiltonian) else "rows"
    prefers_wide = compiled and not hamiltonian.is_complex and gains_from_wide_rows(hamiltonian)
    layout = hamiltonian.layout
    shape = tuning.choose_shape(options, layout.size, ranks_on_nodes(layout.comm), splits, prefers_wide)
    return EngineSettings(shape.column_groups, compiled, options.single, shape.wide, options.threads), shape.block_size


def kernel_name(hamiltonian: Hamiltonian, settings: EngineSettings) -> str:
    """For the report."""
    return kernel.chosen_path() if settings.compiled else "petsc" if hamiltonian.is_stored else "matrix-free"


def with_filters(job: Job, solve: Callable[[Job, Filters, int], Pairs]) -> Pairs:
    """`solve` gets the block size too. It starts again if a level proves to lie outside the bounds. Collective."""
    if job.is_unitary:
        return with_circle_filters(job, solve)
    # A recurrence keeps its block size, so on other ranks the grid has to suit that.
    options = replace(job.options, block_size=job.resume_from.block_size) if job.resume_from else job.options
    settings, block_size = engine_settings(job.hamiltonian, options)
    _warn_of_waste(job, settings, block_size)
    while True:
        with job.monitor.phase("kernel set-up"):
            engine = Engine(job.hamiltonian, job.bounds, settings)
        try:
            job.details |= {
                "block_size": block_size,
                "grid": f"{job.hamiltonian.layout.comm.size // settings.column_groups}x{settings.column_groups}",
                "kernel": kernel_name(job.hamiltonian, settings),
            }
            return _unless_blurred(job, solve(job, Filters(job, engine), block_size))
        except SpectrumEscaped:
            job.monitor.say("the filter grew, so a level lies outside the bounds: widening them")
            job.bounds = job.bounds.widened()
            job.target = job.bounds.padded_end(job.end) if job.end else job.target
        finally:
            engine.destroy()


def _unless_blurred(job: Job, pairs: Pairs) -> Pairs:
    if is_blurred(job, pairs):
        raise MethodUnsuited(f"the largest entries of H blur the levels near the target for a filter. {OTHER_METHOD}")
    return pairs


def _warn_of_waste(job: Job, settings: EngineSettings, block_size: int) -> None:
    layout = job.hamiltonian.layout
    on_nodes = ranks_on_nodes(layout.comm)
    cores_on_rows = layout.comm.size // settings.column_groups * settings.threads
    cores = layout.comm.size * settings.threads
    needed_rows = (
        tuning.FEWEST_ROWS_PER_CORE * cores_on_rows if cores_on_rows > 1 else tuning.FEWEST_ROWS_PER_RANK * cores
    )
    if cores > 1 and layout.size < needed_rows:
        job.monitor.warn(f"too little work: {layout.size} rows for {cores} cores; fewer would cost fewer CPU hours")
    elif block_size < settings.column_groups:
        job.monitor.warn(f"too little work: {settings.column_groups} column groups share {block_size} column(s)")
    elif settings.column_groups > len(on_nodes) and block_size > tuning.widest_block(job.options.nev):
        job.monitor.warn(
            f"too little work: a block of {block_size} is wasteful for nev = {job.options.nev}; "
            "use fewer ranks, with --threads"
        )
    if not keeps_ghosts_on_nodes(layout.comm.size // settings.column_groups, on_nodes):
        nodes, splits_columns = len(on_nodes), settings.compiled and job.options.method != "krylov-schur"
        cure = f"give each node as many ranks, and use {nodes} column groups and {nodes} columns or more"
        job.monitor.warn(
            "ghost rows cross the network at every step, which is slow; "
            + (cure if splits_columns else "one node may be faster")
        )
    if settings.threads > 1 and not (settings.compiled and kernel.has_threads()):
        job.monitor.warn("the filter runs on one thread a rank: only the kernel, built with OpenMP, has threads")
