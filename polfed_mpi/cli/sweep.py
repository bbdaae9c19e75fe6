"""polfed-mpi sweep"""

import os
from pathlib import Path

import click

from ..errors import SolverError
from ..studies.schedule import parse_share
from ..units import parse_bytes


@click.command()
@click.argument("study", metavar="STUDY.toml", type=Path)
@click.option("-o", "--output", required=True, metavar="DIR", type=Path, help="The study's folder, new or begun.")
@click.option(
    "--group-size", type=click.IntRange(1), help="Ranks in one solve.  [default: the fewest that fit in memory]"
)
@click.option("--share", metavar="I/N", help="Do share I of N, from 0.  [default: this job's place in its SLURM array]")
@click.option("--max-memory", metavar="SIZE", help="A limit for all ranks together, such as 8G.")
@click.option("--save-every", metavar="SECONDS", type=click.FloatRange(0), default=60, show_default=True)
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def sweep(
    study: Path,
    output: Path,
    group_size: int | None,
    share: str | None,
    max_memory: str | None,
    save_every: float,
    quiet: bool,
) -> None:
    """Solve a grid of parameters × disorder realizations; run again, it does what is missing."""
    own_share, memory = parse_share(share, os.environ), parse_bytes(max_memory) if max_memory else None

    from ..parallel.runtime import MPI
    from ..studies.sweep import SweepSettings, run_sweep

    tally = run_sweep(study, output, SweepSettings(own_share, group_size, memory, save_every, not quiet))
    if MPI.COMM_WORLD.rank == 0 and not quiet:
        click.echo(f"{tally.done} realization(s) done, {tally.found} there already, {len(tally.failures)} failed")
    if tally.failures:
        raise SolverError(
            f"{len(tally.failures)} realization(s) failed twice, and the next run will try again. "
            f"The first is {tally.failures[0]}"
        )
