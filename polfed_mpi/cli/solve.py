"""polfed-mpi solve"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..solvers.request.options import Options
from .declaring import subcommand
from .model_options import ModelChoice, model_options
from .shared_options import command_line, result_option
from .solve_options import solve_options
from .stopping import stop_request
from .values import observable_names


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
    options, stop = Options(**settings), stop_request(output, checkpoint, time_limit, save_every)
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
    count = 0 if options.interval else options.nev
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
