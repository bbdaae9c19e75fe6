"""polfed-mpi solve"""

import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import PolfedError, SolverError
from ..solvers.options import Options
from .model_options import ModelChoice, model_options
from .solve_options import PATH, observable_names, solve_options
from .stopping import stop_request

if TYPE_CHECKING:
    from ..observables.by_name import Observable
    from ..solvers.result import Eigenpairs


@click.command()
@click.option("-o", "--output", required=True, metavar="OUT.h5", type=PATH, help="The result file.")
@model_options
@solve_options
def solve(
    choice: ModelChoice, output: Path, vectors: bool, observables: str, checkpoint: Path | None,
    time_limit: float | None, save_every: float | None, overwrite: bool, quiet: bool, **settings: Any,
) -> None:  # fmt: skip
    """Find the eigenpairs nearest a target, or those in an interval."""
    options, stop = Options(**settings), stop_request(output, checkpoint, time_limit, save_every)
    options = options if stop is None else options.resumable()

    from ..models.problem import as_problem
    from ..observables.by_name import observables_named
    from ..parallel.blas import blas_threads
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..solvers.solve import check_request, solve_problem
    from ..storage.atomic import check_writable
    from ..storage.checkpoint import open_checkpoint
    from ..storage.results import result_bytes

    comm = world()
    on_root(comm, lambda: check_writable(output, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    check_request(problem, options)
    measures = on_every_rank(comm, lambda: observables_named(observable_names(observables), problem.basis))
    file_bytes = result_bytes(problem.size, 0 if options.interval else options.nev, vectors, problem.is_complex)
    on_root(comm, lambda: check_writable(output, overwrite, file_bytes))
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None and stop is not None:
            saved = stack.enter_context(open_checkpoint(checkpoint, problem, options, stop, save_every))
        pairs = solve_problem(problem, options, progress=not quiet, stop=stop, checkpoint=saved)
        try:
            with blas_threads(options.threads):
                _measure_and_write(output, pairs, measures, vectors, overwrite)
        finally:  # only now, since mpirun may end the job when it finds its own output closed
            if comm.rank == 0 and not quiet:
                click.echo(pairs.report())
        if saved is not None:
            saved.discard()
    if comm.rank == 0 and not quiet:
        click.echo(f"{'result':<22}{click.format_filename(output)}")


def command_line() -> str:
    return shlex.join(["polfed-mpi", *sys.argv[1:]])


def _measure_and_write(
    output: Path, pairs: "Eigenpairs", measures: "dict[str, Observable]", vectors: bool, overwrite: bool
) -> None:
    """An observable that fails, such as a user's own, must not cost the solve. Collective."""
    from ..observables.by_name import stored_name
    from ..parallel.collective import on_root
    from ..storage.atomic import spare_path
    from ..storage.results import write_result

    measured, failures = {}, []
    for name, measure in measures.items():
        try:
            measured[stored_name(name)] = measure(pairs)
        except PolfedError as error:
            failures.append(str(error))
    if not failures:
        write_result(output, pairs, measured, vectors=vectors, overwrite=overwrite, command=command_line())
        return
    # Under another name, so that a script does not take it for the whole result.
    spare = on_root(pairs._layout.comm, lambda: spare_path(output))
    try:
        write_result(spare, pairs, measured, vectors=True, overwrite=False, command=command_line())
        rescue = f"The rest is in {spare}, with the eigenvectors, so that polfed-mpi measure can add what is missing"
    except SolverError as error:
        rescue = f"Then: {error}"
    raise SolverError(". ".join([*failures, rescue]))
