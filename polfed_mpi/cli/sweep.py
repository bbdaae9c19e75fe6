"""polfed-mpi sweep"""

import os
from pathlib import Path

import click

from ..errors import InputError, SolverError, Stopped
from ..parallel.launcher import launched_rank
from ..parallel.stop import StopRequest
from ..studies.schedule import parse_share
from ..units import parse_bytes
from .solve_options import PATH, backend_option, stopping_options


@click.command()
@click.argument("study", metavar="STUDY.toml", type=PATH)
@click.option("-o", "--output", required=True, metavar="DIR", type=PATH, help="The study's folder, new or begun.")
@click.option(
    "--group-size", type=click.IntRange(1), help="Ranks in one solve.  [default: the fewest that fit in memory]"
)
@click.option(
    "--workers", type=click.IntRange(1, 1024),
    help="Without mpirun: at most this many processes.  [default: one for each core; 1 with --share]",
)  # fmt: skip
@click.option("--share", metavar="I/N", help="Do share I of N, from 0.  [default: this job's place in its SLURM array]")
@click.option("--max-memory", metavar="SIZE", help="A limit for all ranks together, such as 8G.")
@backend_option
@stopping_options("Save unfinished solves here too; for realizations that take hours.", "[default: 60]")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
def sweep(
    study: Path, output: Path, group_size: int | None, workers: int | None, share: str | None, max_memory: str | None,
    backend: str, checkpoint: Path | None, time_limit: float | None, save_every: float | None, quiet: bool,
) -> None:  # fmt: skip
    """Solve a grid of parameters × disorder realizations; run again, it does what is missing."""
    own_share, memory = parse_share(share, os.environ), None if max_memory is None else parse_bytes(max_memory)
    stop = StopRequest.for_this_process(time_limit)

    from ..parallel.runtime import world
    from ..studies.sweep import SweepSettings, run_sweep

    comm = world()
    if comm.size > 1 and workers not in (None, 1):
        raise InputError(f"--workers is for a sweep without mpirun; here the {comm.size} ranks share the work")
    if workers is None and (share is not None or launched_rank() is not None):
        workers = 1  # the user has already chosen how many processes run here
    settings = SweepSettings(own_share, group_size, memory, save_every, not quiet, stop, checkpoint, backend, workers)
    tally = run_sweep(study, output, settings, comm)
    if comm.rank == 0 and not quiet:
        click.echo(f"{tally.done} realization(s) done, {tally.found} there already, {len(tally.failures)} failed")
    if tally.left:
        raise Stopped(f"{tally.stop_cause} with {tally.left} realization(s) left. Run the same command to go on.")
    if tally.failures:
        raise SolverError(
            f"{len(tally.failures)} realization(s) failed twice, and the next run will try again. "
            f"The first is {tally.failures[0]}"
        )
