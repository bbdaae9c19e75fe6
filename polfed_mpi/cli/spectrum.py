"""polfed-mpi spectrum"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..solvers.moments.options import METHODS, SpectrumOptions
from ..solvers.request.options import KERNELS
from .model_options import ModelChoice, model_options
from .solve import command_line
from .solve_options import PATH, backend_option, stopping_options
from .stopping import stop_request


@click.command(epilog="Example: polfed-mpi spectrum -L 16 -W 3 -o levels.h5")
@click.option("-o", "--output", required=True, metavar="OUT.h5", type=PATH, help="The result file.")
@model_options
@click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True)
@click.option("--tol", type=float, help="Largest error, in half-widths of the spectrum.  [default: 1e-9]")
@click.option("--max-memory", metavar="SIZE", help="A limit for all ranks together, such as 8G.")
@stopping_options("Save here as the run goes; the same command resumes.", "[default: as often as costs about 2%]")
@click.option("--threads", type=int, default=1, show_default=True, help="Threads of each rank.")
@click.option("--grid", metavar="RxC", help="Row parts × column groups.  [default: row parts only]")
@click.option("--block-size", type=int, help="Columns to start with; degenerate levels add more.  [default: 4]")
@click.option("--kernel", type=click.Choice(KERNELS), default="compiled", help="petsc is the slow reference.")
@backend_option
@click.option("--overwrite", is_flag=True, help="Replace the result file if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def spectrum(
    choice: ModelChoice, output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None,
    overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Find all levels, without eigenvectors."""
    options, stop = SpectrumOptions(**settings), stop_request(output, checkpoint, time_limit, save_every)
    options = options.resumable() if stop else options

    from ..models.problem import as_problem
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..solvers.moments.solve import check_spectrum_request, spectrum_of
    from ..storage.atomic import check_writable
    from ..storage.checkpoints.checkpoint import open_checkpoint
    from ..storage.delivery import Delivery
    from ..storage.results import result_bytes

    comm = world()
    on_root(comm, lambda: check_writable(output, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    check_spectrum_request(problem, options)
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None and stop is not None:
            saved = stack.enter_context(open_checkpoint(checkpoint, problem, options, stop, save_every))
        delivery = Delivery(output, overwrite, command_line(), False, saved)
        delivery.prepare(comm, result_bytes(problem.size, problem.size, False, False))
        levels = spectrum_of(problem, options, progress=not quiet, stop=stop, checkpoint=saved)
        delivery.write(levels, {})
    if comm.rank == 0 and not quiet:
        click.echo(f"{levels.report()}\n{'result':<22}{click.format_filename(output)}")
