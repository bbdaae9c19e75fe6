"""polfed-mpi analyze"""

from pathlib import Path

import click

from ..parallel.launcher import launched_rank
from .declaring import option, subcommand
from .options import PATH


@subcommand("polfed-mpi analyze study", "polfed-mpi analyze study --against delta", "polfed-mpi analyze out.h5")
@click.argument("source", metavar="DIR|RESULT.h5", type=PATH)
@option("--allow-failed", "If some realizations failed, average over the others.")
@option("--no-figures", "Write only the tables.")
@option(
    "--against NAME", "Plot and fit against this parameter.  [default: the disorder W, or else the one that varies]"
)
@option("--size NAME", "Treat this parameter as the size of the system.  [default: L]")
def analyze(source: Path, allow_failed: bool, no_figures: bool, against: str | None, size: str | None) -> None:
    """Turn a study or a result into tables and figures.

    DIR is the folder of a sweep, and they are written there. For the single result RESULT.h5 they go into the folder
    RESULT-analysis.
    """
    if launched_rank():  # under mpirun, one rank is enough
        return

    from ..analysis.findings import findings_of
    from ..analysis.tables import write_tables
    from ..files.atomic import make_folder

    findings = findings_of(source, allow_failed, against, size)
    folder = source if source.is_dir() else source.with_name(f"{source.stem}-analysis")
    make_folder(folder)
    written, remarks = write_tables(findings, folder), findings.remarks()
    if not no_figures:
        from ..analysis.figures import draw_figures, not_drawn

        drawn = draw_figures(findings, folder / "figures")
        written, remarks = written + drawn, remarks + not_drawn(findings, drawn)
    for line in remarks:
        click.echo(line)
    click.echo(f"wrote in {click.format_filename(folder)}: {', '.join(written)}")
