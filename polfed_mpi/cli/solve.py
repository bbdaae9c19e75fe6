"""polfed-mpi solve"""

import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..errors import InputError
from ..parallel.stop import StopRequest
from ..solvers.options import Options
from .model_options import ModelChoice, model_options
from .solve_options import PATH, observable_names, solve_options


@click.command()
@click.option("-o", "--output", required=True, metavar="OUT.h5", type=PATH, help="The result file.")
@model_options
@solve_options
def solve(
    choice: ModelChoice, output: Path, vectors: bool, observables: str, checkpoint: Path | None,
    time_limit: float | None, save_every: float | None, overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Find the eigenpairs nearest a target energy."""
    options, stop = Options(**settings), None
    if checkpoint is not None:
        options, stop = options.resumable(), StopRequest.for_this_process(time_limit)
        if checkpoint.resolve().is_relative_to(output.resolve()):
            raise InputError(f"{output} cannot be both the result file and a folder for the checkpoint")
    elif time_limit is not None or save_every is not None:
        raise InputError(f"{'--time-limit' if time_limit else '--save-every'} needs --checkpoint DIR to save in")

    from ..models.problem import as_problem
    from ..observables.by_name import observables_named
    from ..parallel.blas import blas_threads
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..solvers.solve import check_request, solve_problem
    from ..storage.atomic import check_writable
    from ..storage.checkpoint import open_checkpoint
    from ..storage.results import result_bytes, write_result

    comm = world()
    on_root(comm, lambda: check_writable(output, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    check_request(problem, options)
    measures = observables_named(observable_names(observables), problem.basis)
    file_bytes = result_bytes(problem.size, options.nev, vectors, problem.is_complex)
    on_root(comm, lambda: check_writable(output, overwrite, file_bytes))
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None and stop is not None:
            saved = stack.enter_context(open_checkpoint(checkpoint, problem, options, stop, save_every))
        pairs = solve_problem(problem, options, progress=not quiet, stop=stop, checkpoint=saved)
        try:
            with blas_threads(options.threads):
                measured = {name: measure(pairs) for name, measure in measures.items()}
            command = shlex.join(["polfed-mpi", *sys.argv[1:]])
            write_result(output, pairs, measured, vectors=vectors, overwrite=overwrite, command=command)
        finally:  # only now, since mpirun may end the job when it finds its own output closed
            if comm.rank == 0 and not quiet:
                click.echo(pairs.report())
        if saved is not None:
            saved.discard()
    if comm.rank == 0 and not quiet:
        click.echo(f"{'result':<22}{click.format_filename(output)}")
