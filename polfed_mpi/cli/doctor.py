"""polfed-mpi doctor"""

from collections.abc import Iterable

import click

from ..parallel.launcher import launched_rank
from .declaring import subcommand


@subcommand("polfed-mpi doctor", "mpirun -n 2 polfed-mpi doctor")
def doctor() -> None:
    """Report what is installed, and test it with a tiny solve.

    Start it as your jobs will start, with mpirun or srun, to see that the processes can talk to each other.
    """
    from ..parallel.runtime import MPI, world
    from ..planning.doctor import installation, trial

    def show(findings: Iterable[tuple[str, str]]) -> None:
        for name, text in findings:
            if MPI.COMM_WORLD.rank == 0 and not launched_rank():
                click.echo(f"{name:<22}{text}")

    show(installation())
    show(trial(world()))
