"""polfed-mpi spectrum"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..solvers.request.options import SPECTRUM_METHODS, SpectrumOptions
from .declaring import option, subcommand
from .model_options import ModelChoice, model_options
from .shared_options import (
    EXPERTS,
    backend_option,
    command_line,
    kernel_option,
    max_memory_option,
    overwrite_option,
    quiet_option,
    result_option,
    threads_option,
)
from .stopping import stop_request, stopping_options


@subcommand("polfed-mpi spectrum --model xxz -L 16 -W 3 --seed 1 -o levels.h5")
@result_option
@model_options
@option(
    "--method",
    "The algorithm: moments needs the memory of only a few vectors, and dense diagonalizes H as a full matrix. The "
    "choice auto picks one for the problem.",
    type=click.Choice(SPECTRUM_METHODS), default="auto",
)  # fmt: skip
@option("--tol X", "The largest error of a level, in units of half the spectrum's width.  [default: 1e-9]", type=float)
@max_memory_option
@stopping_options()
@threads_option
@option(
    "--grid RxC",
    "Split the rows of H into R parts and the vectors into C groups, where R times C is the number of processes.  "
    "[default: split only the rows]",
    section=EXPERTS,
)
@option(
    "--block-size N", "Start with this many vectors; more are added for degenerate levels.  [default: 4]",
    type=int, section=EXPERTS,
)  # fmt: skip
@kernel_option
@backend_option
@overwrite_option
@quiet_option
def spectrum(
    choice: ModelChoice, output: Path, checkpoint: Path | None, time_limit: float | None, save_every: float | None,
    overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Find all levels of a Hamiltonian, without eigenvectors.

    This reaches sizes at which the full matrix no longer fits in memory.
    """
    options, stop = SpectrumOptions(**settings), stop_request(output, checkpoint, time_limit, save_every)
    options = options.resumable() if stop else options

    from ..files.atomic import check_writable
    from ..files.results import result_bytes
    from ..models.problem import as_problem
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..solvers.driver import solve_problem
    from ..solvers.methods.choice import check_request
    from ..storage.checkpoints.checkpoint import open_checkpoint
    from ..storage.delivery import Delivery

    comm = world()
    on_root(comm, lambda: check_writable(output, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    check_request(problem, options)
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None and stop is not None:
            saved = stack.enter_context(open_checkpoint(checkpoint, problem, options, stop, save_every))
        delivery = Delivery(output, overwrite, command_line(), False, saved)
        delivery.prepare(comm, result_bytes(problem.size, problem.size, False, False))
        levels = solve_problem(problem, options, progress=not quiet, stop=stop, checkpoint=saved)
        delivery.write(levels, {})
    if comm.rank == 0 and not quiet:
        click.echo(f"{levels.report()}\n{'result':<22}{click.format_filename(output)}")
