"""polfed-mpi sweep"""

import os
from pathlib import Path

import click

from ..errors import InputError, SolverError, Stopped
from ..parallel.launcher import launched_rank
from ..parallel.stop import StopRequest
from ..units import parse_bytes
from .declaring import option, subcommand
from .options import MACHINE, PATH, backend_option, max_memory_option, quiet_option, stopping_options


@subcommand("polfed-mpi sweep study.toml -o study", "mpirun -n 2 polfed-mpi sweep study.toml -o study --time-limit 2h")
@click.argument("study", metavar="STUDY.toml", type=PATH)
@option("-o --output DIR", "Keep the results in this folder, which may be new or begun.", type=PATH, required=True)
@option(
    "--group-size N", "Under mpirun, give each solve this many processes.  [default: the fewest that fit in memory]",
    type=click.IntRange(1), section=MACHINE,
)  # fmt: skip
@option(
    "--workers N", "Without mpirun, start at most this many processes.  [default: one for each core; 1 with --share]",
    type=click.IntRange(1, 1024), section=MACHINE,
)  # fmt: skip
@option(
    "--share I/N",
    "Split the work into N shares and do only share I, counted from 0, so that N jobs can fill one folder.  "
    "[default: this job's place in its SLURM array, or else all the work]",
    section=MACHINE,
)
@max_memory_option
@backend_option
@stopping_options("Save unfinished solves too, in this folder. Use it if one realization takes hours.", pause="60")
@quiet_option
def sweep(
    study: Path, output: Path, group_size: int | None, workers: int | None, share: str | None, max_memory: str | None,
    backend: str, checkpoint: Path | None, time_limit: float | None, save_every: float | None, quiet: bool,
) -> None:  # fmt: skip
    """Solve a model for many parameters and disorder realizations.

    The file STUDY.toml names the model, the values of its parameters, the levels to find and the number of
    realizations. If you run the command again, it does only what is missing. The command analyze averages the results.
    """
    memory = None if max_memory is None else parse_bytes(max_memory)
    stop = StopRequest.for_this_process(time_limit)

    from ..studies.schedule import parse_share

    own_share = parse_share(share, os.environ)  # before MPI starts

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
