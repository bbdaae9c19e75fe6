"""polfed-mpi measure"""

from functools import partial
from pathlib import Path

import click

from ..errors import InputError
from .declaring import option, subcommand
from .options import PATH, command_line, observable_names, quiet_option


@subcommand("polfed-mpi measure out.h5 --observables entropy_sites0_2_5,matrix_elements_Sz0")
@click.argument("result", metavar="RESULT.h5", type=PATH)
@option(
    "--observables NAME,...",
    "Measure these, such as entropy,sz,ipr. A function of your own is written as FILE.py:FUNCTION.",
    required=True,
)
@option("--threads N", "Use this many cores in each process.", type=click.IntRange(1, 1024), default=1)
@option("--overwrite", "Measure again those that the file holds already.")
@quiet_option
def measure(result: Path, observables: str, threads: int, overwrite: bool, quiet: bool) -> None:
    """Add observables to a result that holds its eigenvectors.

    RESULT.h5 must come from a solve with --vectors. The new values are stored in that same file.
    """
    if not (names := observable_names(observables)):
        raise InputError("--observables names none; write it like entropy,sz")

    from ..observables.by_name import observables_named, stored_name
    from ..observables.measuring import Measurer
    from ..parallel.blas import blas_threads
    from ..parallel.collective import on_every_rank, on_root
    from ..parallel.runtime import world
    from ..storage.amending import add_observables, check_amendable
    from ..storage.loading import load

    comm, command = world(), command_line()
    pairs = load(result, comm=comm)
    pairs._require_vectors()
    measures = on_every_rank(comm, lambda: observables_named(names, pairs.basis))
    held = set() if overwrite else comm.bcast(set(pairs.observables))  # another job may be adding some
    if any(stored_name(name) not in held for name in measures):
        on_root(comm, lambda: check_amendable(result))
    measurer = Measurer(pairs)
    measurer.require_room([name for name in measures if stored_name(name) not in held])
    for given, observable in measures.items():
        name, outcome = stored_name(given), "there already; --overwrite measures it again"
        if name not in held:
            with blas_threads(threads):
                values = measurer.measure(given, observable)
            # Each at once, so that a kill loses only the one in hand.
            on_root(comm, partial(add_observables, result, pairs, {name: values}, command))
            outcome = f"added, of shape {values.shape}"
        if comm.rank == 0 and not quiet:
            click.echo(f"{name:<21} {outcome}")
