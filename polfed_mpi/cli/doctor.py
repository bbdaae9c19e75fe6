"""polfed-mpi doctor"""

from collections.abc import Iterable

import click

from ..parallel.launcher import launched_rank


@click.command()
def doctor() -> None:
    """Report what is installed, and run a tiny solve.

    Start it with the launcher that your jobs use, as in: mpirun -n 2 polfed-mpi doctor
    """
    from ..parallel.runtime import MPI, world
    from ..planning.doctor import installation, trial

    def show(findings: Iterable[tuple[str, str]]) -> None:
        for name, text in findings:
            if MPI.COMM_WORLD.rank == 0 and not launched_rank():
                click.echo(f"{name:<22}{text}")

    show(installation())
    show(trial(world()))
