"""polfed-mpi solve and polfed-mpi spectrum"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..solvers.request.options import SPECTRUM_METHODS, Options, SpectrumOptions
from .declaring import option, subcommand
from .model_options import ModelChoice, model_options
from .options import (
    EXPERTS,
    backend_option,
    command_line,
    kernel_option,
    max_memory_option,
    observable_names,
    overwrite_option,
    quiet_option,
    result_option,
    solve_options,
    stop_request,
    stopping_options,
    threads_option,
)


@subcommand(
    "polfed-mpi solve --model xxz -L 14 -W 3 --seed 1 --nev 100 --observables entropy -o out.h5",
    "polfed-mpi solve --matrix H.mtx --interval -0.1 0.1 --vectors -o out.h5",
    "mpirun -n 2 polfed-mpi solve -L 18 -W 3 --nev 1000 --checkpoint saved -o out.h5",
)
@result_option
@model_options
@solve_options
def solve(
    choice: ModelChoice, output: Path, vectors: bool, observables: str, checkpoint: Path | None,
    time_limit: float | None, save_every: float | None, overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Find the eigenpairs nearest a target, or those in an interval.

    Name the Hamiltonian H with --model and its parameters, or with --matrix. The result is checked: if a wanted level
    is missing or inaccurate, the command fails and says why. Start it with mpirun to use several processes.
    """
    _run(
        choice, Options(**settings), output, vectors, observables, checkpoint, time_limit, save_every, overwrite, quiet
    )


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
    _run(choice, SpectrumOptions(**settings), output, False, "", checkpoint, time_limit, save_every, overwrite, quiet)


def _run(
    choice: ModelChoice, options: Options, output: Path, vectors: bool, observables: str, checkpoint: Path | None,
    time_limit: float | None, save_every: float | None, overwrite: bool, quiet: bool,
) -> None:  # fmt: skip
    """Check all that can be checked, then solve, measure and write the result."""
    stop = stop_request(output, checkpoint, time_limit, save_every)
    options = options if stop is None else options.resumable()

    from ..files.atomic import check_writable
    from ..files.results import result_bytes
    from ..models.problem import as_problem
    from ..observables.by_name import observables_named
    from ..observables.measuring import Measurer, code_versions
    from ..observables.needs import require_room_after
    from ..parallel.blas import blas_threads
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
    measures = on_every_rank(comm, lambda: observables_named(observable_names(observables), problem.basis))
    versions = on_root(comm, lambda: code_versions(measures))
    require_room_after(problem, options, measures)
    count = 0 if options.interval else options.for_size(problem.size).nev
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None and stop is not None:
            needs_vectors = vectors or bool(measures)
            saved = stack.enter_context(open_checkpoint(checkpoint, problem, options, stop, save_every, needs_vectors))
        delivery = Delivery(output, overwrite, command_line(), vectors, saved)
        delivery.prepare(comm, result_bytes(problem.size, count, vectors, problem.is_complex))
        pairs = solve_problem(problem, options, progress=not quiet, stop=stop, checkpoint=saved)
        try:
            with blas_threads(options.threads):
                delivery.measure_and_write(Measurer(pairs, options.max_memory, stop, saved, versions), measures)
        finally:  # only now, since mpirun may end the job when it finds its own output closed
            if comm.rank == 0 and not quiet:
                click.echo(pairs.report())
    if comm.rank == 0 and not quiet:
        click.echo(f"{'result':<22}{click.format_filename(output)}")
