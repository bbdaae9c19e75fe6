"""polfed-mpi solve"""

import shlex
import sys
from pathlib import Path
from typing import Any

import click

from ..solvers.options import KERNELS, METHODS, PRECISIONS, Options
from ..validation import number_or_text
from .model_options import ModelChoice, model_options


@click.command()
@click.option("-o", "--output", required=True, metavar="OUT.h5", type=Path, help="The result file.")
@model_options
@click.option("--nev", type=int, default=100, show_default=True, help="How many eigenpairs.")
@click.option("--target", metavar="middle|dos-peak|median|ENERGY", type=number_or_text, help="[default: middle]")
@click.option("--energy-density", type=float, help="In place of --target: 0 is the lowest level, 1 the highest.")
@click.option("--method", type=click.Choice(METHODS), default="auto", show_default=True)
@click.option("--precision", type=click.Choice(PRECISIONS), default="double", show_default=True, help="Of the filter.")
@click.option(
    "--tol", type=float, help="Largest residual, in half-widths of the spectrum.  [default: 1e-10; single: 1e-5]"
)
@click.option("--vectors", is_flag=True, help="Store the eigenvectors too.")
@click.option("--observables", "names", metavar="NAME,...", default="", help="Such as entropy,renyi2,sz,szsz,ipr.")
@click.option("--max-memory", metavar="SIZE", help="A limit for all ranks together, such as 8G.")
@click.option("--threads", type=int, default=1, show_default=True, help="Threads of each rank.")
@click.option("--grid", metavar="RxC", help="Row parts × column groups.  [default: automatic]")
@click.option("--order", type=int, help="Order of the filter.  [default: automatic]")
@click.option("--cutoff", type=float, help="The filter's value at the window's edge; the paper has 0.17.")
@click.option("--block-size", type=int, help="Vectors in a Lanczos block.  [default: automatic]")
@click.option("--kernel", type=click.Choice(KERNELS), default="compiled", help="petsc is the slow reference.")
@click.option("--petsc-options", metavar="TEXT", default="", help="For PETSc and SLEPc, such as '-eps_view'.")
@click.option("--overwrite", is_flag=True, help="Replace the result file if it exists.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def solve(
    choice: ModelChoice, output: Path, vectors: bool, names: str, overwrite: bool, quiet: bool, **settings: Any
) -> None:
    """Find the eigenpairs nearest a target energy."""
    options = Options(**settings)

    from ..models.problem import as_problem
    from ..observables.by_name import observables_named
    from ..parallel.blas import blas_threads
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import MPI
    from ..solvers.solve import check_request, solve_problem
    from ..storage.atomic import check_writable
    from ..storage.results import result_bytes, write_result

    comm = MPI.COMM_WORLD
    on_root(comm, lambda: check_writable(output, overwrite))
    problem = as_problem(on_every_rank(comm, choice.build), comm)
    check_request(problem, options)
    observables = observables_named(filter(None, map(str.strip, names.split(","))), problem.basis)
    file_bytes = result_bytes(problem.size, options.nev, vectors, problem.is_complex)
    on_root(comm, lambda: check_writable(output, overwrite, file_bytes))
    pairs = solve_problem(problem, options, progress=not quiet)
    if comm.rank == 0 and not quiet:
        click.echo(pairs.report())
    with blas_threads(options.threads):
        measured = {name: observable(pairs) for name, observable in observables.items()}
    write_result(
        output, pairs, measured, vectors=vectors, overwrite=overwrite, command=shlex.join(["polfed-mpi", *sys.argv[1:]])
    )
    if comm.rank == 0 and not quiet:
        click.echo(f"{'result':<22}{click.format_filename(output)}")
